"""The exponential cone, the closure of {(x, y, z) : y·exp(x/y) ≤ z, y > 0}.

The barrier is −log ψ − log y − log z, where ψ = y·log(z/y) − x.
"""

import math
from typing import Self

import numpy as np
from jax import Array

from jaspal._backend import flow, xp
from jaspal._cones import nonsymmetric
from jaspal._cones.frames import Bases
from jaspal._cones.nonsymmetric import ROOT_3, Boundary, Local, Nonsymmetric
from jaspal._cones.protocol import Split
from jaspal.prox import _cone_equations, _roots

CENTRE = (-0.8278383990656786, 0.8051020015847954, 1.290927709856958)  # solves e = −∇φ(e)
ROOT_6 = 6**0.5
SHADOW_ITERATIONS = 3  # Newton steps, which take an error of at most 10% down to roundoff


class Exponential(Nonsymmetric):
    def take(self, cones: Array) -> Self:
        return self

    def centre(self, x: Array) -> Array:
        return xp.like(np.array(CENTRE), x)[:, None]

    def margin(self, s: Array) -> Array:
        x, y, z = s
        return xp.minimum(y * xp.log(z / y) - x, y)

    def from_dual(self, z: Array) -> Array:
        return xp.rows(z[0] - z[1], -z[0], z[2])

    def barrier(self, s: Array) -> Array:
        x, y, z = s
        return -xp.log(y * xp.log(z / y) - x) - xp.log(y) - xp.log(z)

    def dual_shadow(self, s: Array) -> Array:
        x, y, z = s
        log_ratio = xp.log(z / y)
        psi = y * log_ratio - x
        return xp.rows(-1 / psi, (log_ratio - 1) / psi + 1 / y, (y / psi + 1) / z)

    def primal_shadow(self, z: Array) -> Array:
        # At the shadow point, q = ψ/y solves q + log(1 + q) = level. So 1 + q is Wright's omega.
        psi = -1 / z[0]
        log_ratio = xp.log(z[2] * psi)
        level = log_ratio + z[1] * psi + 1

        def newton(q: Array) -> Array:
            return q - (q + xp.log1p(q) - level) * (1 + q) / (2 + q)

        q = flow.repeat(SHADOW_ITERATIONS, newton, level - xp.log1p(level / 2))
        y = psi / q
        return xp.rows(y * (xp.log1p(q) - log_ratio) - psi, y, (1 + 1 / q) / z[2])

    def local(self, s: Array) -> Local:
        # With p = dψ/ψ, a = dy/y, b = dz/z and k = y/ψ, the Hessian is p² + a² + b² + k(a − b)².
        # The coordinates are (p + a + b)/√3, (2p − a − b)/√6 and (a − b)·√(k + ½).
        x, y, z = s
        log_ratio = xp.log(z / y)
        psi = y * log_ratio - x
        k = y / psi
        stretch = xp.sqrt(k + 0.5)
        second = xp.rows(x + 3 * psi, y, z) / -ROOT_6
        third = xp.rows(y * (log_ratio - 2), y, -z) / (2 * stretch)[None]
        cubic = (
            xp.full_like(k, 1 / ROOT_6),
            xp.full_like(k, 0),
            (k - 1) / (ROOT_6 * (2 * k + 1)),
            k / (stretch * (-4 * k - 2)),
        )
        return Local(xp.rows(s / ROOT_3, second, third), cubic, (y, z, log_ratio, psi, stretch))

    def coordinates(self, local: Local, ds: Array) -> tuple[Array, Array, Array]:
        y, z, log_ratio, psi, stretch = local.known
        a, b = ds[1] / y, ds[2] / z
        total, gap = a + b, a - b
        p = (ds[1] * log_ratio - y * gap - ds[0]) / psi
        return (p + total) / ROOT_3, (2 * p - total) / ROOT_6, stretch * gap

    def split(self, point: Array, rho: Array) -> Split:
        scaled = nonsymmetric.normalised(point)
        inside, polar = self.margin(scaled) >= 0, self.margin(self.from_dual(-scaled)) > 0
        inside &= scaled[1] > 0
        is_flat = (scaled[0] <= 0) & (scaled[1] <= 0)
        ratio = _projected_ratio(scaled, inside | is_flat, polar)
        down, up = xp.exp(-xp.maximum(ratio, 0)), xp.exp(xp.minimum(ratio, 0))
        boundary = Boundary(
            xp.rows(ratio * down, down, up), xp.rows(up, (1 - ratio) * up, -down), -ratio
        )
        curved = nonsymmetric.split_at(point, boundary, inside, polar)

        # Points with x ≤ 0 and y ≤ 0 project on the face y = 0.
        zero = xp.full_like(ratio, 0)
        nearest = xp.rows(point[0], zero, xp.maximum(point[2], 0))
        normal, flat = point - nearest, is_flat[None]
        axes = np.eye(3, dtype=point.dtype)[:, :, None]
        assert isinstance(curved.frame, Bases)
        return Split(
            xp.where(flat, nearest, curved.nearest),
            xp.where(flat, normal, curved.normal),
            Bases(xp.where(flat[None], axes, curved.frame.vectors)),
            xp.where(flat, xp.where(normal < 0, 0, xp.like(np.inf, point)), curved.ratios),
            xp.where(flat, -normal, curved.depth),
        )


def _projected_ratio(point: Array, inside: Array, polar: Array) -> Array:
    """x/y at the projection. For a point of the cone or its polar, that of a nearby ray."""
    x, y, z = point
    # The ratio lies between 1 − y/x and x/y. Beyond `limit` it equals one of them up to roundoff,
    # and beyond `huge` the ray does not change any more.
    limit, huge = -2.5 * math.log(xp.eps(x)), xp.eps(x) ** -2
    low = xp.clip(xp.where(x > 0, 1 - y / xp.positive_or_one(x), -huge), -huge, huge)
    high = xp.clip(xp.where(y > 0, x / xp.positive_or_one(y), huge), -huge, huge)
    # The solver's points are near the cone or near its polar, whose ratios are `high` and `low`.
    start = xp.where(inside, high, xp.where(polar | (y <= 0), low, high))
    least = xp.where(inside | polar, start, xp.clip(-limit, low, high))
    most = xp.where(inside | polar, start, xp.clip(limit, low, high))
    return _roots.newton(
        lambda ratio: _cone_equations.exponential(ratio, x, y, z),
        xp.clip(start, least, most),
        least,
        most,
        xp.eps(x) ** nonsymmetric.LAST_STEP_POWER,
    )
