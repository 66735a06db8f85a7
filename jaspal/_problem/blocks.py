"""The function A of a problem, stacked from blocks: the user's `A`, constraints and penalties."""

import functools
import operator
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from numpy.typing import NDArray

from jaspal._backend import tree, xp
from jaspal._backend.compiled import compiled
from jaspal._problem.matrices import Dense, Matrix, Sparse, as_matrix
from jaspal._problem.operators import Mapped, Operator

# A Jacobian with at most this many entries is cheaper to form than to apply repeatedly.
MAX_FORMED_ENTRIES = 20_000


class Stacked(tree.Node):
    """A stack of blocks, of which some may be functions, affine or not.

    Like an `Operator`, it has `at`, which gives its Jacobian, and `pullback`. `has_A` says whether
    the first block is the user's linear `A`.
    """

    _data = ("blocks",)
    _static = ("shape", "is_affine", "has_A")

    def __init__(self, blocks: list[Operator], is_affine: bool, has_A: bool) -> None:
        self.blocks, self.is_affine, self.has_A = blocks, is_affine, has_A
        self.shape = sum(block.shape[0] for block in blocks), blocks[0].shape[1]

    @compiled
    def __call__(self, x: Array) -> Array:
        return jnp.concatenate([block(x) for block in self.blocks])

    @compiled
    def pullback(self, x: Array, p: Array) -> Array:
        """Jᵀp at x, which is the gradient of ⟨p, A(x)⟩."""
        pairs = zip(self.blocks, tree.split(p, [b.shape[0] for b in self.blocks]), strict=True)
        gradients = (b.vjp(x, p) if isinstance(b, Mapped) else b.adjoint(p) for b, p in pairs)
        return functools.reduce(operator.add, gradients)

    def at(self, x: Array) -> "Dense | Tangent":
        """The Jacobian at x: a dense matrix if it is small, and otherwise matrix-free."""
        tangent = Tangent(self, xp.full_like(x, 0) if self.is_affine else x)
        return (
            Dense(tangent.dense(x))
            if self.shape[0] * self.shape[1] <= MAX_FORMED_ENTRIES
            else tangent
        )

    def cost(self) -> float:
        return sum(block.cost() for block in self.blocks)


class Tangent(tree.Node):
    """The Jacobian of stacked blocks at x, as a matrix-free operator."""

    _data = ("rows", "x")

    def __init__(self, rows: Stacked, x: Array) -> None:
        self.rows, self.x = rows, x

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape

    @compiled
    def __call__(self, v: Array) -> Array:
        return jax.jvp(self.rows, (self.x,), (v,))[1]

    def adjoint(self, p: Array) -> Array:
        return self.rows.pullback(self.x, p)

    @compiled
    def dense(self, _: Array) -> Array:
        return jnp.concatenate([block.dense(self.x) for block in self.rows.blocks])


Rows: TypeAlias = Operator | Stacked  # the function A, linear or not
Linear: TypeAlias = Operator | Tangent  # a linear map, such as the Jacobian of A


def parts(A: Rows) -> list[Operator]:
    return A.blocks if isinstance(A, Stacked) else [A]


def are_affine(A: Rows) -> NDArray[np.bool_]:
    """For each entry of A(x), whether its block is known to be affine."""
    flags = [
        A.is_affine or not isinstance(b, Mapped) or b.function.program.degree <= 1 for b in parts(A)
    ]
    return np.repeat(flags, [block.shape[0] for block in parts(A)])


def none(x: tree.Layout) -> Dense:
    """The matrix with no rows, for a problem without `A`."""
    return Dense(xp.cast(np.zeros((0, x.size)), x.dtype))


def _merged(blocks: list[Matrix]) -> Matrix:
    if all(isinstance(block, Dense) for block in blocks):
        return Dense(xp.concatenate([block.values.T for block in blocks]).T)
    return as_matrix(scipy.sparse.vstack([Sparse.of(block).on_host for block in blocks]), "A")


def stack(A: Operator, others: list[Operator]) -> Rows:
    """Stack the linear `A` and the other blocks, as a single matrix where that is possible.

    A function among the other blocks counts as affine if its traced operations prove it so.
    """
    if not others:
        return A
    blocks = [A, *others] if A.shape[0] else others
    matrices = [block for block in blocks if isinstance(block, Matrix)]
    on_host = all(isinstance(block.values, np.ndarray) for block in matrices)
    if len(matrices) == len(blocks) and (on_host or all(isinstance(m, Dense) for m in matrices)):
        return _merged(matrices) if matrices[1:] else matrices[0]
    functions = (block.function for block in others if isinstance(block, Mapped))
    return Stacked(blocks, all(f.program.degree <= 1 for f in functions), A.shape[0] > 0)


def breaks_linearity(rows: Rows, x: Array) -> Array:
    """Whether the user's `A` is found to be nonlinear.

    The solve needs this test because the check of the arguments cannot evaluate traced data.
    """
    A = rows.blocks[0] if isinstance(rows, Stacked) and rows.has_A else rows
    return A.is_nonlinear(x) if isinstance(A, Mapped) else xp.NO
