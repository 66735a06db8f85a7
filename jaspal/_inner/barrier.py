"""Mehrotra's predictor-corrector steps on the proximal augmented Lagrangian of a convex QP.

The problem is min ½xᵀQx + qᵀx with bounds on v = (x, Ax). Each finite bound is a side,
G·v − b = s, with a slack s ≥ 0 and a multiplier z ≥ 0; for an equality s = 0 and z is free. Each
step is centred at the last iterate, with the prox term ρ = 1/λ and the penalty 1/δ = c, as in PIQP
(Schwan, Jiang, Kuhn and Jones, 2023). Unlike steps on a face, their number hardly depends on how
many bounds change or how degenerate they are.

With θ = 1/(s/z + δ) the slacks and multipliers drop out, and leave the equations
[[Q + ρ + Θ_x, Aᵀ], [A, −1/Θ_rows]]·(dx, dp), where Θ sums θ over the sides of an entry.
"""

from typing import NamedTuple, Protocol

import numpy as np

from jaspal._base import blas
from jaspal._base.blas import Host

BOUNDARY = 0.995  # the part of the way to it that a step may go, at first
FIRST, LEAST, MOST = 1e-9, 1e-18, 1e-3  # of ρ and δ
FALL, RISE = 10, 10  # their largest changes in a step
FELT = 1e-4  # the part of the error that they may cost before they fall
ROUGH = 1e-6  # a relative residual of the equations that makes them rise
EXACT, REFINEMENTS = 1e-10, 6


class Equations(Protocol):
    """[[Q, Aᵀ], [A, 0]] plus a diagonal."""

    def load(self, H: Host, A: Host, scale: Host, weight: Host = 1) -> None: ...

    def factor(self, diagonal: Host) -> bool: ...

    def has_right_inertia(self) -> bool: ...

    def solve(self, rhs: Host) -> Host: ...

    def __call__(self, v: Host) -> Host:
        """The product with the matrix that was factorised."""

    def push(self, x: Host) -> tuple[Host, Host]:
        """Qx and Ax."""

    def pull(self, p: Host) -> Host:
        """Aᵀp."""


class Functions(Protocol):
    constant: bool  # they make a convex QP

    def __call__(self, x: Host, /) -> tuple[float, Host, Host]:
        """f, its gradient and the rows."""

    def linearise(self, x: Host, p: Host, /) -> None:
        """Load the equations with the Hessian of the Lagrangian, and the Jacobian."""


class Program(NamedTuple):
    functions: Functions
    equations: Equations
    slope: float  # the size of the terms of the gradient, which may cancel
    entry: Host  # of v, for each side; the inequalities come first
    sign: Host
    b: Host
    inequalities: int
    size: int  # of v

    def at(self, x: Host) -> tuple[float, Host, Host]:
        """f, its gradient and v."""
        value, gradient, rows = self.functions(x)
        return value, gradient, np.concatenate([x, rows])

    def gather(self, v: Host) -> Host:
        return self.sign * v[self.entry]

    def total(self, per_side: Host) -> Host:
        return np.bincount(self.entry, per_side, self.size)


def sides(lower: Host, upper: Host) -> tuple[Host, Host, Host, int, int]:
    """The last fields of a `Program`."""
    equal = lower == upper
    below, above = (np.flatnonzero(np.isfinite(bound) & ~equal) for bound in (lower, upper))
    entry = np.r_[below, above, np.flatnonzero(equal)]
    sign = np.r_[np.ones(len(below)), -np.ones(len(above)), np.ones(equal.sum())]
    b = np.r_[lower[below], -upper[above], lower[equal]]
    return entry, sign, b, len(below) + len(above), len(lower)


class Iterate(NamedTuple):
    x: Host
    s: Host
    z: Host
    rho: float
    delta: float


class Residuals(NamedTuple):
    value: float
    dual: Host
    primal: Host
    infeasibility: float  # the larger of them, each over its size
    error: float  # or the duality gap, if that is larger
    terms: float  # the size of the objective
    doubt: float  # what it would cost to put each side on its bound or drop its multiplier
    held: Host  # the inequalities for which the first is cheaper


