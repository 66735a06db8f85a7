"""The second derivative of the augmented Lagrangian, in the scaled variables."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaspal._base import xp
from jaspal._problem.blocks import Linear
from jaspal._problem.hessians import Hessian
from jaspal._problem.lagrangian import Model


class Curvature(NamedTuple):
    """weight·`hessian` + c·AᵀWA over the binding rows, plus a diagonal."""

    model: Model
    hessian: Hessian
    weight: Array
    A: Linear  # the Jacobian
    c: Array
    binding: Array | Callable[[Array], Array] | None  # a mask, `S.normal_part`, or all rows
    diagonal: Array

    def rows(self, v: Array) -> Array:
        """The change in the violation as the scaled variables change by v."""
        Av = self.A(self.model.scaling.to_user(v))
        if callable(self.binding):
            return self.binding(Av)
        return Av if self.binding is None else xp.where(self.binding, Av, 0)

    def __call__(self, v: Array) -> Array:
        A, scaling = self.A, self.model.scaling
        bent = self.weight * self.hessian(scaling.to_user(v))
        if A.shape[0]:
            bent += A.adjoint(self.c * scaling.weigh(self.rows(v)))
        return scaling.to_user(bent) + self.diagonal * v

    def block(self, chosen: Array | None, needed: Array) -> Array:
        scaling, pick = self.model.scaling, slice(None) if chosen is None else chosen
        assert not callable(self.binding)
        H = self.hessian.block(chosen, needed)
        if scaling.scale is None:
            H = self.weight * H
        else:
            H = (self.weight * scaling.scale[pick])[:, None] * H
            H *= scaling.scale[pick][None, :]
        if (columns := scaling.columns) is None:
            rows = xp.sqrt(scaling.weights)[:, None] * self.A.dense(self.c)
            columns = (rows if scaling.scale is None else rows * scaling.scale[None, :]).T
        columns = binding = columns[pick]
        if self.binding is not None:
            binding = xp.where(self.binding[None, :], columns, 0)
        H += xp.matmul(self.c * binding, columns.T)
        return xp.add_to_diagonal(H, self.diagonal[pick] if self.diagonal.ndim else self.diagonal)
