"""The augmented Lagrangian around the point whose neighbours are sought."""

from typing import NamedTuple

from jax import Array

from jaspal._aspal.lagrangian import Model
from jaspal._backend import xp

ROUNDOFF_MARGIN = 20  # a lower value must be lower by this many rounding errors


class Values(NamedTuple):
    smooth: Array  # the augmented Lagrangian without h
    h: Array
    gradient: Array  # of `smooth`, in the scaled variables


class Surroundings(NamedTuple):
    """A point z in the scaled variables, with fixed multipliers and a fixed penalty parameter."""

    model: Model
    z: Array
    p: Array
    c: Array
    step: Array  # a step size that suits the curvature, in the scaled variables

    def evaluate(self, z: Array) -> Values:
        (f, h, A, *_), scaling = self.model.problem, self.model.scaling
        x = scaling.to_user(z)
        value, gradient = f.value_and_gradient(x)
        if len(self.p):
            added = self.model.augmentation(A(x), self.p, self.c)
            value, gradient = value + added.value, gradient + A.pullback(x, added.multipliers)
        return Values(value, h.value(x), scaling.to_user(gradient))

    def least_decrease(self, value: Array, tolerance: Array) -> Array:
        """How far below `value` another value must be, so that the two minima differ.

        The tolerance applies to the terms that vary with z, so that a constant in f hides nothing.
        """
        varying = xp.matmul(self.z, self.z) / self.step
        roundoff = ROUNDOFF_MARGIN * xp.eps(value) * (abs(value) + varying)
        return tolerance * xp.minimum(abs(value), varying) + roundoff
