"""A spectral prox at the cost of its rank, in a run of calls at nearby points.

The leading vectors of one call begin the next, which takes one block Krylov step from them and
solves the prox within that subspace. Its result lies in the domain and its value is right, but it
is only near the true prox. So the solver asks for an exact one before it believes a residual.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaspal._base import flow, xp
from jaspal._base.tree import Tree
from jaspal.prox._term import Carry, Term

SMALLEST = 40  # rows, below which a whole decomposition costs no more than the narrowest block


class Subspace(NamedTuple):
    vectors: Array  # columns, by falling value
    rank: Array
    exact: Array  # the last prox was
    rough: Array  # the next need not be


class Spectral(NamedTuple):
    """A prox, with the leading vectors of its input and its own rank."""

    y: Array
    value: Array
    vectors: Array
    rank: Array


class Linearised(NamedTuple):
    """What the derivative of a prox at a point is made from, in order of falling value.

    A function of a symmetric matrix changes by U(Ω ∘ UᵀVU)Uᵀ along V, with Ω the divided
    differences of its values (Daleckii and Krein, 1965). Beyond the rank they are 0.
    """

    vectors: Array  # U
    ratios: Array  # Ω
    rank: Array
    rest: tuple[Array, ...]  # what the term needs besides


def divided(values: Array, results: Array, slopes: Array, margin: Array) -> Array:
    """Ω, with the slopes where values lie within the margin of each other."""
    gaps = values[:, None] - values[None, :]
    ratios = (results[:, None] - results[None, :]) / jnp.where(gaps == 0, 1, gaps)
    return jnp.where(abs(gaps) > margin, ratios, (slopes[:, None] + slopes[None, :]) / 2)


def half(found: Linearised, rows: Array) -> Array:
    """From the leading rows of a symmetric M, those of an N with N + Nᵀ = Ω ∘ M."""
    width, size = rows.shape
    return (
        found.ratios[:width] * rows * np.where(np.arange(size) < width, 0.5, 1).astype(rows.dtype)
    )


def widths(rows: int) -> list[int]:
    """Of the block. Each has its own code, and beyond the last a step would save little."""
    return [w for w in (rows // 45, rows // 12, rows // 4) if w >= 6 and rows >= SMALLEST]


def _holds(width: int, rank: Array) -> Array:
    """With spare vectors, which follow the values that are about to pass the threshold."""
    return rank + 2 + rank // 8 <= width


def krylov_basis(vectors: Array, images: Array) -> Array:
    return jnp.linalg.qr(jnp.concatenate([vectors, images], 1))[0]


class LowRank(Term):
    """A term whose prox keeps the vectors of a matrix, and changes its spectrum."""

    def _whole(self, x: Array, step: Array) -> Spectral:
        raise NotImplementedError

    def _within(self, x: Array, step: Array, vectors: Array) -> Spectral:
        raise NotImplementedError

    def _linearise(self, x: Array, step: Array) -> Linearised:
        """A value at a kink counts as free to move."""
        raise NotImplementedError

    def _derivative_within(self, found: Linearised, v: Array, width: int) -> Array:
        raise NotImplementedError

    def _derivative(self, found: Linearised, v: Array) -> Array:
        """Of the exact prox, along v."""
        sizes = widths(min(v.shape))[-1], min(v.shape)
        narrow, whole = (functools.partial(self._derivative_within, found, v, n) for n in sizes)
        return flow.cond(found.rank <= sizes[0], narrow, whole)

    def _first_carry(self, x: Tree) -> Carry:
        if not (found := widths(rows := min(x.shape))):
            return ()
        return Subspace(np.zeros((rows, found[-1]), x.dtype), xp.count(rows), xp.YES, xp.NO)  # type: ignore[arg-type]

    def _allowing(self, carry: Carry, rough: Array) -> Carry:
        return carry and Subspace(*carry)._replace(rough=rough)

    def _was_exact(self, carry: Carry) -> Array:
        return Subspace(*carry).exact if carry else xp.YES

    def _prox_from(self, x: Tree, step: Array, carry: Carry) -> tuple[Tree, Array, Carry]:
        old, ladder = Subspace(*carry), widths(min(x.shape))

        def keeping(width: int, found: Spectral) -> Spectral:
            vectors = jnp.concatenate([found.vectors[:, :width], old.vectors[:, width:]], 1)
            return found._replace(vectors=vectors)

        def refine(width: int, _: Spectral) -> Spectral:
            found = keeping(width, self._within(x, step, old.vectors[:, :width]))
            return found._replace(rank=xp.where(found.rank < width, found.rank, -1))

        found = Spectral(x, xp.like(0, x), old.vectors, xp.count(-1))
        for narrower, width in zip([0, *ladder], ladder, strict=False):
            chosen = old.rough & _holds(width, old.rank) & ~_holds(narrower, old.rank)
            found = flow.when(chosen, functools.partial(refine, width), found)
        exact = found.rank < 0
        found = flow.when(exact, lambda _: keeping(ladder[-1], self._whole(x, step)), found)
        return found.y, found.value, Subspace(found.vectors, found.rank, exact, xp.NO)
