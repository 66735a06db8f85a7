"""The loop of barrier and active-set steps in an ordinary call: one pass at a time."""

import functools

import jax
from jax import Array

from jaspal._base import xp
from jaspal._drivers import host
from jaspal._drivers.interior import iteration, phases, state
from jaspal._drivers.interior.state import State, Task
from jaspal._drivers.request import Request
from jaspal._drivers.solution import Solution
from jaspal._linear.kkt import Solver
from jaspal._verdict.status import RUNNING


class Solve:
    """In NumPy."""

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
        return host.returned(phases.result(self.task, self.state, at))

    def current(self) -> tuple[Solution, tuple[Array, Array]]:
        last = self.state.last
        assert last is not None
        return self.solution(last), (last.stationarity_error, last.feasibility_error)

    def onward(self) -> Request | None:
        if self.ended:
            return None
        now, (m, n) = self.state, self.task.problem.A.shape
        x = now.face.x if now.course.fresh else now.interior.inner[:n]
        return self.request.onward(x, xp.zeros((m,), x), phases.counts(self.task, now), now.history)

    def result(self) -> Solution:
        return self.solution(self.state.best)


def _begin(request: Request, solver: Solver, reports: bool) -> tuple[Task, State]:
    return state.begin(request._replace(problem=request.problem.prepared()), solver, reports)


@jax.jit
def _pass(task: Task, now: State) -> tuple[State, Array]:
    new = iteration.iterate(task, now)
    return new, xp.stack([new.cause, phases.counts(task, new).outer])


class DeviceSolve(Solve):
    """With each pass compiled. Its best point is always certified, so a halt needs no work."""

    _begin = staticmethod(functools.partial(jax.jit, static_argnums=2)(_begin))
    _result = staticmethod(jax.jit(phases.result))

    def begin(self, request: Request, solver: Solver, reports: bool) -> tuple[Task, State]:
        self.begun, self.outer = False, jax.device_get(self.outer)
        return self._begin(request, solver, reports)

    def iterate(self, halt: Array) -> None:
        if halt != RUNNING and self.begun:
            self.state, self.ended = self.state._replace(cause=halt), True
            return
        new, news = _pass(self.task, self.state)
        cause, outer = host.fetch(news)
        self.state, self.ended, self.outer, self.begun = new, bool(cause != RUNNING), outer, True

    def solution(self, at: state.Point) -> Solution:
        return self._result(self.task, self.state, at)
