"""A spectral prox at the cost of its rank, in a run of calls at nearby points.

The leading vectors of one call begin the next, which takes one block Krylov step from them and
solves the prox within that subspace. Its result lies in the domain and its value is right, but it
is only near the true prox. So the solver asks for an exact one before it believes a residual.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
        """Its rank is at most the number of these vectors, so it may take a few calls to rise."""
        raise NotImplementedError

    def _linearise(self, x: Array, step: Array) -> Linearised:
        """A value at a kink counts as free to move."""
        raise NotImplementedError

    def _derivative_within(self, found: Linearised, v: Array, width: int) -> Array:
        raise NotImplementedError

    def _derivative(self, found: Linearised, v: Array) -> Array:
        """Of the exact prox, along v."""
        *ladder, _ = sizes = *widths(min(v.shape)), min(v.shape)
        branches = [functools.partial(self._derivative_within, found, v, n) for n in sizes]
        return lax.switch(sum(xp.count(found.rank > width) for width in ladder), branches)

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

        def branch(
            width: int | None, term: LowRank, v: Array, step: Array, vectors: Array
        ) -> Spectral:
            """Matrices cross flat, or XLA would give them all the layout that LAPACK wants."""
            X = v.reshape(x.shape)
            found = term._within(X, step, vectors[:, :width]) if width else term._whole(X, step)
            width = width or ladder[-1]
            vectors = jnp.concatenate([found.vectors[:, :width], vectors[:, width:]], 1)
            return found._replace(y=found.y.ravel(), vectors=vectors)

        index = xp.count(sum(xp.count(~(old.rough & _holds(w, old.rank))) for w in ladder))
        branches = [functools.partial(branch, width) for width in (*ladder, None)]
        y, value, vectors, rank = flow.switch(index, branches, self, x.ravel(), step, old.vectors)
        return y.reshape(x.shape), value, Subspace(vectors, rank, index == len(ladder), xp.NO)
