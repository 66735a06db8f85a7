"""The l1 ball, the Euclidean ball and the second-order cone."""

import jax.numpy as jnp
from jax import Array

from jaspal._backend import xp
from jaspal._backend.kinds import Numbers
from jaspal._backend.tree import Tree
from jaspal._backend.xp import like, real_like
from jaspal.prox._norms import phase, safe_norm
from jaspal.prox._simplex import project_simplex
from jaspal.prox._term import Carry, Cone, Rule, Set


class _Ball(Set):
    _is_bounded = _takes_complex = True
    radius: Array

    def _rules(self, x: Tree = None) -> list[Rule]:
        return [Rule(self.radius < 0, "`radius` must not be negative")]


class L1Ball(_Ball):
    """The l1 ball: {x : Σᵢ |xᵢ| ≤ radius}, with the sum over all entries of x.

    Args:
        radius: A nonnegative scalar.
    """

    _data = ("radius",)

    def __init__(self, radius: Numbers = 1.0) -> None:
        self._store(radius=radius)

    def _project(self, x: Array) -> Array:
        radius = real_like(self.radius, x)
        inside = jnp.sum(jnp.abs(x)) <= radius
        sizes = project_simplex(jnp.abs(x), jnp.where(inside, 1, radius))
        return jnp.where(inside, x, phase(x) * like(sizes, x))


class L2Ball(_Ball):
    """The Euclidean ball: {x : ‖x − center‖₂ ≤ radius}, with the norm over all entries of x.

    Args:
        radius: A nonnegative scalar.
        center: A scalar, or an array that broadcasts to the shape of x. It may be complex if x is.
    """

    _data = ("radius", "center")
    _complex_data = ("center",)
    center: Array

    def __init__(self, radius: Numbers = 1.0, center: Numbers = 0.0) -> None:
        self._store(radius=radius, center=center)

    def _shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        return {"radius": (), "center": x.shape}

    def _project(self, x: Array) -> Array:
        radius, center = real_like(self.radius, x), like(self.center, x)
        length = safe_norm(x - center, None)
        inside = length <= radius
        factor = jnp.where(inside, 1, radius) / jnp.where(inside, 1, length)
        return jnp.where(inside, x, center + like(factor, x) * (x - center))


class SecondOrderCone(Cone):
    """The second-order cone: {(t, v) : ‖v‖₂ ≤ t}.

    Along the last axis, t is the first entry and v is the rest. Any leading axes index a product of
    cones, so each row of a matrix lies in its own cone.
    """

    def _shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        if x.ndim == 0:
            raise ValueError("SecondOrderCone: needs a vector, not a scalar")
        return {}

    def _project(self, x: Array) -> Array:
        t, v = x[..., :1], x[..., 1:]
        length = safe_norm(v, -1)
        height = (t + length) / 2
        on_boundary = jnp.concatenate([height, v * (height / jnp.where(length > 0, length, 1))], -1)
        return jnp.where(length <= -t, 0, jnp.where(length <= t, x, on_boundary))

    def _jacobian(self, x: Array) -> Carry:
        """The Jacobian at x = (t, v), as a multiple of I plus two terms of rank one.

        The vectors (1, ±v/‖v‖), which lie on the boundary of the cone, are eigenvectors with
        eigenvalue 0 or 1. All directions orthogonal to them share one eigenvalue. The result holds
        that eigenvalue, the two vectors, and the coefficients of their outer products.
        """
        t, v = x[..., :1], x[..., 1:]
        length = safe_norm(v, -1)
        unit, one = v / xp.positive_or_one(length), jnp.ones_like(t)
        shared_eigenvalue = jnp.where(
            length <= t, 1, jnp.maximum(t + length, 0) / xp.positive_or_one(2 * length)
        )
        rays = jnp.stack([jnp.concatenate([one, sign * unit], -1) for sign in (1, -1)])
        return (
            shared_eigenvalue,
            rays,
            (like(jnp.stack([t + length, t - length]) >= 0, x) - shared_eigenvalue[None]) / 2,
        )

    def _apply_jacobian(self, jacobian: Carry, v: Array) -> Array:
        shared_eigenvalue, rays, coefficients = jacobian
        return shared_eigenvalue * v + (
            coefficients * (rays * v[None]).sum(-1, keepdims=True) * rays
        ).sum(0)
