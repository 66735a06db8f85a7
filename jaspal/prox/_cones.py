"""The exponential and power cones, and a cone with an offset."""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaspal._base import xp
from jaspal._base.kinds import Numbers
from jaspal._base.tree import Tree
from jaspal._base.xp import like
from jaspal.prox._balls import safe_norm
from jaspal.prox._roots import root
from jaspal.prox._term import Carry, Cone, Rule


class _OfTriples(Cone):
    def _shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        if x.shape[-1:] != (3,):
            name = type(self).__name__
            raise ValueError(f"{name}: needs triples along the last axis, not shape {x.shape}")
        return dict.fromkeys(self._data, x.shape[:-1])

    def _of_unit(self, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
        """For entries of at most 1: whether they lie inside, and their projection if not."""
        raise NotImplementedError

    def _project(self, x: Array) -> Array:
        self._shapes(x)
        top = lax.stop_gradient(abs(x).max(-1, keepdims=True))
        scale = jnp.where(top == 0, 1, top)
        inside, outer = self._of_unit(
            *lax.optimization_barrier(tuple(jnp.moveaxis(x / scale, -1, 0)))
        )
        return jnp.where(inside[..., None], x, scale * outer)


def _exponential(rho: Array, point: tuple[Array, ...]) -> Array:
    """0 if the point is in the plane of the ray (ρ, 1, exp ρ) and its normal (Friberg, 2023)."""
    (x, y, z), small = point, jnp.exp(jnp.where(rho > 0, -rho, rho))
    up, down = jnp.where(rho > 0, 1, small**2), jnp.where(rho > 0, small**2, 1)
    return ((rho - 1) * x + y) * up - (x - rho * y) * down - (rho * (rho - 1) + 1) * z * small


class ExponentialCone(_OfTriples):
    """The closure of {(x, y, z) : y·exp(x/y) ≤ z, y > 0}, for triples along the last axis."""

    def _of_unit(self, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
        far = 7 - math.log(xp.eps(x))  # a ray with ρ beyond this is an axis, to rounding
        by_y, by_x = x / xp.positive_or_one(y), y / xp.positive_or_one(x)
        inside = (
            (y > 0)
            & (z > 0)
            & (by_y <= jnp.log(xp.positive_or_one(z)) - jnp.log(xp.positive_or_one(y)))
        )
        polar = (
            (x > 0)
            & (z < 0)
            & (by_x - 1 <= jnp.log(xp.positive_or_one(-z)) - jnp.log(xp.positive_or_one(x)))
        )
        flat = ((x <= 0) & (y <= 0)) | ((y > 0) & (by_y < -far))

        low = jnp.clip(jnp.where(x > 0, 1 - by_x, -np.inf), -1.4 * far, far)
        high = jnp.clip(jnp.where(y > 0, by_y, np.inf), low, far)
        high = jnp.where(inside | polar | flat, low, high)
        rho = root(_exponential, (x, y, z), *lax.stop_gradient((low, high)))
        rho = jnp.where((rho < far) & (rho > -1.4 * far), rho, lax.stop_gradient(rho))
        ray = jnp.stack([rho, jnp.ones_like(rho), jnp.exp(rho)], -1)
        ray /= safe_norm(ray, -1)
        height = (ray * jnp.stack([x, y, z], -1)).sum(-1, keepdims=True)
        edge = jnp.where((height < 0) | polar[..., None], 0, height * ray)
        face = jnp.stack([x, jnp.where(y > 0, y, 0), jnp.where(z > 0, z, 0)], -1)
        return inside, jnp.where(flat[..., None], face, edge)


def _log_raised(x: Array, share: Array, log_product: Array) -> Array:
    """log u for the positive u with u(u − x) = share·product."""
    log_cut = jnp.log(share) + log_product
    total = jnp.log((jnp.hypot(x, 2 * jnp.exp(log_cut / 2)) + jnp.where(x > 0, x, -x)) / 2)
    return jnp.where(x > 0, total, log_cut - total)


def _power_point(w: Array, data: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    """Logarithms of the point that keeps the part sigmoid(w) of |z| (Hien, 2015)."""
    x, y, log_z, alpha = data
    kept = log_z + jax.nn.log_sigmoid(w)
    product = 2 * kept - w
    return _log_raised(x, alpha, product), _log_raised(y, 1 - alpha, product), kept


def _power(w: Array, data: tuple[Array, ...]) -> Array:
    log_x, log_y, log_z = _power_point(w, data)
    return log_z - data[3] * log_x - (1 - data[3]) * log_y


class PowerCone(_OfTriples):
    """{(x, y, z) : x^alpha·y^(1 − alpha) ≥ |z|, x ≥ 0, y ≥ 0}, for triples along the last axis.

    `alpha` lies between 0 and 1, and may vary by cone.
    """

    _data = ("alpha",)
    alpha: Array

    def __init__(self, alpha: Numbers) -> None:
        self._store(alpha=alpha)

    def _rules(self, x: Tree = None) -> list[Rule]:
        broken = (self.alpha <= 0) | (self.alpha >= 1)
        return [Rule(broken, "`alpha` must lie strictly between 0 and 1", empties=False)]

    def _of_unit(self, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
        alpha, least = jnp.broadcast_to(like(self.alpha, x), x.shape), xp.eps(x) ** 2
        log_z = jnp.log(jnp.where(abs(z) > least, abs(z), least))

        def exceeds(x: Array, y: Array) -> Array:
            mean = alpha * jnp.log(xp.positive_or_one(x)) + (1 - alpha) * jnp.log(
                xp.positive_or_one(y)
            )
            return ((x > 0) & (y > 0) & (mean >= log_z)) | ((x >= 0) & (y >= 0) & (z == 0))

        inside, polar = exceeds(x, y), exceeds(-x / alpha, -y / (1 - alpha))
        far = jnp.where(inside | polar, 0, like(-math.log(least), x))
        w = root(_power, (x, y, log_z, alpha), -far, far)
        log_x, log_y, _ = _power_point(w, (x, y, log_z, alpha))
        edge = jnp.stack([jnp.exp(log_x), jnp.exp(log_y), z * jax.nn.sigmoid(w)], -1)
        return inside, jnp.where(polar[..., None], 0, edge)


class Shifted(Cone):
    """The flat v for which v + offset lies in a product of cones, shaped like the offset."""

    _data = ("cone", "offset")

    def __init__(self, cone: Cone, offset: Array) -> None:
        self.cone, self.offset = cone, offset

    def _bind(self, x: Tree) -> Self:
        return jax.tree.map(lambda leaf: xp.cast(leaf, x.dtype), self)

    def _project(self, x: Array) -> Array:
        moved = x.reshape(self.offset.shape) + self.offset
        return x + (self.cone._project(moved) - moved).ravel()

    def _slopes(self, x: Array) -> Carry:
        return self.cone._slopes(x.reshape(self.offset.shape) + self.offset)

    def _along(self, slopes: Carry, v: Array) -> Array:
        return self.cone._along(slopes, v.reshape(self.offset.shape)).ravel()

    def _largest(self, v: Array) -> Array:
        return self.cone._largest(v.reshape(self.offset.shape)).ravel()
