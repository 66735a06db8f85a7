"""Directions of negative curvature, by inverse iteration with the factors of a shifted Hessian."""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaspal._base import flow, xp
from jaspal._inner.newton_system import System

KICK = 0.1  # the length of a step from a saddle, in the sizes of x


class Concavity(NamedTuple):
    u: Array  # of unit length, in the sizes of x
    curvature: Array  # along u, or 0 if that is not negative
    force: Array  # on x, which moves it by u
    shift: Array  # to try first at the next iterate


@functools.lru_cache(maxsize=8)
def first(n: int, dtype: DTypeLike) -> Array:
    return xp.scatter(xp.cast(np.zeros(n), dtype))


def improve(system: System, u: Array) -> Concavity:
    """One step of the iteration from u, if the Hessian needed a shift."""
    probe, shift, zero = first(len(u), u.dtype), system.inverse.shift, xp.like(0, u)

    def step() -> Concavity:
        guess = u + 1e-3 * probe
        force = guess * system.stiffness * system.metric.sizes[: system.n]
        new = system.response(force)
        square, overlap = xp.totals(new * new, new * guess)
        least, length = overlap / square - shift - system.rho, xp.sqrt(square)
        concave = least < -shift / 100
        lower = xp.where(shift > 1e-7, shift / 10, 0)
        following = xp.where(concave, xp.maximum(-1.5 * least, shift / 4), lower)
        found = xp.finite_part(new / length)
        return Concavity(found, xp.where(concave, least, 0), force / length, following)

    return flow.either(shift > 0, step, lambda: Concavity(probe, zero, probe, zero))


def kick(found: Concavity, dx: Array, radius: Array) -> Array:
    """The force that lengthens a short step dx, as at a saddle, down the concave direction."""
    along, square = xp.totals(found.u * dx, dx * dx)
    length = xp.maximum(xp.minimum(radius, KICK) - xp.sqrt(square), 0)
    return xp.where(found.curvature < 0, xp.where(along < 0, -length, length) * found.force, 0)
