"""A fast first attempt at a small QP that is solved many times: in a batch, or from a warm start.

One iteration of the interior method costs as much as the whole of `splitting.solve`, which solves
most convex QPs. A problem that the attempt does not solve keeps the cause RUNNING, and goes on to
the interior method.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaspal._aspal import candidate
from jaspal._aspal.lagrangian import Model
from jaspal._aspal.state import Proposal
from jaspal._backend import flow, xp
from jaspal._core import entrywise, solution, tolerances
from jaspal._core.entrywise import ROUNDING, Residual
from jaspal._core.request import Request
from jaspal._core.solution import Counts, Solution, Steps
from jaspal._core.status import RUNNING, Cause
from jaspal._core.tolerances import Tolerances
from jaspal._problem import blocks
from jaspal._problem.problem import Problem
from jaspal._small_qp import splitting
from jaspal._small_qp.splitting import Shared


def _entries_pass(problem: Problem, shared: Shared, tol: Tolerances, at: Proposal) -> jax.Array:
    """Whether the point passes the test of `entrywise`.

    The floors are deliberately low, since a doubtful point is merely left to the interior method.
    """
    scaling, eps = shared.scaling, xp.eps(at.x)
    Q, A, row_scales = abs(shared.Q), abs(shared.A), jnp.sqrt(scaling.weights)
    # The change in each variable that counts as zero.
    negligible = tolerances.negligible_fraction(tol) * jnp.minimum(
        abs(at.x), 1
    ) + ROUNDING * eps * abs(at.x)
    negligible += (
        tolerances.negligible_fraction(tol)
        * jnp.minimum(xp.largest(at.x), 1)
        * tolerances.default_magnitude(at.x)
    )
    z, negligible = abs(scaling.from_user(at.x)), scaling.from_user(negligible)
    slopes = scaling.to_user(abs(at.gradient) + (0 if problem.h.is_set else abs(at.s)))
    gradient_terms, rounding = (
        slopes + Q.diagonal() * z,
        ROUNDING * eps * xp.matmul(abs(at.p) / row_scales, A),
    )
    # The rounding error of Aᵀp for huge multipliers must not hide the gradient terms of f.
    rounding = jnp.where(
        gradient_terms > 0, jnp.minimum(rounding, jnp.sqrt(tol.relative) * gradient_terms), rounding
    )
    floors = (
        xp.matmul(Q, negligible) + tolerances.negligible_fraction(tol) * gradient_terms + rounding
    )
    w = Residual(scaling.to_user(at.w), slopes, floors)
    r = Residual(row_scales * at.r, xp.matmul(A, z), xp.matmul(A, negligible))
    return entrywise.error(tol, w, r, tol.relative) <= 1


def _attempt(request: Request) -> Solution:
    """Run `splitting.solve` and apply the termination test to its result.

    No second-order check is needed: `converged` implies that f is convex and that the last Newton
    step was short.
    """
    problem, tol, (x0, p0, warm) = request.problem, request.tolerances, request.origin()
    shared = splitting.precompute(problem)
    (f, h, A, *_), model = problem, Model(problem, shared.scaling)
    found = splitting.solve(problem, shared, x0, p0, warm, tol.relative)

    x, p, (value, gradient) = found.x, found.p, f.value_and_gradient(found.x)
    constraint_term, Ax = A.pullback(x, p), A(x)
    s = h.subgradient(x, -gradient - constraint_term, gradient)
    roundoff = xp.eps(x) / 2 * xp.norms(constraint_term, model.scaling.to_user(constraint_term))
    certificate = p, gradient + constraint_term + s, Ax - found.set_point, roundoff
    proposal = Proposal(
        xp.YES, xp.YES, x, p, *certificate, value, h.value(x), gradient, s, Ax, value
    )
    scored = candidate.score(model, tol, proposal, xp.like(np.inf, x))

    counts = Counts(
        found.splitting_steps + found.newton_steps, 3 * found.newton_steps + 4, found.newton_steps
    )
    passes = found.converged & (scored.error <= 1) & (counts.iterations <= request.budget)
    passes &= candidate.input_fault(model, x0, x, p0, value, gradient) == RUNNING
    passes &= _entries_pass(problem, shared, tol, proposal)
    passes &= ~blocks.breaks_linearity(A, x)
    return _solution(request, scored, counts, flow.first((passes, Cause.SOLVED), otherwise=RUNNING))


def _solution(
    request: Request, at: solution.Certified, counts: Counts, cause: jax.Array
) -> Solution:
    steps = Steps(*[xp.like(0, at.x)] * 3)
    return jax.tree.map(
        jnp.asarray, solution.of(request.problem, at, counts, cause, steps, request.history)
    )


@jax.custom_batching.custom_vmap
def _in_a_batch(request: Request) -> Solution:
    """An unsolved result. Under `vmap` the rule `_batched` runs instead, and makes the attempt."""
    return _solution(request, candidate.blank(*request.origin()[:2]), request.counts, RUNNING)


@_in_a_batch.def_vmap
def _batched(_: int, is_batched: list[Request], request: Request) -> tuple[Solution, Solution]:
    axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
    solutions = jax.vmap(_attempt, axes)(request)
    return solutions, jax.tree.map(lambda _: True, solutions)


def applies(request: Request) -> bool:
    """Whether the problem is a small QP. The attempt records no history, so none may be wanted."""
    return not len(request.history) and splitting.applies(request.problem)


def attempt(request: Request) -> Solution:
    """The result of the attempt, with the cause RUNNING if it did not solve the problem.

    A single solve from a cold start makes no attempt: the gain would not repay the compilation.
    """
    return _in_a_batch(request) if request.cause is None else _attempt(request)
