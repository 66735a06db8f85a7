"""Preconditioned conjugate gradients for H·d = rhs.

The module provides single iterations, so that each caller can apply its own stopping test.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaspal._backend import xp


class Conjugate(NamedTuple):
    """The state of the iteration."""

    d: Array  # the solution so far
    r: Array  # the residual rhs − H·d
    p: Array  # the last direction
    rz: Array  # rᵀz at the start of the last iteration, where z is the preconditioned residual
    curvature: Array  # pᵀHp
    gain: Array  # the decrease of ½dᵀHd − rhsᵀd so far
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
    """One iteration, where `product` multiplies by H.

    Along a direction of negative curvature, the step length uses the absolute value of the
    curvature, so the step still descends. The caller should stop after such a step.

    `diagonal` estimates the magnitudes of the diagonal of H. It sets a lower limit on the curvature
    in the step length, which keeps that length finite.
    """
    z = precondition(state.r)
    rz = xp.matmul(state.r, z)
    p = z + rz / xp.positive_or_one(state.rz) * state.p
    q = product(p)
    curvature, size = xp.dots((p, q), (p, diagonal * p))
    length = rz / xp.positive_or_one(xp.maximum(abs(curvature), xp.eps(p) ** 2 * size))
    d, r, gain = state.d + length * p, state.r - length * q, state.gain + length * rz / 2
    return Conjugate(d, r, p, rz, curvature, gain, state.steps + 1)
