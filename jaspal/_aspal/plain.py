"""The driver of AS-PAL for a plain call, which is a call outside jit, vmap and grad.

The compiled loop runs until the termination test is due. It returns in between only for the clock
and Ctrl-C, in slices whose length `host.Slices` chooses, and after each outer iteration if someone
watches the solve. Where a slice ends changes no iterate.
"""

import time

import jax
import numpy as np
from jax import Array

from jaspal._aspal import engines, restarts
from jaspal._aspal.candidate import Candidate
from jaspal._aspal.certify import diagnosis
from jaspal._aspal.iteration import Run, needs_search
from jaspal._aspal.restarts import Restart
from jaspal._backend import clock, compiled, xp
from jaspal._core import host
from jaspal._core.request import UNLIMITED, Request
from jaspal._core.solution import Solution
from jaspal._core.status import RUNNING, Cause, Event

MIN_PRODUCTS = 100  # Hessian products that the second-order check may use even after the time limit
# A pessimistic cost of one Hessian product, in first-order steps; those steps are compiled, and a
# product may not be.
PRODUCT_COST = 10
SHORT_SOLVE_SECONDS = 0.15  # until then a large problem, too, is solved in short slices


class Solve:
    """A solve in progress, which the caller advances with `iterate` until it has `ended`."""

    def __init__(
        self, request: Request, on_host: bool, wait: float, deadline: float, reports: bool
    ) -> None:
        """`reports` says that `current` is called after each outer iteration."""
        self.is_watched = reports or len(request.history) > 0
        self.engine, self.deadline = engines.on_host() if on_host else engines.DEVICE, deadline
        self.given, self.ended, self.has_fallback = request, False, wait < UNLIMITED
        started = time.perf_counter()
        self.request, first = self.engine.first(request, xp.count(min(wait, UNLIMITED)))
        self.begin(first)
        self.entries = sum(request.problem.A.shape)
        self.can_abandon_slice = on_host and request.problem.variables.size >= compiled.LARGE
        self.slices = host.Slices(time.perf_counter() - started, deadline, self.entries)
        self.started = started
        self.working = False

    def begin(self, restart: Restart) -> None:
        task, run = self.engine.begin(self.request, restart)
        summary = self.engine.summary(task, run)
        self.restart, self.task, self.run, self.summary = restart, task, run, summary
        self.show(run.monitor.last)

    def move_to(self, run: Run) -> None:
        self.run, self.summary = run, self.engine.summary(self.task, run)

    def show(self, point: Candidate) -> None:
        """Make this point the one that `current` describes."""
        self.shown, self.shown_outer = point, self.summary.outer

    def observe(self) -> None:
        self.run, point = self.engine.observe(self.task, self.run)
        self.show(point)

    def work(self, pause: Array) -> Array:
        """Run one slice of the iterations, and return the effort that it took."""
        before, self.working = self.summary.effort, True
        outer_pause = xp.count(1) if self.is_watched else UNLIMITED >> 1
        self.move_to(self.engine.work(self.task, self.run, pause, outer_pause))
        self.working = False
        return self.summary.effort - before

    def after_slice(self) -> None:
        """Observe the current point if someone watches, or if the next slice may be abandoned."""
        is_long = (
            self.can_abandon_slice and time.perf_counter() - self.started > SHORT_SOLVE_SECONDS
        )
        if is_long:
            self.slices.usual = host.ABANDONED_SECONDS
        is_wanted = self.summary.outer > self.shown_outer if self.is_watched else is_long
        if is_wanted and self.summary.unfinished:
            self.observe()

    def diagnose(self) -> None:
        """Search for a certificate of infeasibility or unboundedness, until the deadline."""
        engine, task, run = self.engine, self.task, self.run
        slices = host.Slices(host.SLICE_SECONDS, self.deadline, self.entries)
        search = engine.begin_search(task, run)

        def advance(pause: Array) -> Array:
            nonlocal search
            before, search = search.evaluations, engine.advance_search(task, search, pause)
            return engine.fetch(search.evaluations) - engine.fetch(before)

        while engine.fetch(search.stage) != diagnosis.DONE and not clock.is_late(self.deadline):
            slices.run(advance)
        self.move_to(engine.conclude_search(task, run, search))

    def check_point(self, halt: Array) -> tuple[Restart, Array]:
        """End the run, with as many Hessian products as fit before the deadline.

        The time of a product is first guessed. If the check is cut short and time is left, it is
        repeated with the measured time. After a halt, a point whose residuals pass is still
        checked, but only briefly.
        """
        each = PRODUCT_COST * self.slices.step
        for _ in range(2):
            started = time.perf_counter()
            left = self.deadline - started if halt == RUNNING else 0
            most = max(left / each, MIN_PRODUCTS) if jax.process_count() == 1 else np.inf
            most = int(min(most, int(UNLIMITED)))
            new = self.engine.end(self.request, self.task, self.run, self.restart, xp.count(most))
            event = self.engine.fetch(new.event)
            if event != Cause.TIME_LIMIT or halt != RUNNING or clock.is_late(self.deadline):
                break
            each = (time.perf_counter() - started) / most
        return new, event

    def end_run(self, halt: Array) -> None:
        restart, event = self.check_point(halt)
        if halt == RUNNING and event == Event.RESTART:
            self.begin(restart)
            return
        if halt != RUNNING and event in (Event.RESTART, Cause.TIME_LIMIT):
            restart = restart._replace(event=halt)
        self.restart, self.ended = restart, True

    def iterate(self, halt: Array) -> None:
        """Do one thing: run a slice, apply the termination test, or act on an event."""
        going, event = halt == RUNNING, self.summary.event
        if not going and self.working and self.can_abandon_slice and xp.isfinite(self.shown.value):
            # A slice was interrupted, and any compiled call would wait for it to end.
            self.restart = self.so_far()._replace(event=halt)
            self.ended = True
        elif going and event == RUNNING and self.summary.unfinished:
            self.slices.run(self.work)
            self.after_slice()
        elif going and needs_search(event):
            self.diagnose()
        elif event == RUNNING or needs_search(event):
            self.move_to(self.engine.conclude(self.task, self.run, halt))
            self.show(self.run.monitor.last)
        else:
            self.end_run(halt)

    def outer_iterations(self) -> Array:
        return self.shown_outer

    def so_far(self) -> Restart:
        """The `Restart` of the run in progress, whose best point may be the one last shown."""
        restart, run, shown = host.views((self.restart, self.run, self.shown))
        restart = restarts.so_far(restart, run)
        best = restart.monitor.best if restart.monitor.best.error < shown.error else shown
        return restart._replace(monitor=restart.monitor._replace(best=best))

    def current(self) -> tuple[Solution, tuple[Array, Array]]:
        last, restart = self.shown, restarts.so_far(self.restart, self.run)
        return self.engine.result(self.request.problem, restart, last), last.errors

    def handover(self) -> Request | None:
        """The request with which the interior method should continue, if there is one."""
        engine = self.engine
        if not (
            self.has_fallback and engine.fetch(engine.needs_fallback(self.request, self.restart))
        ):
            return None
        return engine.handover(self.request, self.restart)._replace(problem=self.given.problem)

    def result(self) -> Solution:
        return self.engine.result(self.request.problem, self.restart, self.restart.best)

    def best_so_far(self) -> Solution:
        """The solution at the best point so far, built on the host without any compiled call."""
        restart = host.views(self.restart) if self.ended else self.so_far()
        if not self.ended or (self.has_fallback and restart.event in restarts.FALLBACK_CAUSES):
            restart = restart._replace(event=RUNNING)
        return restarts.result(self.request.problem, restart, restart.best)
