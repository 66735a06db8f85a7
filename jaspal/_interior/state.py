"""The data and the state of the loop of barrier and active-set steps.

A phase minimises f or, in a restoration, the constraint violation. Each phase begins with an
active-set iteration at its starting point: a point that already solves the phase is accepted there,
and a warm start goes on with active-set steps. If these fail, barrier steps begin. Whenever the
barrier steps come close to a solution, they hand their estimate of the active set back to
active-set steps.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaspal._backend import xp
from jaspal._core import faults
from jaspal._core.point import Certified
from jaspal._core.request import Request
from jaspal._core.solution import Counts
from jaspal._core.status import RUNNING
from jaspal._core.tolerances import Tolerances
from jaspal._interior import (
    active_set,
    barrier,
    cone_barrier,
    metric,
    negative_curvature,
    newton_system,
    parts,
)
from jaspal._interior.metric import Metric, Scales
from jaspal._interior.newton_system import Controls
from jaspal._interior.parts import Parts
from jaspal._linalg.kkt import Solver
from jaspal._problem import intervals
from jaspal._problem.intervals import Intervals
from jaspal._problem.linearisation import Matrices
from jaspal._problem.problem import Problem

# The phases. RESTORE minimises the violation with the constraints scaled to one size. If that
# proves them infeasible, LEAST_VIOLATION minimises the violation in the user's units.
OPTIMISE, RESTORE, LEAST_VIOLATION = map(xp.count, range(3))
ON_BARRIER = xp.count(-1)  # the value of `Progress.steps` during barrier steps
BOUND_PUSH, WARM_BOUND_PUSH = 0.05, 0.01  # for a cold and a warm start; see `barrier.start`
# From a start near the boundary of a cone, the iterates may reach that boundary while they are
# still infeasible, and then take short steps. This push avoids that, but forgets the start. It is
# used if the start is 0, and after a blocked step of a convex QP.
LARGE_BOUND_PUSH = 4.0
FIRST_THRESHOLD = 1e-5  # the barrier's error at which active-set steps are first tried


class Task(NamedTuple):
    """What stays fixed during a solve."""

    problem: Problem
    solver: Solver
    tol: Tolerances
    budget: Array  # the limit on iterations, including those of `work_done`
    work_done: Counts  # the work done before this loop
    terms: Intervals
    constant: tuple[Matrices, Scales] | None  # the matrices and scales of a QP, or else None
    linear: Array | None  # the gradient of a QP at 0, or else None
    has_infinite_bound: Array  # some variable lacks a lower or an upper bound
    x0: Array
    warm: Array  # the solve has a warm start
    ruiz_sweeps: Array  # the most sweeps of equilibration; 0 if scaling is off
    fault: Array  # the cause for which the input is invalid, or RUNNING


@jax.tree_util.register_dataclass
@dataclasses.dataclass(eq=False)
class Point(Certified):
    distance: Array  # the Newton step over its limit; see `phases.Events`


class ConeProgress(NamedTuple):
    """What the barrier steps of a problem with cones have found in the current phase."""

    is_nonconvex: Array  # a step has needed a shift
    has_closed_gap: Array  # the duality gap at the last step was negligible


class Progress(NamedTuple):
    """The progress of the current phase, which is reset when a phase starts."""

    steps: Array  # active-set steps since the last barrier step, or ON_BARRIER
    before_barrier: Array  # barrier steps have not begun in this phase
    failures: Array  # failed runs of active-set steps that followed barrier steps
    threshold: Array  # the barrier's error at which active-set steps are tried next
    length: Array  # the scaled length of the last active-set step
    damps_narrow: Array  # the next barrier step damps the entries of `Evaluation.narrow`
    idle_steps: Array  # a weighted count of barrier steps since the last progress
    error: Array  # the barrier's error when it last made progress
    violation: Array  # the scaled violation when it last made progress
    value: Array  # the objective when it or the violation last made progress
    undefined: Array  # the last line search met NaN or infinity
    skips_corrector: Array  # the next barrier step has no corrector, as after a failed descent
    exact: Array  # a restoration takes Newton steps, and not Gauss-Newton steps
    mu_cap: Array  # the fraction of `barrier.MAX_RAISED_MU` to which μ may still be raised
    drift: Array  # the factor by which x has grown along directions without curvature
    imprecise: Array  # `termination.Outcome.imprecise` has held in this phase
    retries: Array  # evaluations repeated nearby because a derivative was undefined
    saddle_checks: Array  # iterations of the second-order check at an otherwise solved point
    with_cones: ConeProgress | None


class Memory(NamedTuple):
    """What is remembered from one phase to the next."""

    feasible: Array  # a feasible point has been seen
    ray: Array  # a ray along which f falls without limit has been seen
    refused_multipliers: Array  # a point has been refused for the size of its multipliers
    restarts: Array  # the phases started after the first
    bound_push: Array  # the bound push for the next start of the barrier
    mu: Array  # the μ at which a warm start resumes the barrier, or 0
    first_value: Array  # the objective at the start of the solve
    first_gradient: Array
    first_scales: Array  # see `Evaluation.first_scales`


class State(NamedTuple):
    interior: barrier.Iterate  # the iterate of the barrier steps
    active_iterate: active_set.Iterate  # the iterate of the active-set steps
    metric: Metric
    parts: Parts
    controls: Controls
    eigenvector: Array  # an estimate of the leftmost eigenvector of the Hessian
    penalties: Array  # the weights of the constraints in the merit function
    # The side (−1, 1 or 0 for none) of each entry at which the gradient is undefined; see
    # `active_set_step`.
    singular_bounds: Array
    repelling_bounds: Array  # the singular bounds away from which f decreases
    phase: Array
    progress: Progress
    memory: Memory
    best: Point
    last: Point | None  # the latest point if every iterate is to be reported, or else None
    history: Array
    iterations: Array  # iterations of the loop, of which the first only evaluates the start
    evaluations: Array
    cause: Array  # why the solve has ended, or RUNNING


def cold_bound_push(terms: Intervals, x0: Array) -> Array:
    usual = xp.like(BOUND_PUSH, x0)
    return usual if terms.cones is None else xp.where(x0.any(), usual, LARGE_BOUND_PUSH)


def new_progress(terms: Intervals, x: Array) -> Progress:
    inf, one = xp.like(np.inf, x), xp.like(1, x)
    return Progress(
        steps=xp.ZERO,
        before_barrier=xp.YES,
        failures=xp.ZERO,
        threshold=xp.like(max(FIRST_THRESHOLD, xp.eps(x) ** 0.4), x),
        length=inf,
        damps_narrow=xp.NO,
        idle_steps=xp.ZERO,
        error=inf,
        violation=inf,
        value=inf,
        undefined=xp.NO,
        skips_corrector=xp.NO,
        exact=xp.NO,
        mu_cap=one,
        drift=one,
        imprecise=xp.NO,
        retries=xp.ZERO,
        saddle_checks=xp.ZERO,
        with_cones=None if terms.cones is None else ConeProgress(xp.NO, xp.NO),
    )


def begin(request: Request, solver: Solver, reports: bool) -> tuple[Task, State]:
    """The task and the first state. With `reports`, every iterate is kept as `State.last`."""
    problem, (x0, p, warm) = request.problem, request.start()
    terms, x = intervals.of(problem), problem.h.project(x0)
    y = xp.pad(xp.concatenate([0 * x, p]), len(terms.lower))
    if terms.copied is not None and request.cause is not None:
        y = xp.where(warm, intervals.with_copy_multipliers(problem, terms, x, y), y)
    sweeps = xp.count(metric.RUIZ_SWEEPS if request.options.scaling else 0)
    constant = metric.constant(problem, terms, solver.is_sparse, sweeps, y)
    linear = constant and problem.f.value_and_gradient(xp.full_like(x, 0))[1]
    fault = faults.in_input(problem, x0, x, p)
    has_infinite_bound = ((terms.upper - terms.lower)[: len(x)] == np.inf).any()
    task = Task(
        problem,
        solver,
        request.tolerances,
        request.budget,
        request.counts,
        terms,
        constant,
        linear,
        has_infinite_bound,
        x,
        warm,
        sweeps,
        fault,
    )

    zeros, nan, inf = xp.cast(np.zeros(len(y)), x.dtype), xp.like(np.nan, x), xp.like(np.inf, x)
    ones = xp.rows(zeros + 1, zeros + 1)
    bound_push = xp.where(
        warm, WARM_BOUND_PUSH if terms.cones is None else BOUND_PUSH, cold_bound_push(terms, x)
    )
    mu = xp.where(warm, request.steps.mu, 0)
    known = parts.unlinked(terms, y, len(x))
    if constant is not None:
        labels = parts.linked(constant[0], known.labels)
        labels = labels if terms.cones is None else parts.without_constants(labels, constant[1])
        known = known._replace(labels=labels)
    unknown = Point.unknown(x, p, inf)
    return task, State(
        barrier.Iterate(zeros, zeros, ones, ones, cone_barrier.blank(terms.cones, zeros)),
        active_set.Iterate(x, y, zeros),
        metric.blank(zeros),
        known,
        newton_system.first_controls(x, constant is None),
        negative_curvature.first(len(x), x.dtype),
        zeros,
        zeros,
        zeros,
        OPTIMISE,
        new_progress(terms, x),
        Memory(
            xp.NO, xp.NO, xp.NO, xp.ZERO, bound_push, mu, nan, zeros[: len(x)], zeros[: len(x)] + 1
        ),
        unknown,
        unknown if reports or len(request.history) else None,
        request.history,
        xp.ZERO,
        xp.ZERO,
        RUNNING,
    )
