"""A problem with `Intervals`, to second order at a point, as dense or sparse matrices."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaspal._base import xp
from jaspal._problem.intervals import Intervals
from jaspal._problem.matrices import Dense, Matrix, Sparse
from jaspal._problem.problem import Problem


class Values(NamedTuple):
    f: Array
    gradient: Array
    v: Array  # x, then the rows


class Matrices(NamedTuple):
    H: Matrix  # times `weight`, the Hessian of the Lagrangian
    weight: Array
    J: Matrix
    exact: Callable[[Array], Array]  # the product with H, which may resolve more than its entries
    H_sizes: Matrix  # the magnitudes of the entries
    J_sizes: Matrix

    def bend(self, dx: Array) -> Array:
        return self.weight * self.exact(dx)

    def pull(self, y: Array) -> Array:
        """The gradient of ⟨y, v⟩."""
        n = self.J.shape[1]
        return y[:n] + self.J.adjoint(y[n:])

    def push(self, dx: Array) -> Array:
        """The change in v."""
        return xp.concatenate([dx, self.J(dx)])

    def blur(self, x: Array) -> Array:
        """The size of the terms of each entry of v."""
        return xp.concatenate([abs(x), self.J_sizes(abs(x))])


def values(problem: Problem, terms: Intervals, x: Array) -> Values:
    sums = [] if terms.sums is None else [xp.matmul(terms.sums, x)]
    return Values(*problem.f.value_and_gradient(x), xp.concatenate([x, problem.A(x), *sums]))


def matrices(
    problem: Problem, terms: Intervals, sparse: bool, x: Array, y: Array, weight: Array
) -> Matrices:
    """For the Lagrangian weight·f + ⟨y, v⟩."""
    m, n = problem.A.shape
    (hessian, factor), J = problem.hessian(x, y[n : n + m], weight), problem.jacobian(x)
    if sparse:
        assert isinstance(hessian, Sparse) and isinstance(J, Sparse)
        return Matrices(hessian, factor, J, hessian, hessian.magnitudes(), J.magnitudes())
    H, rows = Dense(hessian.block(None, xp.count(n))), terms.with_sum_rows(J.dense(x))
    return Matrices(H, factor, Dense(rows), hessian, H.magnitudes(), Dense(abs(rows)))
