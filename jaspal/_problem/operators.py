"""A function of x as a block of rows, beside the matrices."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaspal._base import tree, xp
from jaspal._base.closure import Closure
from jaspal._base.compiled import compiled
from jaspal._base.tree import Layout
from jaspal._problem import modes
from jaspal._problem.matrices import Matrix
from jaspal._problem.modes import Mode


class Mapped(tree.Node):
    """The user's function of the flat x, with its result flattened too.

    On its own it is the linear `A`. One that may be anything else is a block of `Stacked`.
    """

    _data = ("function",)
    _static = ("rows", "shape", "mode")
    is_affine = True

    def __init__(self, function: Closure, x: Layout, mode: Mode) -> None:
        self.function, self.rows, self.mode = function, Layout.of(function.output, x.dtype), mode
        self.shape = self.rows.size, x.size

    @compiled
    def __call__(self, x: Array) -> Array:
        return modes.value(self.function, x)

    def pull_at(self, x: Array, p: Array) -> Array:
        """The gradient of ⟨p, the rows⟩, whether they are linear or not."""
        return modes.value_and_pull(self.function, x, p)[1]

    @compiled
    def adjoint(self, p: Array) -> Array:
        return self.pull_at(jnp.zeros(self.shape[1], p.dtype), p)

    def at(self, x: Array) -> "Mapped":
        return self

    def pull(self, x: Array, p: Array) -> Array:
        return self.adjoint(p)

    @compiled
    def dense(self, x: Array) -> Array:
        m, n = self.shape
        if m >= n and self.mode is Mode.BOTH:
            return jax.jacfwd(lambda x: modes.value(self.function, x))(x)
        return jax.vmap(lambda p: self.pull_at(x, p))(jnp.eye(m, dtype=x.dtype))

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
