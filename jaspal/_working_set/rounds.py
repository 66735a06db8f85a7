"""The rounds of the working-set method, shared by the plain and the traced driver.

Each round chooses a working set of variables, fixes the others, and solves that subproblem with the
interior method. A fixed variable lies on a bound or on a kink of h (0, where weight·|x| is not
differentiable). Its reduced cost then shows whether it should join the next working set.

If the subproblem is solved and each fixed variable satisfies strict complementarity with a margin,
the whole problem is solved too: the residuals of those variables are 0, and moving them raises the
objective to first order, so they cannot hide a saddle point. If too many variables are free, the
method gives up, and the solve continues with the plan of `plans.choose`.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._backend import flow, xp
from jaspal._backend.tree import Layout
from jaspal._core import faults, residual_test, solution, tolerances
from jaspal._core.point import Certified
from jaspal._core.request import Request
from jaspal._core.solution import Counts, Solution, Steps
from jaspal._core.status import RUNNING, Cause
from jaspal._core.tolerances import ROUNDING
from jaspal._problem import intervals, scaling
from jaspal._problem.intervals import Intervals
from jaspal._problem.matrices import Dense
from jaspal._problem.problem import Problem
from jaspal._working_set.choice import Working
from jaspal._working_set.columns import Columns, QuadraticColumns, hessian_matrix
from jaspal.prox._boxes import Entrywise
from jaspal.prox._compose import Stack

FIRST = 256  # the most variables that a round adds to the working set, in a plain call
MAX_ROUNDS = 50  # rounds before the method gives up; a larger limit delays the fallback
MAX_ROUND_ITERATIONS = 200  # the most iterations of the interior method in one round
# The method gives up if the free variables fill more than this fraction of the largest working set,
# which leaves too little space for variables to enter.
MAX_FREE_FRACTION = 0.9
# The cause with which the method gives up and hands the problem to the next stage.
GAVE_UP = xp.count(Cause.STALLED)
# The subproblem's termination test is trusted if the stationarity residual of the whole problem
# exceeds its relative limit by at most this multiple of the subproblem's residual. The two differ
# by rounding, so a smaller factor rejects true solutions and a larger one loosens the test.
SUBPROBLEM_RESIDUAL_FACTOR = 2


class Task(NamedTuple):
    """The data that stay constant over the rounds."""

    request: Request
    f: Columns
    terms: Intervals  # h and the constraint sets, as an interval or weight·|v| for each entry
    rows: Array  # the dense matrix A, followed by a row for the sum of each simplex in h


class State(NamedTuple):
    """The state between two rounds."""

    x: Array
    y: Array  # the multipliers of `Task.rows`
    gradient: Array
    kkt_violation: Array  # ∞ for a free variable; negative if a variable should stay fixed
    moved: Array  # whether each variable changed in the last round
    best: Certified  # the result of the last subproblem that was solved, or else the start
    counts: Counts
    history: Array
    cause: Array  # RUNNING, SOLVED or GAVE_UP


def _is_free(terms: Intervals, x: Array) -> Array:
    """Whether each variable is strictly within its bounds and off its kink."""
    free = (x > terms.lower[: len(x)]) & (x < terms.upper[: len(x)])
    return free if terms.weight is None else free & ((x != 0) | (terms.weight[: len(x)] == 0))


def _kkt_violation(task: Task, x: Array, gradient: Array, y: Array) -> Array:
    """By how much each variable violates strict complementarity, or ∞ if it is free.

    This is the rate at which the Lagrangian falls as the variable leaves its bound or kink, plus a
    margin. The margin is √tol of the variable's own gradient terms plus their largest rounding
    error, so a negative result shows clearly that the variable should stay.
    """
    terms, n, constraint_term = task.terms, len(x), xp.matmul(y, task.rows)
    reduced_cost = gradient + constraint_term
    sizes = abs(gradient) + xp.matmul(abs(y), abs(task.rows))
    weight = 0 if terms.weight is None else terms.weight[:n]
    rising = xp.where(x < terms.upper[:n], -reduced_cost - weight, -np.inf)
    falling = xp.where(x > terms.lower[:n], reduced_cost - weight, -np.inf)
    margin = xp.sqrt(task.request.tolerances.relative) * sizes + ROUNDING * xp.eps(x) * sizes.max()
    return xp.where(_is_free(terms, x), np.inf, xp.maximum(rising, falling) + margin)


def _point(
    task: Task, x: Array, y: Array, value: Array, gradient: Array, slack: Array | float = 0.0
) -> Certified:
    """The residuals of the whole problem at x. `value` and `gradient` are those of f.

    `slack` is added to the limit on stationarity, unless that limit is an absolute tolerance.
    """
    terms, tol, A = task.terms, task.request.tolerances, task.request.problem.A
    (m, n), reduced_cost = A.shape, gradient + xp.matmul(y, task.rows)
    v = xp.pad(xp.concatenate([x, A(x)]), len(terms.lower))
    w = reduced_cost + terms.subgradient(v, xp.pad(-reduced_cost, len(v)))[:n]
    r = (v - terms.nearest(v, xp.concatenate([0 * x, y])))[n : n + m]

    limit = xp.where(
        tol.stationarity < 0, slack + tol.relative * xp.norm(gradient), tol.stationarity
    )
    norms = scaling.row_norms(Dense(task.rows[:m]), xp.full_like(x, 1))
    row_scaling = scaling.Scaling(norms, None, norms, None, None)
    infeasible = residual_test.feasibility_error(tol, row_scaling, x, v[n : n + m], r)
    residuals = xp.norm(w), xp.norm(r), tolerances.ratio(xp.norm(w), limit), infeasible
    return Certified(x, y[:m], w, value + terms.value(v), *residuals, acceptable=xp.NO)


def _too_many_free(terms: Intervals, x: Array, max_size: int) -> Array:
    """Whether too many variables are free for a working set of at most `max_size`."""
    return _is_free(terms, x).sum() > int(MAX_FREE_FRACTION * max_size)


def _moved_to_bounds(terms: Intervals, x: Array) -> Array:
    """x with as many variables as is reasonable made active.

    A variable in the outer quarter of its interval moves to that bound, and so does one with a
    single finite bound. A variable with a kink moves to 0.
    """
    lower, upper = terms.lower[: len(x)], terms.upper[: len(x)]
    x = xp.where(
        x - lower < (upper - x) / 3, lower, xp.where(upper - x < (x - lower) / 3, upper, x)
    )
    return x if terms.weight is None else xp.where(terms.weight[: len(x)] > 0, 0, x)


def _is_convex(task: Task, x: Array, gradient: Array) -> Array:
    """Whether the Hessian of f is positive semidefinite on an evenly spaced sample of variables."""
    chosen = xp.count(np.linspace(0, len(x) - 1, min(FIRST, len(x))))
    H = hessian_matrix(task.f.restricted(x, gradient, chosen), x[chosen])
    shift = xp.eps(x) ** 0.5 * xp.positive_or_one(xp.largest(H))
    return xp.isfinite(xp.cholesky(xp.add_to_diagonal(H.copy(), shift + 0 * H[0]))[-1, -1])


def begin(request: Request, plan: Working) -> tuple[Task, State]:
    """The task and the first state, whose cause is GAVE_UP if the method cannot start.

    If the start has too many free variables, they are moved to their bounds, but only if f appears
    convex: otherwise the start may decide which local minimum is found.
    """
    problem, (x0, p, _) = request.problem, request.start()
    terms, x = intervals.of(problem), problem.h.project(x0)
    rows = terms.with_added_rows(problem.jacobian(x).dense(x))
    task, y = Task(request, plan.f, terms, rows), xp.pad(p, len(rows))
    value, gradient = task.f.value_and_gradient(x)
    best = _point(task, x, y, value, gradient)
    can_start = xp.isfinite(best.value + best.stationarity + best.feasibility)
    can_start &= faults.in_input(problem, x0, x, p) == RUNNING

    def with_fewer_free(old: tuple[Array, Array]) -> tuple[Array, Array]:
        on_bounds = _moved_to_bounds(terms, x)
        return flow.when(
            flow.when(
                ~_too_many_free(terms, on_bounds, plan.max_size),
                lambda _: _is_convex(task, *old),
                xp.NO,
            ),
            lambda _: (on_bounds, task.f.value_and_gradient(on_bounds)[1]),
            old,
        )

    x, gradient = flow.when(
        can_start & _too_many_free(terms, x, plan.max_size), with_fewer_free, (x, gradient)
    )
    can_start &= (
        ~_too_many_free(terms, x, plan.max_size)
        & xp.isfinite(gradient).all()
        & (request.budget > 0)
    )
    cause = xp.where(can_start, RUNNING, GAVE_UP)
    kkt_violation = _kkt_violation(task, x, gradient, y)
    return task, State(
        x, y, gradient, kkt_violation, x != x, best, request.counts, request.history, cause
    )


def priority(state: State) -> Array:
    """A score for each variable. The highest scores form the next working set.

    Variables that moved in the last round stay in the set, or the rounds would zigzag. With
    constraints, the variables of largest violation tend to change the constraints in the same
    direction, and so block each other. The positive violations are then multiplied by pseudorandom
    factors, which gives the set more variety.
    """
    kkt_violation, x = state.kkt_violation, state.x
    if len(state.y):
        kkt_violation = xp.where(
            kkt_violation > 0,
            kkt_violation * (0.1 + abs(xp.pseudorandom(x, state.counts.outer))) ** 8,
            kkt_violation,
        )
    return xp.where(
        state.moved, xp.maximum(kkt_violation, xp.like(np.finfo(x.dtype).max, x)), kkt_violation
    )


def size(state: State) -> int:
    """The size of the next working set in a plain call.

    The set keeps the variables that are free or have just moved. It adds FIRST more or, if that is
    fewer, all the violating variables and some spare ones.
    """
    stay = (state.kkt_violation == np.inf) | state.moved
    wanted = int((stay | (state.kkt_violation >= 0)).sum())
    return min(int(stay.sum()) + FIRST, wanted + max(FIRST // 4, wanted // 16))


def subproblem(task: Task, state: State, chosen: Array) -> Request:
    """The warm-started subproblem in the `chosen` variables, with the others fixed."""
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
    budget = xp.minimum(request.budget, state.counts.iterations + MAX_ROUND_ITERATIONS)
    warm = Steps.of_barrier(xp.like(0, x)), xp.count(Cause.SOLVED)
    given = request.options, request.tolerances, budget, request.history[:0]
    return Request(problem, *given, z, p, *warm, state.counts)


def _predicted_free(old: State, new: State, size: int) -> Array:
    """An estimate of the number of free variables at the solution.

    It assumes that the remaining violating variables become free at the same rate as those that the
    last round dealt with. `size` is the size of that round's working set.
    """
    was_free, free = (xp.like((s.kkt_violation == np.inf).sum(), s.x) for s in (old, new))
    was_violating, violating = (
        xp.like(((s.kkt_violation >= 0) & (s.kkt_violation < np.inf)).sum(), s.x)
        for s in (old, new)
    )
    processed = xp.maximum(was_violating - violating, xp.minimum(size - was_free, was_violating))
    return free + violating * (free - was_free) / xp.maximum(processed, 1)


def conclude(
    task: Task, state: State, chosen: Array, sub_solution: Solution, max_size: int
) -> State:
    """The state after a round, with the termination test of the whole problem.

    If the subproblem is infeasible, its multipliers are a certificate of that. The variables are
    then priced without f, so that the next working set has those that reduce the violation.
    """
    request, y, solved = task.request, sub_solution.multipliers, sub_solution.success
    x = task.terms.with_sums(xp.put_at(state.x, chosen, sub_solution.x))
    value, gradient = task.f.value_and_gradient(x)
    # The subproblem's termination test holds for the whole problem if the residuals agree.
    at = _point(task, x, y, value, gradient, SUBPROBLEM_RESIDUAL_FACTOR * sub_solution.stationarity)
    kkt_violation = _kkt_violation(task, x, xp.where(solved, gradient, 0), y)
    finite = xp.isfinite(value + (0 * gradient).sum() + (0 * y).sum())
    others_stay_fixed = (xp.put_at(kkt_violation, chosen, xp.like(-1, x)) < 0).all()

    outer = state.counts.outer + 1
    counts = Counts(sub_solution.iterations, sub_solution.gradient_evaluations + 1, outer)
    continues = finite & (solved | (sub_solution._cause == Cause.INFEASIBLE)) & ~others_stay_fixed
    continues &= (outer < MAX_ROUNDS) & (counts.iterations < request.budget)
    best, history = flow.choose(finite & solved, at, state.best), state.history
    if len(history):
        # The history shows λ and c as ∞: a round has no prox term and no penalty.
        history = solution.recorded(history, counts, best, *[xp.like(np.inf, x)] * 2)
    moved = x != state.x
    new = State(
        x, xp.where(solved, y, 0), gradient, kkt_violation, moved, best, counts, history, RUNNING
    )
    # For a dense `Quadratic` the fallback is expensive compared with a round, so the estimate may
    # be twice the limit before the method gives up.
    most_free = max_size * (2 if isinstance(task.f, QuadraticColumns) else 1)
    continues &= _predicted_free(state, new, len(chosen)) <= most_free
    cause = flow.first(
        (finite & solved & others_stay_fixed & (at.error <= 1), Cause.SOLVED),
        (continues & ~_too_many_free(task.terms, x, max_size), RUNNING),
        otherwise=GAVE_UP,
    )
    return new._replace(cause=cause)


def handover(task: Task, state: State) -> Request:
    """The request for the next stage of the solve. A warm start remains a warm start."""
    request, at = task.request, state.best
    new = request.handover(at.x, at.multipliers, state.counts, state.history)
    x = flow.choose(state.counts.outer > 0, new.x, request.x)
    return new._replace(x=x, steps=request.steps, cause=request.cause)


def result(task: Task, state: State) -> Solution:
    steps = Steps.of_barrier(xp.like(0, state.x))
    problem = task.request.problem
    return solution.of(problem, state.best, state.counts, state.cause, steps, state.history)
