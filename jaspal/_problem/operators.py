"""A function of x as a block of rows, beside the matrices."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaspal._base import tree, xp
from jaspal._base.closure import Closure
from jaspal._base.compiled import compiled
from jaspal._base.tree import Layout
from jaspal._problem.matrices import Matrix


class Mapped(tree.Node):
    """The user's function of the flat x, with its result flattened too.

    On its own it is the linear `A`. One that may be anything else is a block of `Stacked`.
    """

    _data = ("function",)
    _static = ("rows", "shape")
    is_affine = True

    def __init__(self, function: Closure, x: Layout) -> None:
        self.function, self.rows = function, Layout.of(function.output, x.dtype)
        self.shape = self.rows.size, x.size

    def _apply(self, x: Array) -> Array:
        return self.rows.flatten(
            jax.tree.map(lambda leaf: jnp.asarray(leaf, x.dtype), self.function(x))
        )

    @compiled
    def __call__(self, x: Array) -> Array:
        return self._apply(x)

    @compiled
    def adjoint(self, p: Array) -> Array:
        return jax.vjp(self._apply, jnp.zeros(self.shape[1], p.dtype))[1](p)[0]

    def at(self, x: Array) -> "Mapped":
        return self

    def pull(self, x: Array, p: Array) -> Array:
        return self.adjoint(p)

    @compiled
    def dense(self, x: Array) -> Array:
        return (jax.jacrev if self.shape[0] < self.shape[1] else jax.jacfwd)(self._apply)(x)

    def cost(self) -> float:
        """A guess at the time of a product, in that of one entry of a dense matrix."""
        return tree.size(self)

    def is_nonlinear(self, x: Array) -> Array:
        """Whether A(0) ≠ 0 or A(u − 3v) ≠ A(u) − 3A(v) for two probes shaped like x.

        NaN in the data of A is left for the solve to report.
        """
        u, v = xp.scatter(x, 1), xp.scatter(x, 2)
        Au, Av, at_zero = self(u), self(v), xp.largest(self(0 * u))
        defect = xp.largest(self(u - 3 * v) - (Au - 3 * Av))
        tolerance = 10 * xp.eps(x) ** 0.5 * (xp.largest(Au) + xp.largest(Av))
        undefined = xp.isfinite(at_zero) != xp.isfinite(tolerance)
        return (at_zero > 0) | (defect > tolerance) | undefined


Operator: TypeAlias = Matrix | Mapped
