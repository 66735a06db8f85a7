"""Which point's neighbours to try, and when the search ends.

The incumbent is the best point at which a run has ended. A neighbour is tried by a trial run, which
keeps the neighbour's support until its first termination test. The trial run is abandoned at any
test at which it does not beat the incumbent. If it ends at a better point, the search begins again
there.

If no neighbour beats the incumbent, and the allowance of work is not spent, another descent from
neighbour to neighbour begins at a distant support. Assets that hedge each other, for example, lower
the risk only if they enter together, so no single exchange leads from one such group to another.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._aspal import candidate
from jaspal._aspal.candidate import Candidate
from jaspal._aspal.lagrangian import Model
from jaspal._aspal.neighbours import exchanges, trials
from jaspal._aspal.neighbours.surroundings import Surroundings
from jaspal._aspal.neighbours.trials import Position, Trial
from jaspal._aspal.setup import step_cost
from jaspal._aspal.stopping import Bar
from jaspal._backend import flow, xp
from jaspal._core.solution import Steps
from jaspal._core.status import RUNNING, Cause, Event
from jaspal._core.tolerances import Tolerances

# The search from one incumbent may take a quarter of the first run's effort, or else this much work
# in the units of `step_cost`, which lets a small problem try all its neighbours. An effort is a
# count of first-order steps.
FREE_WORK = 5e7
MIN_TRIAL_RUNS = 3  # the trial runs that a problem with constraints gets in any case
MIN_TRIAL_EFFORT = 300  # the least effort after which a trial run has to beat the incumbent
MAX_DESCENTS = 3
LESS_VIOLATION = 0.99  # an infeasible point beats another if its violation is this fraction

# After these causes there is a point whose neighbours are worth a search.
LOCAL_CAUSES = np.array(
    [Cause.SOLVED, Cause.LOCALLY_INFEASIBLE, Cause.STALLED, Cause.IMPRECISE], np.int32
)
# These causes end the solve in a trial run too. A divergence keeps the trial run's own point.
DIVERGENCES = np.array([Cause.UNBOUNDED, Cause.DIVERGED], np.int32)
HALTS = np.array(
    [Cause.MAX_ITERATIONS, Cause.TIME_LIMIT, Cause.STOPPED, Cause.INTERRUPTED], np.int32
)


class Centre(NamedTuple):
    """The point whose neighbours are being tried: the lowest of the current descent."""

    x: Array
    p: Array
    # A neighbour below this value becomes the centre. It is NaN at the start of a descent, where
    # the result of the next trial run becomes the centre whatever its value.
    value: Array


class Search(NamedTuple):
    incumbent: Candidate
    cause: Array  # the cause with which the incumbent's run ended, or RUNNING if there is none yet
    steps: Steps  # the incumbent's step sizes
    bar: Bar  # what a point must be below to beat the incumbent
    centre: Centre
    descents: Array  # the descents that have begun
    position: Position
    began: Array  # the effort at which the incumbent was found
    first_effort: Array  # the effort at which the first incumbent was found

    @property
    def trial_effort(self) -> Array:
        return xp.maximum(self.first_effort, MIN_TRIAL_EFFORT)


def begin(x: Array, p: Array, steps: Steps) -> Search:
    inf, zero = xp.like(np.inf, x), xp.ZERO
    point, none, position = candidate.blank(x, p), Centre(x, p, inf), trials.begin(p, zero)
    return Search(point, RUNNING, steps, Bar(inf, inf), none, xp.count(1), position, zero, zero)


def _around(model: Model, x: Array, p: Array, steps: Steps) -> Surroundings:
    step = steps.lam / xp.maximum(steps.L - 1, 1)
    return Surroundings(model, model.scaling.from_user(x), p, steps.c, step)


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
    is_feasible = (point.feasibility_error <= 1) & (cause != Cause.LOCALLY_INFEASIBLE)
    p = xp.where(is_feasible, point.multipliers, 0)  # elsewhere the multipliers mean nothing
    margin = _around(model, point.x, p, steps).least_decrease(point.value, tol.relative)
    value = xp.where(is_feasible, point.value, np.inf)
    centre, is_first = Centre(point.x, p, value - margin), old.cause == RUNNING

    bar = Bar(
        xp.where(cause == Cause.SOLVED, value - margin, value + margin),
        xp.where(is_feasible, 0, LESS_VIOLATION * point.feasibility),
    )
    first_effort, position = xp.where(is_first, effort, old.first_effort), trials.begin(p, xp.ZERO)
    new = Search(point, cause, steps, bar, centre, old.descents, position, effort, first_effort)

    beats = xp.where(is_feasible, value < old.bar.value, point.feasibility < old.bar.feasibility)
    beats &= (cause == LOCAL_CAUSES).any() & ((cause == Cause.SOLVED) | (old.cause != Cause.SOLVED))
    descends = (value < old.centre.value) | (xp.isnan(old.centre.value) & xp.isfinite(point.value))
    lower = old._replace(centre=centre, position=trials.begin(p, old.position.spent))
    old = flow.choose(descends & (old.descents > 1), lower, old)
    return flow.choose(is_first | beats, new, old)


def _allowance(model: Model, search: Search, effort: Array) -> Array:
    """The limit on `Position.spent`, after the effort that the trial runs have taken."""
    free = int(FREE_WORK / step_cost(model.problem)) - trials.OVERHEAD
    left = xp.maximum(search.first_effort >> 2, free) - (effort - search.began)
    return xp.maximum(left, MIN_TRIAL_RUNS * trials.OVERHEAD if len(search.centre.p) else 0)


def _next_trial(
    model: Model, tol: Tolerances, search: Search, effort: Array
) -> tuple[Search, Trial]:
    """The next trial run: from a neighbour of the centre, or else from a distant support."""
    allowance, (x, p, _), h = _allowance(model, search, effort), search.centre, model.problem.h
    around = _around(model, x, p, search.steps)
    position, trial = trials.following(around, tol, search.position, allowance)
    search = search._replace(position=position)
    if not h.has_moves:
        return search, trial
    jumps = ~trial.exists & (position.spent < allowance) & (search.descents < MAX_DESCENTS)
    jumps &= exchanges.count(h, x) > 0

    def jump(_: tuple[Search, Trial]) -> tuple[Search, Trial]:
        start, held = exchanges.distant(h, x, search.descents)
        unknown = search.centre._replace(value=xp.like(np.nan, x))
        after = search._replace(centre=unknown, descents=search.descents + 1)
        return after, Trial(start, p, held, xp.YES)

    return flow.when(jumps, jump, (search, trial))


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
    is_over = (outcome == HALTS).any() | (outcome == DIVERGENCES).any()
    has_ended = (outcome != Event.RESTART) & ~is_over
    has_ended &= (old.cause != RUNNING) | (outcome == LOCAL_CAUSES).any()

    def go_on(now: tuple[Search, Trial]) -> tuple[Search, Trial]:
        search = _with_result(model, tol, now[0], point, outcome, steps, effort)
        return _next_trial(model, tol, search, effort)

    search, trial = flow.when(has_ended, go_on, (old, Trial.none(point.x, point.multipliers)))
    cause = flow.first((trial.exists, Event.RESTART), (has_ended, search.cause), otherwise=outcome)
    return search, trial, cause


def best(search: Search, point: Candidate, cause: Array) -> Candidate:
    """The point to return if the solve ends with this cause, and its last run at this point."""
    is_own = (search.cause == RUNNING) | (cause == DIVERGENCES).any()
    return flow.choose(is_own, point, search.incumbent)
