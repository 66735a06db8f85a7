"""Penalties that shrink entries or groups of entries."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaspal._base import xp
from jaspal._base.kinds import Numbers
from jaspal._base.tree import Tree
from jaspal._base.xp import like
from jaspal.prox._balls import safe_norm
from jaspal.prox._simplex import reduced_shape
from jaspal.prox._term import Penalty, floating


class L1(Penalty):
    """Σ weightᵢ·|xᵢ|. The weight broadcasts to x."""

    _data = ("weight",)
    _separable = _polyhedral = True

    def __init__(self, weight: Numbers = 1.0) -> None:
        self._store(weight=weight)

    def __call__(self, x: Tree) -> Array:
        return self._value(floating(x))

    def prox(self, x: Tree, step: ArrayLike = 1.0) -> Array:
        """sign(x)·max(|x| − step·weight, 0)."""
        return self._prox_value(floating(x), step)[0]

    def _value(self, y: Array) -> Array:
        return (like(self.weight, y) * xp.sign(y) * y).sum()

    def _prox_value(self, x: Array, step: ArrayLike) -> tuple[Array, Array]:
        cut = like(step, x) * like(self.weight, x)
        y = xp.where((abs(x) <= cut) & (cut > 0), 0, x - xp.sign(x) * cut)
        return y, self._value(y)

    def _subgradient(self, y: Array, target: Array, known: Array) -> Array:
        inner = xp.clip(target, -self.weight, self.weight)
        return xp.where(y == 0, inner, xp.sign(y) * self.weight)

    def _free(self, y: Array) -> Array:
        return (y != 0) | (self.weight == 0)

    def _interval(self) -> tuple[Numbers, Numbers, Numbers]:
        return -jnp.inf, jnp.inf, self.weight


class GroupL1(Penalty):
    """Σ weight_g·‖x_g‖, with each norm taken along `axis`. The weight may vary by group."""

    _data = ("weight",)
    _static = ("axis",)

    def __init__(self, weight: Numbers = 1.0, axis: int | None = -1) -> None:
        self.axis = axis
        self._store(weight=weight)

    def _shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        return {"weight": reduced_shape(x, self.axis, "GroupL1")}

    def _weights(self, x: Array) -> Array:
        weight = like(self.weight, x)
        if self.axis is None or weight.ndim == 0:
            return weight
        return jnp.expand_dims(jnp.broadcast_to(weight, self._shapes(x)["weight"]), self.axis)

    def __call__(self, x: Tree) -> Array:
        x = floating(x)
        return jnp.sum(self._weights(x) * safe_norm(x, self.axis))

    def prox(self, x: Tree, step: ArrayLike = 1.0) -> Array:
        """x_g·max(1 − step·weight_g/‖x_g‖, 0)."""
        x = floating(x)
        cut, length = like(step, x) * self._weights(x), safe_norm(x, self.axis)
        shrunk = x * (1 - cut / jnp.where(length > 0, length, 1))
        return jnp.where((length <= cut) & (cut > 0), 0, shrunk)