def _largest(v: Host) -> float:
    return float(np.abs(v).max(initial=1e-300))


def residuals(qp: Program, at: Iterate) -> Residuals:
    n, k = len(at.x), qp.inequalities
    (value, gradient, v), force = qp.at(at.x), qp.total(qp.sign * at.z)
    qp.functions.linearise(at.x, -force[n:])
    dual, primal = gradient - force[:n] - qp.equations.pull(force[n:]), qp.gather(v) - qp.b
    primal[:k] -= at.s
    length = _largest(v)
    slope = max(_largest(gradient), qp.slope, 1e-6 * length)
    terms = abs(value) + 1e-6 * length * slope
    gap = blas.matmul(at.s, at.z[:k]) + abs(blas.matmul(at.z, primal))
    infeasibility = max(_largest(dual) / slope, _largest(primal / np.maximum(length, abs(qp.b))))
    room, push = at.s / length, at.z[:k] / slope
    error, doubt = max(infeasibility, gap / terms), _largest(np.minimum(room, push))
    return Residuals(value, dual, primal, infeasibility, error, terms, doubt, room < push)


def _refined(equations: Equations, rhs: Host, d: Host) -> tuple[Host, float]:
    """With its relative residual. Conjugate residuals also make up for a few bad pivots."""
    size, left = _largest(rhs), rhs - equations(d)
    basis: list[tuple[Host, Host]] = []
    while _largest(left) > EXACT * size and len(basis) < REFINEMENTS:
        z = equations.solve(left)
        image = equations(z)
        for old, old_image in basis:
            overlap = blas.matmul(image, old_image)
            z, image = z - overlap * old, image - overlap * old_image
        length = np.sqrt(blas.matmul(image, image))
        basis.append((z / length, image / length))
        t = blas.matmul(left, image) / length**2
        d, left = d + t * z, left - t * image
    return d, _largest(rhs - equations(d) if len(basis) > 1 else left) / size


class _Newton:
    """The equations at one θ."""

    def __init__(self, qp: Program, theta: Host, rho: float, n: int) -> None:
        self.qp, self.theta = qp, theta
        total = qp.total(theta)
        self.soft = 1 / np.maximum(total[n:], 1e-30)
        self.factorised = qp.equations.factor(np.concatenate([total[:n] + rho, -self.soft]))
        if self.factorised and not qp.functions.constant:
            self.factorised = qp.equations.has_right_inertia()
        self.error = 0.0

    def solve(self, dual: Host, target: Host, refine: bool) -> tuple[Host, Host]:
        """dx and dz, where dz = θ·(target − G·dv)."""
        qp, n, equations = self.qp, len(dual), self.qp.equations
        pushed = qp.total(qp.sign * self.theta * target)
        rhs = np.concatenate([pushed[:n] - dual, pushed[n:] * self.soft])
        d = equations.solve(rhs)
        if refine:
            d, self.error = _refined(equations, rhs, d)
        d[n:] = (d[n:] + pushed[n:]) * self.soft
        return d[:n], self.theta * (target - qp.gather(d))


def start(qp: Program, x: Host) -> Iterate | None:
    """Mehrotra's start, from x drawn toward the bounds, though not toward far ones."""
    k, (_, gradient, v) = qp.inequalities, qp.at(x)
    slack = qp.gather(v) - qp.b
    theta = np.r_[np.ones(k), np.full(len(slack) - k, 1 / FIRST)]
    target = -slack
    target[:k] = np.maximum(target[:k], 0)
    newton = _Newton(qp, theta, FIRST, len(x))
    if not newton.factorised:
        return None
    dx, z = newton.solve(gradient, target, refine=True)
    x = x + dx
    s = (qp.gather(qp.at(x)[2]) - qp.b)[:k]
    if k:
        length, slope = max(_largest(x), 1e-4), max(_largest(z[:k]), 1e-4)
        s = s + max(-1.5 * s.min(), 0)
        z[:k] += max(-1.5 * z[:k].min(), 0)
        near = np.minimum(s, 100 * length)
        product = blas.matmul(near, z[:k]) + 1e-4 * k * length * slope
        s, lift = (
            s + product / 2 / (z[:k].sum() + 1e-2 * k * slope),
            product / 2 / (near.sum() + 1e-2 * k * length),
        )
        z[:k] = (z[:k] + lift) * np.minimum(100 * length / s, 1)
    return Iterate(x, s, z, FIRST, FIRST)


