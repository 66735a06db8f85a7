"""The Newton direction on the face of a polyhedral ψ_n that holds the iterate.

First-order steps find the face; this direction solves on it, which they do slowly when the
problem is badly conditioned. Where ψ_s is concave on the face its Hessian is shifted.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaspal import _tree
from jaspal._method.inner.subproblem import Point
from jaspal._tree import Tree, matmul

SHIFTS = 5  # factorisations for one direction, at most


class Faces(NamedTuple):
    """What a Newton step needs beyond the `Subproblem`."""

    free: Callable[[Tree], Tree]
    tangent: Callable[[Tree, Tree], Tree]
    subgradient: Callable[[Tree, Tree], Tree]  # of ψ_n at a point, near a target
    hessian: Callable[[Tree, Array | None], Array]  # of ψ_s, between the given entries
    nonsmooth: Callable[[Tree], Array]  # ψ_n, within its domain
    separable: bool

    def free_part(self, x: Tree, v: Tree) -> Tree:
        return jax.tree.map(lambda free, v: jnp.where(free, v, 0), self.free(x), v)


class Direction(NamedTuple):
    d: Tree  # NaN if no shift was enough
    shift: Array  # added to the Hessian, which makes d too short along concave directions
    curvature: Array  # ‖|H|·|x|‖/‖x‖, which sets the rounding error of the gradient


def _solve_shifted(H: Array, rhs: Array, first_shift: Array) -> tuple[Array, Array]:
    """Solve with H if it is positive definite, or else shifted by 1, 10, … times `first_shift`."""

    def again(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, shift, count = carry
        shift = jnp.where(count == 1, first_shift, 10 * shift)
        shifted = H + shift * jnp.eye(len(H), dtype=H.dtype)
        return lax.linalg.cholesky(shifted, symmetrize_input=False), shift, count + 1

    start = jnp.full_like(H, jnp.nan), jnp.zeros_like(first_shift), jnp.int32(0)
    factor, shift, _ = lax.while_loop(
        lambda carry: jnp.isnan(carry[0][-1, -1]) & (carry[2] < SHIFTS), again, start
    )
    return cho_solve((factor, True), rhs), shift


def _on_face(faces: Faces, at: Point, first_shift: Array, size: int) -> Direction:
    """The flat direction, from a system of a fixed size that holds the free entries."""
    free, (x, unravel) = _tree.ravel(faces.free(at.x))[0], _tree.ravel(at.x)
    chosen = None
    if size < len(free):
        chosen = jnp.nonzero(free, size=size, fill_value=0)[0]
        free = jnp.arange(size) < jnp.sum(free)

    def shrink(v: Array) -> Array:
        return jnp.where(free, v if chosen is None else v[chosen], 0)

    def expand(v: Array) -> Array:
        v = jnp.where(free, v, 0)
        return v if chosen is None else jnp.zeros_like(x).at[chosen].add(v)

    both, eye = free[:, None] & free[None, :], jnp.eye(size, dtype=x.dtype)
    H = jnp.where(both, faces.hessian(at.x, chosen), eye)
    rhs, sizes = -shrink(_tree.ravel(at.u)[0]), jnp.abs(shrink(x))
    curvature = _tree.norm(jnp.sum(jnp.abs(H) * sizes[None, :], axis=1)) / _tree.norm(sizes)
    if faces.separable:
        d, shift = _solve_shifted(H, rhs, first_shift)
        return Direction(expand(d), shift, curvature)

    # The rows of Z span the face, and the second term makes the system regular across it.
    Z = jax.vmap(lambda e: shrink(_tree.ravel(faces.tangent(at.x, unravel(expand(e))))[0]))(eye)
    H = matmul(matmul(Z, H), Z.T) + curvature * matmul(eye - Z, (eye - Z).T)
    v, shift = _solve_shifted(H, matmul(Z, rhs), first_shift)
    return Direction(expand(matmul(v, Z)), shift, curvature)


def direction(
    faces: Faces, at: Point, first_shift: Array, sizes: Sequence[int], which: Array
) -> Direction:
    """The Newton direction from the system of size `sizes[which]`."""
    flat, unravel = _tree.ravel(at.x)

    def solve(size: int, _: Direction) -> Direction:
        return _on_face(faces, at, first_shift, size)

    zero = jnp.zeros_like(first_shift)
    found = Direction(jnp.zeros_like(flat), zero, zero)
    for k, size in enumerate(sizes):
        update = partial(solve, size)
        found = update(found) if len(sizes) == 1 else _tree.when(which == k, update, found)
    return found._replace(d=unravel(found.d))
