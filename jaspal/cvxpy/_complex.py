"""A complex CVXPY variable or parameter, as a linear function of one real vector.

The layer substitutes these functions before it compiles the problem, so CVXPY's own reduction meets
only complex constants. That reduction ignores most attributes of a complex leaf, such as `diag`.
"""

from typing import NamedTuple

import cvxpy
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpy.atoms.affine.wraps import hermitian_wrap
from jax import Array, lax

from jaspal._backend import xp
from jaspal._backend.blas import Host

_HERMITIAN = "hermitian", "PSD", "NSD"
_SUPPORTED = frozenset(("complex", "imag", "symmetric", "diag", "sparsity", *_HERMITIAN))


def _is_hermitian(leaf: cvxpy.Variable | cvxpy.Parameter) -> bool:
    return any(leaf.attributes[name] for name in _HERMITIAN)


def _free_entries(leaf: cvxpy.Variable | cvxpy.Parameter) -> Host:
    """For each entry, the flat index of the entry that determines it, or −1 if it is always 0."""
    sources = np.arange(leaf.size).reshape(leaf.shape)
    if _is_hermitian(leaf) or leaf.attributes["symmetric"]:
        return np.minimum(sources, sources.mT)
    if leaf.attributes["diag"]:
        return np.where(np.eye(leaf.shape[-1], dtype=bool), sources, -1)
    if leaf.sparse_idx is None:
        return sources
    return np.where(np.isin(sources, sources[tuple(leaf.sparse_idx)]), sources, -1)


class Parts(NamedTuple):
    """`leaf` = w[real] + i·signs·w[imaginary] for the real leaf w, where the index −1 reads 0."""

    leaf: cvxpy.Variable | cvxpy.Parameter
    w: cvxpy.Variable | cvxpy.Parameter
    real: Host
    imaginary: Host
    signs: Host

    @staticmethod
    def of(leaf: cvxpy.Variable | cvxpy.Parameter) -> "Parts":
        """The parts of a complex leaf. Raises ValueError if an attribute has no complex meaning."""
        for name, value in leaf.attributes.items():
            if name not in _SUPPORTED and value is not None and value is not False:
                raise ValueError(f"`{leaf.name()}` is complex, so it cannot have `{name}`")
        real, signs = _free_entries(leaf), np.ones(leaf.shape)
        imaginary = np.where(real < 0, -1, real + leaf.size)
        if _is_hermitian(leaf):
            rows, columns = np.indices(leaf.shape)[-2:]
            imaginary = np.where(rows == columns, -1, imaginary)
            signs = np.where(rows > columns, -1.0, 1.0)
        if leaf.is_imag():
            real = np.full(leaf.shape, -1)
        used = np.setdiff1d([real, imaginary], -1)
        real, imaginary = (np.where(k < 0, -1, np.searchsorted(used, k)) for k in (real, imaginary))
        kind = cvxpy.Variable if isinstance(leaf, cvxpy.Variable) else cvxpy.Parameter
        return Parts(leaf, kind(max(len(used), 1), name=leaf.name()), real, imaginary, signs)

    def expression(self) -> cvxpy.Expression:
        """The leaf, which must have entries, as an expression in w."""

        def part(indices: Host, factors: Host) -> cvxpy.Expression:
            rows = np.flatnonzero(indices >= 0)
            entries = factors.ravel()[rows], (rows, indices.ravel()[rows])
            selection = scipy.sparse.csc_array(entries, (indices.size, self.w.size))
            return cvxpy.reshape(selection @ self.w, indices.shape, order="C")

        whole = 1j * part(self.imaginary, self.signs)
        if not self.leaf.is_imag():
            whole = part(self.real, abs(self.signs)) + whole
        return hermitian_wrap(whole) if _is_hermitian(self.leaf) and whole.ndim == 2 else whole

    def constraints(self) -> list[cvxpy.Constraint]:
        """The constraint that the attribute `PSD` or `NSD` puts on a variable."""
        if isinstance(self.leaf, cvxpy.Parameter) or not self.leaf.size:
            return []
        sides = {"PSD": 1, "NSD": -1}.items()
        return [sign * self.expression() >> 0 for name, sign in sides if self.leaf.attributes[name]]

    def to_real(self, value: Array) -> Array:
        """The w whose leaf is nearest to `value`: for a Hermitian leaf, the Hermitian part."""
        indices = np.concatenate([self.real.ravel(), self.imaginary.ravel()]) % (self.w.size + 1)
        parts = value.real, xp.real_like(self.signs, value) * value.imag
        totals = xp.sums(indices, jnp.concatenate([v.ravel() for v in parts]), self.w.size + 1)
        counts = np.bincount(indices, minlength=self.w.size + 1)
        return (totals / xp.like(np.maximum(counts, 1), totals))[:-1]

    def to_complex(self, w: Array, zero: Array) -> Array:
        """The value of the leaf, with the scalar `zero` for each part that is always 0."""
        w = jnp.append(w, zero)
        return lax.complex(w[self.real], xp.like(self.signs, w) * w[self.imaginary])
