"""The loop of barrier and active-set steps as one traced program."""

import functools

from jaspal._backend.xla import batches, fusion
from jaspal._core.request import Request
from jaspal._core.solution import Solution
from jaspal._core.status import RUNNING
from jaspal._interior import iteration, phases, state
from jaspal._linalg.kkt import Solver


def _solve(request: Request, solver: Solver) -> Solution:
    task, start = state.begin(request, solver, False)
    # With cones an iteration also works on the whole Jacobian, which it takes to their frames.
    size = len(task.x0 if task.terms.cones is None else task.terms.lower)
    step, width = functools.partial(iteration.iterate, task), batches.width_for(size)
    end = batches.loop(lambda now: now.cause == RUNNING, step, start, width)
    return phases.result(task, end, end.best)


def solve(request: Request, solver: Solver) -> Solution:
    return fusion.fused(lambda: _solve(request, solver))
