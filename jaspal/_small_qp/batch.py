"""A fast first attempt at a small QP that is solved many times: in a batch, or from a warm start.

One iteration of the interior method costs as much as the whole of `splitting.solve`, which solves
most convex QPs. A problem that the attempt does not solve keeps the cause RUNNING, and goes on to
the interior method.
"""

import jax
import jax.numpy as jnp

from jaspal._backend import flow, xp
from jaspal._core import entrywise, faults, residual_test, solution, tolerances
from jaspal._core.entrywise import Residual
from jaspal._core.point import Certified
from jaspal._core.request import Request
from jaspal._core.solution import Counts, Solution, Steps
from jaspal._core.status import RUNNING, Cause
from jaspal._core.tolerances import ROUNDING, Tolerances
from jaspal._small_qp import splitting
from jaspal._small_qp.splitting import Shared


def _entries_pass(
    shared: Shared, tol: Tolerances, at: Certified, slopes: jax.Array, violation: jax.Array
) -> jax.Array:
    """Whether the point passes the test of `entrywise`. `slopes` are the gradient terms of f + h.

    The floors are deliberately low, since a doubtful point is merely left to the interior method.
    """
    scaling, eps = shared.scaling, xp.eps(at.x)
    Q, A, row_scales = abs(shared.Q), abs(shared.A), jnp.sqrt(scaling.weights)
    # The change in each variable that counts as zero.
    fraction, sizes = tolerances.negligible_fraction(tol), jnp.minimum(abs(at.x), 1)
    negligible = fraction * (sizes + sizes.max() * tolerances.default_magnitude(at.x))
    negligible += ROUNDING * eps * abs(at.x)
    z, negligible = abs(scaling.from_user(at.x)), scaling.from_user(negligible)
    slopes = scaling.to_user(slopes)
    gradient_terms = slopes + Q.diagonal() * z
    rounding = ROUNDING * eps * xp.matmul(abs(at.multipliers) / row_scales, A)
    # The rounding error of Aᵀp for huge multipliers must not hide the gradient terms of f.
    rounding = jnp.where(
        gradient_terms > 0, jnp.minimum(rounding, jnp.sqrt(tol.relative) * gradient_terms), rounding
    )
    floors = xp.matmul(Q, negligible) + fraction * gradient_terms + rounding
    w = Residual(scaling.to_user(at.residual), slopes, floors)
    r = Residual(row_scales * violation, xp.matmul(A, z), xp.matmul(A, negligible))
    return entrywise.error(tol, w, r, tol.relative) <= 1


def _attempt(request: Request) -> Solution:
    """Run `splitting.solve` and apply the termination test to its result.

    No second-order check is needed: `converged` implies that f is convex and that the last Newton
    step was short.
    """
    problem, tol, (x0, p0, warm) = request.problem, request.tolerances, request.start()
    shared = splitting.precompute(problem)
    (f, h, A, *_), scaling = problem, shared.scaling
    found = splitting.solve(problem, shared, x0, p0, warm, tol.relative)

    x, p, (value, gradient) = found.x, found.p, f.value_and_gradient(found.x)
    constraint_term, Ax = A.pullback(x, p), A(x)
    s = h.subgradient(x, -gradient - constraint_term, gradient)
    w, r = gradient + constraint_term + s, Ax - found.set_point
    value += h.value(x) + problem.penalty(Ax)
    limits = residual_test.stationarity_limits(tol, problem, scaling, x, p, gradient, s).target
    norms, constraint_norms = residual_test.sizes(scaling, w, constraint_term)
    # A sum that rounds to zero proves nothing below the rounding error of its terms.
    stationarity = tolerances.ratio(jnp.maximum(norms, xp.eps(x) / 2 * constraint_norms), limits)
    errors = stationarity.max(), residual_test.feasibility_error(tol, scaling, x, Ax, r)
    at = Certified(x, p, w, value, norms[0], xp.norm(r), *errors, acceptable=xp.NO)

    counts = Counts(
        found.splitting_steps + found.newton_steps, 3 * found.newton_steps + 4, found.newton_steps
    )
    passes = found.converged & (at.error <= 1) & xp.isfinite(value + limits[0])
    passes &= (counts.iterations <= request.budget) & (
        faults.in_input(problem, x0, x, p0) == RUNNING
    )
    passes &= _entries_pass(shared, tol, at, abs(gradient) + (0 if h.is_set else abs(s)), r)
    return _solution(request, at, counts, flow.first((passes, Cause.SOLVED), otherwise=RUNNING))


def _solution(request: Request, at: Certified, counts: Counts, cause: jax.Array) -> Solution:
    steps = Steps.of_barrier(xp.like(0, at.x))
    found = solution.of(request.problem, at, counts, cause, steps, request.history)
    return jax.tree.map(jnp.asarray, found)


@jax.custom_batching.custom_vmap
def _in_a_batch(request: Request) -> Solution:
    """An unsolved result. Under `vmap` the rule `_batched` runs instead, and makes the attempt."""
    return _solution(request, Certified.unknown(*request.start()[:2]), request.counts, RUNNING)


@_in_a_batch.def_vmap
def _batched(_: int, is_batched: list[Request], request: Request) -> tuple[Solution, Solution]:
    axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
    solutions = jax.vmap(_attempt, axes)(request)
    return solutions, jax.tree.map(lambda _: True, solutions)


def applies(request: Request) -> bool:
    """Whether the problem is a small QP. The attempt records no history, so none may be wanted."""
    is_allowed = request.options.method == "auto" and not len(request.history)
    return is_allowed and splitting.applies(request.problem)


def attempt(request: Request) -> Solution:
    """The result of the attempt, with the cause RUNNING if it did not solve the problem.

    A single solve from a cold start makes no attempt: the gain would not repay the compilation.
    """
    return _in_a_batch(request) if request.cause is None else _attempt(request)
