"""The operations of AS-PAL for a plain call (one outside jit, vmap and grad).

There are two sets of them: `on_host` runs in NumPy, and `DEVICE` compiles each operation.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaspal._aspal import iteration, restarts
from jaspal._aspal.candidate import Candidate
from jaspal._aspal.certify.diagnosis import Search
from jaspal._aspal.iteration import Run, Task
from jaspal._aspal.lagrangian import Model
from jaspal._aspal.restarts import Restart
from jaspal._aspal.setup import Setting
from jaspal._backend import host_calls, xp
from jaspal._backend.compiled import to_device
from jaspal._core import host
from jaspal._core.request import Request
from jaspal._core.solution import Solution
from jaspal._problem.objectives import QuadraticForm
from jaspal._problem.problem import Problem


class Summary(NamedTuple):
    """All that the driver reads of a run, so that one transfer from the device suffices."""

    event: Array
    unfinished: Array  # the iterations can go on before the next termination test
    effort: Array
    outer: Array  # the number of outer iterations


def _summary(task: Task, run: Run) -> Summary:
    state = run.state
    return Summary(run.event, iteration.can_work(task, run), state.effort, state.counts.outer)


class Engine(NamedTuple):
    """The functions that the driver calls. Those with defaults run in NumPy or compiled alike."""

    first: Callable[[Request, Array], tuple[Request, Restart]]
    begin: Callable[[Request, Restart], tuple[Task, Run]]
    result: Callable[[Problem, Restart, Candidate], Solution]
    summary: Callable[[Task, Run], Summary]
    fetch: Callable[[Array], Array]
    work: Callable[[Task, Run, Array, Array], Run] = iteration.work
    observe: Callable[[Task, Run], tuple[Run, Candidate]] = iteration.observe
    conclude: Callable[[Task, Run, Array], Run] = iteration.conclude
    begin_search: Callable[[Task, Run], Search] = iteration.begin_search
    advance_search: Callable[[Task, Search, Array], Search] = iteration.advance_search
    conclude_search: Callable[[Task, Run, Search], Run] = iteration.conclude_search
    end: Callable[[Request, Task, Run, Restart, Array], Restart] = restarts.end
    needs_fallback: Callable[[Request, Restart], Array] = restarts.needs_fallback
    handover: Callable[[Request, Restart], Request] = restarts.handover


_prepared = jax.jit(QuadraticForm.prepared)


class _Host:
    """Begins the runs of one solve. What does not change between them is set up once."""

    setting: Setting | None = None

    def first(self, request: Request, wait: Array) -> tuple[Request, Restart]:
        self.on_device = to_device(request.problem)
        if isinstance(self.on_device.f, QuadraticForm):
            self.on_device = self.on_device._replace(f=_prepared(self.on_device.f))
        request = host.views(request._replace(problem=self.on_device))
        return request, restarts.first(request, wait)

    def begin(self, request: Request, restart: Restart) -> tuple[Task, Run]:
        if self.setting is None or not request.problem.is_constant:
            setting = restarts.setting(request, restart)
            model = setting.model
            without_columns = model.scaling._replace(columns=None)
            resident = functools.cache(lambda: Model(self.on_device, to_device(without_columns)))
            self.setting = setting._replace(model=model._replace(resident=resident))
        else:
            self.setting = self.setting._replace(at=restarts.origin(request, restart))
        return restarts.begin(request, restart, self.setting)


def on_host() -> Engine:
    def result(problem: Problem, restart: Restart, at: Candidate) -> Solution:
        return host.for_user(restarts.result(problem, restart, at))

    runs = _Host()
    return Engine(runs.first, runs.begin, result, _summary, lambda value: value)


@jax.jit
def _first_on_device(request: Request, wait: Array) -> tuple[Request, Restart]:
    return request._replace(problem=request.problem.prepared()), restarts.first(request, wait)


@jax.jit
def _packed_summary(task: Task, run: Run) -> Array:
    return xp.stack(_summary(task, run), np.int32)


DEVICE = Engine(
    _first_on_device,
    host_calls.jit(restarts.begin),
    jax.jit(restarts.result),
    lambda task, run: Summary(*host.fetch(_packed_summary(task, run))),
    host.fetch,
    *(host_calls.jit(operation) for operation in Engine._field_defaults.values()),
)
