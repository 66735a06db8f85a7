"""The exponential cone, the power cone, and a cone with an offset.

Projection on either of the first two reduces to one scalar equation for each cone. A point of the
polar cone projects to 0.
"""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaspal._backend import xp
from jaspal._backend.kinds import Numbers
from jaspal._backend.tree import Tree
from jaspal._backend.xp import like
from jaspal.prox import _cone_equations
from jaspal.prox._norms import safe_norm
from jaspal.prox._roots import root
from jaspal.prox._term import Carry, Cone, Rule


class _OfTriples(Cone):
    """A product of three-dimensional cones, each of which lies along the last axis."""

    def _shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        if x.shape[-1:] != (3,):
            name = type(self).__name__
            raise ValueError(f"{name}: needs triples along the last axis, not shape {x.shape}")
        return dict.fromkeys(self._data, x.shape[:-1])

    def _project_scaled(self, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
        """Whether each triple lies in the cone, and its projection if it does not.

        The triples have been scaled so that no entry exceeds 1 in magnitude.
        """
        raise NotImplementedError

    def _project(self, x: Array) -> Array:
        self._shapes(x)
        largest = lax.stop_gradient(abs(x).max(-1, keepdims=True))
        scale = jnp.where(largest == 0, 1, largest)
        inside, projected = self._project_scaled(
            *lax.optimization_barrier(tuple(jnp.moveaxis(x / scale, -1, 0)))
        )
        return jnp.where(inside[..., None], x, scale * projected)


def _exponential_residual(rho: Array, point: tuple[Array, ...]) -> Array:
    return _cone_equations.exponential(rho, *point)[0]


class ExponentialCone(_OfTriples):
    """The exponential cone: the closure of {(x, y, z) : y·exp(x/y) ≤ z, y > 0}.

    The last axis has length 3 and holds (x, y, z). Any leading axes index a product of cones.
    """

    def _project_scaled(self, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
        # For |ρ| beyond this limit, exp(−|ρ|) is below roundoff. The ray (ρ, 1, exp ρ) is then
        # the z axis if ρ is positive, and lies in the plane z = 0 if ρ is negative.
        rho_limit = 7 - math.log(xp.eps(x))
        x_over_y, y_over_x = x / xp.positive_or_one(y), y / xp.positive_or_one(x)
        inside = (
            (y > 0)
            & (z > 0)
            & (x_over_y <= jnp.log(xp.positive_or_one(z)) - jnp.log(xp.positive_or_one(y)))
        )
        polar = (
            (x > 0)
            & (z < 0)
            & (y_over_x - 1 <= jnp.log(xp.positive_or_one(-z)) - jnp.log(xp.positive_or_one(x)))
        )
        # These points have the closed-form projection (x, max(y, 0), max(z, 0)).
        has_closed_form = ((x <= 0) & (y <= 0)) | ((y > 0) & (x_over_y < -rho_limit))

        low = jnp.clip(jnp.where(x > 0, 1 - y_over_x, -np.inf), -1.4 * rho_limit, rho_limit)
        high = jnp.clip(jnp.where(y > 0, x_over_y, np.inf), low, rho_limit)
        high = jnp.where(inside | polar | has_closed_form, low, high)
        rho = root(_exponential_residual, (x, y, z), *lax.stop_gradient((low, high)))
        rho = jnp.where((rho < rho_limit) & (rho > -1.4 * rho_limit), rho, lax.stop_gradient(rho))
        ray = jnp.stack([rho, jnp.ones_like(rho), jnp.exp(rho)], -1)
        ray /= safe_norm(ray, -1)
        height = (ray * jnp.stack([x, y, z], -1)).sum(-1, keepdims=True)
        on_boundary = jnp.where((height < 0) | polar[..., None], 0, height * ray)
        closed_form = jnp.stack([x, jnp.where(y > 0, y, 0), jnp.where(z > 0, z, 0)], -1)
        return inside, jnp.where(has_closed_form[..., None], closed_form, on_boundary)


def _power_residual(w: Array, data: tuple[Array, ...]) -> Array:
    return _cone_equations.power(w, *data)[0]


class PowerCone(_OfTriples):
    """The power cone: {(x, y, z) : x^alpha·y^(1 − alpha) ≥ |z|, x ≥ 0, y ≥ 0}.

    The last axis has length 3 and holds (x, y, z). Any leading axes index a product of cones.

    Args:
        alpha: The exponent, strictly between 0 and 1. It is a scalar, or an array that broadcasts
            to the leading axes and gives each cone its own exponent.
    """

    _data = ("alpha",)
    alpha: Array

    def __init__(self, alpha: Numbers) -> None:
        self._store(alpha=alpha)

    def _rules(self, x: Tree = None) -> list[Rule]:
        broken = (self.alpha <= 0) | (self.alpha >= 1)
        return [Rule(broken, "`alpha` must lie strictly between 0 and 1", empties=False)]

    def _project_scaled(self, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
        alpha, min_z = jnp.broadcast_to(like(self.alpha, x), x.shape), xp.eps(x) ** 2
        log_z = jnp.log(jnp.where(abs(z) > min_z, abs(z), min_z))

        def in_cone(x: Array, y: Array) -> Array:
            log_mean = alpha * jnp.log(xp.positive_or_one(x)) + (1 - alpha) * jnp.log(
                xp.positive_or_one(y)
            )
            return ((x > 0) & (y > 0) & (log_mean >= log_z)) | ((x >= 0) & (y >= 0) & (z == 0))

        inside, polar = in_cone(x, y), in_cone(-x / alpha, -y / (1 - alpha))
        w_limit = jnp.where(inside | polar, 0, like(-math.log(min_z), x))
        w = root(_power_residual, (x, y, log_z, alpha), -w_limit, w_limit)
        _, _, log_x, log_y = _cone_equations.power(w, x, y, log_z, alpha)
        on_boundary = jnp.stack([jnp.exp(log_x), jnp.exp(log_y), z * jax.nn.sigmoid(w)], -1)
        return inside, jnp.where(polar[..., None], 0, on_boundary)


class Shifted(Cone):
    """The set of flat vectors v for which v + offset lies in `cone`.

    v is reshaped to the shape of `offset`, whose last axis holds one cone of the product.
    """

    _data = ("cone", "offset")

    def __init__(self, cone: Cone, offset: Array) -> None:
        self.cone, self.offset = cone, offset

    def _bind(self, x: Tree) -> Self:
        return jax.tree.map(lambda leaf: xp.cast(leaf, x.dtype), self)

    def _project(self, x: Array) -> Array:
        moved = x.reshape(self.offset.shape) + self.offset
        return x + (self.cone._project(moved) - moved).ravel()

    def _jacobian(self, x: Array) -> Carry:
        return self.cone._jacobian(x.reshape(self.offset.shape) + self.offset)

    def _apply_jacobian(self, jacobian: Carry, v: Array) -> Array:
        return self.cone._apply_jacobian(jacobian, v.reshape(self.offset.shape)).ravel()

    def _max_per_cone(self, v: Array) -> Array:
        return self.cone._max_per_cone(v.reshape(self.offset.shape)).ravel()
