"""The folded concave penalties: an l1 term plus a smooth concave function, which joins f."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaspal._base.kinds import Numbers
from jaspal._base.tree import Tree
from jaspal._base.xp import like
from jaspal.prox._penalties import L1
from jaspal.prox._term import Penalty, Rule, floating


def _clip(v: Array, top: Array) -> Array:
    """To [0, top], with a slope of 1 at 0."""
    return jnp.where(v < 0, 0, jnp.where(v < top, v, top))


@jax.custom_jvp
def _huber(x: Array, start: Array, length: Array) -> Array:
    """The integral of |x| − start, clipped to [0, length]. Its own rule marks it as smooth."""
    slope = _clip(abs(x) - start, length)
    return slope * (abs(x) - start - slope / 2)


@_huber.defjvp
def _huber_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (x, start, length), (dx, d_start, d_length) = primals, tangents
    sign = jnp.where(x < 0, -1, jnp.ones_like(x))
    slope = _clip(sign * x - start, length)
    beyond = jnp.where(slope < length, 0, sign * x - start - length)
    return _huber(*primals), slope * (sign * dx - d_start) + beyond * d_length


class Folded(Penalty):
    """Its slope is `weight` up to a knee, and then falls evenly to 0 at gamma·weight."""

    _data = ("weight", "gamma")
    _separable = True
    _KNEE: int  # over the weight
    gamma: Array

    def _rules(self, x: Tree = None) -> list[Rule]:
        text = f"`gamma` must be finite and greater than {self._KNEE}"
        return [
            *super()._rules(),
            Rule((self.gamma <= self._KNEE) | (self.gamma == jnp.inf), text, False),
        ]

    def _convex(self) -> L1:
        """Traced numbers that make no sense leave it a negative weight."""
        broken = self._rules()[1].broken
        return L1._unflatten(
            (), [self.weight - broken.astype(self.weight.dtype) * (abs(self.weight) + 1)]
        )

    def _concave(self, x: Array) -> Array:
        """For each entry."""
        weight, width = (
            jnp.broadcast_to(like(v, x), x.shape) for v in (self.weight, self.gamma - self._KNEE)
        )
        return -_huber(x, self._KNEE * weight, width * weight) / width

    def _entries(self, x: Array) -> Array:
        top = jnp.broadcast_to(like(self.gamma, x) * like(self.weight, x), x.shape)
        size = jnp.where(abs(x) > top, top, abs(x))
        return jnp.broadcast_to(like(self.weight, x), x.shape) * size + self._concave(size)

    def __call__(self, x: Tree) -> Array:
        return self._entries(floating(x)).sum()

    def prox(self, x: Tree, step: ArrayLike = 1.0) -> Array:
        """The global minimiser. It is one of those of the three pieces."""
        x = floating(x)
        weight, gamma, step = (
            jnp.broadcast_to(like(v, x), x.shape) for v in (self.weight, self.gamma, step)
        )
        size, knee, width = abs(x), self._KNEE * weight, gamma - self._KNEE
        first, last = (
            _clip(size - step * weight, knee),
            jnp.where(size > gamma * weight, size, gamma * weight),
        )
        bend = jnp.where(step < width, 1 - step / width, 1)
        middle = knee + _clip((size - step * weight - knee) / bend, width * weight)
        convex = jnp.where(first < knee, first, jnp.where(size > gamma * weight, size, middle))
        near, far = (step * self._entries(y) + (y - size) ** 2 / 2 for y in (first, last))
        return jnp.sign(x) * jnp.where(step < width, convex, jnp.where(far < near, last, first))


class MCP(Folded):
    """Zhang's penalty: Σ weight·|xᵢ| − xᵢ²/(2·gamma), and level from |xᵢ| = gamma·weight."""

    _KNEE = 0

    def __init__(self, weight: Numbers = 1.0, gamma: Numbers = 3.0) -> None:
        self._store(weight=weight, gamma=gamma)


class SCAD(Folded):
    """Fan and Li's penalty: Σ weight·|xᵢ| up to |xᵢ| = weight, and level from gamma·weight."""

    _KNEE = 1

    def __init__(self, weight: Numbers = 1.0, gamma: Numbers = 3.7) -> None:
        self._store(weight=weight, gamma=gamma)
