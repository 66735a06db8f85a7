"""The optimality conditions on the active set of a solution, for polyhedral terms.

Let v hold x, then the constraint rows, then the sums of any simplices, as in `intervals`. Each
entry of v has an interval or a term weight·|v|. An active entry equals its bound (0 for
weight·|v|), and its multiplier is unknown. An inactive entry is itself unknown, and its multiplier
is the slope of its term.

So the unknowns z are the free variables and the multipliers of the active constraint rows. In these
unknowns the conditions have a symmetric Jacobian, which is the matrix of the Newton system of an
active-set step. `conic` extends the conditions to cones.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaspal._backend import xp
from jaspal._cones.product import Frames
from jaspal._derivatives import in_frames, saddle
from jaspal._linalg import kkt
from jaspal._problem import intervals, linearisation
from jaspal._problem.intervals import Intervals
from jaspal._problem.linearisation import Matrices
from jaspal._problem.problem import Problem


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
    if terms.copied is not None:
        rows.append(-xp.take(stationarity, terms.copied, 0))
    if terms.sums is not None:
        rows.append(terms.sum_multipliers(x, stationarity))
        stationarity += xp.matmul(rows[-1], terms.sums)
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


def _bounds_and_slopes(terms: Intervals, active_set: ActiveSet) -> tuple[Array, Array]:
    """The values of the active entries, and the multipliers of the inactive ones."""
    slopes = 0 * active_set.signs if terms.weight is None else active_set.signs * terms.weight
    bounds = terms.active_set(active_set.side).bound + active_set.offsets
    return jnp.where(active_set.active, bounds, 0), slopes


def point(terms: Intervals, active_set: ActiveSet, z: Array, n: int) -> tuple[Array, Array]:
    """The n variables and the multipliers of the other entries of v that z stands for."""
    (bounds, slopes), active = _bounds_and_slopes(terms, active_set), active_set.active
    return jnp.where(active[:n], bounds[:n], z[:n]), jnp.where(active[n:], z[n:], slopes[n:])


def with_constraint_terms(
    problem: Problem, terms: Intervals, x: Array, gradient: Array, y: Array
) -> Array:
    """`gradient` + Jᵀy, where y holds the multipliers of the entries of v that follow x."""
    m = problem.A.shape[0]
    gradient = gradient + problem.A.pullback(x, y[:m])
    if terms.copied is not None:
        gradient += xp.sums(terms.copied, y[m : m + len(terms.copied)], len(x))
        m += len(terms.copied)
    return gradient if terms.sums is None else gradient + xp.matmul(y[m:], terms.sums)


def residual(problem: Problem, terms: Intervals, active_set: ActiveSet, z: Array) -> Array:
    """The Lagrangian's gradient in the free variables, and the violation of each active row.

    The result is 0 at each position where z has no unknown.
    """
    (bounds, slopes), n = _bounds_and_slopes(terms, active_set), problem.variables.size
    x, y = point(terms, active_set, z, n)
    _, gradient, v = linearisation.values(problem, terms, x)
    stationarity = with_constraint_terms(problem, terms, x, gradient + slopes[:n], y)
    violation = jnp.where(active_set.active, v - bounds, 0)
    return jnp.concatenate([jnp.where(active_set.active[:n], 0, stationarity), violation[n:]])


def lagrangian(
    problem: Problem, terms: Intervals, active_set: ActiveSet, x: Array, y: Array
) -> Array:
    """The Lagrangian with the active set fixed. y holds the multipliers of all entries of v."""
    bounds, slopes = _bounds_and_slopes(terms, active_set)
    f, _, v = linearisation.values(problem, terms, x)
    return f + jnp.where(active_set.active, y * (v - bounds), slopes * v).sum()


def constant_matrices(solver: kkt.Solver, problem: Problem, y: Array) -> Matrices | None:
    """The matrices of a QP, or None. A batch that shares them forms them once."""
    if not problem.is_quadratic:
        return None
    x, y, one = jnp.zeros(problem.variables.size, y.dtype), jnp.zeros_like(y), xp.like(1, y)
    return linearisation.matrices(problem, intervals.of(problem), solver.is_sparse, x, y, one)


def inverse(
    solver: kkt.Solver,
    problem: Problem,
    diagonal: Array,
    unknown: Array,
    x: Array,
    y: Array,
    solved: Array,
    frames: Frames | None = None,
) -> Callable[[Array], Array]:
    """A function that solves the Newton system of `saddle` at (x, y) for a right-hand side.

    `diagonal` holds D and then C, and the mask `unknown` marks the unknowns, both in the `frames`.
    The result is NaN if the system has no solution, or if `solved` is false and the right-hand side
    is not zero.
    """
    problem, diagonal, x, y = lax.stop_gradient((problem, diagonal, x, y))
    terms, n, one = intervals.of(problem), len(x), xp.like(1, x)
    constant = constant_matrices(solver, problem, y)

    def solve(b: Array) -> Array:
        local = constant or linearisation.matrices(problem, terms, solver.is_sparse, x, y, one)
        system = saddle.Saddle(local, diagonal[:n], diagonal[n:], unknown)
        b = jnp.where(solved | (b == 0), b, jnp.nan)
        if frames is None:
            return saddle.solve(solver, system, x, y[n:], b)
        return in_frames.solve(solver, system, frames, x, y[n:], b)

    return saddle.for_batches(solve, n)


class Conditions:
    """The conditions near the solution (x, p), as functions of the problem and the unknowns z."""

    def __init__(self, solver: kkt.Solver, problem: Problem, x: Array, p: Array) -> None:
        self.solver, self.problem, self.x = solver, problem, x
        self.active_set, self.y = active_set_at(problem, x, p)
        self.z = jnp.concatenate([x, p, self.y[len(x) + len(p) :]])

    def point(self, problem: Problem, z: Array) -> tuple[Array, Array]:
        return point(intervals.of(problem), self.active_set, z, len(self.x))

    def residual(self, problem: Problem, z: Array) -> Array:
        return residual(problem, intervals.of(problem), self.active_set, z)

    def lagrangian(self, problem: Problem) -> Array:
        return lagrangian(problem, intervals.of(problem), self.active_set, self.x, self.y)

    def inverse(self, solved: Array) -> Callable[[Array], Array]:
        """A function that solves a linear system with the Jacobian of `residual`."""
        x, y = self.x, self.y
        unknown = self.active_set.active != (xp.positions(y) < len(x))
        return inverse(self.solver, self.problem, jnp.zeros_like(y), unknown, x, y, solved)
