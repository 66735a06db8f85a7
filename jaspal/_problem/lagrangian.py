"""The augmented Lagrangian of a scaled problem.

With v = Π_S(Ax + (cW)⁻¹p) and r = Ax − v, it is f + h + ⟨p, r⟩ + (c/2)·rᵀWr. That equals
the paper's form for Ax ∈ S, without the two large terms in ‖p‖²/2c that cancel there.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaspal._base import xp
from jaspal._problem.problem import Problem
from jaspal._problem.scaling import Scaling


class Augmentation(NamedTuple):
    value: Array  # ⟨p, r⟩ + (c/2)·rᵀWr
    multipliers: Array  # p + cWr, which is normal to S at v
    r: Array
    v: Array


class Model(NamedTuple):
    """A problem with its scaling. If that is in NumPy, `resident` gives its copy on the device."""

    problem: Problem
    scaling: Scaling
    resident: "Callable[[], Model] | None" = None

    def on_device(self) -> "Model":
        return self if self.resident is None else self.resident()

    def augmentation(self, Ax: Array, p: Array, c: Array) -> Augmentation:
        """What the constraints add to f + h. Its gradient is Aᵀ·`multipliers`."""
        S = self.problem.S
        shifted = Ax if S.is_point else Ax + p / (c * self.scaling.weights)
        v = S.project(shifted)
        r = Ax - v
        new = p + c * self.scaling.weigh(r)
        # Rounding must not leave a multiplier on a slack row, or one of the wrong sign.
        new = S.subgradient(v, new, new) if S.polyhedral else xp.where(shifted == v, 0, new)
        return Augmentation(xp.matmul(p + new, r) / 2, new, r, v)
