"""The rounds: solve at one rank, bound the optimum, and go on until the gap closes.

This driver also keeps the limits on time and iterations, reports progress, and handles Ctrl-C.
"""

import dataclasses
import math
import time
from typing import NamedTuple, NoReturn

import jax
import numpy as np

from jaspal import _progress
from jaspal._backend import clock, memory
from jaspal._backend.blas import Host
from jaspal._core import host
from jaspal._core.solution import Solution
from jaspal._core.status import Cause, Status
from jaspal._run.plain import Interrupted, Observer
from jaspal.models._factored import columns, strategy
from jaspal.models._factored.bounds import Bounds, Certificate
from jaspal.models._factored.relaxation import Controls, Dual, Point, Relaxation, gap, gap_limit
from jaspal.models._factored.settings import Settings
from jaspal.models._factored.spectrum import Spectrum
from jaspal.models._factored.strategy import Findings, Step, quotient

# A round makes progress if its error is below this fraction of the error at the last progress. The
# call has stalled after more than MAX_IDLE_ROUNDS successive rounds at one rank without progress.
PROGRESS, MAX_IDLE_ROUNDS = 0.9, 8
BOUND_SHARE_OF_TIME = 0.1  # the share of a time limit that is kept for the last bound
MIN_ENTRIES_TO_FREE = 1_000_000  # with so large a factor, freeing memory costs little
COUNTS = "iterations", "gradient_evaluations", "outer_iterations"


class Outcome(NamedTuple):
    solution: Solution  # in the user's units, with the status and the counts of all the rounds
    value: float
    certificate: Certificate
    is_interrupted: bool  # Ctrl-C was pressed, even if the gap has closed


def interrupt(solution: Solution, result: tuple[object, ...]) -> NoReturn:
    """Raise the exception for Ctrl-C, with the model's result so far."""
    error = Interrupted(solution)
    error.result = result
    raise error


