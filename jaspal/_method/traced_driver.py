"""The loop around the outer rules that JAX can trace."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaspal import _tree
from jaspal._closure import Closure
from jaspal._method import diagnosis, outer, subproblems
from jaspal._method.outer import UNLIMITED
from jaspal._method.solution import Solution, assemble
from jaspal._method.state import Origin, Settings, State
from jaspal._method.status import Cause
from jaspal._problem.arguments import is_nonlinear
from jaspal._problem.problem import Problem

FEW_VARIABLES = 24
MUCH_DATA = 100_000  # entries


def _only_device_is_a_cpu() -> bool:
    return [device.platform for device in jax.devices()] == ["cpu"]


def _faster_in_turn(problem: Problem, settings: Settings, origin: Origin) -> bool:
    """Whether the members of a batch are better solved one after another than in step.

    In step, each waits for the slowest at every stage, and pays for every other's Newton
    steps. A CPU makes up for that only on tiny problems, or where many products with one large
    matrix become a single one. Several devices may hold a batch in shards, which needs step.
    """
    if not _only_device_is_a_cpu() or _tree.size(origin.x) < FEW_VARIABLES:
        return False
    if sum(map(np.size, jax.tree.leaves(problem))) < MUCH_DATA:
        return True
    return settings.options.newton and subproblems.allows_newton(problem, origin.x)


@functools.partial(jax.jit, static_argnames="history")
def run(problem: Problem, settings: Settings, origin: Origin, history: int) -> Solution:
    """The whole solve as one program."""
    solve: Callable[..., Solution] = functools.partial(_loop, history=history)
    if _faster_in_turn(problem, settings, origin):
        solve = jax.custom_batching.sequential_vmap(solve)
    return solve(problem, settings, origin)


def _loop(problem: Problem, settings: Settings, origin: Origin, history: int) -> Solution:
    model, state = outer.start(problem, settings, origin, history)
    if isinstance(problem.A, Closure):  # traced data escaped the check of the arguments
        nonlinear = is_nonlinear(problem.A, origin.x)
        state = state._replace(cause=jnp.where(nonlinear, np.int32(Cause.NOT_LINEAR), state.cause))

    def diagnose(state: State) -> State:
        search = diagnosis.begin(model, state)
        # Under `vmap` the members that need no diagnosis come here too.
        limit = jnp.where(state.watch.suspicious, UNLIMITED, 0)
        search = diagnosis.advance(model, settings, state, search, limit)
        return diagnosis.conclude(model, state, search)

    def body(state: State) -> State:
        state = outer.advance(model, settings, state, UNLIMITED, UNLIMITED, np.int32(Cause.RUNNING))
        return _tree.when(state.watch.suspicious, diagnose, state)

    state = lax.while_loop(lambda state: state.cause == Cause.RUNNING, body, state)
    return assemble(state, state.best, state.cause == Cause.SOLVED)
