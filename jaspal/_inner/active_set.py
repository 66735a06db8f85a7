"""Newton steps on a face, as in the primal-dual active-set method (Hintermüller et al., 2002).

They put x exactly on its bounds, and from a good guess of the face they converge at once. They have
no line search, so where they do not, barrier steps take over.
"""

from typing import NamedTuple

from jax import Array

from jaspal._base import xp
from jaspal._inner.newton_system import Step
from jaspal._problem import intervals
from jaspal._problem.intervals import Face, Intervals
from jaspal._problem.metric import Metric


class Iterate(NamedTuple):
    x: Array
    y: Array
    side: Array


def onto(terms: Intervals, x: Array, y: Array, side: Array) -> Iterate:
    held, anchor, _ = terms.face(side)
    x = xp.where(held[: len(x)], anchor[: len(x)], terms.clip(x))
    return Iterate(terms.with_sums(x), y, side)


def compliance(face: Face, stiffness: Array) -> Array:
    """0 and infinity, as nearly as the arithmetic allows."""
    tiny = xp.eps(stiffness) ** 2
    return xp.where(face.held, tiny / stiffness, 1 / (tiny * stiffness))


def released(terms: Intervals, face: Face, y: Array, metric: Metric) -> Array:
    """The entries that are held, but whose term cannot exert these multipliers."""
    excess = abs(y - terms.subgradient(face.anchor, y))
    return face.held & (excess > xp.eps(y) ** 1.5 * metric.unit / metric.sizes)


def openings(terms: Intervals, v: Array, sizes: Array, side: Array) -> Array:
    """The way that an entry may move, if the face frees it though it is on a bound or a kink."""
    margin = xp.eps(v) ** 0.5 * sizes
    ways = xp.like(v <= terms.lower + margin, v) - xp.like(v >= terms.upper - margin, v)
    return xp.where(
        terms.face(side).held, 0, terms.either(ways, xp.where(abs(v) <= margin, side, 0))
    )


def nears_a_wall(terms: Intervals, v: Array, step: Step, walls: Array) -> Array:
    """Whether the step would take an entry a good part of its way there, however short that is."""
    room = xp.where(walls < 0, v - terms.lower, terms.upper - v)
    return ((room > 0) & (walls * step.dv > room / 100)).any()


def advanced(
    terms: Intervals, at: Iterate, v: Array, step: Step, let_go: Array, walls: Array | None
) -> Iterate:
    """The whole step. An entry that it takes past a bound or a kink is held there.

    Toward one of the `walls` the step is taken in the inverse of the distance, which is exact for a
    logarithm. It arrives when no more than a hair is left.
    """
    if walls is None:
        v = v + step.dv
    else:
        wall = xp.where(walls < 0, terms.lower, terms.upper)
        wall += walls * intervals.hair(wall)
        slowed = wall + (v - wall) / (1 + step.dv / (wall - v))
        v = xp.where(walls * step.dv > 0, slowed, v + step.dv)
    y, zeros = at.y + step.dy, xp.full_like(v, 0)
    freed = xp.where(let_go, terms.either(zeros, xp.sign(y)), at.side)
    met = terms.either(xp.sign(v - terms.clip(v)), xp.where(at.side * v < 0, 0, at.side))
    held, n = terms.face(at.side).held, len(at.x)
    return onto(terms, xp.where(held[:n], at.x, v[:n]), y, xp.where(held, freed, met))
