"""The second derivative of the augmented Lagrangian, in the scaled variables."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaspal._aspal.lagrangian import Model
from jaspal._backend import xp
from jaspal._problem.blocks import Linear
from jaspal._problem.hessians import Hessian
from jaspal.prox._geometry import Manifolds


class Curvature(NamedTuple):
    """The operator weight·`hessian` + c·AᵀWA over the active constraints, plus a diagonal."""

    model: Model
    hessian: Hessian
    weight: Array
    A: Linear  # the Jacobian
    c: Array
    # The active constraints: a mask, `S.normal_part` for a set that is not separable, or None for
    # all.
    binding: Array | Callable[[Array], Array] | None
    diagonal: Array
    manifolds: Manifolds | None = None  # those of a nonconvex h, whose curvature is added

    def rows(self, v: Array) -> Array:
        """The change in the violation as the scaled variables change by v."""
        Av = self.A(self.model.scaling.to_user(v))
        if callable(self.binding):
            return self.binding(Av)
        return Av if self.binding is None else xp.where(self.binding, Av, 0)

    def __call__(self, v: Array) -> Array:
        A, scaling = self.A, self.model.scaling
        product = self.weight * self.hessian(scaling.to_user(v))
        if self.manifolds is not None:
            product += self.manifolds.curvature(scaling.to_user(v))
        if A.shape[0]:
            product += A.adjoint(self.c * scaling.weigh(self.rows(v)))
        return scaling.to_user(product) + self.diagonal * v

    def block(self, chosen: Array | None, needed: Array) -> Array:
        """The dense submatrix for the `chosen` variables, or for all of them.

        Only the first `needed` of its rows and columns have to be right.
        """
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
