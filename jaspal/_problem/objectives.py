"""The two forms of the objective f, quadratic and general, as functions of the flat x."""

from typing import NamedTuple, Self, TypeAlias

from jax import Array

from jaspal._backend import tree, xp
from jaspal._backend.compiled import compiled
from jaspal._problem import hessians
from jaspal._problem.hessians import Hessian
from jaspal._problem.matrices import Dense, Matrix
from jaspal._tracing import modes
from jaspal._tracing.closure import Closure
from jaspal._tracing.modes import Mode

# The overhead of a finite difference of gradients, in the units of `costs`. It equals the overhead
# of four first-order iterations.
FINITE_DIFFERENCE_COST = 20_000


class QuadraticForm(tree.Node):
    """½xᵀQx + cᵀx."""

    _data = ("Q", "c")
    is_quadratic = True
    ULPS = 4  # the usual error of a computed entry of Q, as in XᵀX, in units in the last place

    def __init__(self, Q: Matrix, c: Array) -> None:
        self.Q, self.c = Q, c

    def prepared(self) -> Self:
        """A copy with Q symmetrised, as the gradient needs. A sparse Q is symmetric already."""
        if not isinstance(self.Q, Dense):
            return self
        return self._replace(Q=self.Q.map(lambda Q: (Q + Q.T) / 2))

    def __call__(self, x: Array) -> Array:
        return xp.matmul(x, self.Q(x) / 2 + self.c)

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        gradient = self.Q(x) + self.c
        return xp.matmul(x, gradient + self.c) / 2, gradient

    def hessian(self, x: Array) -> Hessian:
        return self.Q

    def costs(self) -> tuple[float, float]:
        """The costs of a gradient and of a Hessian column, in the units of `Matrix.cost`."""
        return self.Q.cost(), 0


class GeneralObjective(tree.Node):
    """Any function that JAX can differentiate."""

    _data = ("function",)
    _static = ("mode",)

    def __init__(self, function: Closure, mode: Mode) -> None:
        self.function, self.mode = function, mode

    @property
    def is_quadratic(self) -> bool:
        return self.function.program.degree <= 2

    def prepared(self) -> Self:
        return self

    def __call__(self, x: Array) -> Array:
        return modes.value(self.function, x).reshape(())

    @compiled
    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        value, gradient = modes.value_and_pullback(self.function, x, xp.like([1], x))
        return value.reshape(()), gradient

    def hessian(self, x: Array) -> Hessian:
        return hessians.of(self, x)

    def costs(self) -> tuple[float, float]:
        """The costs of a gradient and of a Hessian column, in the units of `Matrix.cost`."""
        size, work = tree.size(self), self.function.program.work
        return 2 * size, work + (
            size / 4 if self.mode.is_exact else FINITE_DIFFERENCE_COST + 8 * size
        )


Objective: TypeAlias = QuadraticForm | GeneralObjective


class Local(NamedTuple):
    """The value and gradient of f at x, and the Hessian of the Lagrangian there."""

    x: Array
    value: Array
    gradient: Array
    hessian: Hessian