def _reach(v: Host, d: Host) -> float:
    return 1 / max(float((-d / v).max(initial=0)), 1e-10)


def _next_shifts(
    at: Iterate, dx: Host, dz: Host, now: Residuals, error: float
) -> tuple[float, float]:
    """Each holds a step back, and the accuracy of the factors rests on their product.

    So they are traded until they cost the objective alike, and fall while that cost is felt.
    """
    costs = at.rho * _largest(dx) * _largest(at.x), at.delta * _largest(dz) * _largest(at.z)
    trade = np.clip(((costs[0] + 1e-300) / (costs[1] + 1e-300)) ** 0.25, 1 / FALL, FALL)
    felt = max(costs) > FELT * now.error * now.terms and error < ROUGH / 100
    rho, delta = np.clip(
        np.array([at.rho / trade, at.delta * trade]) / (FALL if felt else 1), LEAST, MOST
    )
    return float(rho), float(delta)


class Direction(NamedTuple):
    move: tuple[Host, Host, Host]  # of x, s and z
    primal: float  # the longest steps that keep s and z inside
    dual: float
    mu: float  # the aim for s∘z
    shifts: tuple[float, float]  # the next ρ and δ


def direction(qp: Program, at: Iterate, now: Residuals, least: float = 0) -> Direction | None:
    """With μ no lower than `least`. None if the equations cannot be solved."""
    k, s = qp.inequalities, at.s
    z, mu = at.z[:k], blas.matmul(s, at.z[:k]) / max(k, 1)
    ratio = np.full(len(at.z), at.delta)
    ratio[:k] += s / z
    newton = _Newton(qp, 1 / ratio, at.rho, len(at.x))
    if not newton.factorised:
        return None

    def changing(product: Host, refine: bool) -> tuple[Host, Host, Host]:
        """The move that changes s∘z by so much."""
        target = -now.primal
        target[:k] += product / z
        dx, dz = newton.solve(now.dual, target, refine)
        return dx, (product - s * dz[:k]) / z, dz

    dx, ds, dz = changing(-s * z, refine=k == 0)
    if k:
        primal, dual = min(_reach(s, ds), 1), min(_reach(z, dz[:k]), 1)
        mu = max(mu * min(blas.matmul(s + primal * ds, z + dual * dz[:k]) / k / mu, 1) ** 3, least)
        trust = 1 if qp.functions.constant else primal * dual  # in the second-order term
        dx, ds, dz = changing(mu - s * z - trust * ds * dz[:k], refine=True)
    if not newton.error < ROUGH:
        return None
    most = max(BOUNDARY, 1 - 100 * max(now.error, 1e-6))
    primal, dual = min(most * _reach(s, ds), 1), min(most * _reach(z, dz[:k]), 1)
    return Direction((dx, ds, dz), primal, dual, mu, _next_shifts(at, dx, dz, now, newton.error))


def step(qp: Program, at: Iterate, now: Residuals) -> Iterate | None:
    """A factorisation that fails is a step of no length, after which the shifts rise."""
    if (found := direction(qp, at, now)) is None:
        stiffer = at._replace(rho=RISE * at.rho, delta=RISE * at.delta)
        return stiffer if at.rho * at.delta < MOST**2 else None
    (dx, ds, dz), primal, dual, _, shifts = found
    return Iterate(at.x + primal * dx, at.s + primal * ds, at.z + dual * dz, *shifts)


def settled(qp: Program, at: Iterate, now: Residuals) -> tuple[Host, Host, Host]:
    """x, the multipliers of the rows that are held, and the sign of each bound that holds."""
    n, force = len(at.x), qp.sign * at.z
    force[: qp.inequalities] *= now.held
    force = qp.total(force)
    return at.x, -force[n:], np.sign(force[:n])
