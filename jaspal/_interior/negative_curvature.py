"""Directions of negative curvature, by inverse iteration with the factors of a shifted Hessian."""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaspal._backend import flow, xp
from jaspal._interior.newton_system import System

SADDLE_STEP = 0.1  # the scaled length of a step from a saddle point along negative curvature


class Eigenpair(NamedTuple):
    """An estimate of the leftmost eigenvector of the scaled Hessian, and its curvature."""

    u: Array  # the scaled direction, of unit length
    curvature: Array  # the curvature along u, or 0 if that is not clearly negative
    rhs: Array  # the right side for which the Newton system gives the step u
    shift: Array  # the inertia correction to try first at the next iterate


@functools.lru_cache(maxsize=8)
def first(n: int, dtype: DTypeLike) -> Array:
    """The fixed pseudorandom vector from which inverse iteration starts."""
    return xp.pseudorandom(xp.cast(np.zeros(n), dtype))


def improve(system: System, u: Array) -> Eigenpair:
    """One step of inverse iteration from u, if the Hessian needed inertia correction."""
    random, shift, zero = first(len(u), u.dtype), system.inverse.shift, xp.like(0, u)

    def step() -> Eigenpair:
        guess = u + 1e-3 * random
        rhs = guess * system.unit_curvature * system.metric.sizes[: system.n]
        new = system.response(rhs)
        square, overlap = xp.totals(new * new, new * guess)
        least, length = overlap / square - shift - system.rho, xp.sqrt(square)
        concave = least < -shift / 100
        lower = xp.where(shift > 1e-7, shift / 10, 0)
        next_shift = xp.where(concave, xp.maximum(-1.5 * least, shift / 4), lower)
        found = xp.finite_part(new / length)
        return Eigenpair(found, xp.where(concave, least, 0), rhs / length, next_shift)

    return flow.cheap_cond(shift > 0, step, lambda: Eigenpair(random, zero, random, zero))


def perturbation(found: Eigenpair, dx: Array, radius: Array) -> Array:
    """An extra right side that lengthens a short step dx along the negative curvature."""
    along, square = xp.totals(found.u * dx, dx * dx)
    length = xp.maximum(xp.minimum(radius, SADDLE_STEP) - xp.sqrt(square), 0)
    return xp.where(found.curvature < 0, xp.where(along < 0, -length, length) * found.rhs, 0)
