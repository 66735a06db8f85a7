"""Penalties that shrink entries or groups of entries."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaspal._backend import pairs, xp
from jaspal._backend.kinds import Numbers
from jaspal._backend.tree import Tree
from jaspal._backend.xp import like, real_like
from jaspal.prox._norms import phase, safe_norm
from jaspal.prox._simplex import reduced_shape
from jaspal.prox._term import Penalty, floating


def finite_weight(weight: Array) -> Array:
    """The weight with 0 in place of ∞, so that its product with an entry fixed at 0 is not NaN."""
    return xp.where(weight == jnp.inf, 0, weight)


def domain_indicator(weight: Array, x: Array) -> Array:
    """∞ if an entry of infinite weight is not 0, and otherwise 0."""
    return real_like(xp.where(((weight == jnp.inf) & (x != 0)).any(), jnp.inf, 0), x)


def _weighted_sum(weight: Array, sizes: Array) -> Array:
    """Σ weight·size for nonnegative sizes, where an infinite weight times 0 is 0."""
    outside = (weight == jnp.inf) & (sizes != 0)
    return jnp.where(outside, jnp.inf, finite_weight(weight) * sizes).sum()


class L1(Penalty):
    """The weighted l1 norm: Σᵢ weightᵢ·|xᵢ|, where |xᵢ| is the modulus of a complex entry.

    Args:
        weight: A nonnegative scalar, or an array that broadcasts to the shape of x. An infinite
            weight constrains its entry to be 0.
    """

    _data = ("weight",)
    _separable = _polyhedral = _takes_complex = True

    def __init__(self, weight: Numbers = 1.0) -> None:
        self._store(weight=weight)

    def __call__(self, x: Tree) -> Array:
        x = floating(x)
        return _weighted_sum(self._weights(x), jnp.where(x == 0, 0, abs(x)))

    def prox(self, x: Tree, step: ArrayLike = 1.0) -> Array:
        """Soft thresholding: sign(x)·max(|x| − step·weight, 0)."""
        return self._prox_value(floating(x), step)[0]

    def _weights(self, x: Array) -> Array:
        weight = real_like(self.weight, x)
        return xp.broadcast_to(weight, x.shape) if 0 < weight.ndim < x.ndim else weight

    def _project(self, x: Array) -> Array:
        return xp.where(self._weights(x) == jnp.inf, 0, x)

    def _value(self, y: Array) -> Array:
        y = abs(y) if pairs.is_complex(y) else y
        return (finite_weight(self._weights(y)) * xp.sign(y) * y).sum()

    def _prox_value(self, x: Array, step: ArrayLike) -> tuple[Array, Array]:
        threshold = real_like(step, x) * finite_weight(self._weights(x))
        vanishes = (abs(x) <= threshold) & (threshold > 0)
        y = self._project(xp.where(vanishes, 0, x - phase(x) * like(threshold, x)))
        return y, self._value(y)

    def _subgradient(self, y: Array, target: Array, known: Array) -> Array:
        at_zero = xp.clip(target, -self.weight, self.weight)
        return xp.where(y == 0, at_zero, xp.sign(y) * finite_weight(self.weight))

    def _free(self, y: Array) -> Array:
        return (y != 0) | (self.weight == 0)

    def _interval(self) -> tuple[Numbers, Numbers, Numbers]:
        bound = xp.where(self.weight == jnp.inf, 0, jnp.inf)
        return 0 - bound, bound, finite_weight(self.weight)


class GroupL1(Penalty):
    """The group lasso penalty: Σ_g weight_g·‖x_g‖₂, a sum over groups x_g of entries.

    Args:
        weight: A nonnegative scalar, or an array that broadcasts to the shape of x without `axis`
            and gives each group its own weight. An infinite weight constrains its group to be 0.
        axis: The axis along which each norm is taken. By default each row of a matrix is a group.
            With None, all of x is one group.
    """

    _data = ("weight",)
    _static = ("axis",)
    _takes_complex = True

    def __init__(self, weight: Numbers = 1.0, axis: int | None = -1) -> None:
        self.axis = axis
        self._store(weight=weight)

    def _shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        return {"weight": reduced_shape(x, self.axis, "GroupL1")}

    def _weights(self, x: Array) -> Array:
        """The weight of each group, shaped so that it broadcasts against x."""
        weight = real_like(self.weight, x)
        if self.axis is None or weight.ndim == 0:
            return weight
        return jnp.expand_dims(jnp.broadcast_to(weight, self._shapes(x)["weight"]), self.axis)

    def __call__(self, x: Tree) -> Array:
        x = floating(x)
        return _weighted_sum(self._weights(x), safe_norm(x, self.axis))

    def _project(self, x: Array) -> Array:
        return jnp.where(self._weights(x) == jnp.inf, 0, x)

    def _value(self, y: Array) -> Array:
        return jnp.sum(finite_weight(self._weights(y)) * safe_norm(y, self.axis))

    def prox(self, x: Tree, step: ArrayLike = 1.0) -> Array:
        """Soft thresholding of each group: x_g·max(1 − step·weight_g/‖x_g‖, 0)."""
        return self._prox_value(floating(x), step)[0]

    def _prox_value(self, x: Array, step: ArrayLike) -> tuple[Array, Array]:
        weights, length = self._weights(x), safe_norm(x, self.axis)
        threshold = real_like(step, x) * finite_weight(weights)
        vanishes = ((length <= threshold) & (threshold > 0)) | (weights == jnp.inf)
        factor = jnp.where(vanishes, 0, 1 - threshold / jnp.where(length > 0, length, 1))
        value = jnp.sum(finite_weight(weights) * factor * length)
        return jnp.where(vanishes, 0, x * like(factor, x)), value
