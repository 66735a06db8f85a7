"""Norm balls and the norm cone."""

import jax.numpy as jnp
from jax import Array, lax

from jaspal._base import xp
from jaspal._base.kinds import Numbers
from jaspal._base.tree import Tree
from jaspal._base.xp import like
from jaspal.prox._simplex import project_simplex
from jaspal.prox._term import Carry, Cone, Rule, Set


def safe_norm(x: Array, axis: int | None = None) -> Array:
    """The Euclidean norm with dimensions kept: no overflow, and derivative 0 at 0."""
    top = lax.stop_gradient(jnp.max(jnp.abs(x), axis, keepdims=True, initial=0))
    zero = top == 0
    squares = jnp.sum((x / jnp.where(zero, 1, top)) ** 2, axis, keepdims=True)
    return top * jnp.sqrt(jnp.where(zero, 1, squares))


class _Ball(Set):
    _is_bounded = True
    radius: Array

    def _rules(self, x: Tree = None) -> list[Rule]:
        return [Rule(self.radius < 0, "`radius` must not be negative")]


class L1Ball(_Ball):
    """{x : Σ|xᵢ| ≤ radius}."""

    _data = ("radius",)

    def __init__(self, radius: Numbers = 1.0) -> None:
        self._store(radius=radius)

    def _project(self, x: Array) -> Array:
        radius = like(self.radius, x)
        inside = jnp.sum(jnp.abs(x)) <= radius
        outer = jnp.sign(x) * project_simplex(jnp.abs(x), jnp.where(inside, 1, radius))
        return jnp.where(inside, x, outer)


class L2Ball(_Ball):
    """{x : ‖x − center‖ ≤ radius}."""

    _data = ("radius", "center")
    center: Array

    def __init__(self, radius: Numbers = 1.0, center: Numbers = 0.0) -> None:
        self._store(radius=radius, center=center)

    def _shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        return {"radius": (), "center": x.shape}

    def _project(self, x: Array) -> Array:
        radius, center = like(self.radius, x), like(self.center, x)
        length = safe_norm(x - center)
        inside = length <= radius
        factor = jnp.where(inside, 1, radius) / jnp.where(inside, 1, length)
        return jnp.where(inside, x, center + factor * (x - center))


class SecondOrderCone(Cone):
    """{(t, v) : ‖v‖ ≤ t}, with t the first entry. Leading axes hold a product of cones."""

    def _shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        if x.ndim == 0:
            raise ValueError("SecondOrderCone: needs a vector, not a scalar")
        return {}

    def _project(self, x: Array) -> Array:
        t, v = x[..., :1], x[..., 1:]
        length = safe_norm(v, -1)
        height = (t + length) / 2
        edge = jnp.concatenate([height, v * (height / jnp.where(length > 0, length, 1))], -1)
        return jnp.where(length <= -t, 0, jnp.where(length <= t, x, edge))

    def _slopes(self, x: Array) -> Carry:
        """The slope across the two rays nearest to x, and those rays with their own slopes."""
        t, v = x[..., :1], x[..., 1:]
        length = safe_norm(v, -1)
        unit, one = v / xp.positive_or_one(length), jnp.ones_like(t)
        across = jnp.where(
            length <= t, 1, jnp.maximum(t + length, 0) / xp.positive_or_one(2 * length)
        )
        rays = jnp.stack([jnp.concatenate([one, sign * unit], -1) for sign in (1, -1)])
        return across, rays, (like(jnp.stack([t + length, t - length]) >= 0, x) - across[None]) / 2

    def _along(self, slopes: Carry, v: Array) -> Array:
        across, rays, more = slopes
        return across * v + (more * (rays * v[None]).sum(-1, keepdims=True) * rays).sum(0)
