"""A warning for a `Projection` that is declared convex, and plainly is not."""

import warnings

import numpy as np
from jax import Array

from jaspal._backend import xp
from jaspal._core import host
from jaspal._core.request import Request
from jaspal.prox._complex import unwrapped
from jaspal.prox._compose import Stack
from jaspal.prox._custom import Projection

REACH = 10  # the size of the test points, relative to the start
# A point counts as outside the set at this fraction of the distance between the two test points.
OUTSIDE = 0.01

MESSAGE = (
    "the set of a `Projection` is not convex: the midpoint of two of its points lies outside it. "
    "Pass it as `h` with `convex=False`, or else the status of the solve may be wrong"
)


def _declared_convex(terms: Stack) -> list[bool]:
    return [isinstance(unwrapped(term), Projection) and term._convex for term in terms.terms]


def _has_outside_midpoint(terms: Stack, size: float) -> bool:
    """Whether a midpoint leaves a set, although the projection is accurate at its two ends."""
    zeros = xp.cast(np.zeros(sum(layout.size for layout in terms.layouts)), terms.layouts[0].dtype)
    a, b = (terms.project(size * xp.pseudorandom(zeros, seed)) for seed in (1, 2))

    def is_outside(point: Array) -> Array:
        moves, spans = (terms._pieces(v) for v in (terms.project(point) - point, a - b))
        roundoff = xp.eps(a) ** 0.5 * size
        pairs = zip(moves, spans, strict=True)
        return xp.stack(
            [xp.norm(move) > OUTSIDE * xp.norm(span) + roundoff for move, span in pairs]
        )

    found = is_outside((a + b) / 2) & np.array(_declared_convex(terms))
    return bool(found.any() and (found & ~is_outside(a) & ~is_outside(b)).any())


def warn_if_misdeclared(request: Request) -> None:
    """Test each `Projection` at one pair of points, if the solve runs on the host."""
    problem = request.problem
    stacks = [terms for terms in (problem.h, problem.S) if any(_declared_convex(terms))]
    if not (stacks and host.runs_in_numpy(request)):
        return
    with np.errstate(all="ignore"):
        size = REACH * (1 + float(xp.largest(problem.variables.flatten(host.views(request.x)))))
        if any(_has_outside_midpoint(terms, size) for terms in stacks):
            warnings.warn(MESSAGE, stacklevel=2)
