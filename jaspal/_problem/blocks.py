"""Blocks of rows laid end to end: `A`, then the constraints, then the penalties."""

import functools
import operator
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaspal._base import tree, xp
from jaspal._base.compiled import compiled
from jaspal._problem.matrices import Dense, Matrix, Sparse, as_matrix
from jaspal._problem.operators import Mapped, Operator

SMALL = 20_000  # entries, up to which a Jacobian is cheaper to form than to apply again and again


class Stacked(tree.Node):
    """Blocks of which some are functions, affine or not.

    Like an `Operator` it has `at`, which gives its Jacobian, and `pull`.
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
    def pull(self, x: Array, p: Array) -> Array:
        """The gradient of ⟨p, the rows⟩ at x."""
        pairs = zip(self.blocks, tree.split(p, [b.shape[0] for b in self.blocks]), strict=True)
        pulls = (b.pull_at(x, p) if isinstance(b, Mapped) else b.adjoint(p) for b, p in pairs)
        return functools.reduce(operator.add, pulls)

    def at(self, x: Array) -> "Dense | Tangent":
        tangent = Tangent(self, xp.full_like(x, 0) if self.is_affine else x)
        return Dense(tangent.dense(x)) if self.shape[0] * self.shape[1] <= SMALL else tangent

    def cost(self) -> float:
        return sum(block.cost() for block in self.blocks)


class Tangent(tree.Node):
    """The Jacobian of the rows at x, without a matrix."""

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
        return self.rows.pull(self.x, p)

    @compiled
    def dense(self, _: Array) -> Array:
        return jnp.concatenate([block.dense(self.x) for block in self.rows.blocks])


Rows: TypeAlias = Operator | Stacked
Linear: TypeAlias = Operator | Tangent


def parts(A: Rows) -> list[Operator]:
    return A.blocks if isinstance(A, Stacked) else [A]


def none(x: tree.Layout) -> Dense:
    return Dense(xp.cast(np.zeros((0, x.size)), x.dtype))


def _merged(blocks: list[Matrix]) -> Matrix:
    if all(isinstance(block, Dense) for block in blocks):
        return Dense(xp.concatenate([block.values.T for block in blocks]).T)
    return as_matrix(scipy.sparse.vstack([Sparse.of(block).on_host for block in blocks]), "A")


def stack(A: Operator, others: list[Operator]) -> Rows:
    """`A` is linear. A function among the others is affine if its operations show that."""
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
    """Whether the user's `A` is not linear. Traced data escape the check of the arguments."""
    A = rows.blocks[0] if isinstance(rows, Stacked) and rows.has_A else rows
    return A.is_nonlinear(x) if isinstance(A, Mapped) else xp.NO
