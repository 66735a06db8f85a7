"""Sets that bound each entry separately."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaspal._backend import xp
from jaspal._backend.kinds import Numbers
from jaspal._backend.tree import Tree
from jaspal._backend.xp import like
from jaspal.prox._term import Rule, Set


class Box(Set):
    """The box {x : lower ≤ x ≤ upper}, with the inequalities taken entry by entry.

    Args:
        lower: A scalar, or an array that broadcasts to the shape of x. None or −∞ means no bound.
        upper: A scalar, or an array that broadcasts to the shape of x. None or +∞ means no bound.
    """

    _data = ("lower", "upper")
    _separable = _polyhedral = True
    lower: Array
    upper: Array

    def __init__(self, lower: Numbers | None = None, upper: Numbers | None = None) -> None:
        self._store(
            lower=-np.inf if lower is None else lower, upper=np.inf if upper is None else upper
        )

    def __call__(self, x: Tree) -> Array:
        x = self._argument(x)
        return jnp.where(jnp.all(x == self._project(x)), 0, jnp.inf).astype(x.dtype)

    def _rules(self, x: Tree = None) -> list[Rule]:
        try:
            np.broadcast_shapes(self.lower.shape, self.upper.shape)
        except ValueError:
            shapes = f"{self.lower.shape} and {self.upper.shape}"
            raise ValueError(f"Box: `lower` and `upper` have shapes {shapes}") from None
        crossed = (self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)
        return [Rule(crossed, "the bounds cross: no number lies between `lower` and `upper`")]

    def _project(self, x: Array) -> Array:
        # `clip` is avoided because its derivative at a bound is one half.
        lower, upper = like(self.lower, x), like(self.upper, x)
        return xp.where(x <= lower, lower, xp.where(x >= upper, upper, x))

    def _subgradient(self, y: Array, target: Array, known: Array) -> Array:
        return xp.where(xp.where(target < 0, y <= self.lower, y >= self.upper), target, 0)

    def _free(self, y: Array) -> Array:
        return (y > self.lower) & (y < self.upper)

    def _interval(self) -> tuple[Numbers, Numbers, Numbers]:
        return self.lower, self.upper, 0


class NonNegative(Box):
    """The nonnegative orthant: {x : xᵢ ≥ 0 for every entry}."""

    _data = ()  # type: ignore[assignment]
    lower = xp.cast(0, np.float32)
    upper = xp.cast(np.inf, np.float32)

    def __init__(self) -> None:
        pass

    def _subgradient(self, y: Array, target: Array, known: Array) -> Array:
        return xp.where((target < 0) & (y <= 0), target, 0)

    def _free(self, y: Array) -> Array:
        return y > 0


class Entrywise(Box):
    """A polyhedral term restricted to some of its entries, for the interior method.

    Each entry has either bounds or an l1 weight. `weight` is None if there is no l1 term. The
    weight is reported by `_interval` only: the inherited value and prox are those of the box.
    """

    _data = ("lower", "upper", "weight")  # type: ignore[assignment]

    def __init__(self, lower: Array, upper: Array, weight: Array | None) -> None:
        self.lower, self.upper, self.weight = lower, upper, weight

    @property
    def _is_set(self) -> bool:  # type: ignore[override]
        return self.weight is None

    def _interval(self) -> tuple[Numbers, Numbers, Numbers]:
        return self.lower, self.upper, 0 if self.weight is None else self.weight


class Everything(Set):
    """The whole space: h = 0."""

    _separable = _polyhedral = True

    def _project(self, x: Array) -> Array:
        return x

    def _subgradient(self, y: Array, target: Array, known: Array) -> Array:
        return xp.full_like(y, 0)

    def _free(self, y: Array) -> Array:
        return xp.full_like(y, True, bool)

    def _interval(self) -> tuple[Numbers, Numbers, Numbers]:
        return -np.inf, np.inf, 0


class Point(Set):
    """The set {b}, which makes Ax = b a special case of Ax ∈ S. b has the shape of Ax."""

    _data = ("b",)
    _separable = _polyhedral = True
    b: Array

    def __init__(self, b: Numbers) -> None:
        self._store(b=b)

    def _rules(self, x: Tree = None) -> list[Rule]:
        # The constructor, which passes no x, does not raise for an infinite b. Like a NaN, such
        # a b may be the result of a computation, so the solve reports it in its status.
        if x is None:
            return []
        return [Rule(abs(self.b) == np.inf, "`b` must be finite", empties=False)]

    def _project(self, x: Array) -> Array:
        return like(self.b, x)

    def _subgradient(self, y: Array, target: Array, known: Array) -> Array:
        return target

    def _free(self, y: Array) -> Array:
        return xp.full_like(y, False, bool)

    def _interval(self) -> tuple[Numbers, Numbers, Numbers]:
        return self.b, self.b, 0
