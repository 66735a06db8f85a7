"""The two loops around the outer rules: one in Python, and one that JAX can trace."""

import time
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaspal import _tree
from jaspal._method import diagnosis, outer
from jaspal._method.solution import Solution, assemble
from jaspal._method.state import Settings, State
from jaspal._method.status import Cause
from jaspal._problem.lagrangian import Model

UNLIMITED = 2**31 - 1
SLICE_SECONDS = 0.2

# Is shown the current solution, and its two residuals over their limits.
Observer: TypeAlias = Callable[[Solution, tuple[Array, Array]], Any]


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a solve. `solution` holds the best point so far."""

    def __init__(self, solution: Solution) -> None:
        super().__init__("the solve was interrupted; its best point is in `.solution`")
        self.solution = solution


start = jax.jit(outer.start, static_argnames="history")


@jax.jit
def traced(model: Model, settings: Settings, state: State) -> Solution:
    """The whole solve as one program."""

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


@jax.jit
def _advance(model: Model, settings: Settings, state: State, orders: Array) -> tuple[State, Any]:
    state = outer.advance(model, settings, state, *orders)
    suspicious = state.watch.suspicious.astype(jnp.int32)
    news = jnp.stack([state.cause, suspicious, outer.effort(state), state.counts.outer])
    return state, (news, state.cause == Cause.SOLVED)


@jax.jit
def _search(
    model: Model, settings: Settings, state: State, search: diagnosis.Search, limit: Array
) -> tuple[diagnosis.Search, Array]:
    search = diagnosis.advance(model, settings, state, search, limit)
    return search, jnp.stack([search.stage, diagnosis.effort(search)])


_begin_search = jax.jit(diagnosis.begin)
_conclude_search = jax.jit(diagnosis.conclude)


class _Slices:
    """Sizes each compiled call so that Python has control several times a second."""

    def __init__(self, deadline: float) -> None:
        self.deadline, self.size, self.started = deadline, 1, time.perf_counter()

    def late(self) -> bool:
        return time.perf_counter() >= self.deadline

    def limit(self, effort: int) -> int:
        self.started = time.perf_counter()
        return min(effort + self.size, UNLIMITED)

    def record(self, work: int) -> None:
        rate = max(work, 1) / max(time.perf_counter() - self.started, 1e-6)
        self.size = max(1, min(int(rate * SLICE_SECONDS), 30 * self.size))


def _diagnose(model: Model, settings: Settings, state: State, slices: _Slices) -> State:
    search, stage, effort = _begin_search(model, state), diagnosis.RAY, 0
    while stage != diagnosis.DONE and not slices.late():
        limit = jax.device_put(np.int32(slices.limit(effort)))
        search, news = _search(model, settings, state, search, limit)
        stage, reached = _fetch(news)
        slices.record(reached - effort)
        effort = reached
    concluded: State = _conclude_search(model, state, search)
    return concluded


def _fetch(news: Array) -> list[int]:
    """The only transfer from the device: a few integers."""
    values: list[int] = jax.device_get(news.addressable_data(0)).tolist()
    return values


def python(
    model: Model,
    settings: Settings,
    state: State,
    deadline: float,
    observer: Observer | None,
) -> Solution:
    """The solve in slices, between which Python watches the clock and Ctrl-C.

    With an observer a slice also ends at each outer iteration. It stops the solve by
    returning true. Slicing changes no iterate.
    """
    slices, halt = _Slices(deadline), Cause.RUNNING
    cause, effort, seen = int(Cause.RUNNING), 0, 0
    while True:
        try:
            if halt == Cause.RUNNING and slices.late():
                halt = Cause.TIME_LIMIT
            limit = slices.limit(effort) if halt == Cause.RUNNING else 0
            orders = np.array([limit, seen + 1 if observer else UNLIMITED, halt], np.int32)
            state, (news, success) = _advance(model, settings, state, jax.device_put(orders))
            cause, suspicious, reached, count = _fetch(news)
            slices.record(reached - effort)
            effort, fresh, seen = reached, count > seen, count
            errors = state.last.stationarity_error, state.last.feasibility_error
            if observer and fresh and observer(assemble(state, state.last, success), errors):
                halt = Cause.STOPPED
            if cause != Cause.RUNNING:
                break
            if suspicious and halt == Cause.RUNNING:
                state = _diagnose(model, settings, state, slices)
        except KeyboardInterrupt:
            if halt == Cause.INTERRUPTED:  # pressed twice
                raise
            halt = Cause.INTERRUPTED
    solution = assemble(state, state.best, success)
    if halt == Cause.INTERRUPTED:
        raise Interrupted(solution)
    return solution
