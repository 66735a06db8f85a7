"""The two forms of f, as functions of the flat x."""

from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaspal._base import tree, xp
from jaspal._base.closure import Closure
from jaspal._base.compiled import compiled
from jaspal._problem import hessians
from jaspal._problem.hessians import Hessian
from jaspal._problem.matrices import Dense, Matrix

FORWARD_VARIABLES = 2000  # a gradient by forward mode takes a pass for each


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

    def has_hessian(self, x: jax.ShapeDtypeStruct) -> bool:
        return True

    def hessian(self, x: Array, gradient: Array) -> Hessian:
        return self.Q

    def costs(self) -> tuple[float, float]:
        """Of a gradient and of a column of the Hessian, in the time of one dense entry."""
        return self.Q.cost(), 0


class Plain(tree.Node):
    """Any function that JAX can differentiate."""

    _data = ("function",)

    def __init__(self, function: Closure) -> None:
        self.function = function

    @property
    def is_quadratic(self) -> bool:
        return self.function.program.degree <= 2

    def prepared(self) -> Self:
        return self

    def __call__(self, x: Array) -> Array:
        return jnp.asarray(self.function(x), x.dtype)

    @compiled
    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        try:
            return jax.value_and_grad(self)(x)
        except (TypeError, ValueError, NotImplementedError) as error:
            jax.eval_shape(lambda x: jax.jvp(self, (x,), (x,)), x)  # or there is no derivative
            if len(x) > FORWARD_VARIABLES:
                raise ValueError(
                    f"`f` has only a forward derivative, which takes one pass for each of its "
                    f"{len(x)} variables; the limit is {FORWARD_VARIABLES}. Write its loops with "
                    f"lax.scan, or give it a jax.custom_vjp. Reverse mode failed with: {error}"
                ) from error
        return self(x), jax.jacfwd(self)(x)

    def has_hessian(self, x: jax.ShapeDtypeStruct) -> bool:
        return hessians.exists(self.function, x)

    def hessian(self, x: Array, gradient: Array) -> Hessian:
        if not self.has_hessian(jax.ShapeDtypeStruct(x.shape, x.dtype)):
            return hessians.Secants(self, x, gradient)
        return hessians.of(self, x)

    def costs(self) -> tuple[float, float]:
        return 2 * tree.size(self), tree.size(self) / 4


Objective: TypeAlias = Form | Plain


class Local(NamedTuple):
    """f to second order at x. The Hessian includes that of the rows, times their multipliers."""

    x: Array
    value: Array
    gradient: Array
    hessian: Hessian
