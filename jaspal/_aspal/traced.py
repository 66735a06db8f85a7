"""The driver of AS-PAL under jit, vmap or grad: the whole solve as one traced program."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaspal._aspal import iteration, restarts, setup
from jaspal._aspal.iteration import Run
from jaspal._aspal.restarts import Restart
from jaspal._backend import flow, tree, xp
from jaspal._backend.xla import batches
from jaspal._core.request import UNLIMITED, Request
from jaspal._core.status import RUNNING, Event

FEW_VARIABLES = 24  # a problem with fewer variables is tiny
GROUP = 16  # the number of tiny problems of a batch that iterate together on a CPU
MUCH_DATA = 100_000  # entries of problem data from which batching the products repays its cost


def _run(request: Request, restart: Restart) -> Restart:
    """One run of the method, from a restart to the next restart or the end."""
    task, run = restarts.begin(request, restart)
    # Under `vmap` the problems that have ended run this code too, and must not delay the rest.
    event = xp.where(restart.event == Event.RESTART, run.event, restart.event)

    def iterate(run: Run) -> Run:
        pause = xp.where(run.event == RUNNING, UNLIMITED, xp.ZERO)
        if not len(run.history):
            return iteration.conclude(
                task, iteration.work(task, run, pause, UNLIMITED >> 1), RUNNING
            )
        run = iteration.work(task, run, pause, xp.count(1))
        return flow.cond(
            iteration.can_work(task, run),
            lambda: iteration.observe(task, run)[0],
            lambda: iteration.conclude(task, run, RUNNING),
        )

    def iterate_and_search(run: Run) -> Run:
        run = flow.loop(lambda run: run.event == RUNNING, iterate, run)
        found = iteration.advance_search(task, iteration.begin_search(task, run), UNLIMITED)
        return iteration.conclude_search(task, run, found)

    run = run._replace(event=event)
    run = flow.loop(lambda run: run.event == RUNNING, iterate_and_search, run)
    return restarts.end(request, task, run, restart, UNLIMITED)


def _width(request: Request) -> int | None:
    """How many problems of a batch should iterate together on a CPU; None for all.

    Problems that iterate together each pay for the Newton steps of all the others. A CPU makes up
    for that only on tiny problems, or where many products with one large matrix become one product.
    """
    factorises = request.options.newton and setup.allows_dense(request.problem)
    if tree.size(request.x) < FEW_VARIABLES:
        return GROUP
    return 1 if factorises or tree.size(request.problem) < MUCH_DATA else None


def solve(request: Request, wait: Array) -> Restart:
    """Run and restart until the solve ends. The interior method takes over at the effort `wait`."""

    def whole(start: Restart) -> Restart:
        again = functools.partial(_run, request)
        return flow.loop(lambda restart: restart.event == Event.RESTART, again, start)

    start, width = jax.tree.map(jnp.asarray, restarts.first(request, wait)), _width(request)
    return whole(start) if width is None else batches.grouped(whole, start, width)
