"""An inexact prox for spectral terms, whose cost grows with the rank of the result.

A spectral term is a function of the eigenvalues or singular values of a matrix. Its exact prox
needs a full decomposition, although the result often has low rank.

In a sequence of calls at nearby points, each call starts from a block of the leading eigenvectors
or singular vectors that the previous call found. It extends the block by one block Krylov step, and
computes the prox within the resulting subspace. The result lies in the domain of the term, and the
value returned with it is correct, but it only approximates the true prox. The solver therefore asks
for an exact prox before it trusts a residual.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaspal._backend import flow, xp
from jaspal._backend.tree import Tree
from jaspal.prox._term import THIN, Carry, Term

# With fewer rows than this, a full decomposition costs no more than the narrowest block.
MIN_ROWS = 40


class Subspace(NamedTuple):
    """The carry of a spectral term: what one prox passes to the next."""

    vectors: Array  # the leading eigenvectors or singular vectors, as columns, largest value first
    rank: Array  # the rank of the last prox
    exact: Array  # whether the last prox was exact
    may_be_inexact: Array  # whether the next prox may be inexact


class SpectralProx(NamedTuple):
    """The result of a spectral prox."""

    y: Array  # the prox
    value: Array  # h(y)
    vectors: Array  # the leading eigenvectors or singular vectors of the input, as columns
    rank: Array  # the rank of y


class SpectralJacobian(NamedTuple):
    """The Jacobian of a spectral prox at a point, in factored form.

    Let F apply a scalar function g to the eigenvalues λ of a symmetric matrix with eigenvectors U.
    The derivative of F along V is U(Ω ∘ UᵀVU)Uᵀ, where ∘ is the entrywise product and Ω holds the
    divided differences (g(λᵢ) − g(λⱼ))/(λᵢ − λⱼ) (Daleckii and Krein, 1965). If the prox has low
    rank, the eigenvalues are in decreasing order, and Ωᵢⱼ = 0 where both i and j lie beyond the
    rank.
    """

    vectors: Array  # U
    ratios: Array  # Ω
    rank: Array  # the number of values at or above the threshold of the prox
    extra: tuple[Array, ...]  # further arrays that the particular term needs


def divided_differences(values: Array, results: Array, slopes: Array, margin: Array) -> Array:
    """The matrix Ω for a function g, given `results` = g(values) and `slopes` = g′(values).

    Where two values lie within `margin` of each other, the entry is the mean of their slopes.
    """
    gaps = values[:, None] - values[None, :]
    ratios = (results[:, None] - results[None, :]) / jnp.where(gaps == 0, 1, gaps)
    return jnp.where(abs(gaps) > margin, ratios, (slopes[:, None] + slopes[None, :]) / 2)


def half_product(jacobian: SpectralJacobian, rows: Array) -> Array:
    """The leading rows of a matrix N with N + Nᵀ = Ω ∘ M, from the leading rows of a symmetric M.

    The other rows of N are 0. This requires at least as many rows as the rank in `jacobian`.
    """
    width, size = rows.shape
    return (
        jacobian.ratios[:width]
        * rows
        * np.where(np.arange(size) < width, 0.5, 1).astype(rows.dtype)
    )


def block_widths(rows: int) -> list[int]:
    """The numbers of vectors that a block may have, in increasing order, for this many rows.

    The list is short because each width is compiled separately. A block wider than the last would
    save little over a full decomposition. An empty list means that the prox is always exact.
    """
    return [w for w in (rows // 45, rows // 12, rows // 4) if w >= 6 and rows >= MIN_ROWS]


def _is_wide_enough(width: int, rank: Array) -> Array:
    """Whether a block of this width has enough vectors for this rank, and some to spare.

    The spare vectors track the eigenvalues or singular values that are just below the threshold of
    the prox, and may be about to exceed it.
    """
    return rank + 2 + rank // 8 <= width


def krylov_basis(vectors: Array, images: Array) -> Array:
    """An orthonormal basis for the span of the vectors and their images under a matrix."""
    return jnp.linalg.qr(jnp.concatenate([vectors, images], 1))[0]


class LowRank(Term):
    """A spectral term: its prox keeps the eigenvectors or singular vectors of a matrix.

    Only the eigenvalues or singular values change. The subspace prox and the factored Jacobian
    serve real matrices only.
    """

    _takes_complex = True

    def _is_costly(self, x: Tree) -> bool:
        return min(x.shape) > THIN

    def _exact_prox(self, x: Array, step: Array) -> SpectralProx:
        """The exact prox, from a full decomposition of x."""
        raise NotImplementedError

    def _subspace_prox(self, x: Array, step: Array, vectors: Array) -> SpectralProx:
        """An inexact prox, within the subspace of one block Krylov step from `vectors`.

        The rank of the result is at most the number of vectors, so a rank that grows may take a few
        calls to reach its true value.
        """
        raise NotImplementedError

    def _linearise(self, x: Array, step: Array) -> SpectralJacobian:
        """The Jacobian of the exact prox at x.

        An eigenvalue or singular value at a threshold of the prox, where no derivative exists, is
        treated as free to move.
        """
        raise NotImplementedError

    def _truncated_derivative(self, jacobian: SpectralJacobian, v: Array, width: int) -> Array:
        """`_derivative`, computed from the leading `width` vectors, where `width` ≥ the rank."""
        raise NotImplementedError

    def _derivative(self, jacobian: SpectralJacobian, v: Array) -> Array:
        """The derivative of the exact prox along v, using the narrowest block that suffices."""
        *narrower, _ = sizes = *block_widths(min(v.shape)), min(v.shape)
        branches = [functools.partial(self._truncated_derivative, jacobian, v, n) for n in sizes]
        return lax.switch(sum(xp.count(jacobian.rank > width) for width in narrower), branches)

    def _first_carry(self, x: Tree) -> Carry:
        """A carry that claims full rank, so that the first prox is exact."""
        if not (sizes := block_widths(rows := min(x.shape))):
            return ()
        vectors = np.zeros((rows, sizes[-1]), x.dtype)
        return Subspace(vectors, xp.count(rows), xp.YES, xp.NO)  # type: ignore[arg-type]

    def _allow_inexact(self, carry: Carry, inexact: Array) -> Carry:
        return carry and Subspace(*carry)._replace(may_be_inexact=inexact)

    def _prox_from(self, x: Tree, step: Array, carry: Carry) -> tuple[Tree, Array, Carry]:
        previous, sizes = Subspace(*carry), block_widths(min(x.shape))

        def branch(
            width: int | None, term: LowRank, v: Array, step: Array, vectors: Array
        ) -> SpectralProx:
            """The prox from a block of this width, or the exact prox if `width` is None.

            Matrices enter and leave the branch flattened. Otherwise XLA would give all of them the
            memory layout that LAPACK requires.
            """
            X = v.reshape(x.shape)
            result = (
                term._subspace_prox(X, step, vectors[:, :width])
                if width
                else term._exact_prox(X, step)
            )
            width = width or sizes[-1]
            vectors = jnp.concatenate([result.vectors[:, :width], vectors[:, width:]], 1)
            return result._replace(y=result.y.ravel(), vectors=vectors)

        # Choose the narrowest block that suffices, or else the exact prox, the last branch.
        index = xp.count(
            sum(
                xp.count(~(previous.may_be_inexact & _is_wide_enough(w, previous.rank)))
                for w in sizes
            )
        )
        branches = [functools.partial(branch, width) for width in (*sizes, None)]
        y, value, vectors, rank = flow.switch(
            index, branches, self, x.ravel(), step, previous.vectors
        )
        return y.reshape(x.shape), value, Subspace(vectors, rank, index == len(sizes), xp.NO)
