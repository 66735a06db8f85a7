"""The driver of a plain call, that is, a call outside jit, vmap and grad.

A solve is a sequence of stages, each of which runs working sets, AS-PAL or the interior method. The
driver advances the current stage a little at a time, and in between handles progress reports,
callbacks, the time limit and Ctrl-C.
"""

import contextlib
import math
import time
from collections.abc import Callable
from typing import Protocol, TypeAlias

import numpy as np
from jax import Array

from jaspal._aspal import plain as aspal
from jaspal._backend import clock, xp
from jaspal._core import host
from jaspal._core.request import Request
from jaspal._core.solution import Solution
from jaspal._core.status import RUNNING, Cause
from jaspal._interior import plain as interior
from jaspal._plan import plans
from jaspal._plan.plans import Say
from jaspal._problem.sparsity import WrongPattern
from jaspal._run import convexity, repeats, starts, unfinished
from jaspal._working_set import choice
from jaspal._working_set import plain as working

# A function of the current solution and of its two residuals, each divided by its limit. A true
# result stops the solve.
Observer: TypeAlias = Callable[[Solution, tuple[Array, Array]], object]


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a solve. `solution` holds the best point so far.

    `models.semidefinite` and `models.max_cut` also set `result`, to their whole result so far.
    """

    result: tuple[object, ...] | None = None

    def __init__(self, solution: Solution) -> None:
        super().__init__("the solve was interrupted; its best point is in `.solution`")
        self.solution = solution


class Stage(Protocol):
    """One method at work on the problem. Its state is consistent wherever Ctrl-C interrupts it."""

    @property
    def ended(self) -> bool: ...

    def iterate(self, halt: Array) -> None:
        """Do a little work. Unless `halt` is RUNNING, end soon with that cause."""

    def outer_iterations(self) -> Array: ...

    def current(self) -> tuple[Solution, tuple[Array, Array]]:
        """The arguments for an `Observer`."""

    def handover(self) -> Request | None:
        """The request for the next stage, or None if no stage should follow."""

    def result(self) -> Solution: ...

    def best_so_far(self) -> Solution:
        """The best point, in NumPy and without any compilation.

        Its cause is RUNNING, unless the outcome of the whole solve is known.
        """


def _stage(
    request: Request, deadline: float, reports: bool, full_analysis: bool, say: Say
) -> Stage:
    """Make a plan, report its reason, and start the method that it names first."""
    on_host = host.runs_in_numpy(request)
    local = host.views(request) if on_host else request
    x = local.start()[0] if on_host else None
    problem, solver, wait, reason = plans.choose(local.problem, local.options, x, full_analysis)
    say(reason)
    if solver is None or wait:
        return aspal.Solve(request, on_host, wait, deadline, reports)
    kind = interior.Solve if on_host else interior.DeviceSolve
    return kind(local._replace(problem=problem), solver, reports)


def _working_stage(request: Request, say: Say) -> Stage | None:
    """The working-set stage, or None if the problem does not suit it."""
    if not (
        choice.working_size(request.problem, request.options, True) and host.runs_in_numpy(request)
    ):
        return None
    local = host.views(request)
    if (plan := choice.working(local.problem, local.options, True)) is None:
        return None
    say(plan.reason)
    with np.errstate(all="ignore"):
        return working.Solve(local, plan)


class _Driver:
    """One solve. It keeps its stages, so that it has an answer if `clock.OutOfTime` is raised."""

    def __init__(self, deadline: float, observer: Observer | None, say: Say) -> None:
        self.deadline, self.observer, self.say = deadline, observer, say
        self.stages: list[Stage] = []  # the current stage, followed by the previous one
        self.halt = RUNNING  # RUNNING, or the cause with which the solve must stop

    def begin(self, request: Request, full_analysis: bool) -> Stage:
        # `WrongPattern` means that a detected sparsity pattern missed an entry. The loop ends,
        # because a pattern that needs too many repairs is given up.
        while True:
            with contextlib.suppress(WrongPattern), np.errstate(all="ignore"):
                return _stage(
                    request, self.deadline, self.observer is not None, full_analysis, self.say
                )

    def switch_stage(self, request: Request, full_analysis: bool) -> None:
        self.stages = [self.begin(request, full_analysis), self.stages[0]]

    def report(self, stage: Stage, observer: Observer) -> None:
        current = stage.current()
        with clock.compiling_until(math.inf):  # the user's callback is free to compile
            if observer(*current):
                self.halt = xp.count(Cause.STOPPED)

    def advance(self, request: Request) -> bool:
        """Do a little work, in a new stage if the last has ended. False if the solve has ended."""
        if self.halt == RUNNING and clock.is_late(self.deadline):
            self.halt = xp.count(Cause.TIME_LIMIT)
        if (stage := self.stages[0]).ended:
            if (handover := stage.handover()) is None:
                return False
            full_analysis = not isinstance(stage, working.Solve)
            self.switch_stage(handover._replace(problem=request.problem), full_analysis)
        before = (stage := self.stages[0]).outer_iterations()
        with np.errstate(all="ignore"):
            stage.iterate(self.halt)
        if self.observer and stage.outer_iterations() > before:
            self.report(stage, self.observer)
        return True

    def solve(self, request: Request) -> Solution:
        seconds = self.deadline - time.perf_counter()
        try:
            if self.observer is None and (solution := repeats.compiled(request, seconds, self.say)):
                return solution
        except KeyboardInterrupt:
            self.halt = xp.count(Cause.INTERRUPTED)
        self.stages = [_working_stage(request, self.say) or self.begin(request, False)]
        running = True
        while running:
            try:
                running = self.advance(request)
            except WrongPattern:
                handover = self.stages[0].handover() or request
                self.switch_stage(handover._replace(problem=request.problem), True)
            except KeyboardInterrupt:
                if self.halt == Cause.INTERRUPTED:  # a second Ctrl-C stops at once
                    raise
                self.halt = xp.count(Cause.INTERRUPTED)
        stage, *earlier = self.stages
        if self.halt == Cause.INTERRUPTED:
            return stage.result()
        if not earlier and type(stage) is interior.Solve:
            repeats.record(request, stage.task.solver, int(stage.outer_iterations()) + 1)
        solution = stage.result()
        at_start = stage.outer_iterations() == 0 and request.problem.has_singular_points
        if at_start and host.fetch(solution._cause) in starts.UNDEFINED:
            # The functions are not finite at the start, so try a nearby one. The stage is
            # discarded, so that its failure is not reported if the time runs out.
            self.stages = []
            request, moves = starts.defined(request)
            return self.solve(request) if host.fetch(moves) else solution
        return solution


def run(request: Request, deadline: float, observer: Observer | None, say: Say) -> Solution:
    """Solve in a plain call. `deadline` is a reading of `time.perf_counter`, or ∞."""
    driver = _Driver(deadline, observer, say)
    with clock.compiling_until(deadline):
        try:
            if deadline < math.inf and not host.runs_in_numpy(request):
                # Compile the small program that evaluates the start before the large ones, so that
                # there is a value to report if the time runs out.
                unfinished.start(request)
            convexity.warn_if_misdeclared(request)
            solution = driver.solve(starts.off_kinks(starts.off_zero_norms(request)))
        except clock.OutOfTime:
            known = (stage.best_so_far() for stage in driver.stages)
            solution = unfinished.result(request, known, driver.halt)
    if driver.halt == Cause.INTERRUPTED:
        raise Interrupted(solution)
    return solution
