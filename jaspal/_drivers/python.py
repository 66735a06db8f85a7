"""The driver of an ordinary call. Progress, callbacks, the clock and Ctrl-C live here.

Python takes each outer step, and pauses a long inner solve about every fifth of a second,
or up to every five seconds if its state is large. Where a pause falls changes no iterate.
"""

import contextlib
import time
from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np
from jax import Array

from jaspal._base import xp
from jaspal._drivers import engines, legs
from jaspal._drivers.detour import MENDABLE, Detour, Position
from jaspal._drivers.legs import Leg, Request
from jaspal._drivers.rounds import UNLIMITED, Run, is_suspicious
from jaspal._drivers.solution import Solution
from jaspal._method import interior
from jaspal._problem.sparsity import WrongPattern
from jaspal._verdict import search
from jaspal._verdict.status import RUNNING, Cause, Finding

SLICE_SECONDS, LONG_SLICE_SECONDS = 0.2, 5.0
LARGE = 100_000  # entries in x and Ax, from which a pause costs a step or two in copies
WORTH_A_PAUSE = 20  # steps, from then on
BRIEF = 100  # products that an examination may take whatever the clock says
DEAREST_PRODUCT = 10  # in first-order steps, which are compiled where a product may not be

# Is shown the current solution and its residuals over their limits; true stops the solve.
Observer: TypeAlias = Callable[[Solution, tuple[Array, Array]], object]


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a solve. `solution` holds the best point so far."""

    def __init__(self, solution: Solution) -> None:
        super().__init__("the solve was interrupted; its best point is in `.solution`")
        self.solution = solution


class _Slices:
    """The size of the next slice of work, in first-order steps, from the speed of the last."""

    def __init__(self, seconds: float, deadline: float, entries: int) -> None:
        """A step takes at most these `seconds`."""
        self.step, self.deadline = max(seconds, 1e-4), deadline
        self.wanted = WORTH_A_PAUSE if entries >= LARGE else 1

    def within(self, seconds: float) -> float:
        return seconds / self.step

    def run(self, call: Callable[[Array], Array]) -> None:
        """`call` takes the size, and returns the work that it did."""
        if jax.process_count() > 1:  # all must make the same calls, so no clock may choose them
            call(UNLIMITED)
            return
        started = time.perf_counter()
        longest = min(LONG_SLICE_SECONDS, self.deadline - started)
        size = max(1, self.within(SLICE_SECONDS), min(self.wanted, self.within(longest)))
        size = int(min(size, int(UNLIMITED) // 2))
        done = int(call(xp.count(size)))
        step = (time.perf_counter() - started) / max(done, 1)
        # A slice that ended early is mostly overhead: it counts only if fast or very slow.
        if step < self.step or done >= size or step > 10 * self.step:
            self.step = max(step, self.step / 30)


class _Solve:
    """A solve under way. Its state is whole whenever Ctrl-C may strike."""

    def __init__(self, request: Request, history: int, deadline: float, leg: Leg | None) -> None:
        self.engine, self.deadline = engines.choose(request), deadline
        started = time.perf_counter()
        self.request, first = self.engine.first(request, history)
        self.halt, self.ended = RUNNING, False
        self.detour: Detour | None = None
        self.detours, self.detour_due = 0, np.inf
        self.begin(leg or first)
        self.entries = sum(request.problem.A.shape)
        self.slices = _Slices(time.perf_counter() - started, deadline, self.entries)

    def begin(self, leg: Leg) -> None:
        self.go_to(Position(leg, *self.engine.begin(self.request, leg)))

    def go_to(self, there: Position) -> None:
        _, task, run = there
        if self.engine.on_host:
            warm = not np.isnan(self.request.steps.lam)
            self.detour_due = interior.wait(task.model, run.state.plan, warm, self.detours)
        news = self.engine.news(task, run)
        (self.leg, self.task, self.run), self.news, self.detour = there, news, None

    def position(self) -> Position:
        return self.detour.judged() if self.detour else Position(self.leg, self.task, self.run)

    def resumed(self) -> Leg:
        """A leg from the best point, with the work so far counted."""
        best, leg = self.run.watch.best, legs.so_far(self.leg, self.run)
        origin = leg.origin._replace(x=best.x, p=best.multipliers)
        return leg._replace(origin=origin, repeated=xp.NO, finding=xp.count(Finding.ONWARD))

    def is_late(self) -> bool:
        return time.perf_counter() >= self.deadline and jax.process_count() == 1

    def move_to(self, run: Run) -> None:
        self.run, self.news = run, self.engine.news(self.task, run)

    def work(self, pause: Array) -> Array:
        before = self.news.effort
        pause = xp.count(min(pause, self.detour_due - before))
        self.move_to(self.engine.work(self.task, self.run, pause))
        return self.news.effort - before

    def diagnose(self) -> None:
        engine, task, run = self.engine, self.task, self.run
        slices = _Slices(SLICE_SECONDS, self.deadline, self.entries)
        searching = engine.begin_search(task, run)

        def advance(pause: Array) -> Array:
            nonlocal searching
            before, searching = searching.spent, engine.advance_search(task, searching, pause)
            return engine.fetch(searching.spent) - engine.fetch(before)

        while engine.fetch(searching.stage) != search.DONE and not self.is_late():
            slices.run(advance)
        self.move_to(engine.conclude_search(task, run, searching))

    def outer_iterations(self) -> Array:
        return self.news.outer + (self.detour.barrier.steps if self.detour else 0)

    def examine(self) -> tuple[Leg, Array]:
        """In the products that fit before the deadline: by a guess, then by their measured time.

        After a halt a point whose residuals pass is still examined, but only briefly.
        """
        each = DEAREST_PRODUCT * self.slices.step
        for _ in range(2):
            started = time.perf_counter()
            left = self.deadline - started if self.halt == RUNNING else 0
            most = max(left / each, BRIEF) if jax.process_count() == 1 else np.inf
            most = int(min(most, int(UNLIMITED)))
            leg = self.engine.end(self.task, self.run, self.leg, xp.count(most))
            finding = self.engine.fetch(leg.finding)
            if finding != Cause.TIME_LIMIT or self.halt != RUNNING or self.is_late():
                break
            each = (time.perf_counter() - started) / most
        return leg, finding

    def end_leg(self) -> None:
        leg, finding = self.examine()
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
        failed = going and finding in MENDABLE and self.detour_due < np.inf
        if self.engine.on_host and self.run.state.pace.walled and self.detour_due > 0:
            self.detour_due, failed = np.inf, False  # only Newton steps resolve the tiny entries
        if self.detour:
            if there := self.detour.advance(self.halt):
                self.go_to(there)
        elif failed or (working and self.news.effort >= self.detour_due):
            self.detour = Detour(self.engine, self.request, self.position(), not self.detours)
            self.detours += 1
        elif working:
            self.slices.run(self.work)
        elif going and is_suspicious(finding):
            self.diagnose()
        elif finding == RUNNING or is_suspicious(finding):
            self.move_to(self.engine.conclude(self.task, self.run, self.halt))
        else:
            self.end_leg()


def _start(request: Request, history: int, deadline: float, leg: Leg | None = None) -> _Solve:
    while True:  # each repair of a pattern counts toward giving it up
        with contextlib.suppress(WrongPattern), np.errstate(all="ignore"):
            return _Solve(request, history, deadline, leg)


def run(request: Request, history: int, deadline: float, observer: Observer | None) -> Solution:
    solve = _start(request, history, deadline)
    engine, problem = solve.engine, solve.request.problem
    while not solve.ended:
        try:
            before = solve.outer_iterations()
            with np.errstate(all="ignore"):
                solve.iterate()
            if observer and solve.outer_iterations() > before:
                with np.errstate(all="ignore"):
                    leg, _, run = solve.position()
                last, leg = run.watch.last, legs.so_far(leg, run)
                now = engine.solution(problem, leg, last)
                if observer(now, (last.stationarity_error, last.feasibility_error)):
                    solve.halt = xp.count(Cause.STOPPED)
        except WrongPattern:
            halt, solve = solve.halt, _start(request, history, deadline, solve.resumed())
            solve.halt = halt
        except KeyboardInterrupt:
            if solve.halt == Cause.INTERRUPTED:  # pressed twice
                raise
            solve.halt = xp.count(Cause.INTERRUPTED)
    solution = engine.solution(problem, solve.leg, solve.leg.watch.best)
    if solve.halt == Cause.INTERRUPTED:
        raise Interrupted(solution)
    return solution
