"""The Python loop around the outer rules: progress, callbacks, the clock and Ctrl-C.

It calls the compiled rules in slices. A slice ends at each outer iteration if anyone is
watching, and otherwise after about a fifth of a second, because a round trip costs more than
an outer iteration of a small problem. Where a slice ends changes no iterate. The diagnosis
is compiled only if it is needed.
"""

import functools
import math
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

# For small problems under JAX 0.10 on a CPU: the older code generator compiles in 60% of the
# time, and the schedule that saves memory passes fewer tiny kernels between threads.
_SMALL_ENTRIES = 30_000
_SMALL_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a solve. `solution` holds the best point so far."""

    def __init__(self, solution: Solution) -> None:
        super().__init__("the solve was interrupted; its best point is in `.solution`")
        self.solution = solution


def _start(problem: Problem, settings: Settings, origin: Origin, history: int) -> Any:
    return *outer.start(problem, settings, origin, history), settings


def _advance(model: Model, settings: Settings, state: State, orders: Array) -> tuple[State, Any]:
    state = outer.advance(model, settings, state, *orders)
    suspicious = state.watch.suspicious.astype(jnp.int32)
    news = jnp.stack([state.cause, suspicious, outer.effort(state), state.counts.outer])
    return state, (news, state.cause == Cause.SOLVED)


def _search(
    model: Model, settings: Settings, state: State, search: diagnosis.Search, orders: Array
) -> tuple[diagnosis.Search, Array]:
    search = diagnosis.advance(model, settings, state, search, orders[0])
    return search, jnp.stack([search.stage, diagnosis.effort(search)])


class _Compiled:
    def __init__(self, options: dict[str, Any] | None) -> None:
        jit = functools.partial(jax.jit, compiler_options=options)
        self.start, self.advance = jit(_start, static_argnums=3), jit(_advance)
        self.begin_search, self.search = jit(diagnosis.begin), jit(_search)
        self.conclude_search = jit(diagnosis.conclude)


_GENERAL = _Compiled(None)
_SMALL = _Compiled(_SMALL_OPTIONS) if (0, 10, 2) <= jax.__version_info__ < (0, 11) else _GENERAL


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

    def __init__(
        self, problem: Problem, settings: Settings, origin: Origin, history: int, deadline: float
    ) -> None:
        leaves, structure = jax.tree.flatten((problem, settings, origin))
        shapes = [getattr(leaf, "shape", ()) for leaf in leaves]
        self.compiled = _SMALL if sum(map(math.prod, shapes)) <= _SMALL_ENTRIES else _GENERAL
        self.slices, self.deadline = _slices(hash((structure, *shapes))), deadline
        self.model, self.state, self.settings = self.compiled.start(
            problem, settings, origin, history
        )
        self.cause, self.suspicious, self.effort, self.outer = int(Cause.RUNNING), 0, 0, 0

    def late(self) -> bool:
        return time.perf_counter() >= self.deadline

    def advance(self, outer_limit: int, halt: Cause) -> None:
        def call(limit: int) -> int:
            orders = _send(limit if halt == Cause.RUNNING else 0, outer_limit, halt)
            self.state, (news, self.success) = self.compiled.advance(
                self.model, self.settings, self.state, orders
            )
            self.cause, self.suspicious, effort, self.outer = _fetch(news)
            return effort

        self.effort = self.slices.run(call, self.effort)

    def diagnose(self) -> None:
        search, stage, effort = self.compiled.begin_search(self.model, self.state), diagnosis.RAY, 0

        def call(limit: int) -> int:
            nonlocal search, stage
            search, news = self.compiled.search(
                self.model, self.settings, self.state, search, _send(limit)
            )
            stage, effort = _fetch(news)
            return effort

        while stage != diagnosis.DONE and not self.late():
            effort = self.slices.run(call, effort)
        self.state = self.compiled.conclude_search(self.model, self.state, search)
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
    solve, halt = _Solve(problem, settings, origin, history, deadline), Cause.RUNNING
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
