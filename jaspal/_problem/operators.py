"""A user's function of x as a block of constraints, with the same interface as a matrix."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaspal._backend import tree, xp
from jaspal._backend.compiled import compiled
from jaspal._backend.tree import Layout
from jaspal._problem.matrices import Matrix
from jaspal._tracing import modes
from jaspal._tracing.closure import Closure
from jaspal._tracing.modes import Mode

# A defect in linearity counts only above this multiple of √ε, relative to the values. A smaller
# multiple would detect weaker nonlinearity, but could reject a linear map for its rounding error.
LINEARITY_TOLERANCE = 10


class Mapped(tree.Node):
    """A user's function of the flat x, with its result flattened too.

    On its own, a `Mapped` is the user's linear `A`, and `is_affine`, `adjoint`, `at` and `pullback`
    assume linearity. A function that may be nonlinear occurs only as a block of `Stacked`.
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

    def vjp(self, x: Array, p: Array) -> Array:
        """Jᵀp at x, which is valid whether or not the function is linear."""
        return modes.value_and_pullback(self.function, x, p)[1]

    @compiled
    def adjoint(self, p: Array) -> Array:
        return self.vjp(jnp.zeros(self.shape[1], p.dtype), p)

    def at(self, x: Array) -> "Mapped":
        return self

    def pullback(self, x: Array, p: Array) -> Array:
        return self.adjoint(p)

    @compiled
    def dense(self, x: Array) -> Array:
        m, n = self.shape
        if m >= n and self.mode is Mode.BOTH:
            return jax.jacfwd(lambda x: modes.value(self.function, x))(x)
        return jax.vmap(lambda p: self.vjp(x, p))(jnp.eye(m, dtype=x.dtype))

    def cost(self) -> float:
        """A rough estimate of the cost of a product, in the units of `Matrix.cost`."""
        return tree.size(self)

    def is_nonlinear(self, x: Array) -> Array:
        """Whether A(0) ≠ 0 or A(u − 3v) ≠ A(u) − 3A(v), for pseudorandom u and v shaped like x.

        NaN in the data of A does not count as nonlinearity, and is left for the solve to report.
        """
        u, v = xp.pseudorandom(x, 1), xp.pseudorandom(x, 2)
        Au, Av, at_zero = self(u), self(v), xp.largest(self(0 * u))
        defect = xp.largest(self(u - 3 * v) - (Au - 3 * Av))
        tolerance = LINEARITY_TOLERANCE * xp.eps(x) ** 0.5 * (xp.largest(Au) + xp.largest(Av))
        undefined = xp.isfinite(at_zero) != xp.isfinite(tolerance)
        return (at_zero > 0) | (defect > tolerance) | undefined


Operator: TypeAlias = Matrix | Mapped
