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
from jaspal._drivers import engines
from jaspal._drivers.rounds import RUNNING, UNLIMITED, Request, is_suspicious
from jaspal._drivers.solution import Solution
from jaspal._verdict import search
from jaspal._verdict.status import Cause

SLICE_SECONDS = 0.2

# Is shown the current solution and its residuals over their limits; true stops the solve.
Observer: TypeAlias = Callable[[Solution, tuple[Array, Array]], object]


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a solve. `solution` holds the best point so far."""

    def __init__(self, solution: Solution) -> None:
        super().__init__("the solve was interrupted; its best point is in `.solution`")
        self.solution = solution


class _Solve:
    """A solve under way. Its state is whole whenever Ctrl-C may strike."""

    def __init__(self, request: Request, history: int, deadline: float) -> None:
        self.engine, self.deadline = engines.choose(request), deadline
        self.task, self.run = self.engine.begin(request, history)
        self.halt, self.pause = RUNNING, 1
        self.news = self.engine.news(self.task, self.run)

    def is_late(self) -> bool:
        # All processes must make the same calls, so no clock may choose them.
        return time.perf_counter() >= self.deadline and jax.process_count() == 1

    def work(self) -> None:
        """A slice of the inner solve, sized by the speed of those before it."""
        started, before = time.perf_counter(), self.news.effort
        pause = xp.count(self.pause) if jax.process_count() == 1 else UNLIMITED
        self.run = self.engine.work(self.task, self.run, pause)
        self.news = self.engine.news(self.task, self.run)
        done = self.news.effort - before
        fits = int(max(done, 1) * SLICE_SECONDS / max(time.perf_counter() - started, 1e-6))
        if fits > self.pause or done >= self.pause or fits < self.pause / 10:
            self.pause = max(1, min(fits, 30 * self.pause, int(UNLIMITED)))

    def diagnose(self) -> None:
        engine, task, run = self.engine, self.task, self.run
        searching = engine.begin_search(task, run)
        while engine.fetch(searching.stage) != search.DONE and not self.is_late():
            searching = engine.advance_search(task, run, searching)
        self.run = engine.conclude_search(task, run, searching)

    def iterate(self) -> None:
        """The next move: act on a finding, go on with the inner solve, or end the iteration."""
        if self.halt == RUNNING and self.is_late():
            self.halt = xp.count(Cause.TIME_LIMIT)
        going = self.halt == RUNNING
        if is_suspicious(self.news.finding):
            if going:
                self.diagnose()
            else:
                self.run = self.engine.conclude(self.task, self.run, self.halt)
        elif self.news.finding != RUNNING:
            self.run = self.engine.start_again(self.task, self.run)
        elif going and self.news.unfinished:
            return self.work()
        else:
            self.run = self.engine.conclude(self.task, self.run, self.halt)
        self.news = self.engine.news(self.task, self.run)


def run(request: Request, history: int, deadline: float, observer: Observer | None) -> Solution:
    with np.errstate(all="ignore"):
        solve = _Solve(request, history, deadline)
    while solve.news.finding >= RUNNING:
        try:
            before = solve.news.outer
            with np.errstate(all="ignore"):
                solve.iterate()
            if observer and solve.news.outer > before:
                last = solve.run.watch.last
                errors = last.stationarity_error, last.feasibility_error
                if observer(solve.engine.solution(solve.task, solve.run, last), errors):
                    solve.halt = xp.count(Cause.STOPPED)
        except KeyboardInterrupt:
            if solve.halt == Cause.INTERRUPTED:  # pressed twice
                raise
            solve.halt = xp.count(Cause.INTERRUPTED)
            solve.news = solve.engine.news(solve.task, solve.run)
    solution = solve.engine.solution(solve.task, solve.run, solve.run.watch.best)
    if solve.halt == Cause.INTERRUPTED:
        raise Interrupted(solution)
    return solution
