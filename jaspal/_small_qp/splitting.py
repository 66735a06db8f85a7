"""A traced solver for a small convex QP, whose steps are cheap for a whole batch at once.

Douglas–Rachford steps on v = (x, Ax) estimate the active set. Their matrix does not depend on the
linear term or the bounds, so in a batch that shares Q and A each step is one matrix product.
Semismooth Newton steps on the optimality conditions then solve for that active set and update it.
These steps have no line search and may cycle, so a problem on which they do not converge in a few
steps is left to the interior method.

The iterate is ζ (`zeta`). It gives the primal point y = prox(ζ) and the multipliers ρ(ζ − y), where
ρ (`rho`) is the penalty parameter of the splitting.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaspal._backend import xp
from jaspal._backend.xla import batches
from jaspal._problem import intervals, scaling
from jaspal._problem.blocks import Stacked
from jaspal._problem.problem import Problem
from jaspal._small_qp import polish

MAX_VARIABLES, MAX_CONSTRAINTS = 500, 1500
SPLITTING_STEPS = 40  # the number of Douglas–Rachford steps from a cold start
MAX_NEWTON_STEPS = 8
RELAXATION = 1.7  # the over-relaxation of a Douglas–Rachford step, between 0 and 2
PENALTY = 5  # ρ divided by the mean curvature

# The convergence test of the Newton steps. A stricter test leaves more problems to the interior
# method, and a looser one lets less accurate points reach the termination test.
TOLERANCE_FRACTION = 1e-4  # the fixed-point residual must be this fraction of the tolerance
STEP_DISCOUNT = 1e4  # the last refinement step may be this many times as large as that residual
ROUNDOFF_FACTOR = 30  # a relative size below this multiple of ε counts as rounding error


def applies(problem: Problem) -> bool:
    m, n = problem.A.shape
    is_qp = problem.is_quadratic and intervals.is_polyhedral(problem)
    return is_qp and n <= MAX_VARIABLES and m <= MAX_CONSTRAINTS


class Shared(NamedTuple):
    """The scaled data that depend on Q and A alone, and that a batch may therefore share."""

    scaling: scaling.Scaling
    Q: Array
    A: Array
    curvature: Array  # the mean of the diagonal of Q
    convex: Array  # whether Q is positive semidefinite, up to rounding error
    inverse: Array  # (Q + ρCᵀC)⁻¹, with C = (I, A), or A alone if h is zero
    C: Array


def precompute(problem: Problem) -> Shared:
    """Scale Q and A, test Q for convexity, and invert the matrix of the splitting."""
    n, dtype = problem.variables.size, problem.variables.dtype
    zero, eye = jnp.zeros(n, dtype), jnp.eye(n, dtype=dtype)
    Q = problem.f.hessian(zero).block(None, xp.count(n))
    chosen = scaling.of_matrices(problem, Q, zero)
    d, w = chosen.to_user(zero + 1), jnp.sqrt(chosen.weights)
    Q, A = d[:, None] * Q * d[None, :], w[:, None] * problem.jacobian(zero).dense(zero) * d[None, :]
    curvature, C = jnp.trace(Q) / n, A if problem.h.is_zero else jnp.concatenate([eye, A])
    # The shift covers the rounding error of Cholesky, and its tiny constant a diagonal entry of 0.
    convex = xp.isfinite(xp.cholesky(Q + 10 * n * xp.eps(Q) * jnp.diag(Q.diagonal()) + 1e-30 * eye))
    lower = xp.cholesky(Q + curvature * (PENALTY * xp.matmul(C.T, C) + xp.eps(Q) ** 0.5 * eye))
    return Shared(chosen, Q, A, curvature, convex.all(), xp.solve_cholesky(lower, eye), C)


class Result(NamedTuple):
    """The last iterate, in the user's units."""

    x: Array
    p: Array
    set_point: Array  # the point at which p is a subgradient of S, and which Ax should equal
    converged: Array  # the last Newton step was short and left the active set unchanged
    splitting_steps: Array
    newton_steps: Array


class _Iterate(NamedTuple):
    zeta_x: Array  # the part of ζ for the variables
    zeta_rows: Array  # the part of ζ for the constraints
    converged: Array
    newton_steps: Array


