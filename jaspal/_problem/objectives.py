"""The two forms of f, as functions of the flat x."""

from typing import NamedTuple, Self, TypeAlias

from jax import Array

from jaspal._base import tree, xp
from jaspal._base.closure import Closure
from jaspal._base.compiled import compiled
from jaspal._problem import hessians, modes
from jaspal._problem.hessians import Hessian
from jaspal._problem.matrices import Dense, Matrix
from jaspal._problem.modes import Mode

DIFFERENCE = 20_000  # the overhead of a difference of gradients: that of four first-order steps


class Form(tree.Node):
    """½xᵀQx + cᵀx."""

    _data = ("Q", "c")
    is_quadratic = True
    ULPS = 4  # the usual error of an entry that was computed, as those of XᵀX are

    def __init__(self, Q: Matrix, c: Array) -> None:
        self.Q, self.c = Q, c

    def prepared(self) -> Self:
        """With Q symmetric, as the methods below need. A sparse Q is so from the start."""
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
        """Of a gradient and of a column of the Hessian, in the time of one dense entry."""
        return self.Q.cost(), 0


class Plain(tree.Node):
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
        value, gradient = modes.value_and_pull(self.function, x, xp.like([1], x))
        return value.reshape(()), gradient

    def hessian(self, x: Array) -> Hessian:
        return hessians.of(self, x)

    def costs(self) -> tuple[float, float]:
        size, work = tree.size(self), self.function.program.work
        return 2 * size, work + (size / 4 if self.mode.is_exact else DIFFERENCE + 8 * size)


Objective: TypeAlias = Form | Plain


class Local(NamedTuple):
    """f to second order at x. The Hessian includes that of the rows, times their multipliers."""

    x: Array
    value: Array
    gradient: Array
    hessian: Hessian
