"""The optimality conditions on the face that holds a solution, for polyhedral terms.

An entry of v = (x, the rows) that is held equals its bound, and its multiplier is unknown. Any
other is unknown, and its multiplier is the slope of its term. The unknowns z are the free entries
of x and the multipliers of the rows that are held. In them the conditions have a symmetric
Jacobian, which is the Newton system of an active-set step.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaspal._base import batches, fusion, xp
from jaspal._inner import active_set, newton_system
from jaspal._inner.newton_system import Equations, System
from jaspal._linear import kkt
from jaspal._problem import intervals, linearisation, metric
from jaspal._problem.intervals import Intervals
from jaspal._problem.linearisation import Matrices, Values
from jaspal._problem.metric import Metric, Scales
from jaspal._problem.problem import Problem
from jaspal._problem.scaling import DENSE_ENTRIES

VARIABLES = 1000  # at most, for dense factors
TRIES = xp.count(14)  # factorisations


def applies(problem: Problem) -> bool:
    m, n = problem.A.shape
    return intervals.can_state(problem) and n <= VARIABLES and m * n <= DENSE_ENTRIES


class Face(NamedTuple):
    side: Array
    held: Array
    signs: Array  # of the slopes of the other entries
    offsets: Array  # of the entries that are held a hair inside their bounds


def _multipliers(problem: Problem, terms: Intervals, x: Array, p: Array) -> tuple[Array, Array]:
    """v, and the multipliers of all its entries."""
    _, gradient, v = linearisation.values(problem, terms, x)
    force, rows = gradient + problem.A.pull(x, p), [p]
    if terms.sums is not None:
        rows.append(terms.sum_multipliers(x, force))
        force += xp.matmul(rows[1], terms.sums)
    return v, xp.concatenate([-force, *rows])


def face(problem: Problem, x: Array, p: Array) -> tuple[Face, Array]:
    """With the multipliers of v."""
    terms = intervals.of(problem)
    v, y = _multipliers(problem, terms, x, p)
    bound = jnp.where(y < 0, terms.lower, terms.upper)
    is_near = (abs(v - bound) <= 2 * intervals.hair(bound)) & problem.has_edges
    forces = terms.subgradient(jnp.where(is_near, bound, v), y)
    side = terms.side(jnp.concatenate([forces[: len(x)], y[len(x) :]]), xp.like(0, x))
    offsets = jnp.where(is_near, v - bound, 0)
    on = Face(side, terms.face(side).held, terms.either(xp.sign(v), side), offsets)
    return lax.stop_gradient(on), y


def _anchors_and_slopes(problem: Problem, on: Face) -> tuple[Intervals, Array, Array]:
    terms = intervals.of(problem)
    slopes = 0 * on.signs if terms.weight is None else on.signs * terms.weight
    return terms, jnp.where(on.held, terms.face(on.side).anchor + on.offsets, 0), slopes


def point(problem: Problem, on: Face, z: Array) -> tuple[Array, Array]:
    """x and the multipliers of the rows, which those of any sums follow."""
    (_, anchors, slopes), n = _anchors_and_slopes(problem, on), problem.variables.size
    return jnp.where(on.held[:n], anchors[:n], z[:n]), jnp.where(on.held[n:], z[n:], slopes[n:])


def residual(problem: Problem, on: Face, z: Array) -> Array:
    """It is 0 where z has no unknown."""
    (terms, anchors, slopes), (m, n) = _anchors_and_slopes(problem, on), problem.A.shape
    x, y = point(problem, on, z)
    _, gradient, v = linearisation.values(problem, terms, x)
    force = gradient + slopes[:n] + problem.A.pull(x, y[:m])
    force = force if terms.sums is None else force + xp.matmul(y[m:], terms.sums)
    apart = jnp.where(on.held, v - anchors, 0)
    return jnp.concatenate([jnp.where(on.held[:n], 0, force), apart[n:]])


def lagrangian(problem: Problem, on: Face, x: Array, y: Array) -> Array:
    terms, anchors, slopes = _anchors_and_slopes(problem, on)
    f, _, v = linearisation.values(problem, terms, x)
    return f + jnp.where(on.held, y * (v - anchors), slopes * v).sum()


def about(
    solver: kkt.Solver,
    problem: Problem,
    terms: Intervals,
    constant: tuple[Matrices, Scales] | None,
    x: Array,
    y: Array,
) -> tuple[Values, Matrices, Metric]:
    values = linearisation.values(problem, terms, x)
    if constant is None:
        local = linearisation.matrices(problem, terms, solver.is_sparse, x, y, xp.like(1, x))
        scales = metric.scales(problem, values, local, xp.full_like(x, 1), xp.count(metric.PASSES))[
            0
        ]
    else:
        local, scales = constant
    return values, local, metric.at(problem, terms, values, y, scales, metric.blank(y), xp.YES)


def inverse_on_face(
    solver: kkt.Solver, problem: Problem, on: Face, x: Array, y: Array, solved: Array
) -> Callable[[Array], Array]:
    """Of the Jacobian of the `residual`."""
    face, unknown = (
        intervals.of(lax.stop_gradient(problem)).face(on.side),
        on.held != (xp.positions(y) < len(x)),
    )
    return inverse(solver, problem, partial(active_set.compliance, face), unknown, x, y, solved)


def inverse(
    solver: kkt.Solver,
    problem: Problem,
    compliance: Callable[[Array], Array],
    unknown: Array,
    x: Array,
    y: Array,
    solved: Array,
) -> Callable[[Array], Array]:
    """Of a Newton system, whose C follows from the stiffness. NaN if it has no solution."""
    problem, x, y = lax.stop_gradient((problem, x, y))
    terms, n = intervals.of(problem), len(x)
    constant = metric.constant(problem, terms, solver.is_sparse, xp.count(metric.PASSES), x)

    def solve(b: Array) -> Array:
        (_, local, sizes), one, zeros = (
            about(solver, problem, terms, constant, x, y),
            xp.like(1, x),
            0 * y,
        )
        C, controls = compliance(sizes.stiffness), newton_system.first_controls(x, False)
        equations = Equations(C, zeros[:n], zeros, zeros)
        system = System(solver, local, sizes, equations, controls, TRIES, one)
        b = jnp.where(unknown & solved, b, 0)
        part = xp.like(xp.eps(x) ** 0.6, x)
        (dv, dy), _ = system.refined(b.at[:n].set(0), b[:n], part, 0 * part)
        z = jnp.where(unknown, jnp.concatenate([dv[:n], dy[n:]]), 0)

        image = jnp.where(unknown, kkt.product(local, 1 / C[:n], C[n:], z), 0)
        units = jnp.concatenate([sizes.sizes[:n] / sizes.unit, 1 / sizes.sizes[n:]])
        left, whole = xp.norm((image - b) * units), xp.norm(b * units)
        return jnp.where(solved & (left <= xp.eps(x) ** 0.4 * whole), z, jnp.nan)

    return lambda b: batches.grouped(lambda b: fusion.fused(solve, b), b, batches.width_for(n))