def solve(problem: Problem, shared: Shared, x: Array, p: Array, warm: Array, tol: Array) -> Result:
    """Solve the QP. If `warm`, the Newton steps start from x and p, with no splitting steps."""
    (f, h, _, S, *_), (units, Q, A, curvature, convex, inverse, C) = problem, shared
    rho, w, n = PENALTY * curvature, jnp.sqrt(units.weights), len(x)
    step, c = units.to_user(units.to_user(1 / rho)), polish.relative_penalty(x) * curvature
    origin = problem.A(jnp.zeros(n, x.dtype)) if isinstance(problem.A, Stacked) else 0

    def gradient(z: Array) -> Array:
        return units.to_user(f.value_and_gradient(units.to_user(z))[1])

    def prox_x(zeta: Array) -> Array:
        return units.from_user(h.prox(units.to_user(zeta), step)[0])

    def set_point(zeta: Array) -> Array:
        """The prox of S at the constraint part of ζ, in the user's units."""
        return S.prox(zeta / w + origin, 1 / (rho * units.weights))[0]

    def prox_rows(zeta: Array) -> Array:
        return w * (set_point(zeta) - origin)

    def prox(zeta: Array) -> Array:
        if h.is_zero:
            return prox_rows(zeta)
        return jnp.concatenate([prox_x(zeta[:n]), prox_rows(zeta[n:])])

    z, q = units.from_user(x), gradient(jnp.zeros(n, x.dtype))
    C_inverse = xp.matmul(C, inverse)
    W, offset = rho * xp.matmul(C_inverse, C.T), -xp.matmul(C_inverse, q)

    def splitting_step(_: Array, zeta: Array) -> Array:
        y = prox(zeta)
        return zeta + RELAXATION * (xp.matmul(2 * y - zeta, W) + offset - y)

    zeta = lax.cond(
        warm, lambda: offset, lambda: lax.fori_loop(0, SPLITTING_STEPS, splitting_step, offset)
    )
    cold = zeta[:n]
    if h.is_zero:
        cold = xp.matmul(rho * xp.matmul(2 * prox(zeta) - zeta, C) - q, inverse)

    def forward(z: Array, p: Array) -> tuple[Array, Array]:
        """The two parts of the ζ that corresponds to the scaled point z and multipliers p."""
        return z - (gradient(z) + xp.matmul(p, A)) / rho, xp.matmul(A, z) + p / rho

    def newton(now: _Iterate) -> _Iterate:
        z, y = prox_x(now.zeta_x), prox_rows(now.zeta_rows)
        active = ~S.free(set_point(now.zeta_rows))
        s, p = rho * (now.zeta_x - z), rho * (now.zeta_rows - y)
        weights = jnp.where(active, c, 0)
        factor = polish.factor(Q, A, weights, h, h.free(units.to_user(z)), curvature)
        for _ in range(polish.refinements(x)):
            r = xp.matmul(A, z) - y
            d = -factor.solve(gradient(z) + s + xp.matmul(p + weights * r, A))
            z, p = z + d, p + weights * (r + xp.matmul(A, d))
        zeta_x, zeta_rows = forward(z, p)
        zeta_x = z if h.is_zero else zeta_x
        size, residual = xp.largest(z), abs(prox_x(zeta_x) - z) + abs(d) / STEP_DISCOUNT
        residual = jnp.concatenate([residual, abs(prox_rows(zeta_rows) - xp.matmul(A, z))]).max()
        converged = (
            residual <= jnp.maximum(TOLERANCE_FRACTION * tol, ROUNDOFF_FACTOR * xp.eps(x)) * size
        )
        # With a pivot at the level of roundoff, the step may be nothing but rounding error.
        converged &= factor.least_pivot > ROUNDOFF_FACTOR * xp.eps(x) * c
        return _Iterate(zeta_x, zeta_rows, converged, now.newton_steps + 1)

    zeta_x, zeta_rows = forward(z, p / w)
    zeta_x = jnp.where(warm, zeta_x, cold)
    zeta_rows = jnp.where(warm, zeta_rows, zeta[len(zeta) - len(p) :])
    # A nonconvex problem starts with its Newton steps used up, so it never converges.
    start = _Iterate(zeta_x, zeta_rows, xp.NO, jnp.where(convex, xp.ZERO, MAX_NEWTON_STEPS))
    end = batches.loop(
        lambda now: ~now.converged & (now.newton_steps < MAX_NEWTON_STEPS),
        newton,
        start,
        batches.width_for(n),
    )
    x, v = h.prox(units.to_user(end.zeta_x), step)[0], set_point(end.zeta_rows)
    p = rho * w * (end.zeta_rows - w * (v - origin))
    splitting_steps = jnp.where(warm, xp.ZERO, SPLITTING_STEPS)
    return Result(x, S.subgradient(v, p, p), v, end.converged, splitting_steps, end.newton_steps)
