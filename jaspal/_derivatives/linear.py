"""Solvers for the linearised optimality conditions, which may be singular.

Redundant rows make the system singular but leave it consistent, so both solvers accept
that. Neither is trusted: the caller checks the residual.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaspal import _tree
from jaspal._tree import Tree, matmul

REFINEMENTS = 4


def dense(matvec: Callable[[Tree], Tree], rhs: Tree) -> Tree:
    """By LU factors of the slightly shifted matrix, and iterative refinement."""
    b, unravel = _tree.ravel(rhs)
    eye = jnp.eye(len(b), dtype=b.dtype)
    matrix = jax.vmap(lambda e: _tree.ravel(matvec(unravel(e)))[0], out_axes=1)(eye)
    factors = jax.scipy.linalg.lu_factor(matrix + _tree.eps(b) ** 0.8 * eye)

    def refine(_: Array, x: Array) -> Array:
        return x + jax.scipy.linalg.lu_solve(factors, b - matmul(matrix, x))

    return unravel(lax.fori_loop(0, REFINEMENTS, refine, jnp.zeros_like(b)))


class _Minres(NamedTuple):
    steps: Array
    x: Tree
    v: tuple[Tree, Tree]  # the last two Lanczos vectors
    d: tuple[Tree, Tree]  # the last two search directions
    beta: Array
    rotations: tuple[tuple[Array, Array], tuple[Array, Array]]  # the last two, as (cos, sin)
    eta: Array  # ± the norm of the residual


def minres(matvec: Callable[[Tree], Tree], rhs: Tree, tolerance: float, budget: int) -> Tree:
    """MINRES (Paige and Saunders, 1975) for a symmetric map, in constant memory.

    JAX offers no solver for symmetric indefinite systems, and its restarted GMRES stalls
    on them.
    """
    size = _tree.norm(rhs)
    zeros, zero, one = optax.tree.zeros_like(rhs), jnp.zeros_like(size), jnp.ones_like(size)

    def unit(v: Tree, length: Array) -> Tree:
        return optax.tree.scale(1 / jnp.where(length > 0, length, 1), v)

    def step(state: _Minres) -> _Minres:
        (v_old, v), (d_old, d), ((c_old, s_old), (c, s)) = state.v, state.d, state.rotations
        w = optax.tree.add_scale(matvec(v), -state.beta, v_old)
        alpha = _tree.dot(v, w)
        w = optax.tree.add_scale(w, -alpha, v)
        beta = _tree.norm(w)

        diagonal = c * alpha - c_old * s * state.beta
        pivot = jnp.hypot(diagonal, beta)
        above, top = s * alpha + c_old * c * state.beta, s_old * state.beta
        d_new = jax.tree.map(lambda v, d, e: (v - above * d - top * e) / pivot, v, d, d_old)
        c_new, s_new = diagonal / pivot, beta / pivot
        return _Minres(
            state.steps + 1,
            optax.tree.add_scale(state.x, c_new * state.eta, d_new),
            (v, unit(w, beta)),
            (d, d_new),
            beta,
            ((c, s), (c_new, s_new)),
            -s_new * state.eta,
        )

    rotations = (one, zero), (one, zero)
    first = (zeros, unit(rhs, size))
    start = _Minres(jnp.int32(0), zeros, first, (zeros, zeros), zero, rotations, size)
    return lax.while_loop(
        lambda state: (jnp.abs(state.eta) > tolerance * size) & (state.steps < budget), step, start
    ).x
