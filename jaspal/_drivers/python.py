"""The driver of an ordinary call. Progress, callbacks, the clock and Ctrl-C live here."""

import contextlib
import time
from collections.abc import Callable
from typing import Protocol, TypeAlias

import numpy as np
from jax import Array

from jaspal._base import xp
from jaspal._drivers import host, repeats, starts
from jaspal._drivers.interior import python as interior
from jaspal._drivers.proximal import python as proximal
from jaspal._drivers.request import Request
from jaspal._drivers.solution import Solution
from jaspal._drivers.working import python as working
from jaspal._method import plans
from jaspal._method.plans import Say
from jaspal._problem.sparsity import WrongPattern
from jaspal._verdict.status import RUNNING, Cause

# Is shown the current solution and its residuals over their limits; true stops the solve.
Observer: TypeAlias = Callable[[Solution, tuple[Array, Array]], object]


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a solve. `solution` holds the best point so far."""

    def __init__(self, solution: Solution) -> None:
        super().__init__("the solve was interrupted; its best point is in `.solution`")
        self.solution = solution


class Stage(Protocol):
    """A stage of the plan under way. Its state is whole whenever Ctrl-C may strike."""

    @property
    def ended(self) -> bool: ...

    def iterate(self, halt: Array) -> None:
        """Do a little work. Unless `halt` is RUNNING, end soon with that cause."""

    def outer_iterations(self) -> Array: ...

    def current(self) -> tuple[Solution, tuple[Array, Array]]:
        """What an `Observer` is shown."""

    def onward(self) -> Request | None:
        """For the next stage, if one should follow."""

    def result(self) -> Solution: ...


def _stage(request: Request, deadline: float, reports: bool, patient: bool, say: Say) -> Stage:
    on_host = host.suits(request)
    seen = host.views(request) if on_host else request
    x = seen.origin()[0] if on_host else None
    problem, solver, wait, reason = plans.choose(seen.problem, seen.options, x, patient)
    say(reason)
    if solver is None or wait:
        return proximal.Solve(request, on_host, wait, deadline)
    kind = interior.Solve if on_host else interior.DeviceSolve
    return kind(seen._replace(problem=problem), solver, reports)


def _working_stage(request: Request, say: Say) -> Stage | None:
    if not (plans.working_size(request.problem, request.options, True) and host.suits(request)):
        return None
    seen = host.views(request)
    if (plan := plans.working(seen.problem, seen.options, True)) is None:
        return None
    say(plan.reason)
    with np.errstate(all="ignore"):
        return working.Solve(seen, plan)


def run(request: Request, deadline: float, observer: Observer | None, say: Say) -> Solution:
    def begin(onward: Request, patient: bool) -> Stage:
        onward = onward._replace(problem=request.problem)
        while True:  # each repair of a pattern counts toward giving it up
            with contextlib.suppress(WrongPattern), np.errstate(all="ignore"):
                return _stage(onward, deadline, observer is not None, patient, say)

    halt, seconds = RUNNING, deadline - time.perf_counter()
    try:
        if observer is None and (solution := repeats.compiled(request, seconds, say)):
            return solution
    except KeyboardInterrupt:
        halt = xp.count(Cause.INTERRUPTED)
    stage = first = _working_stage(request, say) or begin(request, False)
    while True:
        try:
            if halt == RUNNING and host.is_late(deadline):
                halt = xp.count(Cause.TIME_LIMIT)
            if stage.ended:
                if (onward := stage.onward()) is None:
                    break
                stage = begin(onward, not isinstance(stage, working.Solve))
            before = stage.outer_iterations()
            with np.errstate(all="ignore"):
                stage.iterate(halt)
            if observer and stage.outer_iterations() > before and observer(*stage.current()):
                halt = xp.count(Cause.STOPPED)
        except WrongPattern:
            stage = begin(stage.onward() or request, True)
        except KeyboardInterrupt:
            if halt == Cause.INTERRUPTED:  # pressed twice
                raise
            halt = xp.count(Cause.INTERRUPTED)
    if halt == Cause.INTERRUPTED:
        raise Interrupted(stage.result())
    if stage is first and type(stage) is interior.Solve:
        repeats.record(request, stage.task.solver, int(stage.outer_iterations()) + 1)
    solution = stage.result()
    at_start = stage.outer_iterations() == 0 and request.problem.has_edges
    if at_start and host.fetch(solution._cause) in starts.UNDEFINED:
        request, moves = starts.defined(request)
        return run(request, deadline, observer, say) if host.fetch(moves) else solution
    return solution
