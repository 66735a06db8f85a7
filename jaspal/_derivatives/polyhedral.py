"""The optimality conditions on the active set of a solution, for polyhedral terms.

Let v hold x, then the constraint rows, then the sums of any simplices, as in `intervals`. Each
entry of v has an interval or a term weight·|v|. An active entry equals its bound (0 for
weight·|v|), and its multiplier is unknown. An inactive entry is itself unknown, and its multiplier
is the slope of its term.

So the unknowns z are the free variables and the multipliers of the active constraint rows. In these
unknowns the conditions have a symmetric Jacobian, which is the matrix of the Newton system of an
active-set step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaspal._backend import xp
from jaspal._backend.xla import batches, fusion
from jaspal._derivatives import saddle
from jaspal._linalg import kkt
from jaspal._problem import intervals, linearisation
from jaspal._problem.intervals import Intervals
from jaspal._problem.linearisation import Matrices
from jaspal._problem.problem import Problem
from jaspal._problem.scaling import DENSE_ENTRIES

VARIABLES = 1000  # the largest number of variables for which dense factors are used


def applies(problem: Problem) -> bool:
    """Whether all terms are polyhedral and the problem is small enough for dense factors."""
    m, n = problem.A.shape
    return intervals.is_polyhedral(problem) and n <= VARIABLES and m * n <= DENSE_ENTRIES


class ActiveSet(NamedTuple):
    """The active set of a solution, which is constant under differentiation.

    Each field has one entry for each entry of v.
    """

    side: Array  # −1 on the lower bound, 1 on the upper, 0 between; for weight·|v|, the sign of v
    active: Array  # whether the entry is active
    signs: Array  # the sign of the slope of the term, for an inactive entry
    offsets: Array  # v minus its bound, for an entry kept just inside a singular bound; else 0


def _multipliers(problem: Problem, terms: Intervals, x: Array, p: Array) -> tuple[Array, Array]:
    """The vector v, and the multipliers of all its entries, given those (p) of the constraints."""
    _, gradient, v = linearisation.values(problem, terms, x)
    stationarity, rows = gradient + problem.A.pullback(x, p), [p]
    if terms.sums is not None:
        rows.append(terms.sum_multipliers(x, stationarity))
        stationarity += xp.matmul(rows[1], terms.sums)
    return v, xp.concatenate([-stationarity, *rows])


def active_set_at(problem: Problem, x: Array, p: Array) -> tuple[ActiveSet, Array]:
    """The active set at the solution (x, p), and the multipliers of all entries of v."""
    terms = intervals.of(problem)
    v, y = _multipliers(problem, terms, x, p)
    bound = jnp.where(y < 0, terms.lower, terms.upper)
    # The solver keeps an entry a bound offset away from a singular bound, where the gradient is not
    # finite. Such an entry counts as on its bound.
    is_near = (abs(v - bound) <= 2 * intervals.bound_offset(bound)) & problem.has_singular_points
    subgradient = terms.subgradient(jnp.where(is_near, bound, v), y)
    side = terms.side(jnp.concatenate([subgradient[: len(x)], y[len(x) :]]), xp.like(0, x))
    offsets = jnp.where(is_near, v - bound, 0)
    active_set = ActiveSet(
        side, terms.active_set(side).active, terms.by_kind(xp.sign(v), side), offsets
    )
    return lax.stop_gradient(active_set), y


def _bounds_and_slopes(problem: Problem, active_set: ActiveSet) -> tuple[Intervals, Array, Array]:
    """The terms, the values of the active entries, and the multipliers of the inactive ones."""
    terms = intervals.of(problem)
    slopes = 0 * active_set.signs if terms.weight is None else active_set.signs * terms.weight
    return (
        terms,
        jnp.where(
            active_set.active, terms.active_set(active_set.side).bound + active_set.offsets, 0
        ),
        slopes,
    )


def point(problem: Problem, active_set: ActiveSet, z: Array) -> tuple[Array, Array]:
    """The x and the multipliers (of constraint rows, then simplex sums) that z stands for."""
    (_, bounds, slopes), n = _bounds_and_slopes(problem, active_set), problem.variables.size
    return jnp.where(active_set.active[:n], bounds[:n], z[:n]), jnp.where(
        active_set.active[n:], z[n:], slopes[n:]
    )


def with_constraint_terms(
    problem: Problem, terms: Intervals, x: Array, gradient: Array, y: Array
) -> Array:
    """`gradient` + Jᵀy, where y holds the multipliers of the constraints and then of the sums."""
    m = problem.A.shape[0]
    gradient = gradient + problem.A.pullback(x, y[:m])
    return gradient if terms.sums is None else gradient + xp.matmul(y[m:], terms.sums)


def residual(problem: Problem, active_set: ActiveSet, z: Array) -> Array:
    """The Lagrangian's gradient in the free variables, and the violation of each active row.

    The result is 0 at each position where z has no unknown.
    """
    (terms, bounds, slopes), n = _bounds_and_slopes(problem, active_set), problem.variables.size
    x, y = point(problem, active_set, z)
    _, gradient, v = linearisation.values(problem, terms, x)
    stationarity = with_constraint_terms(problem, terms, x, gradient + slopes[:n], y)
    violation = jnp.where(active_set.active, v - bounds, 0)
    return jnp.concatenate([jnp.where(active_set.active[:n], 0, stationarity), violation[n:]])


def lagrangian(problem: Problem, active_set: ActiveSet, x: Array, y: Array) -> Array:
    """The Lagrangian with the active set fixed. y holds the multipliers of all entries of v."""
    terms, bounds, slopes = _bounds_and_slopes(problem, active_set)
    f, _, v = linearisation.values(problem, terms, x)
    return f + jnp.where(active_set.active, y * (v - bounds), slopes * v).sum()


def inverse(
    solver: kkt.Solver,
    problem: Problem,
    diagonal: Array,
    unknown: Array,
    x: Array,
    y: Array,
    solved: Array,
) -> Callable[[Array], Array]:
    """A function that solves the Newton system of `saddle` at (x, y) for a right-hand side.

    `diagonal` holds D and then C, and the mask `unknown` marks the unknowns. The result is NaN if
    the system has no solution, or if `solved` is false and the right-hand side is not zero.
    """
    problem, diagonal, x, y = lax.stop_gradient((problem, diagonal, x, y))
    terms, n, one = intervals.of(problem), len(x), xp.like(1, x)

    def matrices(x: Array, y: Array) -> Matrices:
        return linearisation.matrices(problem, terms, solver.is_sparse, x, y, one)

    # The matrices of a QP do not depend on the point, so a batch that shares them forms them once.
    constant = matrices(jnp.zeros_like(x), jnp.zeros_like(y)) if problem.is_quadratic else None

    def solve(b: Array) -> Array:
        system = saddle.Saddle(constant or matrices(x, y), diagonal[:n], diagonal[n:], unknown)
        return saddle.solve(solver, system, x, y[n:], jnp.where(solved | (b == 0), b, jnp.nan))

    return lambda b: batches.grouped(lambda b: fusion.fused(solve, b), b, batches.width_for(n))


def inverse_on_active_set(
    solver: kkt.Solver, problem: Problem, active_set: ActiveSet, x: Array, y: Array, solved: Array
) -> Callable[[Array], Array]:
    """A function that solves a linear system with the Jacobian of `residual`."""
    unknown = active_set.active != (xp.positions(y) < len(x))
    return inverse(solver, problem, jnp.zeros_like(y), unknown, x, y, solved)
