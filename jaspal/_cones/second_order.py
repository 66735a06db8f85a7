"""The second-order cone {(t, v) : ‖v‖ ≤ t}, with the scaling of Nesterov and Todd (1997).

The barrier is −½·log det s, where det s = t² − ‖v‖², and J is diag(1, −1, …, −1). The formulas
follow Vandenberghe, "The CVXOPT linear and quadratic cone program solvers" (2010).
"""

import numpy as np
from jax import Array

from jaspal._backend import xp
from jaspal._cones.frames import Radial, direction, lengths
from jaspal._cones.protocol import Cone, Pair, Scaling, Split


def joined(t: Array, v: Array) -> Array:
    return xp.join([t[None], v], 0)


def root_of_determinant(s: Array) -> Array:
    """√(det s), from factors that are accurate near the boundary and stay finite. NaN outside."""
    length = lengths(s[1:])
    return xp.sqrt(xp.where(s[0] > length, s[0] - length, np.nan)) * xp.sqrt(s[0] + length)


def centred(s: Array, mu: Array) -> Pair:
    """s with the multiplier −μ∇φ(s) = μ·J·s / det s."""
    root = root_of_determinant(s)
    return Pair(s, (mu / root)[None] * (joined(s[0], -s[1:]) / root[None]))


def _rotated(w: Array, v: Array, sign: int) -> Array:
    """v under the hyperbolic rotation that takes (1, 0) to w, or its inverse if `sign` is −1."""
    overlap = sign * (w[1:] * v[1:]).sum(0)
    return joined(
        w[0] * v[0] + overlap, v[1:] + (sign * (v[0] + overlap / (1 + w[0])))[None] * w[1:]
    )


class NesterovTodd(Scaling):
    """C = W² = η²(2wwᵀ − J), for which W·z = W⁻¹s = λ. W is η times a hyperbolic rotation."""

    _data = ("frame", "eigenvalues", "units", "roots", "w")

    def __init__(self, at: Pair) -> None:
        self.roots = Pair(*map(root_of_determinant, at))
        s, z = self.units = Pair(*(v / root[None] for v, root in zip(at, self.roots, strict=True)))
        rest = (s[1:] - z[1:]) / xp.sqrt(2 + 2 * xp.maximum((s * z).sum(0), 1))[None]
        length = lengths(rest)
        self.w = joined(xp.sqrt(1 + length * length), rest)
        self.frame, self.eigenvalues = self.spectrum(direction(rest, length), length)

    @property
    def eta_squared(self) -> Array:
        return self.roots.s / self.roots.z

    def spectrum(self, u: Array, length: Array) -> tuple[Radial, Array]:
        """The eigenvectors and eigenvalues of C, where w = (w₀, length·u)."""
        frame, stretch, mean = Radial(u, True), (self.w[0] + length) ** 2, self.eta_squared
        return frame, frame.diagonal([mean * stretch, mean / stretch], mean)

    def target(self, mu: Array) -> Array:
        s, z = self.units
        return (mu / self.roots.z)[None] * joined(z[0], -z[1:]) - self.roots.s[None] * s

    def correction(self, predictor: Pair) -> Array:
        """−W(λ \\ (W⁻¹ds ∘ W·dz)), with ∘ the Jordan product and \\ its inverse."""
        w = self.w
        a, b = _rotated(w, predictor.s, -1), _rotated(w, predictor.z, 1)
        height, rest = (a * b).sum(0), a[:1] * b[1:] + b[:1] * a[1:]
        unit = _rotated(w, self.units.z, 1)  # λ over the root of its determinant
        first = unit[0] * height - (unit[1:] * rest).sum(0)
        quotient = joined(first, (rest - first[None] * unit[1:]) / unit[:1])
        return _rotated(w, quotient, 1) / -self.roots.z[None]

    def inverse_length(self, step: Pair) -> Array:
        def of(unit: Array, root: Array, d: Array) -> Array:
            """Minus the least eigenvalue of d, after the map that takes the point to (1, 0)."""
            moved = _rotated(unit, d, -1)
            return (lengths(moved[1:]) - moved[0]) / root

        return xp.maximum(*map(of, self.units, self.roots, step)).max(initial=0)


class SecondOrder(Cone):
    def degree(self, d: int) -> int:
        return 1

    def pushed(self, v: Array, push: Array) -> Array:
        return joined(v[0] + push, v[1:])

    def centred(self, s: Array, mu: Array) -> Pair:
        return centred(s, mu)

    def barrier(self, s: Array) -> Array:
        slopes = s[1:] / s[:1]  # not a length, which has no derivative on the axis of the cone
        return -xp.log(s[0]) - xp.log(1 - (slopes * slopes).sum(0)) / 2

    def scaling(self, at: Pair) -> Scaling:
        return NesterovTodd(at)

    def split(self, point: Array, rho: Array) -> Split:
        length = lengths(point[1:])
        u, high, low = direction(point[1:], length), point[0] + length, point[0] - length
        kept, removed = xp.maximum(high, 0) / 2, xp.maximum(-low, 0) / 2
        inside, polar = (low >= 0)[None], (high < 0)[None]
        nearest = xp.where(inside, point, joined(kept, kept[None] * u))
        normal = xp.where(polar, point, joined(-removed, removed[None] * u))
        frame, inf = Radial(u, True), xp.full_like(length, np.inf)
        ratios = frame.diagonal(
            [xp.where(high < 0, 0, inf), xp.where(low < 0, 0, inf)],
            xp.where(low < 0, kept / xp.positive_or_one(removed), inf),
        )
        return Split(nearest, normal, frame, ratios, frame.diagonal([-high, -low], -high))

    def recedes(self, dv: Array) -> Array:
        return lengths(dv[1:]) <= dv[0]
