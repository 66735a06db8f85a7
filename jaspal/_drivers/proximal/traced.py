"""The general path as one program."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaspal._base import batches, flow, tree, xp
from jaspal._drivers.proximal import iteration, restarts
from jaspal._drivers.proximal.iteration import Run
from jaspal._drivers.proximal.restarts import Restart
from jaspal._drivers.request import UNLIMITED, Request
from jaspal._method import plans
from jaspal._problem import blocks
from jaspal._verdict.status import RUNNING, Cause, Finding

FEW_VARIABLES, GROUP = 24, 16
MUCH_DATA = 100_000  # entries


def _run(request: Request, restart: Restart) -> Restart:
    task, run = restarts.begin(request, restart)
    # Under `vmap` the members that have ended come here too, and must not hold up the rest.
    finding = xp.where(restart.finding == Finding.RESTART, run.finding, restart.finding)
    broken = blocks.breaks_linearity(request.problem.A, restart.origin.x)
    finding = flow.first((broken, Cause.NOT_LINEAR), otherwise=finding)

    def iterate(run: Run) -> Run:
        pause = xp.where(run.finding == RUNNING, UNLIMITED, xp.ZERO)
        return iteration.conclude(task, iteration.work(task, run, pause), RUNNING)

    def iterate_and_search(run: Run) -> Run:
        run = flow.loop(lambda run: run.finding == RUNNING, iterate, run)
        found = iteration.advance_search(task, iteration.begin_search(task, run), UNLIMITED)
        return iteration.conclude_search(task, run, found)

    run = run._replace(finding=finding)
    run = flow.loop(lambda run: run.finding == RUNNING, iterate_and_search, run)
    return restarts.end(request, task, run, restart, UNLIMITED)


def _width(request: Request) -> int | None:
    """How many members of a batch are best solved in step; None for all.

    Each pays for every other's Newton steps. A CPU makes up for that only on tiny problems, or
    where many products with one large matrix become a single one.
    """
    factorises = request.options.newton and plans.allows_dense(request.problem)
    if tree.size(request.x) < FEW_VARIABLES:
        return GROUP
    return 1 if factorises or tree.size(request.problem) < MUCH_DATA else None


def solve(request: Request, wait: Array) -> Restart:
    def whole(start: Restart) -> Restart:
        again = functools.partial(_run, request)
        return flow.loop(lambda restart: restart.finding == Finding.RESTART, again, start)

    start, width = jax.tree.map(jnp.asarray, restarts.first(request, wait)), _width(request)
    return whole(start) if width is None else batches.grouped(whole, start, width)