class _Rounds:
    """One call of a model. From the first solve on, it has an outcome wherever Ctrl-C falls."""

    def __init__(
        self, relaxation: Relaxation, bounds: Bounds, settings: Settings, bar: Observer | None
    ) -> None:
        self.relaxation, self.bounds, self.settings, self.bar = relaxation, bounds, settings, bar
        self.solve_deadline = settings.began + (1 - BOUND_SHARE_OF_TIME) * settings.seconds
        self.random = np.random.default_rng(2)
        self.last: tuple[Solution, Point] | None = None  # its counts are those of all the rounds
        self.best: tuple[Solution, Point] | None = None  # of the rounds before the last
        self.halt: Cause | None = None  # set by the callback and by Ctrl-C
        self.error = quotient(1, settings.tol)  # see `error_of`
        self.idle_rounds, self.error_to_beat = 0, math.inf

    @property
    def bound_deadline(self) -> float:
        if self.halt is None:
            return self.settings.began + self.settings.seconds
        return time.perf_counter() + host.SLICE_SECONDS

    @property
    def iterations_left(self) -> float:
        return self.settings.max_iterations - (int(self.last[0].iterations) if self.last else 0)

    def with_earlier_counts(self, solution: Solution) -> Solution:
        if self.last is None:
            return solution
        totals = {
            name: np.add(*(np.asarray(getattr(each, name)) for each in (self.last[0], solution)))
            for name in COUNTS
        }
        return dataclasses.replace(solution, **jax.device_put(totals))

    def show(self, solution: Solution) -> None:
        if self.bar is not None:
            self.bar(solution, (jax.device_put(self.error),) * 2)

    def observe(self, solution: Solution) -> bool:
        """The callback of each solve."""
        solution = self.relaxation.to_user(self.with_earlier_counts(solution))
        self.show(solution)
        if self.settings.callback is not None and self.settings.callback(solution):
            self.halt = Cause.STOPPED
        return self.halt is not None

    def solve(self, Y: Host, earlier: Solution | None, step: Step) -> tuple[Solution, Point]:
        controls = Controls(
            int(min(step.iterations, max(self.iterations_left, 0))),
            max(self.solve_deadline - time.perf_counter(), 0),
            self.settings.options,
            self.observe if self.bar or self.settings.callback else None,
        )
        self.best = self.last and self.best_so_far()
        if Y.size >= MIN_ENTRIES_TO_FREE:
            memory.release()
        try:
            warm_start = earlier if step.keeps_multipliers else None
            solution = self.relaxation.solve(Y, warm_start, step.targets, controls)
        except Interrupted as error:
            solution, self.halt = error.solution, Cause.INTERRUPTED
        self.last = self.with_earlier_counts(solution), self.relaxation.measure(solution)
        return self.last

    def error_of(self, point: Point) -> float:
        """The larger of the gap and the violation, each over its limit. At most 1 is success."""
        tol, bound = self.settings.tol, self.bounds.best.bound
        of_gap = quotient(gap(point, bound), gap_limit(self.relaxation, point, tol))
        return max(of_gap, quotient(point.infeasibility, tol))

    def best_so_far(self) -> tuple[Solution, Point]:
        """The round with the least error, or the last in a tie, with the counts of all the rounds.

        A round that is cut short, or whose targets are beyond the precision, may raise the error.
        """
        assert self.last is not None
        if self.best is None or self.error_of(self.last[1]) <= self.error_of(self.best[1]):
            return self.last
        counts = {name: getattr(self.last[0], name) for name in COUNTS}
        return dataclasses.replace(self.best[0], **counts), self.best[1]

    def assess(
        self, solution: Solution, point: Point, step: Step
    ) -> tuple[Findings, Dual, Spectrum]:
        """Improve the bound. Return the findings, and the slack whose eigenvectors would help."""
        status, Y, tol = Status(int(solution.status)), np.asarray(solution.x), self.settings.tol
        limit = gap_limit(self.relaxation, point, tol)
        dual, found = point.dual, self.bounds.improve(point, limit, self.bound_deadline)
        lagrangian = point.value + point.weighted_violation
        missed_rows = point.infeasibility > tol and solution.feasibility > step.targets.violation
        if missed_rows and point.correction > 0 and point.dual_without_cost and not self.halt:
            of_rows = self.bounds.try_infeasibility(point, self.bound_deadline)
            if status == Status.INFEASIBLE:  # `solve` then returns multipliers parallel to r
                dual, found = point.dual_without_cost, of_rows
                lagrangian = point.weighted_violation
        findings = Findings(
            status,
            point,
            Y.shape[1],
            columns.spare(Y, point.trace),
            columns.least_singular_value(Y, point.trace),
            float(solution.stationarity) / (2 * math.sqrt(point.trace)),
            float(solution.feasibility),
            (lagrangian - dual.value) / point.trace - found.least,  # lagrangian + ⟨b, y⟩ is ⟨S, X⟩
            found.allowance,
            gap(point, self.bounds.best.bound),
            limit,
        )
        return findings, dual, found

    def say(self, solution: Solution, point: Point) -> None:
        if self.settings.verbose:
            unit, bound = self.relaxation.unit, self.bounds.best.bound
            print(
                f"jaspal: rank {solution.x.shape[1]}, {int(solution.iterations)} iterations, "
                f"value {unit * point.value:.8g}, bound {unit * bound:.8g}, "
                f"gap {quotient(gap(point, bound), abs(point.value)):.1e}, "
                f"violation {point.infeasibility:.1e}"
            )

    def cause_to_end(self, status: Status) -> Cause | None:
        if self.error_of(self.best_so_far()[1]) <= 1:
            return Cause.SOLVED
        if self.bounds.best.bound == math.inf:
            return Cause.TRACE_TOO_SMALL
        if self.halt is not None:
            return self.halt
        if status == Status.TIME_LIMIT or clock.is_late(self.solve_deadline):
            return Cause.TIME_LIMIT
        if self.iterations_left < 1:
            return Cause.MAX_ITERATIONS
        return Cause.STALLED if self.idle_rounds > MAX_IDLE_ROUNDS else None

    def run(self, Y: Host, earlier: Solution | None) -> Cause:
        relaxation, tol = self.relaxation, self.settings.tol
        trace = float(np.vdot(Y, Y)) or relaxation.trace
        step = strategy.first(relaxation, Y.shape[1], trace, tol, earlier is not None)
        while True:
            earlier, point = self.solve(Y, earlier, step)
            if earlier.status == Status.NOT_FINITE:  # the data are finite, so this is an overflow
                return self.halt or Cause.STALLED
            if self.error_of(point) <= 1:  # an earlier bound suffices
                self.say(earlier, point)
                return Cause.SOLVED
            findings, dual, found = self.assess(earlier, point, step)
            self.error = self.error_of(point)
            self.say(earlier, point)
            self.idle_rounds += 1
            if self.error < self.error_to_beat:
                self.idle_rounds, self.error_to_beat = 0, PROGRESS * self.error
            if (cause := self.cause_to_end(findings.status)) is not None:
                return cause

            Y, step = np.asarray(earlier.x), strategy.following(relaxation, step, findings, tol)
            if step.renews_columns and findings.deficit > 0:
                shape = len(Y), step.rank - findings.rank + findings.spare
                start = self.random.standard_normal(shape).astype(relaxation.dtype)
                Y = columns.renewed(
                    Y, point.trace, dual.slack, found, findings.deficit, start, self.solve_deadline
                )
                if clock.is_late(self.solve_deadline):
                    return Cause.TIME_LIMIT
                if step.rank > findings.rank:
                    self.idle_rounds, self.error_to_beat = 0, math.inf


def run(
    relaxation: Relaxation,
    Y: Host,
    warm_start: Solution | None,
    first_bound: Certificate,
    settings: Settings,
) -> Outcome:
    """Solve from the factor Y, and from the multipliers of `warm_start`."""
    with _progress.observer(settings.progress, None) as bar:
        rounds = _Rounds(relaxation, Bounds(relaxation, len(Y), first_bound), settings, bar)
        try:
            cause = rounds.run(Y, warm_start)
        except KeyboardInterrupt:
            if rounds.last is None:
                raise
            rounds.halt = cause = Cause.INTERRUPTED
        solution, point = rounds.best_so_far()
        is_interrupted = rounds.halt == Cause.INTERRUPTED
        solution = dataclasses.replace(
            relaxation.to_user(solution),
            value=jax.device_put(relaxation.dtype.type(abs(relaxation.unit) * point.value)),
            success=jax.device_put(np.bool_(cause == Cause.SOLVED)),
            _cause=jax.device_put(np.int32(cause)),
        )
        rounds.show(solution)
    return Outcome(solution, point.value, rounds.bounds.best, is_interrupted)
