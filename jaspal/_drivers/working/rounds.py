"""Working sets: solve on the variables that may move, and price the rest.

The rest lie on a bound or a kink of h. If the smaller problem is solved and each of them is held
there with a clear force, the whole is solved too: their residual is 0, and no direction that moves
them can hide a saddle. Where too many variables move, the plan's other steps take over.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._base import flow, xp
from jaspal._base.tree import Layout
from jaspal._drivers import solution
from jaspal._drivers.request import Request
from jaspal._drivers.solution import Solution
from jaspal._method.plans import Working
from jaspal._method.state import Counts, Steps
from jaspal._problem import intervals, scaling
from jaspal._problem.columns import Columns, OfForm, hessian_matrix
from jaspal._problem.intervals import Intervals
from jaspal._problem.matrices import Dense
from jaspal._problem.problem import Problem
from jaspal._verdict import tolerances
from jaspal._verdict.status import RUNNING, Cause
from jaspal.prox._boxes import Entrywise
from jaspal.prox._compose import Stack

FIRST = 256  # variables, and as many are added in each round
ROUNDS = 50
STEPS = 200  # of a round
FULL = 0.9  # the part of the largest set that may be free
YIELDS = xp.count(Cause.STALLED)


class Task(NamedTuple):
    request: Request
    f: Columns
    terms: Intervals
    rows: Array  # A, and then the sums of h


class Point(NamedTuple):
    x: Array
    multipliers: Array
    residual: Array
    value: Array
    stationarity: Array
    feasibility: Array
    violation: Array


class State(NamedTuple):
    x: Array
    y: Array  # the multipliers of `Task.rows`
    gradient: Array
    urge: Array  # of each variable to move: infinite if it is free, and negative if it is held
    moved: Array  # in the last round
    best: Point
    counts: Counts
    history: Array
    cause: Array  # RUNNING, SOLVED or YIELDS


def _is_free(terms: Intervals, x: Array) -> Array:
    free = (x > terms.lower[: len(x)]) & (x < terms.upper[: len(x)])
    return free if terms.weight is None else free & ((x != 0) | (terms.weight[: len(x)] == 0))


def _urge(task: Task, x: Array, gradient: Array, y: Array) -> Array:
    """By how much the force on a variable, and a margin, exceeds what its term can hold."""
    terms, n, pull = task.terms, len(x), xp.matmul(y, task.rows)
    force, sizes = gradient + pull, abs(gradient) + xp.matmul(abs(y), abs(task.rows))
    weight = 0 if terms.weight is None else terms.weight[:n]
    rising = xp.where(x < terms.upper[:n], -force - weight, -np.inf)
    falling = xp.where(x > terms.lower[:n], force - weight, -np.inf)
    margin = xp.sqrt(task.request.tolerances.relative) * sizes + 100 * xp.eps(x) * sizes.max()
    return xp.where(_is_free(terms, x), np.inf, xp.maximum(rising, falling) + margin)


def _point(task: Task, x: Array, y: Array, value: Array, gradient: Array) -> Point:
    terms, (m, n), problem = task.terms, task.request.problem.A.shape, task.request.problem
    force, v = (
        gradient + xp.matmul(y, task.rows),
        xp.pad(xp.concatenate([x, problem.A(x)]), len(terms.lower)),
    )
    w = force + terms.subgradient(v, xp.pad(-force, len(v)))[:n]
    r = (v - terms.nearest(v, xp.concatenate([0 * x, y])))[n : n + m]
    return Point(x, y[:m], w, value + terms.value(v), xp.norm(w), xp.norm(r), r)


def _is_crowded(terms: Intervals, x: Array, most: int) -> Array:
    return _is_free(terms, x).sum() > int(FULL * most)


def _on_edges(terms: Intervals, x: Array) -> Array:
    """With the variables that are near a bound or have a kink put there."""
    lower, upper = terms.lower[: len(x)], terms.upper[: len(x)]
    x = xp.where(
        x - lower < (upper - x) / 3, lower, xp.where(upper - x < (x - lower) / 3, upper, x)
    )
    return x if terms.weight is None else xp.where(terms.weight[: len(x)] > 0, 0, x)


def _is_convex(task: Task, x: Array, gradient: Array) -> Array:
    """On a sample of the variables."""
    chosen = xp.count(np.linspace(0, len(x) - 1, min(FIRST, len(x))))
    H = hessian_matrix(task.f.restricted(x, gradient, chosen), x[chosen])
    shift = xp.eps(x) ** 0.5 * xp.positive_or_one(xp.largest(H))
    return xp.isfinite(xp.cholesky(xp.add_to_diagonal(H.copy(), shift + 0 * H[0]))[-1, -1])


def begin(request: Request, plan: Working) -> tuple[Task, State]:
    """A start with too many free variables is given up, unless it may choose the minimum."""
    problem, (x0, p, _) = request.problem, request.origin()
    terms, x = intervals.of(problem), problem.h.project(x0)
    rows = terms.with_sum_rows(problem.jacobian(x).dense(x))
    task, y = Task(request, plan.f, terms, rows), xp.pad(p, len(rows))
    value, gradient = task.f.value_and_gradient(x)
    best = _point(task, x, y, value, gradient)
    sound = xp.isfinite(best.value + best.stationarity + best.feasibility + (0 * x0).sum())
    sound &= ~xp.stack(problem.faults()).any()

    def emptied(old: tuple[Array, Array]) -> tuple[Array, Array]:
        edges = _on_edges(terms, x)
        return flow.when(
            flow.when(
                ~_is_crowded(terms, edges, plan.most), lambda _: _is_convex(task, *old), xp.NO
            ),
            lambda _: (edges, task.f.value_and_gradient(edges)[1]),
            old,
        )

    x, gradient = flow.when(sound & _is_crowded(terms, x, plan.most), emptied, (x, gradient))
    sound &= ~_is_crowded(terms, x, plan.most) & xp.isfinite(gradient).all() & (request.budget > 0)
    cause, urge = xp.where(sound, RUNNING, YIELDS), _urge(task, x, gradient, y)
    return task, State(x, y, gradient, urge, x != x, best, request.counts, request.history, cause)


def priority(state: State) -> Array:
    """Those that have just moved stay, or the sets would zigzag.

    Under rows, those that press most tend to pull the same way and so block each other. Then chance
    has a say among all that press.
    """
    urge, x = state.urge, state.x
    if len(state.y):
        urge = xp.where(urge > 0, urge * (0.1 + abs(xp.scatter(x, state.counts.outer))) ** 8, urge)
    return xp.where(state.moved, xp.maximum(urge, xp.like(np.finfo(x.dtype).max, x)), urge)


def size(state: State) -> int:
    """Of the next set, on the host: those that stay and some that press, or all and some spare."""
    stay = (state.urge == np.inf) | state.moved
    wanted = int((stay | (state.urge >= 0)).sum())
    return min(int(stay.sum()) + FIRST, wanted + max(FIRST // 4, wanted // 16))


def pose(task: Task, state: State, chosen: Array) -> Request:
    """The problem in the chosen variables, from a warm start."""
    (request, f, terms, rows), x, n = task, state.x, len(state.x)
    z, layout = x[chosen], Layout.of(x[chosen])
    sides = terms.lower[chosen], terms.upper[chosen]
    h = Entrywise(*sides, None if terms.weight is None else terms.weight[chosen])
    others = xp.matmul(rows, xp.put_at(x, chosen, xp.like(0, x)))
    within = Entrywise(terms.lower[n:] - others, terms.upper[n:] - others, None)
    p = state.y, None, None
    problem = Problem(
        f.restricted(x, state.gradient, chosen),
        Stack([h], [layout]),
        Dense(rows[:, chosen]),
        Stack([within], [Layout.of(state.y)]),
        layout,
        Layout.of(p),
    )
    budget = xp.minimum(request.budget, state.counts.iterations + STEPS)
    warm = Steps(*[xp.like(0, x)] * 3), xp.count(Cause.SOLVED)
    given = request.options, request.tolerances, budget, request.history[:0]
    return Request(problem, *given, z, p, *warm, state.counts)


def errors(task: Task, state: State, slack: Array | float = 0.0) -> tuple[Array, Array]:
    """The residuals of the best point over their limits. `slack` adds to a relative one."""
    at, tol, A = state.best, task.request.tolerances, task.request.problem.A
    limit = slack + tol.relative * xp.norm(state.gradient)
    limit = xp.where(tol.stationarity < 0, limit, tol.stationarity)
    norms = scaling.row_norms(Dense(task.rows[: A.shape[0]]), xp.full_like(at.x, 1))
    plain = scaling.Scaling(norms, None, norms, None, None)
    infeasible = tolerances.feasibility_error(tol, plain, at.x, A(at.x), at.violation)
    return tolerances.ratio(at.stationarity, limit), infeasible


def _foreseen(old: State, new: State, size: int) -> Array:
    """How many will be free once none presses, if they are freed at the rate of this round."""
    was_free, free = (xp.like((s.urge == np.inf).sum(), s.x) for s in (old, new))
    pressed, press = (xp.like(((s.urge >= 0) & (s.urge < np.inf)).sum(), s.x) for s in (old, new))
    settled = xp.maximum(pressed - press, xp.minimum(size - was_free, pressed))
    return free + press * (free - was_free) / xp.maximum(settled, 1)


def conclude(task: Task, state: State, chosen: Array, smaller: Solution, most: int) -> State:
    """If the chosen variables cannot meet the rows, the next are those that help to."""
    request, y, solved = task.request, smaller.multipliers, smaller.success
    x = task.terms.with_sums(xp.put_at(state.x, chosen, smaller.x))
    value, gradient = task.f.value_and_gradient(x)
    at = _point(task, x, y, value, gradient)
    urge = _urge(task, x, xp.where(solved, gradient, 0), y)
    finite = xp.isfinite(value + (0 * gradient).sum() + (0 * y).sum())
    held = (xp.put_at(urge, chosen, xp.like(-1, x)) < 0).all()

    outer = state.counts.outer + 1
    counts = Counts(smaller.iterations, smaller.gradient_evaluations + 1, outer)
    goes_on = finite & (solved | (smaller._cause == Cause.INFEASIBLE)) & ~held
    goes_on &= (outer < ROUNDS) & (counts.iterations < request.budget)
    best, history = flow.choose(finite & solved, at, state.best), state.history
    if len(history):
        unknown = xp.like(np.inf, x)  # λ and c: a round has no prox term, and meets its rows
        entries = xp.like(counts.iterations, x), *best[3:6], unknown, unknown
        history = solution.recorded(history, outer, entries)
    moved = x != state.x
    new = State(x, xp.where(solved, y, 0), gradient, urge, moved, best, counts, history, RUNNING)
    # The test of the smaller problem stands, if the whole has much the same residuals.
    passes = xp.maximum(*errors(task, new, 2 * smaller.stationarity)) <= 1
    # Whatever follows on a `Quadratic` is dear beside a round, so there the guess may be far off.
    goes_on &= _foreseen(state, new, len(chosen)) <= most * (2 if isinstance(task.f, OfForm) else 1)
    cause = flow.first(
        (finite & solved & held & passes, Cause.SOLVED),
        (goes_on & ~_is_crowded(task.terms, x, most), RUNNING),
        otherwise=YIELDS,
    )
    return new._replace(cause=cause)


def onward(task: Task, state: State) -> Request:
    """For the plan's other steps. A warm start stays one."""
    request, at = task.request, state.best
    new = request.onward(at.x, at.multipliers, state.counts, state.history)
    x = flow.choose(state.counts.outer > 0, new.x, request.x)
    return new._replace(x=x, steps=request.steps, cause=request.cause)


def result(task: Task, state: State) -> Solution:
    steps = Steps(*[xp.like(0, state.x)] * 3)
    problem = task.request.problem
    return solution.of(problem, state.best, state.counts, state.cause, steps, state.history)
