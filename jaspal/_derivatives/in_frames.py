"""Solve the system of `saddle` when C and the mask are in the coordinates of the cones' frames.

In the frame of a semidefinite cone, a row of the Jacobian is often zero because the matrix has a
structure: it is symmetric, or it is the real form of a Hermitian matrix. The computed row holds the
error of the frame, and equilibration would enlarge that error into a constraint. So such rows are
removed first.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaspal._backend import xp
from jaspal._cones.product import Frames
from jaspal._cones.protocol import Frame
from jaspal._cones.semidefinite import Congruence
from jaspal._derivatives import saddle
from jaspal._derivatives.saddle import Saddle
from jaspal._linalg import kkt, rotated
from jaspal._linalg.sparse_frames import InFrames
from jaspal._problem.matrices import Dense, Matrix

ROUNDOFF_MULTIPLE = 100  # the rounding error of a change of coordinates, in multiples of ε
# A row is zero if its terms cancel to ε to this power. That fraction must exceed the error of the
# eigenvectors, which is about the tolerance of the solve.
CANCELLATION_POWER = 0.3


class _Exact(Frame):
    """A frame that gives exactly 0 for a coordinate that is only roundoff."""

    _data = ("frame",)

    def __init__(self, frame: Frame) -> None:
        self.frame = frame

    def inward(self, vectors: Array) -> Array:
        found = self.frame.inward(vectors)
        roundoff = ROUNDOFF_MULTIPLE * xp.eps(found) * abs(vectors).max(1, keepdims=True)
        return jnp.where(abs(found) < roundoff, 0, found)

    def outward(self, coordinates: Array) -> Array:
        return self.frame.outward(coordinates)

    def take(self, cones: Array) -> Self:
        return type(self)(self.frame.take(cones))


def _cancelled(frames: Frames, squares: Array, given: Array) -> Array:
    """A mask of the rows of semidefinite cones whose terms cancel.

    `squares` holds the squared size of each row in the frames, and `given` that of each given row.
    """
    cones, parts = frames.cones, []
    for frame, found, own in zip(frames.each, *map(cones.parts, (squares, given)), strict=True):
        if isinstance(frame, Congruence):
            terms = Congruence(frame.storage, frame.U * frame.U).inward(own[None])[0]
            parts.append(found <= xp.eps(found) ** (2 * CANCELLATION_POWER) * terms)
        else:
            parts.append(xp.NO)
    return cones.put(jnp.zeros_like(given, bool), parts)


def _without_zero_rows(
    system: Saddle, frames: Frames, J: Matrix, given_b: Array, b: Array
) -> tuple[Saddle, Array]:
    """The system without its active rows that are zero, and b, as NaN unless it is zero there.

    J and b are in the frames. J may have further rows and columns.
    """
    (local, _, C, unknown), n = system, len(system.D)
    largest = local.abs_J.transposed().row_maxima(jnp.ones_like(C))
    weights = jnp.where(unknown[:n], xp.positive_or_one(largest) ** -2, 0)
    squares = J.map(jnp.square)(xp.pad(weights, J.shape[1]))[: len(C)]
    is_zero = (C == 0) & _cancelled(frames, squares, local.abs_J.map(jnp.square)(weights))
    is_consistent = _cancelled(frames, b[n:] ** 2, frames.cones.equalised(given_b[n:] ** 2))
    b = jnp.where((is_zero & unknown[n:] & ~is_consistent & (b[n:] != 0)).any(), jnp.nan, b)
    return system._replace(unknown=xp.concatenate([unknown[:n], unknown[n:] & ~is_zero])), b


def solve(
    solver: kkt.Solver, system: Saddle, frames: Frames, x: Array, y: Array, given_b: Array
) -> Array:
    """As `saddle.solve`. The matrices, y, the right side and the result are not in the frames."""
    each = [_Exact(frame) if isinstance(frame, Congruence) else frame for frame in frames.each]
    exact = frames._replace(each=each)
    local, b, y = rotated.matrices(system.local, exact), exact.inward(given_b), exact.inward(y)
    large = solver.explicit(local) if isinstance(solver, InFrames) else None
    J = Dense(local.J.values) if large is None else large.J
    if any(isinstance(frame, Congruence) for frame in frames.each):
        system, b = _without_zero_rows(system, frames, J, given_b, b)
    if large is None:
        system = system._replace(local=local._replace(J=J, abs_J=J.magnitudes()))
        return frames.outward(saddle.solve(solver, system, x, y, b))
    assert isinstance(solver, InFrames)
    _, D, C, unknown = system
    system = Saddle(large.matrices, large.variables(D), large.rows(C), large.mask(unknown))
    b = large.right_side(jnp.where(unknown, b, 0))
    d = saddle.solve(solver.inner, system, large.variables(x), large.rows(y), b)
    return frames.outward(large.solution(d))
