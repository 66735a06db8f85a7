"""Solvers for the linear system Kz = b of `fixed_point`, where only products with K are known.

A small system is formed and factorised, and a large one is solved by MINRES. In both cases the mask
`has_cancellation` marks the equations to which the prox of h contributes. The coefficients of such
an equation are differences of numbers of size 1, and so have an absolute error of ε.
`slack` is that of `verified.solve`.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaspal._backend import flow, xp
from jaspal._derivatives import verified
from jaspal._derivatives.verified import Map
from jaspal._linalg import minres
from jaspal._problem.hessians import EstimatedMagnitudes

SWEEPS = 12  # the largest number of iterations of Ruiz's equilibration

# Limits on the work. A derivative is NaN if they are reached with no acceptable solution, so they
# trade robustness against the time spent on a system that has no solution.
LU_REFINEMENTS = 2 * verified.MEMORY  # iterations of refinement for each scaling
MINRES_REFINEMENTS = 5  # iterations of refinement, each of which is a whole MINRES solve
MINRES_BUDGET = 10_000  # matrix-vector products in one MINRES solve

# The next three constants are powers of the machine epsilon ε.
# The relative tolerance of one MINRES solve. It can be loose, because refinement repeats the solve.
MINRES_TOLERANCE_POWER = 0.3
# The regularisation must be well above roundoff, and small enough for refinement to remove it.
REGULARISATION_POWER = 0.65
# The least size of an equation with cancellation. A larger size amplifies roundoff less, but leaves
# an equation whose coefficients are truly small badly scaled.
LEAST_SIZE_POWER = 0.25


def _scales(row_sizes: Map, start: Array, spread: float) -> Array:
    """By Ruiz's iteration, scales d that give the rows of diag(d)·K·diag(d) a size near 1."""

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        d, _, count = state
        sizes = xp.positive_or_one(d * row_sizes(d))
        uneven = ((sizes < 1 / spread) | (sizes > spread)).any()
        return jnp.where(uneven, d / jnp.sqrt(sizes), d), uneven, count + 1

    return flow.loop(lambda s: s[1] & (s[2] < SWEEPS), sweep, (start, xp.YES, xp.ZERO))[0]


def _least_sizes(has_cancellation: Array, b: Array) -> Array:
    """A lower bound on the size of each equation, for use in scaling and in the error test.

    Without the bound, scaling could enlarge a cancellation error until the error looked like a real
    coefficient.
    """
    return xp.eps(b) ** LEAST_SIZE_POWER * xp.like(has_cancellation, b)


def _regularisation(b: Array) -> float:
    """The diagonal regularisation that makes a singular system, as from redundant rows, regular."""
    return float(xp.eps(b) ** REGULARISATION_POWER)


def by_lu(product: Map, b: Array, has_cancellation: Array, slack: Array | None) -> Array:
    """Solve by a dense LU factorisation and refinement. NaN if the system has no solution."""
    eye = jnp.eye(len(b), dtype=b.dtype)
    K = jax.vmap(product, out_axes=1)(eye)
    sizes = abs(K) + jnp.diag(_least_sizes(has_cancellation, b))
    symmetric_sizes = jnp.maximum(sizes, sizes.T)
    diagonal = jnp.where(symmetric_sizes.diagonal() > 0, symmetric_sizes.diagonal() ** -0.5, 0)

    def row_maxima(d: Array) -> Array:
        return (symmetric_sizes * d[None, :]).max(1)

    # Ruiz's iteration has two starts: scales that give a unit diagonal, and no scaling. In the
    # first, an unknown whose diagonal entry is zero is scaled by the largest entry of its row.
    diagonal = jnp.where(diagonal > 0, diagonal, 1 / xp.positive_or_one(row_maxima(diagonal)))
    starts = jnp.stack([diagonal, jnp.ones_like(b)])

    def scaled(k: Array) -> tuple[Array, verified.System]:
        d = _scales(row_maxima, starts[k], 4)
        factors = jax.scipy.linalg.lu_factor(d[:, None] * K * d[None, :] + _regularisation(b) * eye)
        return d, verified.System(
            lambda z: d * product(d * z),
            lambda z: d * xp.matmul(sizes, d * z),
            lambda r: jax.scipy.linalg.lu_solve(factors, r),
        )

    return verified.solve(scaled, len(starts), b, LU_REFINEMENTS, slack)


def by_minres(
    product: Map, b: Array, has_cancellation: Array, signs: Array, slack: Array | None
) -> Array:
    """Solve a symmetric system by MINRES and refinement. NaN if the system has no solution.

    `signs` holds the sign of each diagonal entry, which the regularisation follows.
    """
    least = _least_sizes(has_cancellation, b)

    def magnitudes(z: Array) -> Array:
        return EstimatedMagnitudes(product)(z) + least * z

    d = _scales(magnitudes, jnp.ones_like(b), 64)

    def regularised(z: Array) -> Array:
        return d * product(d * z) + _regularisation(b) * signs * z

    system = verified.System(
        lambda z: d * product(d * z),
        lambda z: d * magnitudes(d * z),
        lambda r: minres.minres(regularised, r, xp.eps(b) ** MINRES_TOLERANCE_POWER, MINRES_BUDGET),
    )
    return verified.solve(lambda _: (d, system), 1, b, MINRES_REFINEMENTS, slack)
