"""The driver that JAX can trace: the whole solve as one program, with no host call."""

import functools

import jax
import jax.numpy as jnp

from jaspal._base import batches, flow, tree, xp
from jaspal._drivers import legs, rounds, shortcut
from jaspal._drivers.legs import Leg, Request
from jaspal._drivers.rounds import UNLIMITED, Run
from jaspal._drivers.solution import Solution
from jaspal._method import plans, splitting
from jaspal._problem import blocks
from jaspal._verdict.status import RUNNING, Cause, Finding

FEW_VARIABLES, GROUP = 24, 16
MUCH_DATA = 100_000  # entries


def _leg(request: Request, leg: Leg) -> Leg:
    task, run = legs.begin(request, leg)
    # Under `vmap` the members that have ended come here too, and must not hold up the rest.
    finding = xp.where(leg.finding == Finding.ONWARD, run.finding, leg.finding)
    broken = blocks.breaks_linearity(request.problem.A, leg.origin.x)
    finding = flow.first((broken, Cause.NOT_LINEAR), otherwise=finding)

    def iterate(run: Run) -> Run:
        pause = xp.where(run.finding == RUNNING, UNLIMITED, xp.ZERO)
        return rounds.conclude(task, rounds.work(task, run, pause), RUNNING)

    def iterate_and_search(run: Run) -> Run:
        run = flow.loop(lambda run: run.finding == RUNNING, iterate, run)
        found = rounds.advance_search(task, rounds.begin_search(task, run), UNLIMITED)
        return rounds.conclude_search(task, run, found)

    run = run._replace(finding=finding)
    run = flow.loop(lambda run: run.finding == RUNNING, iterate_and_search, run)
    return legs.end(task, run, leg, UNLIMITED)


def _loop(request: Request, history: int) -> Solution:
    leg = jax.tree.map(jnp.asarray, legs.first(request, history))
    leg = flow.loop(
        lambda leg: leg.finding == Finding.ONWARD, functools.partial(_leg, request), leg
    )
    return jax.tree.map(jnp.asarray, legs.solution(request.problem, leg, leg.watch.best))


def _width(request: Request) -> int | None:
    """How many members of a batch are best solved in step; None for all.

    Each pays for every other's Newton steps. A CPU makes up for that only on tiny problems, or
    where many products with one large matrix become a single one.
    """
    factorises = request.options.newton and plans.allows_dense(request.problem)
    if tree.size(request.x) < FEW_VARIABLES:
        return GROUP
    return 1 if factorises or tree.size(request.problem) < MUCH_DATA else None


@functools.partial(jax.jit, static_argnames="history")
def run(request: Request, history: int) -> Solution:
    request = request._replace(problem=request.problem.prepared())
    if shortcut.applies(request, history):
        known, width = shortcut.attempt(request, splitting.share(request.problem)), 1
        # In step, the members that are solved come along, and must not hold up the rest.
        request = request._replace(budget=xp.where(known.success, xp.ZERO, request.budget))
    elif batches.on_one_cpu() and (found := _width(request)):
        leg, width = legs.first(request, history), found
        known = legs.solution(request.problem, leg, leg.watch.best)
    else:
        return _loop(request, history)
    return batches.when(~known.success, lambda _: _loop(request, history), known, width)
