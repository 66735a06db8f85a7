"""Which neighbour to try next, and when the search ends.

The incumbent is the best point at which a run has ended. A neighbour is tried by a trial run, which
keeps the neighbour's support until its first termination test. The trial run is abandoned at any
test at which it does not beat the incumbent. If it ends at a better point, the search begins again
there.

The neighbours are passed through twice. The first pass tries those that a few evaluations show to
be promising, and the second pass the others. With constraints such evaluations say little, so there
is only the second pass. Each pass begins with the long steps.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._aspal import candidate
from jaspal._aspal.candidate import Candidate
from jaspal._aspal.lagrangian import Model
from jaspal._aspal.neighbours import exchanges, long_steps
from jaspal._aspal.neighbours.surroundings import Surroundings
from jaspal._aspal.setup import step_cost
from jaspal._aspal.stopping import Bar
from jaspal._backend import flow, xp
from jaspal._core.solution import Steps
from jaspal._core.status import RUNNING, Cause, Event
from jaspal._core.tolerances import Tolerances

# The search around one incumbent may take a quarter of the first run's effort, or else this much
# work in cost units, which lets a small problem try all its neighbours.
FREE_WORK = 5e7
MIN_TRIAL_RUNS = 3  # the trial runs that a problem with constraints gets in any case
TRIAL_OVERHEAD = 20  # the first-order steps that the set-up of a trial run counts for
MIN_TRIAL_EFFORT = 300  # the least effort after which a trial run has to beat the incumbent
PROMISING = 0.25  # an exchange is promising if its gain is this fraction of its cost
LESS_VIOLATION = 0.99  # an infeasible point beats another if its violation is this fraction
LONG_STEPS = xp.count(-1)  # the number of the neighbour that comes before the exchanges

# After these causes there is a point worth searching around, and after the next ones no time.
LOCAL_CAUSES = np.array(
    [Cause.SOLVED, Cause.LOCALLY_INFEASIBLE, Cause.STALLED, Cause.IMPRECISE], np.int32
)
HALTS = np.array(
    [Cause.MAX_ITERATIONS, Cause.TIME_LIMIT, Cause.STOPPED, Cause.INTERRUPTED], np.int32
)


class Position(NamedTuple):
    """How far the search around the incumbent has come."""

    number: Array  # the next neighbour
    is_first_pass: Array
    evaluations: Array  # the gradients for choosing neighbours, and the overhead of trial runs


class Search(NamedTuple):
    incumbent: Candidate
    cause: Array  # the cause with which the incumbent's run ended, or RUNNING if there is none yet
    steps: Steps  # the incumbent's step sizes
    bar: Bar
    position: Position
    began: Array  # the effort at which the incumbent was found
    first_effort: Array  # the effort at which the first incumbent was found

    @property
    def trial_effort(self) -> Array:
        return xp.maximum(self.first_effort, MIN_TRIAL_EFFORT)


class Trial(NamedTuple):
    """The start of a trial run."""

    x: Array
    p: Array
    held: Array  # a mask of the entries that the run holds at 0 until its first termination test
    exists: Array


def begin(x: Array, p: Array, steps: Steps) -> Search:
    inf, position = xp.like(np.inf, x), Position(LONG_STEPS, xp.YES, xp.ZERO)
    return Search(candidate.blank(x, p), RUNNING, steps, Bar(inf, inf), position, xp.ZERO, xp.ZERO)


def _is_feasible(point: Candidate, cause: Array) -> Array:
    return (point.feasibility_error <= 1) & (cause != Cause.LOCALLY_INFEASIBLE)


def _surroundings(model: Model, point: Candidate, cause: Array, steps: Steps) -> Surroundings:
    """At an infeasible point the multipliers mean nothing, so there they are 0."""
    p = xp.where(_is_feasible(point, cause), point.multipliers, 0)
    step = steps.lam / xp.maximum(steps.L - 1, 1)
    return Surroundings(model, model.scaling.from_user(point.x), p, steps.c, step)


def _with_result(
    model: Model,
    tol: Tolerances,
    old: Search,
    point: Candidate,
    cause: Array,
    steps: Steps,
    effort: Array,
) -> Search:
    """The search after a run has ended at this point, which may become the incumbent.

    A point that is solved is never given up for one that is not, and is taken in place of one that
    is not unless its value is higher.
    """
    is_first, is_feasible = old.cause == RUNNING, _is_feasible(point, cause)
    beats = xp.where(
        is_feasible, point.value < old.bar.value, point.feasibility < old.bar.feasibility
    )
    beats &= (cause == LOCAL_CAUSES).any() & ((cause == Cause.SOLVED) | (old.cause != Cause.SOLVED))
    margin = _surroundings(model, point, cause, steps).least_decrease(point.value, tol.relative)
    value = point.value - xp.where(cause == Cause.SOLVED, margin, -margin)
    bar = Bar(
        xp.where(is_feasible, value, np.inf),
        xp.where(is_feasible, 0, LESS_VIOLATION * point.feasibility),
    )
    position = Position(LONG_STEPS, xp.cast(not len(point.multipliers), bool), xp.ZERO)
    first_effort = xp.where(is_first, effort, old.first_effort)
    new = Search(point, cause, steps, bar, position, effort, first_effort)
    return flow.choose(is_first | beats, new, old)


def _allowance(model: Model, search: Search) -> Array:
    """The effort that the search may spend around one incumbent."""
    least = FREE_WORK / step_cost(model.problem) - TRIAL_OVERHEAD
    return xp.maximum(search.first_effort >> 2, int(least))


def _next_trial(
    model: Model, tol: Tolerances, search: Search, effort: Array
) -> tuple[Position, Trial]:
    """The next neighbour that deserves a trial run, if the allowance permits one."""
    around = _surroundings(model, search.incumbent, search.cause, search.steps)
    h, z, scaling = model.problem.h, around.z, model.scaling
    base, count = around.evaluate(z), exchanges.count(h, z)
    value, left = base.smooth + base.h, _allowance(model, search) - (effort - search.began)
    least_left = MIN_TRIAL_RUNS * TRIAL_OVERHEAD if len(around.p) else 0

    def by_long_steps(now: tuple[Position, Trial]) -> tuple[Position, Trial]:
        gradient = scaling.from_user(base.gradient)
        s = h.subgradient(search.incumbent.x, -gradient, -gradient)
        found = long_steps.best(around, scaling.to_user(s))
        is_lower = found.value < value - around.least_decrease(value, tol.relative)
        is_wanted = is_lower | ((found.value < np.inf) & ~now[0].is_first_pass & h.has_moves)
        held = exchanges.zeros_to_hold(h, found.z)
        trial = Trial(scaling.to_user(found.z), around.p, held, is_wanted)
        return now[0]._replace(number=xp.ZERO), trial

    def by_exchange(now: tuple[Position, Trial]) -> tuple[Position, Trial]:
        number, is_first_pass, evaluations = now[0]
        new = exchanges.exchange(around, base, number)
        is_promising = (new.gain > PROMISING * new.cost) & (not len(around.p))
        is_wanted = new.exists & (is_promising == is_first_pass)
        trial = Trial(scaling.to_user(new.z), around.p, new.held, is_wanted)
        return Position(number + 1, is_first_pass, evaluations + 2), trial

    def may_spend(position: Position) -> Array:
        return position.evaluations < xp.maximum(left, least_left)

    def is_in_pass(now: tuple[Position, Trial]) -> Array:
        return ~now[1].exists & (now[0].number < count) & may_spend(now[0])

    def go_on(now: tuple[Position, Trial]) -> tuple[Position, Trial]:
        position, trial = now
        second_pass = Position(LONG_STEPS, xp.NO, position.evaluations)
        position = flow.choose(position.number >= count, second_pass, position)
        now = flow.when(position.number == LONG_STEPS, by_long_steps, (position, trial))
        return flow.loop(is_in_pass, by_exchange, now) if h.has_moves else now

    def is_unfinished(now: tuple[Position, Trial]) -> Array:
        position = now[0]
        has_more = (position.number < count) | (position.is_first_pass & h.has_moves)
        return ~now[1].exists & ((position.number == LONG_STEPS) | (has_more & may_spend(position)))

    none = Trial(search.incumbent.x, around.p, xp.full_like(z, False, bool), xp.NO)
    position, trial = flow.loop(is_unfinished, go_on, (search.position, none))
    return position._replace(evaluations=position.evaluations + TRIAL_OVERHEAD), trial


def after_run(
    model: Model,
    tol: Tolerances,
    old: Search,
    point: Candidate,
    outcome: Array,
    steps: Steps,
    effort: Array,
) -> tuple[Search, Trial, Array]:
    """The search after a run with this outcome, the next trial run, and the outcome of the solve.

    That outcome is RESTART if a trial run follows, or if the last run is to be restarted anyway.
    """
    is_over = (outcome == HALTS).any() | (outcome == Cause.UNBOUNDED) | (outcome == Cause.DIVERGED)
    has_ended = (outcome != Event.RESTART) & ~is_over
    has_ended &= (old.cause != RUNNING) | (outcome == LOCAL_CAUSES).any()

    def go_on(now: tuple[Search, Trial]) -> tuple[Search, Trial]:
        search = _with_result(model, tol, now[0], point, outcome, steps, effort)
        position, trial = _next_trial(model, tol, search, effort)
        return search._replace(position=position), trial

    none = Trial(point.x, point.multipliers, xp.full_like(point.x, False, bool), xp.NO)
    search, trial = flow.when(has_ended, go_on, (old, none))
    cause = flow.first((trial.exists, Event.RESTART), (has_ended, search.cause), otherwise=outcome)
    return search, trial, cause


def best(search: Search, point: Candidate, cause: Array) -> Candidate:
    """The point to return if the solve ends with this cause, and its last run at this point."""
    is_own = (search.cause == RUNNING) | (cause == Cause.UNBOUNDED) | (cause == Cause.DIVERGED)
    return flow.choose(is_own, point, search.incumbent)
