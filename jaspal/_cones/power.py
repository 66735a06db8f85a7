"""The power cone {(x, y, z) : |z| ≤ m}, where m = x^α·y^β and β = 1 − α.

The barrier is −log(m² − z²) − β·log x − α·log y (Chares, 2009). Below, r is z/m.
"""

import math
from typing import Self

from jax import Array

from jaspal._backend import flow, xp
from jaspal._cones import nonsymmetric
from jaspal._cones.nonsymmetric import ROOT_3, Boundary, Local, Nonsymmetric
from jaspal._cones.protocol import Split
from jaspal.prox import _cone_equations, _roots

SHADOW_ITERATIONS = 4  # Newton steps, which reach roundoff for any α from the solution for α = ½


class Power(Nonsymmetric):
    """Each cone has its own exponent `alpha`, strictly between 0 and 1."""

    _data = ("alpha",)

    def __init__(self, alpha: Array) -> None:
        self.alpha = alpha

    def take(self, cones: Array) -> Self:
        return type(self)(xp.take(self.alpha, cones, 0))

    def _mean(self, x: Array, y: Array) -> Array:
        """m, which is NaN unless x and y have the same sign."""
        return y * (x / y) ** self.alpha.reshape((1,) * (x.ndim - 1) + (-1,))

    def centre(self, x: Array) -> Array:
        return xp.sqrt(xp.rows(1 + self.alpha, 2 - self.alpha, 0 * self.alpha))

    def margin(self, s: Array) -> Array:
        return xp.minimum(self._mean(s[0], s[1]) - abs(s[2]), s[0])

    def from_dual(self, z: Array) -> Array:
        return xp.rows(z[0] / self.alpha, z[1] / (1 - self.alpha), z[2])

    def barrier(self, s: Array) -> Array:
        x, y, z = s
        m = self._mean(x, y)
        return (
            -xp.log(m - z) - xp.log(m + z) - (1 - self.alpha) * xp.log(x) - self.alpha * xp.log(y)
        )

    def dual_shadow(self, s: Array) -> Array:
        (x, y, z), alpha, beta = s, self.alpha, 1 - self.alpha
        m = self._mean(x, y)
        r = z / m
        h = 2 / ((1 - r) * (1 + r))
        return xp.rows((alpha * h + beta) / x, (beta * h + alpha) / y, -h * r / m)

    def primal_shadow(self, z: Array) -> Array:
        # At the shadow point, j = (1 − r²)/2 solves ρ²·G(j) + 2j = 1. Here ρ is the r of
        # `from_dual(z)`, and G(j) = (1 + jβ/α)^2α·(1 + jα/β)^2β.
        alpha, beta = self.alpha, 1 - self.alpha
        u, v, w = self.from_dual(z)
        mean, odds = self._mean(u, v), beta / alpha
        rho = w / mean
        square, slack = rho * rho, (1 - rho) * (1 + rho)

        def newton(j: Array) -> Array:
            a, b = j * odds, j / odds
            excess = square * xp.expm1(2 * (alpha * xp.log1p(a) + beta * xp.log1p(b)))
            slope = 1 + (square + excess) * (beta / (1 + a) + alpha / (1 + b))
            return j - ((excess - slack) / 2 + j) / slope

        j = flow.repeat(SHADOW_ITERATIONS, newton, slack / (1 + square + xp.sqrt(1 + 3 * square)))
        x, y = (1 / j + odds) / u, (1 / j + 1 / odds) / v
        m = self._mean(x, y)
        return xp.rows(x, y, -(w * m) * (m * j))

    def local(self, s: Array) -> Local:
        # Let a = dx/x, b = dy/y, d = a − b, g = βa + αb and p± = d(m ± z)/(m ± z). The Hessian is
        # p₊² + p₋² + g² + (αβ + κ)d². Orthogonal to s, p₊ + p₋ = −g, and with Δ = p₊ − p₋,
        #     −½∇³φ = ¾g(g² − Δ²) + (3αβ − 3κ/2)gd² + (β − α)(κ − αβ)d³.
        # The second vector has (g, Δ, d) along (r, 3, 0), and the third along (g, −rg, 1).
        (x, y, z), alpha, beta = s, self.alpha, 1 - self.alpha
        m, product, skew = self._mean(x, y), alpha * beta, beta - alpha
        r = z / m
        square, slack = r * r, (1 - r) * (1 + r)
        kappa, g = 2 * product / slack, 2 * skew / (3 + square)
        first, last = 1 / xp.sqrt(4.5 + 1.5 * square), 1 / xp.sqrt(g * skew + product + kappa)
        second = xp.rows(r * x, r * y, m * (1.5 - square / 2)) * first[None]
        third = xp.rows(x * (g + alpha), y * (g - beta), -z * g) * last[None]
        mixed, g_squared = product - kappa / 2, g * g
        cubic = (
            0.75 * r * (square - 9) * first * first * first,
            2.25 * g * (square - 1) * first * first * last,
            r * (g_squared * (2.25 - square / 4) + mixed) * first * last * last,
            (g * (0.75 * g_squared * slack + 3 * mixed) + skew * (kappa - product))
            * last
            * last
            * last,
        )
        return Local(xp.rows(s / ROOT_3, second, third), cubic, (x, y, m, r, first, last))

    def coordinates(self, local: Local, ds: Array) -> tuple[Array, Array, Array]:
        x, y, m, r, first, last = local.known
        a, b, dz = ds[0] / x, ds[1] / y, ds[2] / m
        d = a - b
        dm, g = b + self.alpha * d, a - self.alpha * d
        plus, minus = (dm + dz) / (1 + r), (dm - dz) / (1 - r)
        total = plus + minus
        return (total + g) / ROOT_3, (1.5 * (plus - minus) + r * (g - total / 2)) * first, d / last

    def split(self, point: Array, rho: Array) -> Split:
        scaled, alpha, beta = nonsymmetric.normalised(point), self.alpha, 1 - self.alpha
        # A change by ε² keeps all logarithms finite, and is lost in the roundoff of the result.
        is_negative = xp.where(scaled == 0, (scaled[:1] + scaled[1:2]), scaled) < 0
        size = xp.maximum(abs(scaled), xp.eps(point) ** 2)
        scaled = xp.where(is_negative, -size, size)
        inside, polar = self.margin(scaled) >= 0, self.margin(self.from_dual(-scaled)) > 0
        theta = self._projected_log_ratio(scaled, inside, polar)
        # The ray is (exp βθ, exp −αθ, ±1), and the normal is (−α·exp −βθ, −β·exp αθ, ±1).
        a, b, sign = alpha * theta, beta * theta, xp.copysign(xp.like(1, theta), scaled[2])
        of_ray, of_normal = xp.maximum(b, -a), xp.maximum(a, -b)
        high, low = xp.exp(xp.minimum(theta, 0)), xp.exp(-xp.maximum(theta, 0))
        boundary = Boundary(
            xp.rows(high, low, sign * xp.exp(-of_ray)),
            xp.rows(-alpha * low, -beta * high, sign * xp.exp(-of_normal)),
            2 * (b - a) + 3 * (of_normal - of_ray) - xp.log(alpha * beta),
        )
        return nonsymmetric.split_at(point, boundary, inside, polar)

    def _projected_log_ratio(self, point: Array, inside: Array, polar: Array) -> Array:
        """θ = log(x/y) at the projection, or of a nearby boundary ray if `inside` or `polar`."""
        (x, y, z), eps, alpha, beta = point, xp.eps(point), self.alpha, 1 - self.alpha
        log_z = xp.log(abs(z))

        def with_slope(w: Array) -> tuple[Array, Array]:
            value, slope, log_u, log_v = _cone_equations.power(w, x, y, log_z, alpha)
            roundoff = 2 * eps * (1 + abs(alpha * log_u) + abs(beta * log_v))
            return xp.where(abs(value) <= roundoff, 0, value), slope

        # If x and y have one sign, the residual is about ±(excess − rate·exp ∓w) for large ±w.
        mean = self._mean(xp.where(x > 0, x, -x / alpha), xp.where(y > 0, y, -y / beta))
        excess = xp.maximum(log_z - xp.log(mean), eps)
        rate = 1 + (alpha * z / x) ** 2 + (beta * z / y) ** 2
        start = (xp.sign(x) + xp.sign(y)) / 2 * xp.log1p(rate / excess)
        limit = -6 * math.log(eps) / xp.minimum(alpha, beta)  # no root lies beyond it
        low, high = xp.where(inside | polar, start, -limit), xp.where(inside | polar, start, limit)
        w = _roots.newton(with_slope, start, low, high, eps**nonsymmetric.LAST_STEP_POWER)
        _, _, log_u, log_v = _cone_equations.power(w, x, y, log_z, alpha)
        return log_u - log_v
