"""The augmented Lagrangian of a scaled problem.

With v = Π_S(Ax + (cW)⁻¹p) and r = Ax − v, it is f + h + ⟨p, r⟩ + (c/2)·rᵀWr. That equals
the paper's form for Ax ∈ S, without the two large terms in ‖p‖²/2c that cancel there. For a
penalty the projection is its prox, and its value at v is added.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaspal._backend import xp
from jaspal._problem.problem import Problem
from jaspal._problem.scaling import Scaling, row_norms
from jaspal.prox import _geometry
from jaspal.prox._term import Carry


class Augmentation(NamedTuple):
    """What the constraints and penalties add to f + h at a point."""

    value: Array  # ⟨p, r⟩ + (c/2)·rᵀWr, and the penalties at v
    multipliers: Array  # p + cWr, a subgradient of S at v
    r: Array  # Ax − v
    v: Array  # the projection on S, or the prox, of Ax + (cW)⁻¹p


class Model(NamedTuple):
    """A problem with its scaling.

    If their arrays are in NumPy, `resident` returns a copy of the model on the device.
    """

    problem: Problem
    scaling: Scaling
    resident: "Callable[[], Model] | None" = None

    def on_device(self) -> "Model":
        return self if self.resident is None else self.resident()

    def at(self, x: Array) -> "Model":
        """The model with the row norms of the constraint Jacobian at x."""
        if self.problem.A.is_affine:
            return self
        norms = row_norms(self.problem.jacobian(x), xp.full_like(x, 1))
        return self._replace(scaling=self.scaling._replace(row_norms=xp.finite_part(norms)))

    def prox(
        self, v: Array, step: Array, carry: tuple[Carry, ...] | None = None
    ) -> tuple[Array, Array, tuple[Carry, ...]]:
        """The prox of h in the scaled variables, the value of h there, and the next carry."""
        scaling = self.scaling
        x, value, carry = self.problem.h.prox(
            scaling.to_user(v), scaling.to_user(scaling.to_user(step)), carry
        )
        return scaling.from_user(x), value, carry

    def project(self, z: Array) -> Array:
        """The projection on the domain of h, in the scaled variables."""
        return self.scaling.from_user(self.problem.h.project(self.scaling.to_user(z)))

    def gradient_mapping(self, z: Array, gradient: Array, step: Array) -> tuple[Array, Array]:
        """`_geometry.gradient_mapping` in the scaled variables."""
        to_user, from_user = self.scaling.to_user, self.scaling.from_user
        y, residual = _geometry.gradient_mapping(
            self.problem.h, to_user(to_user(step)), from_user(gradient), to_user(z)
        )
        return from_user(y), to_user(residual)

    def regular_step(self, z: Array, gradient: Array, step: Array) -> Array:
        """`step`, shortened by `_geometry.regular_fraction`, in the scaled variables."""
        to_user, from_user = self.scaling.to_user, self.scaling.from_user
        return step * _geometry.regular_fraction(
            self.problem.h, to_user(to_user(step)), from_user(gradient), to_user(z)
        )

    def subgradient(self, y: Array, target: Array) -> Array:
        """The subgradient of a polyhedral h at y nearest to `target`, in the scaled variables."""
        scaling, target = self.scaling, self.scaling.from_user(target)
        return scaling.to_user(self.problem.h.subgradient(scaling.to_user(y), target, target))

    def augmentation(self, Ax: Array, p: Array, c: Array) -> Augmentation:
        """What the constraints add to f + h. Its gradient is Aᵀ·`multipliers`."""
        S = self.problem.S
        step = 1 / (c * self.scaling.weights)
        shifted = Ax if S.is_point else Ax + p * step
        v, penalty = (S.project(shifted), None) if S.is_set else S.prox(shifted, step)[:2]
        r = Ax - v
        new = p + c * self.scaling.weigh(r)
        # Roundoff must not leave a multiplier on an inactive constraint, or one of the wrong sign.
        if not S.polyhedral:
            new = xp.where(shifted == v, 0, new)
        new = S.subgradient(v, new, new)
        value = xp.matmul(p + new, r) / 2
        return Augmentation(value if penalty is None else value + penalty, new, r, v)
