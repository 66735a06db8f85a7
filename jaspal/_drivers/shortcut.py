"""The answer of `splitting` as a `Solution`, which is a success only if the verdict passes it."""

import jax
import jax.numpy as jnp
import numpy as np

from jaspal._base import flow, xp
from jaspal._drivers import legs
from jaspal._drivers.legs import Request
from jaspal._drivers.solution import Solution
from jaspal._method import splitting
from jaspal._method.splitting import Shared
from jaspal._method.state import Counts, Proposal, Steps
from jaspal._problem import blocks
from jaspal._problem.lagrangian import Model
from jaspal._verdict import candidate
from jaspal._verdict.status import RUNNING, Cause

LONG = 100  # λ and c for a solve that resumes this one, in units of the curvature


def applies(request: Request, history: int) -> bool:
    return request.options.newton and not history and splitting.applies(request.problem)


def attempt(request: Request, shared: Shared) -> Solution:
    """The problem is `prepared`. A convex f needs no search for saddles, and `settled` is STEP."""
    problem, tol, leg = request.problem, request.tolerances, legs.first(request, 0)
    (f, h, A, *_), model, (x0, p0, steps) = problem, Model(problem, shared.scaling), leg.origin
    found = splitting.solve(problem, shared, x0, p0, ~xp.isnan(steps.lam), tol.relative)

    x, p, (value, gradient) = found.x, found.p, f.value_and_gradient(found.x)
    pull, Ax = A.pull(x, p), A(x)
    s = h.subgradient(x, -gradient - pull, gradient)
    noise = xp.eps(x) / 2 * xp.norms(pull, model.scaling.to_user(pull))
    certificate = p, gradient + pull + s, Ax - found.held, noise
    new = Proposal(xp.YES, xp.YES, x, p, *certificate, value, h.value(x), gradient, s, Ax, value)
    now = candidate.score(model, tol, new, xp.like(np.inf, x))

    iterations = found.sweeps + found.rounds
    passes = found.settled & (now.error <= 1) & (iterations <= request.budget)
    passes &= candidate.input_fault(model, x0, x, p0, value, gradient) == RUNNING
    passes &= ~blocks.breaks_linearity(A, x)
    steps = Steps(LONG / shared.unit, LONG * shared.unit, xp.like(LONG**2, x))
    leg = leg._replace(
        origin=leg.origin._replace(steps=steps),
        counts=Counts(iterations, 3 * found.rounds + 4, found.rounds),
        finding=flow.first((passes, Cause.SOLVED), otherwise=RUNNING),
    )
    return jax.tree.map(jnp.asarray, legs.solution(problem, leg, now))
