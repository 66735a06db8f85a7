"""The loop of barrier and active-set steps in a plain call, one iteration at a time."""

import jax
import numpy as np
from jax import Array

from jaspal._backend import host_calls, xp
from jaspal._core import host
from jaspal._core.request import Request
from jaspal._core.solution import Solution
from jaspal._core.status import RUNNING
from jaspal._interior import iteration, phases, state
from jaspal._interior.state import State, Task
from jaspal._linalg.kkt import Solver


class Solve:
    """A solve whose iterations run on the host, in NumPy."""

    def __init__(self, request: Request, solver: Solver, reports: bool) -> None:
        self.request, self.ended, self.outer = request, False, request.counts.outer
        self.task, self.state = self.begin(request, solver, reports)

    def begin(self, request: Request, solver: Solver, reports: bool) -> tuple[Task, State]:
        return _begin(request, solver, reports)

    def iterate(self, halt: Array) -> None:
        if halt == RUNNING:
            new = iteration.iterate(self.task, self.state)
        else:
            new = phases.halted(self.task, self.state, halt)
        outer = phases.counts(self.task, new).outer
        self.state, self.ended, self.outer = new, bool(new.cause != RUNNING), outer

    def outer_iterations(self) -> Array:
        return self.outer

    def solution(self, at: state.Point) -> Solution:
        return host.for_user(phases.result(self.task, self.state, at))

    def current(self) -> tuple[Solution, tuple[Array, Array]]:
        last = self.state.last
        assert last is not None
        return self.solution(last), last.errors

    def handover(self) -> Request | None:
        """The request with which another method can go on from here; None if the solve ended."""
        if self.ended:
            return None
        now, (m, n) = self.state, self.task.problem.A.shape
        x = now.active_iterate.x if now.progress.before_barrier else now.interior.inner[:n]
        return self.request.handover(
            x, xp.zeros((m,), x), phases.counts(self.task, now), now.history
        )

    def result(self) -> Solution:
        return self.solution(self.state.best)

    def best_so_far(self) -> Solution:
        task, now = host.views((self.task, self.state))
        with np.errstate(all="ignore"):
            return phases.result(task, now, now.best)


def _begin(request: Request, solver: Solver, reports: bool) -> tuple[Task, State]:
    return state.begin(request._replace(problem=request.problem.prepared()), solver, reports)


@host_calls.jit
def _compiled_iteration(task: Task, now: State) -> tuple[State, Array]:
    """One compiled iteration, with its cause and count in one array for a single transfer."""
    new = iteration.iterate(task, now)
    return new, xp.stack([new.cause, phases.counts(task, new).outer])


class DeviceSolve(Solve):
    """A solve whose iterations are compiled, and run on the device.

    The residuals of the best point are always up to date, so a halt needs no further evaluation.
    """

    _begin = staticmethod(host_calls.jit(_begin, static=2))
    _result = staticmethod(host_calls.jit(phases.result))

    def begin(self, request: Request, solver: Solver, reports: bool) -> tuple[Task, State]:
        self.begun, self.outer = False, jax.device_get(self.outer)
        return self._begin(request, solver, reports)

    def iterate(self, halt: Array) -> None:
        if halt != RUNNING and self.begun:
            self.state, self.ended = self.state._replace(cause=halt), True
            return
        new, summary = _compiled_iteration(self.task, self.state)
        cause, outer = host.fetch(summary)
        self.state, self.ended, self.outer, self.begun = new, bool(cause != RUNNING), outer, True

    def solution(self, at: state.Point) -> Solution:
        return self._result(self.task, self.state, at)
