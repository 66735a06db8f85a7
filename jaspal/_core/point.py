"""The record of a point with its certificate, which every method keeps and returns."""

import dataclasses
from typing import Self

import jax
import numpy as np
from jax import Array

from jaspal._backend import xp


@jax.tree_util.register_dataclass
@dataclasses.dataclass(eq=False)
class Certified:
    """A point with `residual` ∈ ∇f(x) + ∂h(x) + Jᵀ·`multipliers`, in the user's units.

    The vectors are flat. A subclass adds what one method needs to rank its points.
    """

    x: Array
    multipliers: Array
    residual: Array
    value: Array
    stationarity: Array  # the norm of `residual`
    feasibility: Array  # the norm of the violation
    stationarity_error: Array  # each error is a residual over its limit, so at most 1 passes
    feasibility_error: Array
    acceptable: Array  # the residuals pass the looser test, for a solve that can get no further

    @classmethod
    def unknown(cls, x: Array, p: Array, *added: Array) -> Self:
        """A point of which nothing is known. `added` are the fields of the subclass."""
        nan, inf = xp.like(np.nan, x), xp.like(np.inf, x)
        return cls(x, p, xp.full_like(x, np.nan), nan, nan, nan, inf, inf, xp.NO, *added)

    @property
    def errors(self) -> tuple[Array, Array]:
        return self.stationarity_error, self.feasibility_error

    @property
    def error(self) -> Array:
        return xp.maximum(*self.errors)

    def _replace(self, **changes: Array) -> Self:
        return type(self)(**vars(self) | changes)
