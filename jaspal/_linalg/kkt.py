"""The KKT system of a primal-dual Newton step, and the interface of its linear solvers.

    [H + diag(D)    Jᵀ    ] [dx]
    [     J      −diag(C) ] [dy] = b

A solver factorises a regularised copy of the matrix, and reports whether H + D + JᵀC⁻¹J is positive
definite. Iterative refinement then removes the effect of the regularisation.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax import Array

from jaspal._backend import blas, flow, xp
from jaspal._backend.blas import Host
from jaspal._backend.tree import Tree
from jaspal._linalg import inertia, small
from jaspal._problem.linearisation import Matrices

F = TypeVar("F")

# With more variables than this, a dense solve on the host saves time by leaving the active
# variables out of the factorisation.
MIN_REDUCED_SIZE = 200

# Inertia correction. A shift below SMALL_SHIFT grows fast, which saves factorisations. A larger
# shift grows slowly, since an excessive shift shortens the step.
SMALL_SHIFT, FAST_GROWTH, SLOW_GROWTH = 1e-5, 1e4, 8
# The diagonal is always regularised by this many times ε of its magnitude, to cover the rounding
# error of the factorisation. After a failed attempt, that amount is multiplied by RETRY_MARGIN.
ROUNDOFF_MULTIPLE, RETRY_MARGIN = 10, 30


class Factors(Protocol[F]):
    """The KKT matrix for one H, J and C, ready to be factorised with any D.

    A factor, of type F, is a pytree, so that a traced loop can carry it.
    """

    @property
    def diagonal(self) -> Array:
        """The diagonal of H + JᵀC⁻¹J."""

    def blank(self) -> F:
        """A placeholder with the structure of a factor, for the initial state of a loop."""

    def factor(self, D: Array) -> tuple[F, Array]:
        """The factor, and whether the inertia is correct: H + D + JᵀC⁻¹J positive definite."""

    def solve(self, factor: F, b: Array) -> Array: ...


class Solver(Protocol):
    """A linear solver, which takes H, J and C and prepares their factorisation."""

    @property
    def is_sparse(self) -> bool: ...

    def __call__(self, local: Matrices, C: Array) -> Factors[Tree]: ...


class _Condensed(NamedTuple):
    """The system with dy eliminated, so that Cholesky's method applies and needs no pivoting."""

    K: Array  # H + JᵀWJ
    J: Array
    W: Array  # 1 / C

    @property
    def diagonal(self) -> Array:
        return self.K.diagonal()

    def blank(self) -> Array:
        return self.K

    def factor(self, D: Array) -> tuple[Array, Array]:
        """The Cholesky factor (for a tiny matrix, its inverse), and whether it exists."""
        matrix = xp.add_to_diagonal(self.K.copy(), D)
        lower = small.inverse_factor(matrix) if small.is_tiny(matrix) else xp.cholesky(matrix)
        return lower, xp.isfinite(lower[-1, -1])

    def solve(self, factor: Array, b: Array) -> Array:
        n = len(self.K)
        rhs = b[:n] + xp.matmul(self.W * b[n:], self.J)
        tiny = small.is_tiny(factor)
        dx = xp.matmul(xp.matmul(factor, rhs), factor) if tiny else xp.solve_cholesky(factor, rhs)
        return xp.concatenate([dx, self.W * (xp.matmul(self.J, dx) - b[n:])])


class _CondensedOnFree:
    """Like `_Condensed`, for a large system on the host, but factorises only the free variables.

    A variable is active if its entry of D dwarfs the rest of its diagonal entry. The step of an
    active variable is its right-hand side divided by D.
    """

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
        rhs = b[:n] + xp.matmul(self.W * b[n:], self.J)
        dx = rhs / D
        if len(free):
            dx = xp.put_at(dx, free, xp.solve_cholesky(lower, rhs[free]))
        return xp.concatenate([dx, self.W * (xp.matmul(self.J, dx) - b[n:])])


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Dense:
    """The `Solver` for dense H and J."""

    is_sparse: bool = False

    def __call__(self, local: Matrices, C: Array) -> Factors[Tree]:
        J, W = local.J.values, 1 / C
        if J.shape[1] > MIN_REDUCED_SIZE and not xp.in_jax(C):
            return _CondensedOnFree(local, W)
        K = xp.matmul(J.T * W[None, :], J)
        K += (
            local.H.values
            if flow.is_known_true(local.weight == 1)
            else local.weight * local.H.values
        )
        return _Condensed(K, J, W)


class Inverse(NamedTuple):
    """The inverse of the regularised KKT matrix, as a function that solves with it."""

    solve: Callable[[Array], Array]
    # Whether the inertia is correct. If not, no shift sufficed and `solve` is meaningless.
    definite: Array
    shift: Array  # the shift of the last attempt at inertia correction
    roundoff: Array  # the regularisation added to D; smaller curvature is lost in roundoff


def factorise(
    factors: Factors[F], D: Array, reference_curvature: Array, shift: Array, max_attempts: Array
) -> Inverse:
    """Factorise with inertia correction, which adds shift·reference_curvature to D."""
    eps = xp.eps(D)
    roundoff = ROUNDOFF_MULTIPLE * eps * abs(factors.diagonal)

    def attempt(shift: Array, is_retry: Array) -> tuple[F, Array]:
        margin = xp.where(is_retry, RETRY_MARGIN, xp.like(1, D))
        return factors.factor(D + shift * reference_curvature + margin * roundoff)

    def raised(shift: Array) -> Array:
        growth = xp.where(shift < SMALL_SHIFT, FAST_GROWTH, xp.like(SLOW_GROWTH, D))
        return xp.maximum(shift * growth, eps**0.5)

    factor, definite, shift = inertia.correct(attempt, raised, factors.blank(), shift, max_attempts)
    return Inverse(functools.partial(factors.solve, factor), definite, shift, roundoff)


def product(local: Matrices, D: Array, C: Array, d: Array) -> Array:
    """The product of the KKT matrix, without inertia correction, with d = (dx, dy)."""
    dx, dy = d[: len(D)], d[len(D) :]
    top = local.hessian_product(dx) + D * dx + local.J.adjoint(dy)
    return xp.concatenate([top, local.J(dx) - C * dy])
