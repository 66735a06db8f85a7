"""The moves of the general path for an ordinary call: in NumPy, or each compiled."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaspal._base import xp
from jaspal._base.compiled import to_device
from jaspal._drivers import host
from jaspal._drivers.proximal import iteration, restarts
from jaspal._drivers.proximal.iteration import Run, Task
from jaspal._drivers.proximal.restarts import Restart, Setting
from jaspal._drivers.request import Request
from jaspal._drivers.solution import Solution
from jaspal._method import outer
from jaspal._problem.lagrangian import Model
from jaspal._problem.problem import Problem
from jaspal._verdict.candidate import Candidate
from jaspal._verdict.search import Search


class News(NamedTuple):
    """All that the driver reads."""

    finding: Array
    unfinished: Array  # the inner solve can go on
    effort: Array
    outer: Array


def _news(task: Task, run: Run) -> News:
    state = run.state
    return News(run.finding, iteration.can_work(task, run), outer.effort(state), state.counts.outer)


class Engine(NamedTuple):
    first: Callable[[Request, Array], tuple[Request, Restart]]
    begin: Callable[[Request, Restart], tuple[Task, Run]]
    result: Callable[[Problem, Restart, Candidate], Solution]
    news: Callable[[Task, Run], News]
    fetch: Callable[[Array], Array]
    work: Callable[[Task, Run, Array], Run] = iteration.work
    conclude: Callable[[Task, Run, Array], Run] = iteration.conclude
    begin_search: Callable[[Task, Run], Search] = iteration.begin_search
    advance_search: Callable[[Task, Search, Array], Search] = iteration.advance_search
    conclude_search: Callable[[Task, Run, Search], Run] = iteration.conclude_search
    end: Callable[[Request, Task, Run, Restart, Array], Restart] = restarts.end
    is_mendable: Callable[[Request, Restart], Array] = restarts.is_mendable
    onward: Callable[[Request, Restart], Request] = restarts.onward


_prepared = jax.jit(Problem.prepared)


class _Host:
    """Begins the runs of one solve. What does not change between them is set up once."""

    setting: Setting | None = None

    def first(self, request: Request, wait: Array) -> tuple[Request, Restart]:
        self.on_device = _prepared(request.problem)
        request = host.views(request._replace(problem=self.on_device))
        return request, restarts.first(request, wait)

    def begin(self, request: Request, restart: Restart) -> tuple[Task, Run]:
        if self.setting is None or not request.problem.is_constant:
            model, plan, at = restarts.setting(request, restart)
            lean = model.scaling._replace(columns=None)
            resident = functools.cache(lambda: Model(self.on_device, to_device(lean)))
            self.setting = Setting(model._replace(resident=resident), plan, at)
        else:
            self.setting = self.setting._replace(at=restarts.origin(request, restart))
        return restarts.begin(request, restart, self.setting)


def on_host() -> Engine:
    def result(problem: Problem, restart: Restart, at: Candidate) -> Solution:
        return host.returned(restarts.result(problem, restart, at))

    runs = _Host()
    return Engine(runs.first, runs.begin, result, _news, lambda value: value)


@jax.jit
def _first_on_device(request: Request, wait: Array) -> tuple[Request, Restart]:
    return request._replace(problem=request.problem.prepared()), restarts.first(request, wait)


@jax.jit
def _packed_news(task: Task, run: Run) -> Array:
    return xp.stack(_news(task, run), np.int32)


DEVICE = Engine(
    _first_on_device,
    jax.jit(restarts.begin),
    jax.jit(restarts.result),
    lambda task, run: News(*host.fetch(_packed_news(task, run))),
    host.fetch,
    *(jax.jit(move) for move in Engine._field_defaults.values()),
)
