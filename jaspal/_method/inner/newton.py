"""A Newton step on the face of a polyhedral ψ_n that holds the iterate.

First-order steps find the face; this step solves on it, which they do slowly when the
problem is badly conditioned. The step is bent back onto the domain by the prox, and a
bisection along that path stops just past the kinks, so that the next face includes them.
Where ψ_s is concave on the face its Hessian is shifted, and the search may lengthen the step.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaspal import _tree
from jaspal._method.inner import subproblem
from jaspal._method.inner.subproblem import Iterate, Point, Subproblem
from jaspal._tree import Tree, matmul

TRIALS = 30
SHIFTS = 5  # factorisations in one step, at most


class Faces(NamedTuple):
    """What a Newton step needs beyond the `Subproblem`."""

    free: Callable[[Tree], Tree]
    tangent: Callable[[Tree, Tree], Tree]
    subgradient: Callable[[Tree, Tree], Tree]  # of ψ_n at a point, near a target
    hessian: Callable[[Tree, Array | None], Array]  # of ψ_s, between the given entries
    separable: bool


class Direction(NamedTuple):
    d: Tree  # NaN if no shift was enough
    shift: Array  # added to the Hessian, which makes d too short along concave directions


def _factorise(H: Array, first_shift: Array) -> tuple[Array, Array]:
    """The Cholesky factor of H, or else of H shifted by 1, 10, 100, … times `first_shift`."""

    def again(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, shift, count = carry
        shift = jnp.where(count == 1, first_shift, 10 * shift)
        shifted = H + shift * jnp.eye(len(H), dtype=H.dtype)
        return lax.linalg.cholesky(shifted, symmetrize_input=False), shift, count + 1

    start = jnp.full_like(H, jnp.nan), jnp.zeros_like(first_shift), jnp.int32(0)
    return lax.while_loop(lambda c: jnp.isnan(c[0][-1, -1]) & (c[2] < SHIFTS), again, start)[:2]


def _solve(faces: Faces, x: Tree, u: Tree, first_shift: Array, size: int) -> Direction:
    """The flat Newton direction, from a system of a fixed size that holds the free entries."""
    free, (flat_x, unravel) = _tree.ravel(faces.free(x))[0], _tree.ravel(x)
    rhs = -_tree.ravel(faces.tangent(x, u))[0]
    chosen = None
    if size < len(free):
        chosen = jnp.nonzero(free, size=size, fill_value=0)[0]
        free = jnp.arange(size) < jnp.sum(free)
        rhs = jnp.where(free, rhs[chosen], 0)

    def expand(v: Array) -> Array:
        return v if chosen is None else jnp.zeros_like(flat_x).at[chosen].add(jnp.where(free, v, 0))

    both, eye = free[:, None] & free[None, :], jnp.eye(size, dtype=rhs.dtype)
    H = jnp.where(both, faces.hessian(x, chosen), eye)
    if not faces.separable:
        Z = jax.vmap(lambda e: _tree.ravel(faces.tangent(x, unravel(expand(e))))[0])(eye)
        Z = jnp.where(both, Z if chosen is None else Z[:, chosen], 0)
        H = matmul(matmul(Z, H), Z) + jnp.mean(jnp.abs(jnp.diag(H))) * (eye - Z)
    factor, shift = _factorise(H, first_shift)
    return Direction(expand(jax.scipy.linalg.cho_solve((factor, True), rhs)), shift)


def direction(
    faces: Faces, at: Point, first_shift: Array, sizes: Sequence[int], which: Array
) -> Direction:
    """The Newton direction from the system of size `sizes[which]`."""
    flat, unravel = _tree.ravel(at.x)

    def solve(size: int, _: Direction) -> Direction:
        return _solve(faces, at.x, at.u, first_shift, size)

    found = Direction(jnp.zeros_like(flat), jnp.zeros_like(first_shift))
    for k, size in enumerate(sizes):
        update = partial(solve, size)
        found = update(found) if len(sizes) == 1 else _tree.when(which == k, update, found)
    return found._replace(d=unravel(found.d))


class _Search(NamedTuple):
    t: Array
    low: Array  # the path still falls steeply here
    high: Array  # and has risen here
    done: Array
    state: Iterate  # at the best point of the path


def search(
    sub: Subproblem, faces: Faces, state: Iterate, along: Direction, budget: Array
) -> tuple[Iterate, Array]:
    """The iterate at a near minimum of ψ along the bent path, within `budget` trials in all.

    Also whether that was a whole step on one face, which leaves nothing to gain on it.
    """
    at, d, shifted = state.point, along.d, along.shift > 0
    free, s = faces.free(at.x), optax.tree.sub(at.u, at.gradient)
    slope, dd, ss, xx = _tree.dots((at.u, d), (d, d), (s, s), (at.x, at.x))
    # From x + step·s the prox returns x. A step that makes this shift as long as the move
    # holds the fixed entries in place without costing the free ones any digits.
    pull = jnp.sqrt(dd / jnp.where(ss > 0, ss, 1))
    last = jnp.minimum(budget, state.trials + TRIALS)

    def trial(search: _Search) -> _Search:
        t, best = search.t, search.state
        target = jax.tree.map(lambda x, d, s: x + t * d + t * pull * s, at.x, d, s)
        x, value_n = sub.prox(target, t * pull)
        x = jax.tree.map(jnp.where, free, x, at.x)  # rounding must not free an entry
        value_s, gradient = sub.smooth(x)
        value = value_s + value_n
        u = optax.tree.add(gradient, faces.subgradient(x, optax.tree.scale(-1, gradient)))
        moved = optax.tree.sub(x, sub.centre)
        rate, uu, mm = _tree.dots((u, faces.tangent(x, d)), (u, u), (moved, moved))

        noise = subproblem.value_noise(value, best.point.value, state.L, xx)
        lower = jnp.isfinite(value + uu) & (value <= best.point.value + noise)
        lower &= (value < best.point.value - noise) | (rate <= -slope)
        steep = rate < 0.1 * slope
        low = jnp.where(lower & steep, t, search.low)
        high = jnp.where(lower & steep, search.high, t)
        done = lower & (~steep | ((t == 1) & ~shifted))

        outcome = subproblem.outcome(sub, uu, mm, xx, state.L)
        best = best._replace(
            point=_tree.where(lower, Point(x, value, value_n, gradient, u), best.point),
            outcome=jnp.where(lower, outcome, best.outcome),
            trials=best.trials + 1,
            steps=best.steps + lower.astype(jnp.int32),
        )
        t = jnp.where(low > 0, jnp.minimum((low + high) / 2, 4 * low), high / 3)
        return _Search(t, low, high, done, best)

    one = jnp.ones_like(slope)
    start = _Search(one, 0 * one, jnp.inf * one, ~(slope < 0), state)
    end = lax.while_loop(lambda s: ~s.done & (s.state.trials < last), trial, start)
    full = _tree.ravel(free)[0] == _tree.ravel(faces.free(end.state.point.x))[0]
    return end.state, jnp.all(full) & (end.high >= 1)
