"""The Python loop around the outer rules: progress, callbacks, the clock and Ctrl-C.

It calls the compiled rules in slices. A slice ends at each outer iteration if anyone is
watching, and otherwise after about a fifth of a second, because a round trip costs more than
an outer iteration of a small problem. Where a slice ends changes no iterate. The diagnosis
is compiled only if it is needed.
"""

import functools
import time
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaspal._method import diagnosis, outer
from jaspal._method.outer import UNLIMITED
from jaspal._method.solution import Solution, assemble
from jaspal._method.state import Origin, Settings, State
from jaspal._method.status import Cause
from jaspal._problem.lagrangian import Model
from jaspal._problem.problem import Problem

SLICE_SECONDS = 0.2

# Is shown the current solution and its residuals over their limits; true stops the solve.
Observer: TypeAlias = Callable[[Solution, tuple[Array, Array]], Any]

# With JAX 0.10 on a CPU, the older code generator compiles these loops in 60% of the time,
# and the schedule that saves memory wastes less of it on passing tiny kernels between threads.
_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
_compile = functools.partial(
    jax.jit, compiler_options=_OPTIONS if (0, 10, 2) <= jax.__version_info__ < (0, 11) else None
)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a solve. `solution` holds the best point so far."""

    def __init__(self, solution: Solution) -> None:
        super().__init__("the solve was interrupted; its best point is in `.solution`")
        self.solution = solution


@functools.partial(_compile, static_argnums=3)
def _start(problem: Problem, settings: Settings, origin: Origin, history: int) -> Any:
    return *outer.start(problem, settings, origin, history), settings


@_compile
def _advance(model: Model, settings: Settings, state: State, orders: Array) -> tuple[State, Any]:
    state = outer.advance(model, settings, state, *orders)
    suspicious = state.watch.suspicious.astype(jnp.int32)
    news = jnp.stack([state.cause, suspicious, outer.effort(state), state.counts.outer])
    return state, (news, state.cause == Cause.SOLVED)


@_compile
def _search(
    model: Model, settings: Settings, state: State, search: diagnosis.Search, limit: Array
) -> tuple[diagnosis.Search, Array]:
    search = diagnosis.advance(model, settings, state, search, limit[0])
    return search, jnp.stack([search.stage, diagnosis.effort(search)])


_begin_search = _compile(diagnosis.begin)
_conclude_search = _compile(diagnosis.conclude)


def _fetch(news: Array) -> list[int]:
    """The only transfer from the device: a few integers."""
    return jax.device_get(news.addressable_data(0)).tolist()


def _send(*orders: int) -> Any:
    """The only transfer to it."""
    return np.array(orders, np.int32)


class _Slices:
    """The size of a slice, in first-order steps, from the speed of those before it."""

    def __init__(self) -> None:
        self.size = 1

    def run(self, call: Callable[[int], int], effort: int) -> int:
        """Call with the effort at which to pause; it returns the effort reached."""
        if jax.process_count() > 1:  # all must make the same calls, so no clock may choose them
            return call(UNLIMITED)
        started = time.perf_counter()
        reached = call(min(effort + self.size, UNLIMITED))
        rate = max(reached - effort, 1) / max(time.perf_counter() - started, 1e-6)
        if reached - effort >= self.size or rate * SLICE_SECONDS < self.size / 10:
            self.size = max(1, min(int(rate * SLICE_SECONDS), 30 * self.size))
        return reached


@functools.lru_cache(maxsize=256)
def _slices(program: int) -> _Slices:
    """Kept for each compiled program, so that a quick solve is soon a single slice."""
    return _Slices()


class _Solve:
    """A solve under way. Its state is whole whenever Ctrl-C may strike."""

    def __init__(self, model: Model, state: State, settings: Settings, deadline: float) -> None:
        self.model, self.state, self.settings, self.deadline = model, state, settings, deadline
        leaves, structure = jax.tree.flatten((model, state.z, settings))
        self.slices = _slices(hash((structure, *(leaf.shape for leaf in leaves))))
        self.cause, self.suspicious, self.effort, self.outer = int(Cause.RUNNING), 0, 0, 0

    def late(self) -> bool:
        return time.perf_counter() >= self.deadline

    def advance(self, outer_limit: int, halt: Cause) -> None:
        def call(limit: int) -> int:
            orders = _send(limit if halt == Cause.RUNNING else 0, outer_limit, halt)
            self.state, (news, self.success) = _advance(self.model, self.settings, self.state, orders)
            self.cause, self.suspicious, effort, self.outer = _fetch(news)
            return effort

        self.effort = self.slices.run(call, self.effort)

    def diagnose(self) -> None:
        search, stage, effort = _begin_search(self.model, self.state), diagnosis.RAY, 0

        def call(limit: int) -> int:
            nonlocal search, stage
            search, news = _search(self.model, self.settings, self.state, search, _send(limit))
            stage, effort = _fetch(news)
            return effort

        while stage != diagnosis.DONE and not self.late():
            effort = self.slices.run(call, effort)
        self.state = _conclude_search(self.model, self.state, search)
        self.effort += effort

    def stopped_by(self, observer: Observer) -> bool:
        last = self.state.last
        errors = last.stationarity_error, last.feasibility_error
        return bool(observer(assemble(self.state, last, self.success), errors))


def run(
    problem: Problem,
    settings: Settings,
    origin: Origin,
    history: int,
    deadline: float,
    observer: Observer | None,
) -> Solution:
    solve, halt = _Solve(*_start(problem, settings, origin, history), deadline), Cause.RUNNING
    while solve.cause == Cause.RUNNING:
        try:
            if solve.suspicious and halt == Cause.RUNNING:
                solve.diagnose()
            if solve.late() and halt == Cause.RUNNING:
                halt = Cause.TIME_LIMIT
            before = solve.outer
            solve.advance(before + 1 if observer else UNLIMITED, halt)
            if observer and solve.outer > before and solve.stopped_by(observer):
                halt = Cause.STOPPED
        except KeyboardInterrupt:
            if halt == Cause.INTERRUPTED:  # pressed twice
                raise
            halt = Cause.INTERRUPTED
    solution = assemble(solve.state, solve.state.best, solve.success)
    if halt == Cause.INTERRUPTED:
        raise Interrupted(solution)
    return solution
