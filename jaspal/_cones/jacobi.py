"""The eigenvalues and eigenvectors of many 3×3 matrices B·Bᵀ, by one-sided Jacobi rotations.

B·Bᵀ is never formed, so small eigenvalues keep their relative accuracy (Demmel and Veselić, 1992).
"""

import numpy as np
from jax import Array

from jaspal._backend import flow, xp
from jaspal._cones.frames import Bases

ROTATIONS = 10  # the relative error of B·Bᵀ is then about 1e-9 or less, in every direction


def _inner(a: Array, b: Array) -> Array:
    return (a[:3] * b[:3]).sum(0) if xp.in_jax(a) else np.einsum("ic,ic->c", a[:3], b[:3])


def _rotate(rows: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
    """Make the first two rows orthogonal, and shift the rows cyclically."""
    a, b, c = rows
    overlap, gap = _inner(a, b), (_inner(a, a) - _inner(b, b)) / 2
    size = abs(gap) + abs(overlap) + np.finfo(a.dtype).tiny  # keeps the squares within range
    overlap, gap = overlap / size, gap / size
    radius = xp.sqrt(gap * gap + overlap * overlap) + xp.eps(a) ** 2
    tangent = overlap / (gap + xp.copysign(radius, gap))
    cosine = 1 / xp.sqrt(1 + tangent * tangent)[None]
    sine = tangent[None] * cosine
    return cosine * b - sine * a, c, cosine * a + sine * b


def spectrum(columns: Array) -> tuple[Bases, Array]:
    """The eigenvectors and eigenvalues of B·Bᵀ, where `columns[k]` is the k-th column of B."""
    identity = xp.broadcast_to(np.eye(3, dtype=columns.dtype)[:, :, None], columns.shape)
    both = xp.join([columns, identity], 0)  # the rotations turn the identity into the eigenvectors
    rows = xp.rows(*flow.repeat(ROTATIONS, _rotate, (both[:, 0], both[:, 1], both[:, 2])))
    return Bases(rows[:, 3:]), (rows[:, :3] * rows[:, :3]).sum(1)
