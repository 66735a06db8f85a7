"""Nonconvex terms that set entries to 0: `Cardinality`, `L0` and `Complementarity`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaspal._backend import flow, placement, xp
from jaspal._backend.kinds import Numbers
from jaspal._backend.tree import Tree
from jaspal._backend.xp import like, real_like
from jaspal.prox._partly_smooth import PartlySmooth
from jaspal.prox._penalties import finite_weight
from jaspal.prox._term import Carry, Moves, Penalty, Rule, Set, floating

LONGEST_SORT = 100  # on a CPU, bisection selects from a longer vector faster than XLA sorts it


def count_rule(count: Array, name: str) -> Rule:
    broken = (count < 0) | (count > count.round()) | (count < count.round())
    return Rule(broken, f"`{name}` must be a nonnegative integer", empties=False)


def _by_sorting(sizes: Array, k: Array) -> Array:
    places = jnp.argsort(jnp.argsort(-sizes, stable=True))
    return like(places, k) < k


def _by_bisection(sizes: Array, k: Array) -> Array:
    """Bisect for a level that k sizes reach. The bits of such numbers are ordered as integers."""
    integer = np.dtype(f"int{8 * sizes.dtype.itemsize}")
    bits = lax.bitcast_convert_type(sizes, integer)
    k = jnp.minimum(k, len(sizes)).astype(integer)

    def halve(bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """At least k sizes, `count` of them, reach `low`. At most k reach `high`."""
        low, high, count = bracket
        middle = low + (high - low) // 2
        found = (bits >= middle).sum(dtype=integer)
        return flow.choose(found >= k, (middle, high, found), (low, middle, count))

    start = jnp.zeros((), integer), bits.max() + 1, jnp.asarray(len(sizes), integer)
    low, _, count = lax.while_loop(lambda b: (b[2] > k) & (b[1] - b[0] > 1), halve, start)

    def with_first_ties(_: Array) -> Array:
        left = k - (bits > low).sum(dtype=integer)
        return (bits > low) | ((bits == low) & (jnp.cumsum(bits == low, dtype=integer) <= left))

    return flow.when(count > k, with_first_ties, bits >= low)


@jax.jit
def _largest(sizes: Array, k: Array) -> Array:
    """A mask of the k largest of these nonnegative numbers. Of equal ones, the first are taken."""
    is_long = sizes.size > LONGEST_SORT and placement.is_cpu()
    select = _by_bisection if is_long else _by_sorting
    return select(jnp.where(jnp.isnan(sizes), 0, sizes).ravel(), k).reshape(sizes.shape)


class Cardinality(PartlySmooth, Set):
    """The arrays with at most k nonzero entries. This set is not convex.

    The projection keeps the k entries of largest modulus, and of equal ones the first.

    Args:
        k: A nonnegative integer.
    """

    _data = ("k",)
    _separable = _takes_complex = True
    _is_sum = False
    k: Array

    def __init__(self, k: ArrayLike) -> None:
        self._store(k=k)

    def __call__(self, x: Tree) -> Array:
        sizes = abs(floating(x))
        inside = like((sizes != 0).sum(), sizes) <= like(self.k, sizes)
        return like(jnp.where(inside, 0, jnp.inf), sizes)

    def _rules(self, x: Tree = None) -> list[Rule]:
        return [count_rule(self.k, "k")]

    def _shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        return {"k": ()}

    def _moves(self, x: Tree) -> Moves:
        return Moves.SWAPS

    def _keep_largest(self, x: Array, sizes: Array) -> Array:
        kept = _largest(*lax.stop_gradient((sizes, like(self.k, sizes))))
        return jnp.where(kept | jnp.isnan(x), x, 0)

    def _project(self, x: Array) -> Array:
        return self._keep_largest(x, abs(x))

    def _prox_value(self, x: Array, step: ArrayLike) -> tuple[Array, Array]:
        """With a step for each entry, dropping an entry costs its square over its step."""
        sizes = abs(x) / jnp.sqrt(step) if np.ndim(step) else abs(x)
        return self._keep_largest(x, sizes), like(0, sizes)

    def _free(self, y: Array) -> Array:
        """The support or, if it has fewer than k entries, all the entries."""
        return (y != 0) | (real_like((y != 0).sum(), y) < real_like(self.k, y))

    def _manifold(self, y: Array, s: Array) -> Carry:
        return (self._free(y),)


class L0(PartlySmooth, Penalty):
    """The weighted count of nonzero entries: the sum of weightᵢ over xᵢ ≠ 0. It is not convex.

    Args:
        weight: A nonnegative scalar, or an array that broadcasts to the shape of x. An infinite
            weight constrains its entry to be 0.
    """

    _data = ("weight",)
    _separable = _takes_complex = True

    def __init__(self, weight: Numbers = 1.0) -> None:
        self._store(weight=weight)

    def _weights(self, x: Array) -> Array:
        return xp.broadcast_to(real_like(self.weight, x), x.shape)

    def __call__(self, x: Tree) -> Array:
        x = floating(x)
        return jnp.where(x != 0, self._weights(x), 0).sum()

    def prox(self, x: Tree, step: ArrayLike = 1.0) -> Array:
        """Hard thresholding: an entry becomes 0 if its modulus is at most √(2·step·weight)."""
        x = self._project(floating(x))
        threshold = jnp.sqrt(2 * real_like(step, x)) * jnp.sqrt(finite_weight(self._weights(x)))
        return jnp.where((abs(x) <= threshold) & (threshold > 0), 0, x)

    def _project(self, x: Array) -> Array:
        return jnp.where(self._weights(x) == jnp.inf, 0, x)

    def _moves(self, x: Tree) -> Moves:
        return Moves.SUPPORTS

    def _free(self, y: Array) -> Array:
        return (y != 0) | (self._weights(y) == 0)

    def _manifold(self, y: Array, s: Array) -> Carry:
        return (self._free(y),)


class Complementarity(PartlySmooth, Set):
    """The pairs (a, b) with a ≥ 0, b ≥ 0 and ab = 0. This set is not convex.

    The last axis of x has length 2, and holds one pair. The projection keeps the larger entry of a
    pair if that entry is positive. Of two equal entries it keeps the first.
    """

    def _shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        if x.shape[-1:] != (2,):
            raise ValueError(f"Complementarity: needs a last axis of length 2, not shape {x.shape}")
        return {}

    def __call__(self, x: Tree) -> Array:
        x = self._argument(x)
        return like(jnp.where((x == self._project(x)).all(), 0, jnp.inf), x)

    def _moves(self, x: Tree) -> Moves:
        return Moves.PAIRS

    def _project(self, x: Array) -> Array:
        self._shapes(x)
        a, b = x[..., 0], x[..., 1]
        return jnp.where(jnp.stack([a < b, b <= a], -1) | (x <= 0), 0, x)

    def _subgradient(self, y: Array, target: Array, known: Array) -> Array:
        """Where both entries of a pair are 0, no multiplier is positive: strong stationarity."""
        at_zero = jnp.where(y[..., ::-1] > 0, target, jnp.minimum(target, 0))
        return jnp.where(y > 0, 0, at_zero)

    def _manifold(self, y: Array, s: Array) -> Carry:
        """The positive entries, and those that may rise from a pair of zeros at no first cost."""
        return ((y > 0) | ((y[..., ::-1] == 0) & (s == 0)),)
