"""A Jacobian in the coordinates of the cones' frames, in which the block C is diagonal."""

import functools

from jax import Array

from jaspal._cones.product import Frames
from jaspal._problem.linearisation import Matrices
from jaspal._problem.matrices import Matrix


class Rotated(Matrix):
    """Qᵀ·`matrix`, for the orthogonal Q of the `frames`.

    A dense solver reads `values`, which forms the product. A sparse solver needs the pattern of the
    product, and is wrapped in a `sparse_frames.InFrames`.
    """

    _data = ("matrix", "frames")

    def __init__(self, matrix: Matrix, frames: Frames) -> None:
        self.matrix, self.frames = matrix, frames

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.matrix.shape

    @functools.cached_property
    def values(self) -> Array:  # type: ignore[override]
        return self.frames.inward(self.matrix.values.T).T

    def __call__(self, x: Array) -> Array:
        return self.frames.inward(self.matrix(x))

    def adjoint(self, p: Array) -> Array:
        return self.matrix.adjoint(self.frames.outward(p))


def matrices(local: Matrices, frames: Frames | None) -> Matrices:
    """`local` with its Jacobian in the frames. Its `abs_J` stays that of the given rows."""
    return local if frames is None else local._replace(J=Rotated(local.J, frames))
