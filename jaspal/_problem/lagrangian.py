"""The augmented Lagrangian of a scaled problem.

With v = Π_S(Ax + (cW)⁻¹p) and r = Ax − v, it is f + h + ⟨p, r⟩ + (c/2)·rᵀWr. That equals
the paper's form for Ax ∈ S, without the two large terms in ‖p‖²/2c that cancel there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaspal import _tree
from jaspal._problem.problem import Problem
from jaspal._problem.scaling import Scaling
from jaspal._tree import Tree


class Penalty(NamedTuple):
    value: Array  # ⟨p, r⟩ + (c/2)·rᵀWr
    gradient: Tree  # Aᵀ·multipliers
    multipliers: Tree  # p + cWr, which is normal to S at v
    Ax: Tree
    r: Tree


class Model(NamedTuple):
    """A problem with its scaling."""

    problem: Problem
    scaling: Scaling

    def nearest(self, Ax: Tree, p: Tree, c: Array) -> tuple[Tree, Tree]:
        """The shifted rows Ax + (cW)⁻¹p, and their projection v."""
        shifted = jax.tree.map(lambda a, p, w: a + p / (c * w), Ax, p, self.scaling.weights)
        return shifted, self.problem.S._project(shifted)

    def penalty(self, x: Tree, p: Tree, c: Array) -> Penalty:
        """The part of the augmented Lagrangian that the constraints add, at the user's x."""
        Ax, adjoint = self.problem.rows_and_adjoint(x)
        shifted, v = self.nearest(Ax, p, c)
        r = optax.tree.sub(Ax, v)
        new = optax.tree.add_scale(p, c, self.scaling.weigh(r))
        if not self.problem.is_equality and self.problem.S._polyhedral:
            # Rounding must not leave a multiplier on a slack row, or one of the wrong sign.
            new = self.problem.S._subgradient(v, new, new)
        elif not self.problem.is_equality:
            new = jax.tree.map(lambda p, t, v: jnp.where(t == v, 0, p), new, shifted, v)
        return Penalty(_tree.dot(optax.tree.add(p, new), r) / 2, adjoint(new), new, Ax, r)

    def prox(self, v: Tree, step: Array) -> tuple[Tree, Array]:
        """The prox of step·h in the scaled variables, and the value of h there."""
        scaling = self.scaling
        if scaling.scale is not None:
            step = jax.tree.map(lambda d: step * d * d, scaling.scale)
        y, value = self.problem.h._prox_value(scaling.to_user(v), step)
        return scaling.from_user(y), value
