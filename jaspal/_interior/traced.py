"""The loop of barrier and active-set steps as one traced program."""

import functools

from jaspal._backend import flow
from jaspal._backend.xla import batches, fusion
from jaspal._core.request import Request
from jaspal._core.solution import Solution
from jaspal._core.status import RUNNING, Cause
from jaspal._interior import iteration, phases, state
from jaspal._interior.state import State, Task
from jaspal._linalg.kkt import Solver
from jaspal._problem import blocks


def _begin(request: Request, solver: Solver) -> tuple[Task, State]:
    task, start = state.begin(request, solver, False)
    broken = blocks.breaks_linearity(request.problem.A, task.x0)
    return task._replace(fault=flow.first((broken, Cause.NOT_LINEAR), otherwise=task.fault)), start


def _solve(request: Request, solver: Solver) -> Solution:
    task, start = _begin(request, solver)
    step, width = functools.partial(iteration.iterate, task), batches.width_for(len(task.x0))
    end = batches.loop(lambda now: now.cause == RUNNING, step, start, width)
    return phases.result(task, end, end.best)


def solve(request: Request, solver: Solver) -> Solution:
    return fusion.fused(lambda: _solve(request, solver))
