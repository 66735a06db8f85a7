"""MINRES (Paige and Saunders, 1975) for a symmetric map, in constant memory.

JAX offers no solver for symmetric indefinite systems, and its restarted GMRES stalls on them.
A singular system is accepted if it is consistent. The caller checks the residual.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaspal._backend import xp


class _Minres(NamedTuple):
    steps: Array
    x: Array
    v: tuple[Array, Array]  # the last two Lanczos vectors
    d: tuple[Array, Array]  # the last two search directions
    beta: Array  # the last off-diagonal entry of the Lanczos tridiagonal matrix
    # The last two Givens rotations, each as (cos, sin).
    rotations: tuple[tuple[Array, Array], tuple[Array, Array]]
    eta: Array  # ± the norm of the residual


def minres(matvec: Callable[[Array], Array], rhs: Array, tolerance: float, budget: int) -> Array:
    """Solve matvec(x) = rhs to the relative residual `tolerance`, in at most `budget` steps."""
    size = xp.norm(rhs)
    zeros, zero, one = jnp.zeros_like(rhs), jnp.zeros_like(size), jnp.ones_like(size)

    def step(state: _Minres) -> _Minres:
        (v_old, v), (d_old, d), ((c_old, s_old), (c, s)) = state.v, state.d, state.rotations
        w = matvec(v) - state.beta * v_old
        alpha = xp.matmul(v, w)
        w = w - alpha * v
        beta = xp.norm(w)

        diagonal = c * alpha - c_old * s * state.beta
        pivot = jnp.hypot(diagonal, beta)
        above, top = s * alpha + c_old * c * state.beta, s_old * state.beta
        d_new = (v - above * d - top * d_old) / pivot
        c_new, s_new = diagonal / pivot, beta / pivot
        return _Minres(
            state.steps + 1,
            state.x + c_new * state.eta * d_new,
            (v, w / xp.positive_or_one(beta)),
            (d, d_new),
            beta,
            ((c, s), (c_new, s_new)),
            -s_new * state.eta,
        )

    first, rotations = (zeros, rhs / xp.positive_or_one(size)), ((one, zero), (one, zero))
    start = _Minres(xp.ZERO, zeros, first, (zeros, zeros), zero, rotations, size)
    return lax.while_loop(
        lambda state: (jnp.abs(state.eta) > tolerance * size) & (state.steps < budget), step, start
    ).x
