"""The first stage for a small QP that is solved many times: in a batch, or from a warm start.

A pass of the barrier loop costs as much as all of `splitting`, which settles most convex QPs.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaspal._base import flow, xp
from jaspal._drivers import solution
from jaspal._drivers.request import Request
from jaspal._drivers.solution import Solution
from jaspal._method import splitting
from jaspal._method.state import Counts, Proposal, Steps
from jaspal._problem import blocks
from jaspal._problem.lagrangian import Model
from jaspal._verdict import candidate
from jaspal._verdict.status import RUNNING, Cause


def _attempt(request: Request) -> Solution:
    """A convex f needs no search for saddles, and `settled` says that the Newton step is short."""
    problem, tol, (x0, p0, warm) = request.problem, request.tolerances, request.origin()
    shared = splitting.share(problem)
    (f, h, A, *_), model = problem, Model(problem, shared.scaling)
    found = splitting.solve(problem, shared, x0, p0, warm, tol.relative)

    x, p, (value, gradient) = found.x, found.p, f.value_and_gradient(found.x)
    pull, Ax = A.pull(x, p), A(x)
    s = h.subgradient(x, -gradient - pull, gradient)
    noise = xp.eps(x) / 2 * xp.norms(pull, model.scaling.to_user(pull))
    certificate = p, gradient + pull + s, Ax - found.held, noise
    new = Proposal(xp.YES, xp.YES, x, p, *certificate, value, h.value(x), gradient, s, Ax, value)
    now = candidate.score(model, tol, new, xp.like(np.inf, x))

    counts = Counts(found.sweeps + found.steps, 3 * found.steps + 4, found.steps)
    passes = found.settled & (now.error <= 1) & (counts.iterations <= request.budget)
    passes &= candidate.input_fault(model, x0, x, p0, value, gradient) == RUNNING
    passes &= ~blocks.breaks_linearity(A, x)
    return _solution(request, now, counts, flow.first((passes, Cause.SOLVED), otherwise=RUNNING))


def _solution(
    request: Request, at: solution.Certified, counts: Counts, cause: jax.Array
) -> Solution:
    steps = Steps(*[xp.like(0, at.x)] * 3)
    return jax.tree.map(
        jnp.asarray, solution.of(request.problem, at, counts, cause, steps, request.history)
    )


@jax.custom_batching.custom_vmap
def _in_a_batch(request: Request) -> Solution:
    return _solution(request, candidate.blank(*request.origin()[:2]), request.counts, RUNNING)


@_in_a_batch.def_vmap
def _batched(_: int, is_batched: list[Request], request: Request) -> tuple[Solution, Solution]:
    axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
    solutions = jax.vmap(_attempt, axes)(request)
    return solutions, jax.tree.map(lambda _: True, solutions)


def applies(request: Request) -> bool:
    return not len(request.history) and splitting.applies(request.problem)


def attempt(request: Request) -> Solution:
    """A single cold solve gains too little to repay its compilation, and stays unsolved."""
    return _in_a_batch(request) if request.cause is None else _attempt(request)
