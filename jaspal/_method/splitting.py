"""A small convex QP under a trace, by steps that a batch takes together.

Douglas–Rachford steps on v = (x, Ax) guess the face. Their matrix does not depend on the linear
term or the bounds, so for a batch that shares Q and A each is one matrix product. Newton steps on
the optimality conditions then solve on that face, and correct it. They have no line search and may
cycle, so what they do not settle in a few steps is left to barrier steps.

The state is ζ (`zeta`), from which y = prox(ζ) is a point and ρ(ζ − y) its multipliers.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaspal._base import batches, xp
from jaspal._linear import face
from jaspal._problem import scaling
from jaspal._problem.blocks import Stacked
from jaspal._problem.problem import Problem

VARIABLES, ROWS = 500, 1500  # at most
SWEEPS = 40  # Douglas–Rachford steps
STEPS = 8  # Newton steps, at most
RELAXATION = 1.7
PENALTY = 5  # ρ over the mean curvature


def applies(problem: Problem) -> bool:
    m, n = problem.A.shape
    return problem.is_quadratic and n <= VARIABLES and m <= ROWS


class Shared(NamedTuple):
    """What depends on Q and A alone, in the scaled variables and rows."""

    scaling: scaling.Scaling
    Q: Array
    A: Array
    unit: Array  # the mean curvature
    convex: Array
    to_x: Array  # (Q + ρCᵀC)⁻¹, with C = (I, A), or A alone if h is zero
    C: Array


def share(problem: Problem) -> Shared:
    n, dtype = problem.variables.size, problem.variables.dtype
    zero, eye = jnp.zeros(n, dtype), jnp.eye(n, dtype=dtype)
    Q = problem.f.hessian(zero).block(None, xp.count(n))
    chosen = scaling.of_matrices(problem, Q, zero)
    d, w = chosen.to_user(zero + 1), jnp.sqrt(chosen.weights)
    Q, A = d[:, None] * Q * d[None, :], w[:, None] * problem.jacobian(zero).dense(zero) * d[None, :]
    unit, C = jnp.trace(Q) / n, A if problem.h.is_everything else jnp.concatenate([eye, A])
    convex = xp.isfinite(xp.cholesky(Q + 10 * n * xp.eps(Q) * jnp.diag(Q.diagonal()) + 1e-30 * eye))
    lower = xp.cholesky(Q + unit * (PENALTY * xp.matmul(C.T, C) + xp.eps(Q) ** 0.5 * eye))
    return Shared(chosen, Q, A, unit, convex.all(), xp.solve_cholesky(lower, eye), C)


class Result(NamedTuple):
    """In the user's units."""

    x: Array
    p: Array
    held: Array  # the point of S at which p is normal
    settled: Array  # the last Newton step was short, on a face that it left as it was
    sweeps: Array
    steps: Array


class _Iterate(NamedTuple):
    for_x: Array  # the two parts of ζ
    for_rows: Array
    settled: Array
    steps: Array


def solve(problem: Problem, shared: Shared, x: Array, p: Array, warm: Array, tol: Array) -> Result:
    """From x and p if they are `warm`."""
    (f, h, _, S, *_), (units, Q, A, unit, convex, to_x, C) = problem, shared
    rho, w, n = PENALTY * unit, jnp.sqrt(units.weights), len(x)
    step, c = units.to_user(units.to_user(1 / rho)), face.stiffness(x) * unit
    origin = problem.A(jnp.zeros(n, x.dtype)) if isinstance(problem.A, Stacked) else 0

    def gradient(z: Array) -> Array:
        return units.to_user(f.value_and_gradient(units.to_user(z))[1])

    def prox_x(zeta: Array) -> Array:
        return units.from_user(h.prox(units.to_user(zeta), step)[0])

    def held(zeta: Array) -> Array:
        return S.prox(zeta / w + origin, 1 / (rho * units.weights))[0]

    def prox_rows(zeta: Array) -> Array:
        return w * (held(zeta) - origin)

    def prox(zeta: Array) -> Array:
        if h.is_everything:
            return prox_rows(zeta)
        return jnp.concatenate([prox_x(zeta[:n]), prox_rows(zeta[n:])])

    z, q = units.from_user(x), gradient(jnp.zeros(n, x.dtype))
    pulled = xp.matmul(C, to_x)
    W, offset = rho * xp.matmul(pulled, C.T), -xp.matmul(pulled, q)

    def sweep(_: Array, zeta: Array) -> Array:
        y = prox(zeta)
        return zeta + RELAXATION * (xp.matmul(2 * y - zeta, W) + offset - y)

    zeta = lax.cond(warm, lambda: offset, lambda: lax.fori_loop(0, SWEEPS, sweep, offset))
    cold = zeta[:n]
    if h.is_everything:
        cold = xp.matmul(rho * xp.matmul(2 * prox(zeta) - zeta, C) - q, to_x)

    def forward(z: Array, p: Array) -> tuple[Array, Array]:
        return z - (gradient(z) + xp.matmul(p, A)) / rho, xp.matmul(A, z) + p / rho

    def newton(now: _Iterate) -> _Iterate:
        z, y = prox_x(now.for_x), prox_rows(now.for_rows)
        binding = ~S.free(held(now.for_rows))
        s, p = rho * (now.for_x - z), rho * (now.for_rows - y)
        weights = jnp.where(binding, c, 0)
        factor = face.factor(Q, A, weights, h, h.free(units.to_user(z)), unit)
        for _ in range(face.refinements(x)):
            r = xp.matmul(A, z) - y
            d = -factor.solve(gradient(z) + s + xp.matmul(p + weights * r, A))
            z, p = z + d, p + weights * (r + xp.matmul(A, d))
        for_x, for_rows = forward(z, p)
        for_x = z if h.is_everything else for_x
        size, left = xp.largest(z), abs(prox_x(for_x) - z) + abs(d) / 1e4
        left = jnp.concatenate([left, abs(prox_rows(for_rows) - xp.matmul(A, z))]).max()
        settled = left <= jnp.maximum(1e-4 * tol, 30 * xp.eps(x)) * size
        settled &= factor.least_pivot > 30 * xp.eps(x) * c  # or the step may be mere rounding
        return _Iterate(for_x, for_rows, settled, now.steps + 1)

    for_x, for_rows = forward(z, p / w)
    for_x, for_rows = (
        jnp.where(warm, for_x, cold),
        jnp.where(warm, for_rows, zeta[len(zeta) - len(p) :]),
    )
    start = _Iterate(for_x, for_rows, xp.NO, jnp.where(convex, xp.ZERO, STEPS))
    end = batches.loop(
        lambda now: ~now.settled & (now.steps < STEPS), newton, start, batches.width_for(n)
    )
    x, v = h.prox(units.to_user(end.for_x), step)[0], held(end.for_rows)
    p = rho * w * (end.for_rows - w * (v - origin))
    sweeps = jnp.where(warm, xp.ZERO, SWEEPS)
    return Result(x, S.subgradient(v, p, p), v, end.settled, sweeps, end.steps)
