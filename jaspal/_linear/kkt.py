"""The Newton system of a primal-dual step, and what it asks of a linear solver.

    [H + diag(D)    Jᵀ    ] [dx]
    [     J      −diag(C) ] [dy] = b

A solver factorises a regularised copy, and says whether H + D + JᵀC⁻¹J is positive definite.
Refinement then removes the regularisation.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax import Array

from jaspal._base import blas, flow, xp
from jaspal._base.blas import Host
from jaspal._base.tree import Tree
from jaspal._linear import small
from jaspal._problem.linearisation import Matrices

F = TypeVar("F")

LARGE = 200  # variables, from which the host gains by leaving out those that are held


class Factors(Protocol[F]):
    """Of one H, J and C, for any D. The `factor` is a pytree, so that a loop can carry it."""

    @property
    def diagonal(self) -> Array:
        """That of H + JᵀC⁻¹J."""

    def blank(self) -> F: ...

    def factor(self, D: Array) -> tuple[F, Array]:
        """The factor, and whether the matrix has the inertia of a minimum."""

    def solve(self, factor: F, b: Array) -> Array: ...


class Solver(Protocol):
    @property
    def is_sparse(self) -> bool: ...

    def __call__(self, local: Matrices, C: Array) -> Factors[Tree]: ...


class _Condensed(NamedTuple):
    """With the rows eliminated, so that Cholesky's factor serves, which needs no pivoting."""

    K: Array
    J: Array
    W: Array

    @property
    def diagonal(self) -> Array:
        return self.K.diagonal()

    def blank(self) -> Array:
        return self.K

    def factor(self, D: Array) -> tuple[Array, Array]:
        """Cholesky's, or its inverse if that is tiny."""
        matrix = xp.add_to_diagonal(self.K.copy(), D)
        lower = small.inverse_factor(matrix) if small.is_tiny(matrix) else xp.cholesky(matrix)
        return lower, xp.isfinite(lower[-1, -1])

    def solve(self, factor: Array, b: Array) -> Array:
        n = len(self.K)
        force = b[:n] + xp.matmul(self.W * b[n:], self.J)
        tiny = small.is_tiny(factor)
        dx = (
            xp.matmul(xp.matmul(factor, force), factor)
            if tiny
            else xp.solve_cholesky(factor, force)
        )
        return xp.concatenate([dx, self.W * (xp.matmul(self.J, dx) - b[n:])])


class _OnFree:
    """`_Condensed` for a large system on the host. An entry that D holds needs only D."""

    def __init__(self, local: Matrices, W: Array) -> None:
        self.H, self.weight, self.J, self.W = local.H, local.weight, local.J.values, W
        self.diagonal = self.weight * self.H.diagonal() + xp.matmul(W, self.J * self.J)

    def blank(self) -> tuple[Array, Array, Array]:
        return self.W, self.W, self.W

    def factor(self, D: Array) -> tuple[tuple[Array, Array, Array], Array]:
        free: Host = np.flatnonzero(
            ~(D * xp.eps(D) ** 1.5 > abs(self.diagonal)) | (self.diagonal == 0)
        )
        K = self.H.values.copy() if len(free) == len(D) else self.H.block(free)
        rows = self.J[:, free] * xp.sqrt(self.W)[:, None]
        lower, definite = blas.cholesky_of_sum(self.weight, K, rows, D[free])
        return (lower, free, D), xp.cast(definite, bool)

    def solve(self, factor: tuple[Array, Array, Array], b: Array) -> Array:
        (lower, free, D), n = factor, len(self.diagonal)
        force = b[:n] + xp.matmul(self.W * b[n:], self.J)
        dx = force / D
        if len(free):
            dx = xp.put_at(dx, free, xp.solve_cholesky(lower, force[free]))
        return xp.concatenate([dx, self.W * (xp.matmul(self.J, dx) - b[n:])])


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Dense:
    is_sparse: bool = False

    def __call__(self, local: Matrices, C: Array) -> Factors[Tree]:
        J, W = local.J.values, 1 / C
        if J.shape[1] > LARGE and not xp.in_jax(C):
            return _OnFree(local, W)
        K = xp.matmul(J.T * W[None, :], J)
        K += local.H.values if flow.surely(local.weight == 1) else local.weight * local.H.values
        return _Condensed(K, J, W)


class Inverse(NamedTuple):
    """Of the regularised system."""

    solve: Callable[[Array], Array]
    definite: Array  # or else no shift was enough, and `solve` means nothing
    shift: Array
    hidden: Array  # the regularisation of D, below which rounding hides the curvature


def factorise(
    factors: Factors[F], D: Array, stiffness: Array, shift: Array, tries: Array
) -> Inverse:
    """With inertia correction: D gets shift·stiffness, and the shift rises until it is enough."""
    eps = xp.eps(D)
    hidden = 10 * eps * abs(factors.diagonal)

    def attempt(state: tuple[F, Array, Array, Array]) -> tuple[F, Array, Array, Array]:
        _, _, shift, count = state
        higher = xp.maximum(shift * xp.where(shift < 1e-5, 1e4, xp.like(8, D)), eps**0.5)
        shift, margin = flow.choose(count == 0, (shift, xp.like(1, D)), (higher, xp.like(30, D)))
        return *factors.factor(D + shift * stiffness + margin * hidden), shift, count + 1

    start = factors.blank(), xp.NO, shift, xp.ZERO
    factor, definite, shift, _ = flow.loop(lambda s: ~s[1] & (s[3] < tries), attempt, start)
    return Inverse(functools.partial(factors.solve, factor), definite, shift, hidden)


def product(local: Matrices, D: Array, C: Array, d: Array) -> Array:
    dx, dy = d[: len(D)], d[len(D) :]
    top = local.bend(dx) + D * dx + local.J.adjoint(dy)
    return xp.concatenate([top, local.J(dx) - C * dy])
