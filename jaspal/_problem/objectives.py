"""The two forms of f, as functions of the flat x."""

import weakref
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaspal._base import tree, xp
from jaspal._base.closure import Closure
from jaspal._base.compiled import compiled
from jaspal._base.program import Program
from jaspal._problem.matrices import Dense, Matrix

WHOLE_HESSIAN = 128  # up to here its columns are taken at once
BATCH = 32  # and beyond, this many at a time, which bounds the memory that a large f needs


class Form(tree.Node):
    """½xᵀQx + cᵀx."""

    _data = ("Q", "c")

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

    def hessian(self, x: Array, chosen: Array | None, needed: Array) -> Array:
        """Between the chosen entries, or all. Only the first `needed` columns must be right."""
        return self.Q.block(chosen)

    def costs(self) -> tuple[float, float]:
        """Of a gradient and of a column of the Hessian, in the time of one dense entry."""
        return self.Q.cost(), 0


_has_hessian: weakref.WeakKeyDictionary[Program, bool] = weakref.WeakKeyDictionary()


class Plain(tree.Node):
    """Any function that JAX can differentiate."""

    _data = ("function",)

    def __init__(self, function: Closure) -> None:
        self.function = function

    def prepared(self) -> Self:
        return self

    def __call__(self, x: Array) -> Array:
        return jnp.asarray(self.function(x), x.dtype)

    @compiled
    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(self)(x)

    def has_hessian(self, x: jax.ShapeDtypeStruct) -> bool:
        if self.function.program not in _has_hessian:
            try:
                jax.eval_shape(lambda f, x: jax.jvp(f.value_and_gradient, (x,), (x,)), self, x)
                _has_hessian[self.function.program] = True
            except (TypeError, ValueError, NotImplementedError):
                _has_hessian[self.function.program] = False
        return _has_hessian[self.function.program]

    @compiled
    def _columns(self, entries: Array, x: Array) -> Array:
        units = (entries[:, None] == xp.positions(x)[None, :]).astype(x.dtype)
        return jax.vmap(lambda e: jax.jvp(self.value_and_gradient, (x,), (e,))[1][1])(units)

    def hessian(self, x: Array, chosen: Array | None, needed: Array) -> Array:
        if len(x) <= WHOLE_HESSIAN:
            return Dense(self._columns(xp.positions(x), x)).block(chosen)
        chosen = xp.positions(x) if chosen is None else chosen
        size = len(chosen)
        batches = xp.concatenate([chosen, np.zeros(-size % BATCH, chosen.dtype)]).reshape(-1, BATCH)

        def columns(k: ArrayLike) -> Array:
            return self._columns(batches[k], x)[:, chosen]

        if not isinstance(x, Array):
            return np.concatenate([columns(k) for k in range(len(batches))])[:size]
        H = jnp.zeros((*batches.shape, size), x.dtype)
        count = jnp.minimum(-(-needed // BATCH), len(batches))
        H = lax.fori_loop(xp.ZERO, count, lambda k, H: H.at[k].set(columns(k)), H)
        return H.reshape(-1, size)[:size]

    def costs(self) -> tuple[float, float]:
        return 2 * tree.size(self), tree.size(self) / 4


Objective: TypeAlias = Form | Plain
