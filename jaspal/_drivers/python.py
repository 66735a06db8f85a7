"""The driver of an ordinary call. Progress, callbacks, the clock and Ctrl-C live here.

Python takes each outer step, and pauses a long inner solve about every fifth of a second.
Where a pause falls changes no iterate.
"""

import time
from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np
from jax import Array

from jaspal._base import xp
from jaspal._drivers import engines, legs, rounds
from jaspal._drivers.legs import Leg, Request
from jaspal._drivers.rounds import UNLIMITED, Run, Task, is_suspicious
from jaspal._drivers.solution import Solution
from jaspal._method import interior, outer
from jaspal._method.interior import Interior
from jaspal._method.state import Counts
from jaspal._verdict import search, watch
from jaspal._verdict.candidate import Candidate
from jaspal._verdict.status import RUNNING, Cause, Finding

SLICE_SECONDS = 0.2
MENDABLE = Cause.STALLED, Cause.DIVERGED, Cause.LOCALLY_INFEASIBLE  # by barrier steps
BRIEF = 100  # products that an examination may take whatever the clock says

# Is shown the current solution and its residuals over their limits; true stops the solve.
Observer: TypeAlias = Callable[[Solution, tuple[Array, Array]], object]


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a solve. `solution` holds the best point so far."""

    def __init__(self, solution: Solution) -> None:
        super().__init__("the solve was interrupted; its best point is in `.solution`")
        self.solution = solution


class _Slices:
    """The size of the next slice of work, in first-order steps, from the speed of the last."""

    def __init__(self, seconds: float) -> None:
        """A step takes at most these `seconds`."""
        self.size = max(1, int(SLICE_SECONDS / max(seconds, 1e-4)))

    def run(self, call: Callable[[Array], Array]) -> None:
        """`call` takes the size, and returns the work that it did."""
        if jax.process_count() > 1:  # all must make the same calls, so no clock may choose them
            call(UNLIMITED)
            return
        started = time.perf_counter()
        done = int(call(xp.count(self.size)))
        fits = int(max(done, 1) * SLICE_SECONDS / max(time.perf_counter() - started, 1e-6))
        if fits > self.size or done >= self.size or fits < self.size / 10:
            self.size = max(1, min(fits, 30 * self.size, int(UNLIMITED) // 2))


def _has_run_off(point: Candidate, home: Array) -> bool:
    return bool(point.length > watch.FAR**2 * (1 + xp.norm(home)))


class _Solve:
    """A solve under way. Its state is whole whenever Ctrl-C may strike."""

    def __init__(self, request: Request, history: int, deadline: float) -> None:
        self.engine, self.deadline = engines.choose(request), deadline
        started = time.perf_counter()
        self.request, leg = self.engine.first(request, history)
        self.halt, self.ended = RUNNING, False
        self.barrier: Interior | None = None
        self.barrier_due, self.barrier_runs = np.inf, 0
        self.begin(leg)
        self.slices = _Slices(time.perf_counter() - started)

    def begin(self, leg: Leg) -> None:
        task, run = self.engine.begin(self.request, leg)
        self.leg, self.task, self.run, self.news = leg, task, run, self.engine.news(task, run)
        self.schedule_barrier()

    def schedule_barrier(self) -> None:
        if self.engine is not engines.DEVICE:
            warm = not np.isnan(self.request.steps.lam)
            self.barrier_due = interior.wait(
                self.task.model, self.run.state.plan, warm, self.barrier_runs
            )

    def is_late(self) -> bool:
        return time.perf_counter() >= self.deadline and jax.process_count() == 1

    def move_to(self, run: Run) -> None:
        self.run, self.news = run, self.engine.news(self.task, run)

    def work(self, pause: Array) -> Array:
        before = self.news.effort
        pause = xp.count(min(pause, self.barrier_due - before))
        self.move_to(self.engine.work(self.task, self.run, pause))
        return self.news.effort - before

    def diagnose(self) -> None:
        engine, task, run, slices = self.engine, self.task, self.run, _Slices(SLICE_SECONDS)
        searching = engine.begin_search(task, run)

        def advance(pause: Array) -> Array:
            nonlocal searching
            before, searching = searching.spent, engine.advance_search(task, searching, pause)
            return engine.fetch(searching.spent) - engine.fetch(before)

        while engine.fetch(searching.stage) != search.DONE and not self.is_late():
            slices.run(advance)
        self.move_to(engine.conclude_search(task, run, searching))

    def begin_barrier(self) -> None:
        """From the start, if the iterates may have gone astray and that has not been tried."""
        best, plan = self.run.watch.best, self.run.state.plan
        assert plan is not None
        self.barrier_runs += 1
        self.schedule_barrier()
        home = self.leg.home.x
        astray = _has_run_off(best, home) or (best.feasibility_error > 1 and self.barrier_runs == 1)
        x = home if astray else best.x
        self.barrier = Interior(self.task.model, plan, x, float(self.task.tolerances.relative))

    def barrier_step(self, barrier: Interior) -> None:
        """They go on until their point passes the test of the residuals, or they can do no more."""
        spent = outer.iterations(self.run.state) + barrier.steps >= self.task.budget
        over = spent or self.halt != RUNNING or barrier.ended
        if over or barrier.error <= barrier.target:
            there = self.at_barrier(barrier, self.halt) if barrier.steps or barrier.useful else None
            if over or (there and there[2].finding == Finding.STATIONARY):
                self.end_barrier(barrier, there, cut_short=not barrier.ended)
                return
            barrier.target = barrier.error / 10
        barrier.step()
        if len(self.run.history):
            run = self.at_barrier(barrier, RUNNING)[2]
            history = rounds.recorded(run.history, run.state, run.watch.last)
            self.run = self.run._replace(history=history)

    def at_barrier(self, barrier: Interior, halt: Array) -> tuple[Leg, Task, Run]:
        """A leg that has just judged the barrier's point."""
        leg = legs.moved(self.leg, self.run, barrier)
        task, run = self.engine.begin(self.request, leg)
        return leg, task, self.engine.conclude(task, run, halt)

    def end_barrier(
        self, barrier: Interior, there: tuple[Leg, Task, Run] | None, cut_short: bool
    ) -> None:
        """Go on from its point if that is the better, and otherwise as if it had not run."""
        old, state = self.run.watch.best, self.run.state
        if there:
            new = there[2].watch.best
            higher = old.feasibility_error <= 1 and new.value > old.value + 1e-3 * abs(old.value)
            higher &= not _has_run_off(old, self.leg.home.x)
            closer = cut_short and (new.error < old.error or not self.news.outer)
            if closer or (barrier.useful and not higher):
                news = self.engine.news(*there[1:])
                self.leg, self.task, self.run, self.news, self.barrier = *there, news, None
                return
        counts = Counts(*(count + xp.count(barrier.steps) for count in state.counts))
        self.move_to(self.run._replace(state=state._replace(counts=counts)))
        self.barrier = None

    def outer_iterations(self) -> Array:
        return self.news.outer + (self.barrier.steps if self.barrier else 0)

    def end_leg(self) -> None:
        """After a halt a point whose residuals pass is still examined, but only briefly."""
        slices = (self.deadline - time.perf_counter()) / SLICE_SECONDS
        most = max(self.slices.size * slices if self.halt == RUNNING else 0, BRIEF)
        most = min(most if jax.process_count() == 1 else np.inf, int(UNLIMITED))
        leg = self.engine.end(self.task, self.run, self.leg, xp.count(int(most)))
        finding = self.engine.fetch(leg.finding)
        if self.halt == RUNNING and finding == Finding.ONWARD:
            self.begin(leg)
            return
        if self.halt != RUNNING and finding in (Finding.ONWARD, Cause.TIME_LIMIT):
            leg = leg._replace(finding=self.halt)
        self.leg, self.ended = leg, True

    def iterate(self) -> None:
        """The next move: go on with the inner solve, end the iteration, or act on a finding."""
        if self.halt == RUNNING and self.is_late():
            self.halt = xp.count(Cause.TIME_LIMIT)
        going, finding = self.halt == RUNNING, self.news.finding
        working = going and finding == RUNNING and self.news.unfinished
        failed = going and finding in MENDABLE and self.barrier_due < np.inf
        if self.barrier:
            self.barrier_step(self.barrier)
        elif failed or (working and self.news.effort >= self.barrier_due):
            self.begin_barrier()
        elif working:
            self.slices.run(self.work)
        elif going and is_suspicious(finding):
            self.diagnose()
        elif finding == RUNNING or is_suspicious(finding):
            self.move_to(self.engine.conclude(self.task, self.run, self.halt))
        else:
            self.end_leg()


def run(request: Request, history: int, deadline: float, observer: Observer | None) -> Solution:
    with np.errstate(all="ignore"):
        solve = _Solve(request, history, deadline)
    engine, problem = solve.engine, solve.request.problem
    while not solve.ended:
        try:
            before = solve.outer_iterations()
            with np.errstate(all="ignore"):
                solve.iterate()
            if observer and solve.outer_iterations() > before:
                with np.errstate(all="ignore"):
                    leg, run = solve.leg, solve.run
                    if solve.barrier:
                        leg, _, run = solve.at_barrier(solve.barrier, RUNNING)
                last, leg = run.watch.last, legs.so_far(leg, run)
                now = engine.solution(problem, leg, last)
                if observer(now, (last.stationarity_error, last.feasibility_error)):
                    solve.halt = xp.count(Cause.STOPPED)
        except KeyboardInterrupt:
            if solve.halt == Cause.INTERRUPTED:  # pressed twice
                raise
            solve.halt = xp.count(Cause.INTERRUPTED)
    solution = engine.solution(problem, solve.leg, solve.leg.watch.best)
    if solve.halt == Cause.INTERRUPTED:
        raise Interrupted(solution)
    return solution
