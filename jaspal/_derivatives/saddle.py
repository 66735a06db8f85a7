"""Solve the saddle-point (KKT) system of the derivative rules that use the structure of the terms.

    [H + diag(D)    Jᵀ    ] [dx]
    [     J      −diag(C) ] [dy] = b

H is the Hessian of the Lagrangian and J the Jacobian of the constraints. Only some entries of dx
and dy are unknown, and the others are zero.

A regularised copy of the matrix is factorised. That copy is near the matrix only if the system is
well scaled, so the system is equilibrated first. The scales come from the entries of the unknowns
alone, so neither the cost of a variable on its bound nor an inactive constraint affects them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaspal._backend import flow, xp
from jaspal._backend.xla import batches, fusion
from jaspal._derivatives import verified
from jaspal._linalg import kkt
from jaspal._problem.linearisation import Matrices
from jaspal._problem.matrices import Dense, Matrix, Sparse

TRIES = xp.count(14)  # the largest number of factorisations in the inertia correction
SWEEPS = 12  # the largest number of iterations of Ruiz's equilibration
# The iterations of refinement for each scaling. A derivative is NaN if none of them is acceptable,
# so the limit trades robustness against the time spent on a system that has no solution.
REFINEMENTS = 2 * verified.MEMORY
# The least entry of C in the factorised copy is ε to this power. A smaller entry makes the factors
# less accurate, and a larger one leaves more for refinement to remove.
DUAL_REGULARISATION_POWER = 0.5


class Saddle(NamedTuple):
    """The blocks of the system above. `local` holds H and J."""

    local: Matrices
    D: Array
    C: Array
    unknown: Array  # a mask over dx and dy; the other entries are zero


def _row_scales_and_column_maxima(system: Saddle, d: Array) -> tuple[Array, Array]:
    """The row scales and the column maxima of one iteration of Ruiz's equilibration.

    A row scale is the reciprocal of the largest magnitude in that row of J·diag(d), or 0 if the row
    is empty or its multiplier is not unknown. The column maxima are those of |J| after its rows are
    multiplied by the row scales.
    """
    J = system.local.abs_J
    maxima = jnp.where(system.unknown[len(d) :], J.row_maxima(d), 0)
    rows = jnp.where(maxima > 0, 1 / maxima, 0)
    return rows, J.transposed().row_maxima(rows)


def _starts(system: Saddle, x: Array, y: Array) -> Array:
    """Two starting scales for x, since the result of Ruiz's iteration depends on its start.

    The first start gives each variable a curvature of 1, and so does not depend on the units. For a
    variable with little curvature, a fraction of (|J|ᵀ|y|)ᵢ/|xᵢ| takes the place of the curvature.
    Both quantities may happen to be tiny, so the second start is the user's units.
    """
    local, free = system.local, system.unknown[: len(x)]
    curvature = abs(local.weight * local.H.diagonal() + system.D)
    constraint_terms = xp.finite_part(local.abs_J.adjoint(abs(y)) / abs(x))
    curvature = jnp.maximum(curvature, constraint_terms / 100)
    starts = jnp.stack([jnp.where(curvature > 0, curvature**-0.5, 0), jnp.ones_like(x)])
    return jnp.where(free[None], starts, 0)


def _scales(system: Saddle, start: Array) -> Array:
    """Scales for dx and dy by Ruiz's equilibration, with 0 for an entry that is not unknown."""
    local, free = system.local, system.unknown[: len(start)]

    def sweep(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        d, _, _, count = state
        rows, columns = _row_scales_and_column_maxima(system, d)
        curvature, barrier = local.weight * d * local.abs_H.row_maxima(d), system.D * d * d
        # The objective scale is the largest scaled entry of H. If H is zero, it is the geometric
        # mean of the barrier terms, because those terms span many orders of magnitude.
        logs, barriers = xp.totals(jnp.log(xp.positive_or_one(barrier)), xp.like(barrier > 0, d))
        objective_scale = jnp.where(
            curvature.max() > 0, curvature.max(), jnp.exp(logs / jnp.maximum(barriers, 1))
        )
        sizes = xp.positive_or_one(
            jnp.maximum((curvature + barrier) / objective_scale, d * columns)
        )
        # A variable to which the start gave no scale takes one from its column of J.
        missing = free & (d == 0)
        next_d = jnp.where(missing, 1 / xp.positive_or_one(columns), d / jnp.sqrt(sizes))
        uneven = (missing | (sizes < 1 / 4) | (sizes > 4)).any()
        found = jnp.concatenate([d / jnp.sqrt(objective_scale), rows * jnp.sqrt(objective_scale)])
        return next_d, found, uneven, count + 1

    first = start, xp.like(system.unknown, start), xp.YES, xp.ZERO
    scales = flow.loop(lambda state: state[2] & (state[3] < SWEEPS), sweep, first)[1]
    # A constraint row that is empty, or far from its bounds, is scaled by its entry of C.
    C = jnp.concatenate([jnp.zeros_like(start), system.C])
    scales = jnp.where((C > 0) & ((scales == 0) | (C * scales * scales > 1)), C**-0.5, scales)
    return jnp.where(system.unknown, xp.positive_or_one(scales), 0)


def _scaled(matrix: Matrix, left: Array, right: Array) -> Matrix:
    """The matrix diag(left)·matrix·diag(right)."""
    if isinstance(matrix, Sparse):
        values = left[matrix.rows] * matrix.values * right[matrix.columns]
        return Sparse(values, matrix.rows, matrix.columns, matrix.shape)
    return Dense(left[:, None] * matrix.values * right[None, :])


def _factorised(solver: kkt.Solver, system: Saddle, scales: Array) -> verified.System:
    """The scaled system, with a 1 on the diagonal for each entry that is not unknown."""
    local, n, eps = system.local, len(system.D), xp.eps(scales)
    d, e = scales[:n], scales[n:]
    H, J = _scaled(local.H, d, d), _scaled(local.J, e, d)
    diagonal = jnp.where(system.unknown, jnp.concatenate([system.D, system.C]) * scales * scales, 1)

    def hessian_product(dx: Array) -> Array:
        return d * local.exact(d * dx)

    exact = Matrices(H, local.weight, J, hessian_product, H.magnitudes(), J.magnitudes())
    sizes = exact._replace(J=exact.abs_J, exact=exact.abs_H)
    factors = solver(exact, jnp.maximum(diagonal[n:], eps**DUAL_REGULARISATION_POWER))
    inverse = kkt.factorise(factors, diagonal[:n] + eps, jnp.ones_like(d), xp.like(0, d), TRIES)
    return verified.System(
        lambda z: kkt.product(exact, diagonal[:n], diagonal[n:], z),
        lambda z: kkt.product(sizes, diagonal[:n], -diagonal[n:], z),
        inverse.solve,
    )


def solve(solver: kkt.Solver, system: Saddle, x: Array, y: Array, b: Array) -> Array:
    """The solution (dx, dy) as one vector, or NaN if the system has no solution.

    The point x and the multipliers y of the constraint rows serve only to choose the scales.
    """
    starts = _starts(system, x, y)

    def scaled(k: Array) -> tuple[Array, verified.System]:
        scales = _scales(system, starts[k])
        return scales, _factorised(solver, system, scales)

    return verified.solve(scaled, len(starts), jnp.where(system.unknown, b, 0), REFINEMENTS)


def for_batches(solve: Callable[[Array], Array], n: int) -> Callable[[Array], Array]:
    """A solve in n variables, with its small operations fused and a batch taken in groups."""
    return lambda b: batches.grouped(lambda b: fusion.fused(solve, b), b, batches.width_for(n))
