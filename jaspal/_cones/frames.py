"""Frames as explicit matrices, and as the reflections that second-order cones need."""

from typing import Self

import numpy as np
from jax import Array

from jaspal._backend import xp
from jaspal._cones.protocol import Frame


class Bases(Frame):
    """`vectors[k]`, of shape (d, count), is the k-th basis vector of each cone."""

    _data = ("vectors",)

    def __init__(self, vectors: Array) -> None:
        self.vectors = vectors

    def inward(self, vectors: Array) -> Array:
        return _applied(self.vectors, vectors)

    def outward(self, coordinates: Array) -> Array:
        return _applied(self.vectors.swapaxes(0, 1), coordinates)

    def take(self, cones: Array) -> Self:
        return type(self)(xp.take(self.vectors, cones, -1))


def _applied(matrices: Array, vectors: Array) -> Array:
    """The product of each cone's matrix with each vector of that cone."""
    if xp.in_jax(matrices) or xp.in_jax(vectors):
        return (matrices[None] * vectors[:, None]).sum(2)
    return np.einsum("kic,bic->bkc", matrices, vectors)


class Radial(Frame):
    """A frame with one axis along a unit vector u, and tangential axes orthogonal to u.

    Without `has_height` the first coordinate is the one along u. With `has_height` a vector is
    (t, v), u belongs to v, and the first two coordinates lie along (1, u)/√2 and (1, −u)/√2.

    The tangential axes come from the Householder reflection that maps u to the first unit vector,
    so a product takes time proportional to the dimension.
    """

    _data = ("u", "mirror")
    _static = ("has_height",)

    def __init__(self, u: Array, has_height: bool) -> None:
        self.u, self.has_height = u, has_height
        # The reflection changes the tangential part of v by `mirror` times ⟨u, v⟩ ± v₀.
        self.mirror = u[1:] / (1 + abs(u[:1]))

    @property
    def head(self) -> int:
        """The number of coordinates that are not tangential."""
        return 1 + self.has_height

    def _sign(self) -> Array:
        return xp.where(self.u[None, :1] < 0, -1, xp.like(1, self.u))

    def inward(self, vectors: Array) -> Array:
        t, v = vectors[:, : self.head - 1], vectors[:, self.head - 1 :]
        along = (self.u[None] * v).sum(1, keepdims=True)
        tangential = v[:, 1:] - self.mirror[None] * (along + self._sign() * v[:, :1])
        head = [(t + along) * 0.5**0.5, (t - along) * 0.5**0.5] if self.has_height else [along]
        return xp.join([*head, tangential], 1)

    def outward(self, coordinates: Array) -> Array:
        first, last = coordinates[:, :1], coordinates[:, self.head - 1 : self.head]
        tangential, u = coordinates[:, self.head :], self.u[None]
        along = (first - last) * 0.5**0.5 if self.has_height else first
        overlap = (self.mirror[None] * tangential).sum(1, keepdims=True)
        rest = along - overlap
        v = [u[:, :1] * rest - self._sign() * overlap, tangential + u[:, 1:] * rest]
        return xp.join([(first + last) * 0.5**0.5, *v] if self.has_height else v, 1)

    def take(self, cones: Array) -> Self:
        u, mirror = (xp.take(v, cones, -1) for v in (self.u, self.mirror))
        return self._replace(u=u, mirror=mirror)

    def diagonal(self, head: list[Array], tangential: Array) -> Array:
        """An array with the values `head` for the first coordinates, and one value for the rest."""
        rest = xp.broadcast_to(tangential[None], self.mirror.shape)
        return xp.join([*(v[None] for v in head), rest], 0)


def lengths(v: Array) -> Array:
    """The Euclidean norm of each column."""
    return xp.sqrt((v * v).sum(0))


def direction(v: Array, length: Array) -> Array:
    """Each column over its length. A column of zeros gives the first unit vector."""
    first = xp.like(np.arange(len(v)) == 0, v)[:, None]
    is_long = length > np.finfo(v.dtype).tiny ** 0.45  # a shorter one has an inaccurate length
    return xp.where(is_long[None], v / xp.where(is_long, length, 1)[None], first)
