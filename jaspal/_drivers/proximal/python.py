"""The general path in an ordinary call.

Python takes each outer step, and pauses a long inner solve as `host.Slices` says.
Where a pause falls changes no iterate.
"""

import time

import jax
import numpy as np
from jax import Array

from jaspal._base import compiled, xp
from jaspal._drivers import host
from jaspal._drivers.proximal import engines, restarts
from jaspal._drivers.proximal.iteration import Run, is_suspicious
from jaspal._drivers.proximal.restarts import Restart
from jaspal._drivers.request import UNLIMITED, Request
from jaspal._drivers.solution import Solution
from jaspal._verdict import search
from jaspal._verdict.status import RUNNING, Cause, Finding

BRIEF = 100  # products that an examination may take whatever the clock says
DEAREST_PRODUCT = 10  # in first-order steps, which are compiled where a product may not be


class Solve:
    def __init__(self, request: Request, on_host: bool, wait: float, deadline: float) -> None:
        self.engine, self.deadline = engines.on_host() if on_host else engines.DEVICE, deadline
        self.given, self.ended, self.may_yield = request, False, wait < UNLIMITED
        started = time.perf_counter()
        self.request, first = self.engine.first(request, xp.count(min(wait, UNLIMITED)))
        self.begin(first)
        self.entries = sum(request.problem.A.shape)
        self.abandons = on_host and request.problem.variables.size >= compiled.LARGE
        self.slices = host.Slices(
            time.perf_counter() - started, deadline, self.entries, self.abandons
        )
        self.working = False

    def begin(self, restart: Restart) -> None:
        task, run = self.engine.begin(self.request, restart)
        news = self.engine.news(task, run)
        self.restart, self.task, self.run, self.news = restart, task, run, news

    def move_to(self, run: Run) -> None:
        self.run, self.news = run, self.engine.news(self.task, run)

    def work(self, pause: Array) -> Array:
        before, self.working = self.news.effort, True
        self.move_to(self.engine.work(self.task, self.run, pause))
        self.working = False
        return self.news.effort - before

    def diagnose(self) -> None:
        engine, task, run = self.engine, self.task, self.run
        slices = host.Slices(host.SLICE_SECONDS, self.deadline, self.entries)
        searching = engine.begin_search(task, run)

        def advance(pause: Array) -> Array:
            nonlocal searching
            before, searching = searching.spent, engine.advance_search(task, searching, pause)
            return engine.fetch(searching.spent) - engine.fetch(before)

        while engine.fetch(searching.stage) != search.DONE and not host.is_late(self.deadline):
            slices.run(advance)
        self.move_to(engine.conclude_search(task, run, searching))

    def examine(self, halt: Array) -> tuple[Restart, Array]:
        """In the products that fit before the deadline: by a guess, then by their measured time.

        After a halt a point whose residuals pass is still examined, but only briefly.
        """
        each = DEAREST_PRODUCT * self.slices.step
        for _ in range(2):
            started = time.perf_counter()
            left = self.deadline - started if halt == RUNNING else 0
            most = max(left / each, BRIEF) if jax.process_count() == 1 else np.inf
            most = int(min(most, int(UNLIMITED)))
            new = self.engine.end(self.request, self.task, self.run, self.restart, xp.count(most))
            finding = self.engine.fetch(new.finding)
            if finding != Cause.TIME_LIMIT or halt != RUNNING or host.is_late(self.deadline):
                break
            each = (time.perf_counter() - started) / most
        return new, finding

    def end_run(self, halt: Array) -> None:
        restart, finding = self.examine(halt)
        if halt == RUNNING and finding == Finding.RESTART:
            self.begin(restart)
            return
        if halt != RUNNING and finding in (Finding.RESTART, Cause.TIME_LIMIT):
            restart = restart._replace(finding=halt)
        self.restart, self.ended = restart, True

    def iterate(self, halt: Array) -> None:
        """The next move: go on with the inner solve, end the iteration, or act on a finding."""
        going, finding = halt == RUNNING, self.news.finding
        if (
            not going and self.working and self.abandons
        ):  # anything compiled would wait for that slice to end
            self.restart = restarts.so_far(self.restart, self.run)._replace(finding=halt)
            self.ended = True
        elif going and finding == RUNNING and self.news.unfinished:
            self.slices.run(self.work)
        elif going and is_suspicious(finding):
            self.diagnose()
        elif finding == RUNNING or is_suspicious(finding):
            self.move_to(self.engine.conclude(self.task, self.run, halt))
        else:
            self.end_run(halt)

    def outer_iterations(self) -> Array:
        return self.news.outer

    def current(self) -> tuple[Solution, tuple[Array, Array]]:
        last, restart = self.run.watch.last, restarts.so_far(self.restart, self.run)
        errors = last.stationarity_error, last.feasibility_error
        return self.engine.result(self.request.problem, restart, last), errors

    def onward(self) -> Request | None:
        engine = self.engine
        if not (self.may_yield and engine.fetch(engine.is_mendable(self.request, self.restart))):
            return None
        return engine.onward(self.request, self.restart)._replace(problem=self.given.problem)

    def result(self) -> Solution:
        return self.engine.result(self.request.problem, self.restart, self.restart.watch.best)
