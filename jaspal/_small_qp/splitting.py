"""A traced solver for a small convex QP, whose steps are cheap for a whole batch at once.

Douglas–Rachford steps on v = (x, Ax) estimate the active set. Their matrix does not depend on the
linear term or the bounds, so in a batch that shares Q and A each step is one matrix product.
Semismooth Newton steps on the optimality conditions then solve for that active set and update it.
These steps have no line search and may cycle, so a problem on which they do not converge in a few
steps is left to the interior method.

The iterate is ζ (`zeta`). It gives the primal point y = prox(ζ) and the multipliers ρ(ζ − y), where
ρ (`rho`) is the penalty parameter of the splitting.
"""

import copy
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
    """Whether the problem is a small QP, with or without cones."""
    m, n = problem.A.shape
    return problem.is_quadratic and n <= MAX_VARIABLES and m <= MAX_CONSTRAINTS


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
    if not intervals.is_polyhedral(problem):  # with cones a linear objective is usual
        curvature = xp.positive_or_one(curvature)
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


class Splitting:
    """The Douglas–Rachford iteration in the scaled variables."""

    def __init__(self, problem: Problem, shared: Shared) -> None:
        self.problem, self.shared, self.units = problem, shared, shared.scaling
        self.rho, self.w = PENALTY * shared.curvature, jnp.sqrt(self.units.weights)
        zero = jnp.zeros(problem.variables.size, shared.Q.dtype)
        self.origin = problem.A(zero) if isinstance(problem.A, Stacked) else 0
        self.inverse, C_inverse = shared.inverse, xp.matmul(shared.C, shared.inverse)
        self.W, self.q = self.rho * xp.matmul(C_inverse, shared.C.T), self.gradient(zero)
        self.offset = -xp.matmul(C_inverse, self.q)

    def with_rho_over(self, divisor: Array) -> "Splitting":
        """The iteration with ρ/divisor. The divisor may differ from 1 only if Q is 0."""
        new = copy.copy(self)
        new.rho, new.offset = self.rho / divisor, self.offset * divisor
        new.inverse = self.inverse * divisor
        return new

    @property
    def step_size(self) -> Array:
        """The step of the prox of h, in the user's units."""
        return self.units.to_user(self.units.to_user(1 / self.rho))

    def gradient(self, z: Array) -> Array:
        return self.units.to_user(self.problem.f.value_and_gradient(self.units.to_user(z))[1])

    def prox_x(self, zeta: Array) -> Array:
        units = self.units
        return units.from_user(self.problem.h.prox(units.to_user(zeta), self.step_size)[0])

    def set_point(self, zeta: Array) -> Array:
        """The prox of S at the constraint part of ζ, in the user's units."""
        step = 1 / (self.rho * self.units.weights)
        return self.problem.S.prox(zeta / self.w + self.origin, step)[0]

    def prox_rows(self, zeta: Array) -> Array:
        return self.w * (self.set_point(zeta) - self.origin)

    def prox(self, zeta: Array) -> Array:
        if self.problem.h.is_zero:
            return self.prox_rows(zeta)
        n = len(self.q)
        return jnp.concatenate([self.prox_x(zeta[:n]), self.prox_rows(zeta[n:])])

    def step(self, zeta: Array, y: Array) -> Array:
        """The next ζ, given y = prox(ζ)."""
        return zeta + RELAXATION * (xp.matmul(2 * y - zeta, self.W) + self.offset - y)

    def variables(self, zeta: Array, y: Array) -> Array:
        """The scaled x at which the step from ζ, with y = prox(ζ), minimises f."""
        return xp.matmul(self.rho * xp.matmul(2 * y - zeta, self.shared.C) - self.q, self.inverse)


def solve(problem: Problem, shared: Shared, x: Array, p: Array, warm: Array, tol: Array) -> Result:
    """Solve a QP without cones. If `warm`, the Newton steps start from x and p at once."""
    (_, h, _, S, *_), (units, Q, A, curvature, convex, *_) = problem, shared
    split, n, z = Splitting(problem, shared), len(x), units.from_user(x)
    rho, w, c = split.rho, split.w, polish.relative_penalty(x) * curvature
    gradient, prox_x, prox_rows = split.gradient, split.prox_x, split.prox_rows

    def estimate() -> Array:
        def step(_: Array, zeta: Array) -> Array:
            return split.step(zeta, split.prox(zeta))

        return lax.fori_loop(0, SPLITTING_STEPS, step, split.offset)

    zeta = lax.cond(warm, lambda: split.offset, estimate)
    cold = split.variables(zeta, split.prox(zeta)) if h.is_zero else zeta[:n]

    def forward(z: Array, p: Array) -> tuple[Array, Array]:
        """The two parts of the ζ that corresponds to the scaled point z and multipliers p."""
        return z - (gradient(z) + xp.matmul(p, A)) / rho, xp.matmul(A, z) + p / rho

    def newton(now: _Iterate) -> _Iterate:
        z, y = prox_x(now.zeta_x), prox_rows(now.zeta_rows)
        active = ~S.free(split.set_point(now.zeta_rows))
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
    x, v = h.prox(units.to_user(end.zeta_x), split.step_size)[0], split.set_point(end.zeta_rows)
    p = rho * w * (end.zeta_rows - w * (v - split.origin))
    splitting_steps = jnp.where(warm, xp.ZERO, SPLITTING_STEPS)
    return Result(x, S.subgradient(v, p, p), v, end.converged, splitting_steps, end.newton_steps)
