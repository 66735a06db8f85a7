"""Preconditioned conjugate gradients, one step at a time, so that each caller has its own test."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaspal._base import xp


class Conjugate(NamedTuple):
    d: Array  # the solution so far
    r: Array  # its residual
    p: Array  # the last direction
    rz: Array
    curvature: Array  # pᵀHp
    gain: Array  # the fall of ½dᵀHd − rhsᵀd
    steps: Array


def begin(rhs: Array) -> Conjugate:
    zeros, one = xp.full_like(rhs, 0), xp.like(1, rhs)
    return Conjugate(zeros, rhs, zeros, one, one, 0 * one, xp.ZERO)


def step(
    product: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    diagonal: Array,
    state: Conjugate,
) -> Conjugate:
    """Along a direction that is not convex it goes downhill as if it were; stop there.

    `diagonal` is the size of that of H, and tells what curvature is next to nothing.
    """
    z = precondition(state.r)
    rz = xp.matmul(state.r, z)
    p = z + rz / xp.positive_or_one(state.rz) * state.p
    q = product(p)
    curvature, size = xp.dots((p, q), (p, diagonal * p))
    length = rz / xp.positive_or_one(xp.maximum(abs(curvature), xp.eps(p) ** 2 * size))
    d, r, gain = state.d + length * p, state.r - length * q, state.gain + length * rz / 2
    return Conjugate(d, r, p, rz, curvature, gain, state.steps + 1)
