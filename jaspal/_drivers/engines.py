"""Where the Python driver's moves run: in NumPy, or compiled on the device of the data.

In NumPy they cost no compilation, may call any host library, and compile only the loop of
first-order steps and the user's functions, each when it is first needed.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaspal._base import xp
from jaspal._base.closure import Closure
from jaspal._base.compiled import to_device
from jaspal._base.tree import Tree
from jaspal._drivers import rounds
from jaspal._drivers.rounds import Request, Run, Task
from jaspal._drivers.solution import Solution
from jaspal._inner.subproblem import RUNNING
from jaspal._method import outer
from jaspal._problem.lagrangian import Model
from jaspal._problem.problem import Problem
from jaspal._verdict.candidate import Candidate
from jaspal._verdict.search import Search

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
    begin: Callable[[Request, int], tuple[Task, Run]]
    solution: Callable[[Task, Run, Candidate], Solution]
    news: Callable[[Task, Run], News]
    fetch: Callable[[Array], Array]
    work: Callable[[Task, Run, Array], Run] = rounds.work
    conclude: Callable[[Task, Run, Array], Run] = rounds.conclude
    start_again: Callable[[Task, Run], Run] = rounds.start_again
    begin_search: Callable[[Task, Run], Search] = rounds.begin_search
    advance_search: Callable[[Task, Search, Array], Search] = rounds.advance_search
    conclude_search: Callable[[Task, Run, Search], Run] = rounds.conclude_search


_prepared = jax.jit(Problem.prepared)


def _begin_on_host(request: Request, history: int) -> tuple[Task, Run]:
    def to_host(leaf: Tree) -> Tree:
        return np.asarray(leaf)[()] if isinstance(leaf, Array) else leaf

    def is_function(node: Tree) -> bool:
        return isinstance(node, Closure)

    resident = _prepared(request.problem)
    request = jax.tree.map(to_host, request._replace(problem=resident), is_leaf=is_function)
    task, run = rounds.begin(request, history)  # on views of the device's arrays, not copies
    resident_model = Model(resident, to_device(task.model.scaling._replace(columns=None)))
    return task._replace(model=task.model._replace(resident=resident_model)), run


@functools.partial(jax.jit, static_argnums=1)
def _begin_on_device(request: Request, history: int) -> tuple[Task, Run]:
    return rounds.begin(request._replace(problem=request.problem.prepared()), history)


def _solution_on_host(task: Task, run: Run, at: Candidate) -> Solution:
    # With copies, since JAX may share the memory of an array that the user will refill.
    return to_device(jax.tree.map(np.array, rounds.solution(task, run, at)))


def _fetch(news: Array) -> Array:
    """The only transfer from the device: a few integers."""
    return jax.device_get(news.addressable_data(0))


@jax.jit
def _packed_news(task: Task, run: Run) -> Array:
    return xp.stack(_news(task, run), np.int32)


HOST = Engine(_begin_on_host, _solution_on_host, _news, lambda value: value)
DEVICE = Engine(
    _begin_on_device,
    jax.jit(rounds.solution),
    lambda task, run: News(*_fetch(_packed_news(task, run))),
    _fetch,
    *(jax.jit(move) for move in Engine._field_defaults.values()),
)


def choose(request: Request) -> Engine:
    arrays = (leaf for leaf in jax.tree.leaves(request) if isinstance(leaf, Array))
    on_first_cpu = {jax.local_devices()[0]}.union(*(leaf.devices() for leaf in arrays))
    is_local = len(on_first_cpu) == 1 and jax.default_backend() == "cpu"
    return HOST if is_local and sum(request.problem.A.shape) <= HOST_ENTRIES else DEVICE
