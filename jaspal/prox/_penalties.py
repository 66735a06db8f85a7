"""Penalties that shrink entries or groups of entries."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaspal._tree import Tree
from jaspal.prox._balls import safe_norm
from jaspal.prox._simplex import reduced_shape
from jaspal.prox._term import Penalty, floating, like


class L1(Penalty):
    """Σ weightᵢ·|xᵢ|. The weight broadcasts to x."""

    _data = ("weight",)
    _separable = _polyhedral = True

    def __init__(self, weight: Any = 1.0) -> None:
        self._store(weight=weight)

    def __call__(self, x: Tree) -> Array:
        x = floating(x)
        return jnp.sum(like(self.weight, x) * jnp.sign(x) * x)

    def prox(self, x: Tree, step: Any = 1.0) -> Array:
        """sign(x)·max(|x| − step·weight, 0)."""
        x = floating(x)
        cut = like(step, x) * like(self.weight, x)
        return jnp.where((jnp.abs(x) <= cut) & (cut > 0), 0, x - jnp.sign(x) * cut)

    def _subgradient(self, y: Array, target: Array, known: Array) -> Array:
        inner = jnp.clip(target, -self.weight, self.weight)
        return jnp.where(y == 0, inner, jnp.sign(y) * self.weight)

    def _free(self, y: Array) -> Array:
        return (y != 0) | (self.weight == 0)


class GroupL1(Penalty):
    """Σ weight_g·‖x_g‖, with each norm taken along `axis`. The weight may vary by group."""

    _data = ("weight",)
    _static = ("axis",)

    def __init__(self, weight: Any = 1.0, axis: int | None = -1) -> None:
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

    def prox(self, x: Tree, step: Any = 1.0) -> Array:
        """x_g·max(1 − step·weight_g/‖x_g‖, 0)."""
        x = floating(x)
        cut, length = like(step, x) * self._weights(x), safe_norm(x, self.axis)
        shrunk = x * (1 - cut / jnp.where(length > 0, length, 1))
        return jnp.where((length <= cut) & (cut > 0), 0, shrunk)
