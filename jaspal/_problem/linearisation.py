"""The values and derivatives at one point of a problem whose terms are `Intervals`.

As in `intervals`, v is x followed by the constraint values, and y holds the multipliers of v. The
Hessian and the Jacobian are explicit matrices, dense or sparse.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaspal._backend import xp
from jaspal._problem.intervals import Intervals
from jaspal._problem.matrices import Dense, Matrix, Sparse
from jaspal._problem.problem import Problem


class Values(NamedTuple):
    f: Array
    gradient: Array
    v: Array  # x, followed by the constraint values and the `Intervals.added_values`


class Matrices(NamedTuple):
    """The Hessian of the Lagrangian, which is weight·H, and the constraint Jacobian J."""

    H: Matrix
    weight: Array
    J: Matrix
    # The product with H. A product by automatic differentiation can resolve small curvature that is
    # lost in the rounding error of the stored entries.
    exact: Callable[[Array], Array]
    abs_H: Matrix  # |H|, entry by entry
    abs_J: Matrix  # |J|, entry by entry

    def hessian_product(self, dx: Array) -> Array:
        return self.weight * self.exact(dx)

    def pullback(self, y: Array) -> Array:
        """The gradient of ⟨y, v⟩ with respect to x: the bound multipliers plus Jᵀy."""
        n = self.J.shape[1]
        return y[:n] + self.J.adjoint(y[n:])

    def pushforward(self, dx: Array) -> Array:
        """The first-order change in v along the step dx, which is (dx, J·dx)."""
        return xp.concatenate([dx, self.J(dx)])

    def abs_pushforward(self, x: Array) -> Array:
        """(|x|, |J|·|x|): for each entry of v, the total magnitude of the terms that it sums."""
        return xp.concatenate([abs(x), self.abs_J(abs(x))])


def values(problem: Problem, terms: Intervals, x: Array) -> Values:
    added = terms.added_values(x)
    return Values(*problem.f.value_and_gradient(x), xp.concatenate([x, problem.A(x), *added]))


def matrices(
    problem: Problem, terms: Intervals, sparse: bool, x: Array, y: Array, weight: Array
) -> Matrices:
    """The Hessian of the Lagrangian weight·f + ⟨y, v⟩ and the Jacobian, at x."""
    m, n = problem.A.shape
    (hessian, factor), J = problem.hessian(x, y[n : n + m], weight), problem.jacobian(x)
    if sparse:
        assert isinstance(hessian, Sparse) and isinstance(J, Sparse)
        J = terms.with_added_entries(J)
        return Matrices(hessian, factor, J, hessian, hessian.magnitudes(), J.magnitudes())
    H, dense_J = Dense(hessian.block(None, xp.count(n))), terms.with_added_rows(J.dense(x))
    return Matrices(H, factor, Dense(dense_J), hessian, H.magnitudes(), Dense(abs(dense_J)))
