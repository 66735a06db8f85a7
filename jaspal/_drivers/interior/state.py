"""What the loop of barrier and active-set steps reads and writes.

A phase minimises f or, in a restoration, the violation. It opens on a face, at its start: a point
that solves it is accepted there, and a warm start takes active-set steps. If those fail, barrier
steps begin. They hand their guess of the face back to active-set steps whenever they come close.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._base import flow, xp
from jaspal._drivers.request import Request
from jaspal._inner import active_set, barrier, concavity, newton_system
from jaspal._inner.newton_system import Controls
from jaspal._linear.kkt import Solver
from jaspal._method.state import Counts
from jaspal._problem import intervals, metric
from jaspal._problem.intervals import Intervals
from jaspal._problem.linearisation import Matrices
from jaspal._problem.metric import Metric, Scales
from jaspal._problem.problem import Problem
from jaspal._verdict.status import RUNNING, Cause
from jaspal._verdict.tolerances import Tolerances

# The least violation is sought with rows of one size, and then in the user's units.
OPTIMISE, RESTORE, LEAST_VIOLATION = map(xp.count, range(3))
ON_BARRIER = xp.count(-1)
INSIDE, WARM_INSIDE = 0.05, 0.01  # see `barrier.start`


class Task(NamedTuple):
    """What stays fixed during a solve."""

    problem: Problem
    solver: Solver
    tol: Tolerances
    budget: Array
    spent: Counts  # before the loop
    terms: Intervals
    constant: tuple[Matrices, Scales] | None  # those of a QP
    linear: Array | None  # and its gradient at 0
    is_open: Array  # x has an infinite bound
    x0: Array
    warm: Array
    passes: Array  # of equilibration
    fault: Array  # of the input, or RUNNING


class Point(NamedTuple):
    """With its certificate, in the user's units."""

    x: Array
    multipliers: Array
    residual: Array
    value: Array
    stationarity: Array
    feasibility: Array
    stationarity_error: Array
    feasibility_error: Array
    acceptable: Array
    distance: Array  # its Newton step over the limit on that


class Course(NamedTuple):
    """How a phase is going."""

    steps: Array  # on a face since the last barrier step, or ON_BARRIER
    fresh: Array  # the barrier has not begun
    failures: Array  # of active-set steps after barrier steps
    threshold: Array  # the error at which they are tried next
    length: Array  # of the last of them
    holds: Array  # the next barrier step holds back the narrow entries
    idle: Array  # barrier steps since one of the next three fell
    error: Array
    violation: Array
    value: Array
    undefined: Array  # the last line search met NaN or infinity
    plain: Array  # the next barrier step has no corrector, as after one that did not descend
    exact: Array  # that of a restoration is Newton's, and not Gauss and Newton's
    ceiling: Array  # see `barrier.predict`
    drift: Array  # the growth of x along directions without curvature
    imprecise: Array  # see `optimality.verdict`
    retries: Array  # of a point on a face at which a derivative is undefined
    probes: Array  # passes that have sought a saddle at a point that is otherwise solved


class Findings(NamedTuple):
    """What outlasts a phase."""

    feasible: Array  # such a point has been seen
    ray: Array  # one of descent has been
    noisy: Array  # a point has been refused for the size of its multipliers
    restarts: Array
    inside: Array  # for the next start of the barrier
    mu: Array  # or its μ, if it resumes
    first_value: Array


class State(NamedTuple):
    interior: barrier.Iterate
    face: active_set.Iterate
    metric: Metric
    controls: Controls
    softest: Array  # direction of the Hessian
    penalties: Array  # of the line search
    walls: Array  # the sides of x on which a derivative is undefined; see `on_face`
    shunned: Array  # those of them that f pushes away from
    phase: Array
    course: Course
    findings: Findings
    best: Point
    last: Point | None  # if every iterate is to be reported
    history: Array
    passes: Array  # of the loop. The first takes no step to reach its point
    evaluations: Array
    cause: Array


def new_course(x: Array) -> Course:
    inf, one = xp.like(np.inf, x), xp.like(1, x)
    threshold = xp.like(max(1e-5, xp.eps(x) ** 0.4), x)
    return Course(
        xp.ZERO,
        xp.YES,
        xp.ZERO,
        threshold,
        inf,
        xp.NO,
        xp.ZERO,
        inf,
        inf,
        inf,
        xp.NO,
        xp.NO,
        xp.NO,
        one,
        one,
        xp.NO,
        xp.ZERO,
        xp.ZERO,
    )


def _fault(problem: Problem, x0: Array, x: Array, p: Array) -> Array:
    invalid, empty = problem.faults()
    start, multipliers, projection = map(xp.isnan, xp.totals(0 * x0, 0 * p, 0 * x))
    return flow.first(
        (start | multipliers, Cause.BAD_START),
        (invalid, Cause.BAD_TERM),
        (empty, Cause.EMPTY_SET),
        (projection, Cause.BAD_TERM),
        otherwise=RUNNING,
    )


def begin(request: Request, solver: Solver, reports: bool) -> tuple[Task, State]:
    problem, (x0, p, warm) = request.problem, request.origin()
    terms, x = intervals.of(problem), problem.h.project(x0)
    y = xp.pad(xp.concatenate([0 * x, p]), len(terms.lower))
    passes = xp.count(metric.PASSES if request.options.scaling else 0)
    constant = metric.constant(problem, terms, solver.is_sparse, passes, y)
    linear = constant and problem.f.value_and_gradient(xp.full_like(x, 0))[1]
    fault, is_open = (
        _fault(problem, x0, x, p),
        ((terms.upper - terms.lower)[: len(x)] == np.inf).any(),
    )
    task = Task(
        problem,
        solver,
        request.tolerances,
        request.budget,
        request.counts,
        terms,
        constant,
        linear,
        is_open,
        x,
        warm,
        passes,
        fault,
    )

    zeros, nan, inf = xp.cast(np.zeros(len(y)), x.dtype), xp.like(np.nan, x), xp.like(np.inf, x)
    ones, inside = xp.rows(zeros + 1, zeros + 1), xp.where(warm, WARM_INSIDE, xp.like(INSIDE, x))
    mu = xp.where(warm & (request.steps.lam == 0), request.steps.c, 0)
    unknown = Point(x, p, x, nan, nan, nan, inf, inf, xp.NO, inf)
    return task, State(
        barrier.Iterate(zeros, zeros, ones, ones),
        active_set.Iterate(x, y, zeros),
        metric.blank(zeros),
        newton_system.first_controls(x, constant is None),
        concavity.first(len(x), x.dtype),
        zeros,
        zeros,
        zeros,
        OPTIMISE,
        new_course(x),
        Findings(xp.NO, xp.NO, xp.NO, xp.ZERO, inside, mu, nan),
        unknown,
        unknown if reports or len(request.history) else None,
        request.history,
        xp.ZERO,
        xp.ZERO,
        RUNNING,
    )
