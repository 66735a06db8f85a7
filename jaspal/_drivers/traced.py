"""The driver that JAX can trace: the whole solve as one program, with no host call."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaspal._base import flow, tree, xp
from jaspal._drivers import legs, rounds
from jaspal._drivers.legs import Leg, Request
from jaspal._drivers.rounds import UNLIMITED, Run
from jaspal._drivers.solution import Solution
from jaspal._method import plans
from jaspal._problem.operators import Mapped
from jaspal._verdict.status import RUNNING, Cause, Finding

FEW_VARIABLES = 24
MUCH_DATA = 100_000  # entries


def _leg(request: Request, leg: Leg) -> Leg:
    task, run = legs.begin(request, leg)
    # Under `vmap` the members that have ended come here too, and must not hold up the rest.
    finding = xp.where(leg.finding == Finding.ONWARD, run.finding, leg.finding)
    if isinstance(A := request.problem.A, Mapped):  # traced data escape the check of arguments
        finding = xp.where(A.is_nonlinear(leg.origin.x), xp.count(Cause.NOT_LINEAR), finding)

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
    request = request._replace(problem=request.problem.prepared())
    leg = jax.tree.map(jnp.asarray, legs.first(request, history))
    leg = flow.loop(
        lambda leg: leg.finding == Finding.ONWARD, functools.partial(_leg, request), leg
    )
    return jax.tree.map(jnp.asarray, legs.solution(request.problem, leg, leg.watch.best))


def _only_device_is_a_cpu() -> bool:
    return [device.platform for device in jax.devices()] == ["cpu"]


def _faster_in_turn(request: Request) -> bool:
    """Whether the members of a batch are better solved one after another than in step.

    In step, each waits for the slowest at every stage, and pays for every other's Newton
    steps. A CPU makes up for that only on tiny problems, or where many products with one large
    matrix become a single one. Several devices may hold a batch in shards, which needs step.
    """
    if not _only_device_is_a_cpu() or tree.size(request.x) < FEW_VARIABLES:
        return False
    if tree.size(request.problem) < MUCH_DATA:
        return True
    return request.options.newton and plans.allows_dense(request.problem)


@functools.partial(jax.jit, static_argnames="history")
def run(request: Request, history: int) -> Solution:
    solve: Callable[[Request], Solution] = functools.partial(_loop, history=history)
    return (jax.custom_batching.sequential_vmap(solve) if _faster_in_turn(request) else solve)(
        request
    )
