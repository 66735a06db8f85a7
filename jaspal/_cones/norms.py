"""The Euclidean norm and its ball, each as a second-order cone with one fixed entry.

The slack is s = (t, v̂) and the multiplier is z = (z₀, −y). For the cost weight·‖v‖, t is the height
of the epigraph and z₀ is the weight. For the set ‖v‖ ≤ radius, t is the radius and z₀ is free.
Either way the first row drops out of the Newton equations, so no variable is added.
"""

import numpy as np
from jax import Array

from jaspal._backend import xp
from jaspal._cones.frames import Radial, direction, lengths
from jaspal._cones.protocol import Pair, Scaling, Split
from jaspal._cones.second_order import NesterovTodd, SecondOrder, centred, joined


class _WithFixedEntry(NesterovTodd):
    @property
    def stretch(self) -> Array:
        """The first diagonal entry of the cone's C, over η²."""
        return 2 * self.w[0] * self.w[0] - 1

    @property
    def coupling(self) -> Array:
        """The rest of the first column of the cone's C, over its first entry."""
        return (2 * self.w[0] / self.stretch)[None] * self.w[1:]


class _OfNorm(_WithFixedEntry):
    """dz₀ is 0, so C is the trailing block of the cone's."""

    def spectrum(self, u: Array, length: Array) -> tuple[Radial, Array]:
        frame = Radial(u, False)
        return frame, frame.diagonal([self.eta_squared * self.stretch], self.eta_squared)

    def right_side(self, target: Array) -> Array:
        return target[1:]

    def step(self, target: Array, dv: Array, dy: Array) -> Pair:
        dt = target[0] + (self.coupling * (dv - target[1:])).sum(0)
        return Pair(joined(dt, dv), joined(xp.full_like(dt, 0), -dy))


class _OfBall(_WithFixedEntry):
    """dt is 0, so C is the Schur complement of the first entry in the cone's."""

    def spectrum(self, u: Array, length: Array) -> tuple[Radial, Array]:
        frame = Radial(u, False)
        return frame, frame.diagonal([self.eta_squared / self.stretch], self.eta_squared)

    def right_side(self, target: Array) -> Array:
        return target[1:] - self.coupling * target[:1]

    def step(self, target: Array, dv: Array, dy: Array) -> Pair:
        dz = target[0] / self.roots.s * self.roots.z / self.stretch + (self.coupling * dy).sum(0)
        return Pair(joined(xp.full_like(dz, 0), dv), joined(dz, -dy))


class _Radius(SecondOrder):
    def inner(self, s: Array) -> Array:
        return s[1:]


def _split_on_ball(point: Array, radius: Array) -> tuple[Array, Array, Radial, Array]:
    """The projection on a ball, the rest of the point, a frame, and the distance outside."""
    length = lengths(point)
    u, beyond = direction(point, length), length - radius
    within = xp.where((beyond > 0)[None], radius[None] * u, point)
    return within, xp.maximum(beyond, 0)[None] * u, Radial(u, False), beyond


class Norm(_Radius):
    """The cost weight·‖v‖, with a positive and finite weight for each group."""

    _data = ("weight",)
    is_set = False

    def __init__(self, weight: Array) -> None:
        self.weight = weight

    def pushed(self, v: Array, push: Array) -> Array:
        return joined(lengths(v) + push, v)

    def centred(self, s: Array, mu: Array) -> Pair:
        v, half = s[1:], mu / (2 * self.weight)
        t = half + half * xp.sqrt(1 + ((v / half[None]) ** 2).sum(0))
        return Pair(joined(t, v), joined(self.weight, -(self.weight / t)[None] * v))

    def scaling(self, at: Pair) -> Scaling:
        return _OfNorm(at)

    def split(self, point: Array, rho: Array) -> Split:
        threshold = self.weight / rho
        normal, nearest, frame, beyond = _split_on_ball(point, threshold)
        radial = xp.where(beyond < 0, 0, xp.like(np.inf, point))
        ratios = frame.diagonal([radial], xp.maximum(beyond, 0) / threshold)
        return Split(nearest, normal, frame, ratios, xp.broadcast_to(-beyond[None], point.shape))

    def recedes(self, dv: Array) -> Array:
        return xp.isfinite(dv[0])


class Ball(_Radius):
    """The set ‖v‖ ≤ radius, with a positive and finite radius for each ball."""

    _data = ("radius",)

    def __init__(self, radius: Array) -> None:
        self.radius = radius

    def pushed(self, v: Array, push: Array) -> Array:
        longest = xp.maximum(self.radius - push, self.radius / 2)
        return joined(self.radius, (longest / xp.maximum(lengths(v), longest))[None] * v)

    def centred(self, s: Array, mu: Array) -> Pair:
        return centred(joined(self.radius, s[1:]), mu)

    def scaling(self, at: Pair) -> Scaling:
        return _OfBall(at)

    def split(self, point: Array, rho: Array) -> Split:
        nearest, normal, frame, beyond = _split_on_ball(point, self.radius)
        inf = xp.like(np.inf, point)
        tangential = xp.where(beyond > 0, self.radius / xp.positive_or_one(beyond), inf)
        ratios = frame.diagonal([xp.where(beyond > 0, 0, inf)], tangential)
        return Split(nearest, normal, frame, ratios, xp.broadcast_to(beyond[None], point.shape))

    def recedes(self, dv: Array) -> Array:
        return (dv == 0).all(0)
