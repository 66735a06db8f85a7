"""Where the Python driver's moves run: in NumPy, or compiled on the device of the data.

In NumPy they cost no compilation, may call any host library, and compile only the loop of
first-order steps and the user's functions, each when it is first needed.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaspal._base import xp
from jaspal._base.closure import Closure
from jaspal._base.compiled import to_device
from jaspal._drivers import legs, rounds
from jaspal._drivers.legs import Leg, Request, Setting
from jaspal._drivers.rounds import Run, Task
from jaspal._drivers.solution import Solution
from jaspal._inner.subproblem import RUNNING
from jaspal._linear.system import Solver
from jaspal._method import outer, plans
from jaspal._problem.lagrangian import Model
from jaspal._problem.matrices import Sparse
from jaspal._problem.objectives import Form
from jaspal._problem.problem import Problem
from jaspal._verdict.candidate import Candidate
from jaspal._verdict.search import Search

T = TypeVar("T")

PATIENT = 20_000  # first-order steps that cost about as much as a search for sparsity
HOST_ENTRIES = 500_000  # in x and Ax; on longer vectors fused kernels repay their compilation


class News(NamedTuple):
    """All that the driver reads."""

    finding: Array
    unfinished: Array  # the inner solve can go on
    effort: Array
    outer: Array


def _news(task: Task, run: Run) -> News:
    state = run.state
    unfinished = (state.inner.outcome == RUNNING) & (outer.iterations(state) < task.budget)
    return News(run.finding, unfinished, outer.effort(state), state.counts.outer)


class Engine(NamedTuple):
    on_host: bool
    first: Callable[[Request, int], tuple[Request, Leg]]
    begin: Callable[[Request, Leg], tuple[Task, Run]]
    solution: Callable[[Problem, Leg, Candidate], Solution]
    news: Callable[[Task, Run], News]
    fetch: Callable[[Array], Array]
    work: Callable[[Task, Run, Array], Run] = rounds.work
    conclude: Callable[[Task, Run, Array], Run] = rounds.conclude
    begin_search: Callable[[Task, Run], Search] = rounds.begin_search
    advance_search: Callable[[Task, Search, Array], Search] = rounds.advance_search
    conclude_search: Callable[[Task, Run, Search], Run] = rounds.conclude_search
    end: Callable[[Task, Run, Leg, Array], Leg] = legs.end


_prepared = jax.jit(Problem.prepared)


def _to_host(data: T) -> T:
    """Views of the device's arrays, not copies. What a function closes over stays there."""
    return jax.tree.map(
        lambda leaf: np.asarray(leaf)[()] if isinstance(leaf, Array) else leaf,
        data,
        is_leaf=lambda node: isinstance(node, Closure),
    )


def _is_sparse(problem: Problem) -> bool:
    return isinstance(problem.f, Form) and isinstance(problem.f.Q, Sparse)


class _Host:
    """Begins the legs of one solve. What does not change between them is set up once."""

    setting: Setting | None = None
    solver: Solver | None = None

    def first(self, request: Request, history: int) -> tuple[Request, Leg]:
        self.request, self.patient = _to_host(request), False
        leg = legs.first(self.request, history)
        if not self.takes_sparse_form(leg):
            request = request._replace(problem=_prepared(request.problem))
            self.request, self.on_device = _to_host(request), lambda: request.problem
        return self.request, leg

    def takes_sparse_form(self, leg: Leg) -> bool:
        problem, options = self.request[:2]
        if not (found := options.newton and plans.sparse_form(problem, leg.origin.x, self.patient)):
            return False
        problem, self.solver = found
        self.request = self.request._replace(problem=problem)
        self.on_device = functools.cache(lambda: to_device(problem._replace(sparsity=None)))
        return True

    def begin(self, _: Request, leg: Leg) -> tuple[Task, Run]:
        is_sparse = _is_sparse(self.request.problem)
        patience = xp.count(PATIENT // 10 if is_sparse else PATIENT)
        if not (self.solver or self.patient) and leg.counts.iterations + leg.pace.work >= patience:
            self.patient = True
            self.setting = None if self.takes_sparse_form(leg) else self.setting
        if self.setting is None or not self.request.problem.is_constant:
            model, plan, at = legs.setting(self.request, leg, self.solver)
            problem, lean = self.on_device, model.scaling._replace(columns=None)
            resident = functools.cache(lambda: Model(problem(), to_device(lean)))
            self.setting = Setting(model._replace(resident=resident), plan, at)
        else:
            self.setting = self.setting._replace(at=legs.origin(self.request, leg))
        task, run = legs.begin(self.request, leg, self.setting)
        if is_sparse and run.state.plan and not (run.state.plan.solver or self.patient):
            task = task._replace(until=min(task.until, patience))
        return task, run


@functools.partial(jax.jit, static_argnums=1)
def _first_on_device(request: Request, history: int) -> tuple[Request, Leg]:
    return request._replace(problem=request.problem.prepared()), legs.first(request, history)


def _solution_on_host(problem: Problem, leg: Leg, at: Candidate) -> Solution:
    # With copies, since JAX may share the memory of an array that the user will refill.
    return to_device(jax.tree.map(np.array, legs.solution(problem, leg, at)))


def _fetch(news: Array) -> Array:
    """The only transfer from the device: a few integers."""
    return jax.device_get(news.addressable_data(0))


@jax.jit
def _packed_news(task: Task, run: Run) -> Array:
    return xp.stack(_news(task, run), np.int32)


DEVICE = Engine(
    False,
    _first_on_device,
    jax.jit(legs.begin),
    jax.jit(legs.solution),
    lambda task, run: News(*_fetch(_packed_news(task, run))),
    _fetch,
    *(jax.jit(move) for move in Engine._field_defaults.values()),
)


def choose(request: Request) -> Engine:
    arrays = (leaf for leaf in jax.tree.leaves(request) if isinstance(leaf, Array))
    on_first_cpu = {jax.local_devices()[0]}.union(*(leaf.devices() for leaf in arrays))
    is_local = len(on_first_cpu) == 1 and jax.default_backend() == "cpu"
    problem, host = request.problem, _Host()
    short = sum(problem.A.shape) <= HOST_ENTRIES
    if not (is_local and (short or _is_sparse(problem) or problem.h.decomposes)):
        return DEVICE
    return Engine(True, host.first, host.begin, _solution_on_host, _news, lambda value: value)
