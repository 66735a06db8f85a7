"""Sets that bound each entry on its own."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaspal._base import xp
from jaspal._base.kinds import Numbers
from jaspal._base.tree import Tree
from jaspal._base.xp import like
from jaspal.prox._term import Rule, Set, floating


class Box(Set):
    """{x : lower ≤ x ≤ upper}. A bound broadcasts to x, and may be infinite or None."""

    _data = ("lower", "upper")
    _separable = _polyhedral = True
    lower: Array
    upper: Array

    def __init__(self, lower: Numbers | None = None, upper: Numbers | None = None) -> None:
        self._store(
            lower=-np.inf if lower is None else lower, upper=np.inf if upper is None else upper
        )

    def __call__(self, x: Tree) -> Array:
        x = floating(x)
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
        # Not `clip`, whose derivative on a bound is one half.
        lower, upper = like(self.lower, x), like(self.upper, x)
        return xp.where(x <= lower, lower, xp.where(x >= upper, upper, x))

    def _subgradient(self, y: Array, target: Array, known: Array) -> Array:
        return xp.where(xp.where(target < 0, y <= self.lower, y >= self.upper), target, 0)

    def _free(self, y: Array) -> Array:
        return (y > self.lower) & (y < self.upper)

    def _interval(self) -> tuple[Numbers, Numbers, Numbers]:
        return self.lower, self.upper, 0


class NonNegative(Box):
    """{x : x ≥ 0}."""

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
    """Part of a polyhedral term, for barrier steps: each entry has bounds, or else an l1 weight."""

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
    """{b}, which makes Ax = b a case of Ax ∈ S. b has the shape of Ax."""

    _data = ("b",)
    _separable = _polyhedral = True
    b: Array

    def __init__(self, b: Numbers) -> None:
        self._store(b=b)

    def _rules(self, x: Tree = None) -> list[Rule]:
        if x is None:  # like NaN, an infinite b is a numerical outcome and not an error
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
