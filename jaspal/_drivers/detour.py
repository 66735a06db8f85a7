"""A run of barrier steps in the middle of a leg, which only the Python driver makes.

Each step counts as an outer iteration. They go on until their point passes the test of the
residuals, or they can do no more. A new leg then begins there if that is the better point, and
otherwise the old one goes on.
"""

from typing import NamedTuple

from jax import Array

from jaspal._base import xp
from jaspal._drivers import legs, rounds
from jaspal._drivers.engines import Engine
from jaspal._drivers.legs import Leg, Request
from jaspal._drivers.rounds import Run, Task
from jaspal._method import outer
from jaspal._method.interior import Interior
from jaspal._method.state import Counts
from jaspal._verdict import watch
from jaspal._verdict.status import RUNNING, Cause, Finding

MENDABLE = Cause.STALLED, Cause.DIVERGED, Cause.LOCALLY_INFEASIBLE  # ends that one may yet avert


class Position(NamedTuple):
    leg: Leg
    task: Task
    run: Run


class Detour:
    def __init__(self, engine: Engine, request: Request, left: Position, is_first: bool) -> None:
        """From the best point, or from the start if the iterates may have gone astray."""
        self.engine, self.request, self.left = engine, request, left
        (leg, task, run), best = left, left.run.watch.best
        assert run.state.plan is not None
        has_run_off = best.length > watch.FAR**2 * (1 + xp.norm(leg.home.x))
        self.is_rival = best.feasibility_error <= 1 and not has_run_off
        x = leg.home.x if has_run_off or (is_first and not self.is_rival) else best.x
        self.barrier = Interior(task.model, run.state.plan, x, float(task.tolerances.relative))

    def judged(self, halt: Array = RUNNING) -> Position:
        """A leg that has just judged the barrier's point."""
        leg = legs.moved(self.left.leg, self.left.run, self.barrier)
        task, run = self.engine.begin(self.request, leg)
        return Position(leg, task, self.engine.conclude(task, run, halt))

    def advance(self, halt: Array) -> Position | None:
        """Take a step, or return where the solve goes on."""
        barrier, (_, task, run) = self.barrier, self.left
        cut_short = halt != RUNNING or outer.iterations(run.state) + barrier.steps >= task.budget
        if cut_short or barrier.ended:
            return self._better(self.judged(halt)) if barrier.steps or barrier.useful else self.left
        if barrier.error <= barrier.target:
            if (there := self.judged()).run.finding == Finding.STATIONARY:
                return self._better(there)
            barrier.target = barrier.error / 10
        barrier.step()
        if len(run.history):
            now = self.judged().run
            history = rounds.recorded(now.history, now.state, now.watch.last)
            self.left = self.left._replace(run=run._replace(history=history))
        return None

    def _better(self, there: Position) -> Position:
        barrier, run = self.barrier, self.left.run
        old, new = run.watch.best, there.run.watch.best
        higher = self.is_rival and new.value > old.value + 1e-3 * abs(old.value)
        unfinished = not barrier.ended and barrier.error > barrier.target
        closer = unfinished and (new.error < old.error or not run.state.counts.outer)
        if closer or (barrier.useful and not higher):
            return there
        counts = Counts(*(count + xp.count(barrier.steps) for count in run.state.counts))
        return self.left._replace(run=run._replace(state=run.state._replace(counts=counts)))
