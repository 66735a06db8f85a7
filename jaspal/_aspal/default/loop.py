"""The passes of the flat loop, and the default `Variant`, which runs them."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._aspal import proposal, subproblem
from jaspal._aspal.candidate import Candidate
from jaspal._aspal.default import outer_update, quasi_newton, trial
from jaspal._aspal.default.state import Estimates, Loop, Point, Progress, Search, Sizes, State
from jaspal._aspal.lagrangian import Model
from jaspal._aspal.newton import newton_step
from jaspal._aspal.newton.newton_step import Plan
from jaspal._aspal.proposal import Circumstances, Evaluated, Proposal
from jaspal._aspal.subproblem import AT_ROUNDING, FAILED, RUNNING, Centre, Iterate
from jaspal._aspal.variant import Limits, Start
from jaspal._backend import flow, tree, xp
from jaspal._backend.compiled import compiled_loop
from jaspal._core import failure
from jaspal._core.request import UNLIMITED
from jaspal._core.solution import Counts
from jaspal._core.tolerances import Tolerances

FIRST_PENALTY, LEAST_PENALTY = 3, 0.03  # the first and the least c, over the curvature of f
# The first λ is ε to this power over the curvature: so long that the prox term slows no step, and
# so short that a move along a ray of descent leaves x half its digits.
FIRST_LAM_POWER = -0.4
# Newton steps solve a subproblem of a constrained QP exactly. With a long λ they would jump to a
# vertex before the multipliers are known, and end at a worse local minimum. So its first λ is this
# number over the curvature.
SHORT_LAM = 4
# A warm start, or a run after one without progress, takes at most this multiple of the first c. A c
# that suited the last steps of one solve would slow the first steps of the next.
WARM_PENALTY = 10
# A subproblem that needs this many spectral steps, or gets stuck, is badly conditioned. L-BFGS then
# repays its second prox for the rest of the run.
MAX_SPECTRAL_TRIALS = 200
RECORD_FRACTION = 0.95  # a residual sets a record if it falls to this fraction of the last record
# A fall of the residual by this factor also counts as an outer iteration. Otherwise a problem
# without constraints would have only one or two, and little to show in a callback or a history.
MILESTONE = 10
# The termination test is due after c or 1 + ‖x‖ has grown by these factors, or after this many
# updates. Once x has grown that much, each doubling suffices.
TEST_PENALTY_GROWTH, TEST_LENGTH_GROWTH, MAX_UPDATES = 30, 100, 16


def _progress(model: Model, loop: Loop, accepted: Array, is_trial: Array) -> Progress:
    old, value, residual = loop.progress, loop.point.value, loop.sizes.residual
    margin = trial.noise(loop, value)
    if model.problem.kinks:
        margin += (
            failure.LEAST_TRIAL_DECREASE_WITH_KINKS * xp.like(old.idle + 1, value) * abs(value)
        )
    is_lowest = accepted & (value < old.lowest - margin)
    is_least = accepted & (residual < RECORD_FRACTION * old.least)
    return old._replace(
        trials=old.trials + xp.count(is_trial),
        idle=xp.where(is_lowest | is_least, 0, old.idle + 1),
        lowest=xp.where(is_lowest, value, old.lowest),
        first=xp.where(old.first < np.inf, old.first, residual),
        least=xp.where(is_least, residual, old.least),
    )


def _is_due(loop: Loop, accepted: Array) -> Array:
    """Whether the termination test is due."""
    sizes, estimates = loop.sizes, loop.estimates
    is_stationary = (sizes.stationarity_error <= 1) | (loop.centre.weight == 0)
    may_be_solved = accepted & is_stationary & (sizes.feasibility_error <= 1)
    has_grown = (loop.c > estimates.penalty) | (sizes.length > estimates.length)
    is_time = (loop.outcome != RUNNING) & (has_grown | (loop.updates >= estimates.updates))
    return may_be_solved | is_time | (loop.outcome == AT_ROUNDING)


def one_pass(model: Model, tol: Tolerances, loop: Loop) -> Loop:
    """Pose the next subproblem if the last has ended, make one trial, and apply the tests."""
    loop = outer_update.apply(loop)
    new, is_trial = trial.evaluate(model, tol, loop), ~loop.must_reevaluate
    is_lower = trial.is_low_enough(loop, new)
    failed = is_trial & is_lower & outer_update.fails(loop, new)
    accepted = loop.must_reevaluate | (is_lower & ~failed)
    loop = trial.conclude(model, loop, new, accepted)
    loop = loop._replace(progress=_progress(model, loop, accepted, is_trial))
    loop = loop._replace(outcome=outer_update.outcome(loop, accepted, failed))
    # A spectral residual needs the subgradient from a trial, which a new run does not have yet.
    has_residual = accepted & (is_trial | ~(loop.is_spectral & loop.awaits_trial))

    progress, residual, counts = loop.progress, loop.sizes.residual, loop.counts
    is_milestone = is_trial & (MILESTONE * residual < progress.milestone)
    milestone = xp.where(is_milestone | (progress.trials == 0), residual, progress.milestone)
    is_outer = is_milestone | ((loop.outcome != RUNNING) & ~failed)
    return loop._replace(
        progress=progress._replace(milestone=milestone),
        counts=Counts(
            counts.iterations + xp.count(is_trial),
            counts.gradients + 1,
            counts.outer + xp.count(is_outer),
        ),
        must_reevaluate=xp.NO,
        is_due=_is_due(loop, has_residual),
        undefined=loop.undefined | ~trial.is_finite(new),
        awaits_trial=loop.awaits_trial & ~is_trial,
    )


class _Passes(NamedTuple):
    """The loop, with the counts at which it must pause."""

    loop: Loop
    last_iteration: Array
    last_outer: Array
    newton_iteration: Array  # the count of iterations from which a Newton step is due
    newton_leads: Array  # a Newton step is also due at the start of a subproblem


def _is_newton_due(now: _Passes) -> Array:
    loop, progress = now.loop, now.loop.progress
    leads = now.newton_leads & ~progress.has_newton_step
    is_ready = ~loop.must_reevaluate & (loop.outcome == RUNNING)
    # A first-order step comes between two Newton steps, to drop bounds from the active set.
    has_waited = (loop.counts.iterations >= now.newton_iteration) & (loop.search.t == 1)
    return is_ready & (has_waited | leads)


def _may_go_on(now: _Passes) -> Array:
    counts = now.loop.counts
    return (
        ~now.loop.is_due
        & (counts.iterations < now.last_iteration)
        & (counts.outer < now.last_outer)
    )


def _wants_next_pass(now: _Passes) -> Array:
    return _may_go_on(now) & ~_is_newton_due(now)


def _stays_spectral(now: _Passes) -> Array:
    loop = now.loop
    is_slow = (loop.progress.trials >= MAX_SPECTRAL_TRIALS) | (loop.outcome == AT_ROUNDING)
    return loop.is_spectral & ~is_slow


def _wants_spectral_pass(now: _Passes) -> Array:
    return _wants_next_pass(now) & _stays_spectral(now)


def _next_pass(data: tuple[Model, Tolerances], now: _Passes) -> _Passes:
    loop, is_slow = now.loop, now.loop.is_spectral & ~_stays_spectral(now)
    loop = loop._replace(
        is_spectral=_stays_spectral(now), must_reevaluate=loop.must_reevaluate | is_slow
    )
    return now._replace(loop=one_pass(*data, loop))


def _next_spectral_pass(data: tuple[Model, Tolerances], now: _Passes) -> _Passes:
    return now._replace(loop=one_pass(*data, now.loop._replace(is_spectral=xp.YES)))


_run_passes = compiled_loop(_wants_next_pass, _next_pass)
# The same loop without L-BFGS, which a plain call then compiles only if it needs it.
_run_spectral_passes = compiled_loop(_wants_spectral_pass, _next_spectral_pass)


def _passes(state: State, limits: Limits, has_newton: bool) -> _Passes:
    pacing = state.pacing
    last = xp.minimum(limits.iterations, limits.effort - pacing.work)
    newton = (pacing.due, pacing.leads) if has_newton else (UNLIMITED, xp.NO)
    return _Passes(state.loop, last, limits.outer, *newton)


def _newton_step(model: Model, plan: Plan, state: State, budget: Array) -> State:
    """Attempt a Newton step on ψ = λΦ. The next pass evaluates the point that it reaches."""
    loop, lam, at = state.loop, state.loop.lam, state.loop.point
    point = subproblem.Point(at.x, lam * at.value, lam * at.h, lam * at.gradient, lam * at.residual)
    before = loop.counts.iterations
    inner = Iterate(point, state.steps.L, RUNNING, before, xp.ZERO, loop.undefined, (), loop.carry)
    negligible = outer_update.SIGMA * lam * loop.sizes.u / loop.sizes.stationarity_error
    sub = subproblem.of(model, loop.centre, state.steps, outer_update.SIGMA)
    sub = sub._replace(negligible=xp.finite_part(negligible) / 2)
    # The running mean lags behind Φ by about this many passes.
    lag = trial.PAST_WEIGHT / (1 - trial.PAST_WEIGHT)
    rate = lam * (loop.search.reference - at.value) / lag
    step = newton_step.attempt(
        model, loop.centre, state.steps, sub, plan, inner, state.pacing, rate, budget
    )

    new, trials = step.inner.point, step.inner.trials - before
    has_moved = step.inner.steps > 0
    moved = Point(
        new.x, new.value / lam, new.nonsmooth / lam, new.gradient / lam, new.u / lam, at.multipliers
    )
    loop = loop._replace(
        point=flow.choose(has_moved, moved, at),
        search=loop.search._replace(
            reference=xp.where(has_moved, moved.value, loop.search.reference)
        ),
        carry=step.inner.carry,
        progress=loop.progress._replace(by_newton=step.is_full, has_newton_step=xp.YES),
        counts=Counts(before + trials, loop.counts.gradients + trials, loop.counts.outer),
        must_reevaluate=loop.must_reevaluate | has_moved,
        undefined=step.inner.undefined,
    )
    return State(loop, step.pacing, xp.NO)


def _prox_gradient_step(model: Model, at: Point, step: Array) -> tuple[Array, Array, Array, Array]:
    """The new point, the value and a subgradient of h there, and the step size that was taken."""
    h = model.problem.h
    if h.is_convex:
        forward = at.x - step * at.gradient
        y, value, _ = model.prox(forward, step)
        return y, value, (forward - y) / step, step
    step = model.regular_step(at.x, at.gradient, step)
    y, residual = model.gradient_mapping(at.x, at.gradient, step)
    return y, h.value(model.scaling.to_user(y)), residual - at.gradient, step


class Default(tree.Node):
    """The default `Variant`."""

    allows_heuristics = True

    def start(self, model: Model, start: Start) -> State:
        """Choose λ and c from the curvature of f, unless an earlier run or solve has them."""
        problem, scaling, at = model.problem, model.scaling, start.at
        x, r = scaling.from_user(at.x), problem.violation(problem.A(at.x))
        g = problem.h.along_domain(scaling.to_user(at.gradient))
        length, user_length, slope = xp.norms(x, at.x, g)
        violation = xp.sqrt(abs(xp.matmul(r, scaling.weigh(r))))

        # A linear objective has no curvature, so its gradient gives the scale. With nonlinear
        # constraints the penalty must outweigh that gradient from the start, or x moves far from
        # the feasible set.
        share = 1e-3 if problem.A.is_affine else 1
        reach = xp.maximum(xp.maximum(length, violation), 1)
        scale = xp.positive_or_one(
            xp.finite_part(xp.maximum(start.curvature, share * slope / reach))
        )
        c, is_cold = FIRST_PENALTY * scale, xp.isnan(start.steps.lam)
        earlier = xp.where(
            start.steps_may_not_suit, xp.minimum(start.steps.c, WARM_PENALTY * c), start.steps.c
        )
        c = xp.where(is_cold, c, earlier)
        is_short = start.factorises and problem.is_quadratic and len(r) > 0
        lam = (SHORT_LAM if is_short else xp.eps(x) ** FIRST_LAM_POWER) / scale
        lam = xp.where(is_cold | start.steps_may_not_suit, lam, start.steps.lam)
        # The first step moves x by at most its length.
        lipschitz = xp.maximum(scale + c if len(r) else scale, xp.finite_part(slope) / reach)

        zero, inf, zeros = xp.like(0, x), xp.like(np.inf, x), xp.full_like(x, 0)
        factor = 1 / start.factor
        loop = Loop(
            Point(x, inf, problem.h.value(at.x), zeros, zeros, start.p),
            Sizes(inf, inf, zero, length, user_length, violation, inf, inf),
            Search(zeros, zero + 1, zero, inf, 1 / lipschitz, lipschitz, zero),
            quasi_newton.empty(x),
            problem.h.first_carry(),
            Centre(x, start.p, start.weight),
            lam,
            c,
            LEAST_PENALTY * scale,
            violation,
            length,
            outer_update.begin(x),
            Estimates(
                start.curvature,
                factor,
                factor,
                TEST_PENALTY_GROWTH * c,
                TEST_LENGTH_GROWTH * (1 + length),
                xp.count(MAX_UPDATES),
            ),
            start.counts._replace(gradients=start.counts.gradients + 2),
            updates=xp.ZERO,
            outcome=RUNNING,
            is_spectral=xp.cast(trial.starts_spectral(problem.h), bool),
            must_reevaluate=xp.YES,
            is_due=xp.NO,
            undefined=xp.NO,
            awaits_trial=xp.YES,
            is_support_fixed=start.is_trial_run,
            held=start.held if problem.h.has_moves else None,
        )
        return State(loop, start.pacing, xp.YES)

    def work(
        self, model: Model, tol: Tolerances, plan: Plan | None, state: State, limits: Limits
    ) -> State:
        def run_passes(state: State) -> State:
            passes = _passes(state, limits, plan is not None)
            is_spectral = not xp.in_jax(passes.loop.c) and _stays_spectral(passes)
            run = _run_spectral_passes if is_spectral else _run_passes
            loop = run((model.on_device(), tol), passes).loop
            at_start = state.at_start & (loop.counts.gradients == state.counts.gradients)
            return State(loop, state.pacing, at_start)

        if plan is None:
            return run_passes(state)

        def going(state: State) -> Array:
            return _may_go_on(_passes(state, limits, True))

        def until_newton_step(state: State) -> State:
            # While Newton steps change the active set they follow each other, since a first-order
            # step would only drop the bounds that the last of them made active. Under `vmap` the
            # problems that have ended run this code too, and must not delay the rest.
            follows = state.pacing.follows
            state = flow.when(~follows & going(state), run_passes, state)
            is_due = going(state) & (follows | _is_newton_due(_passes(state, limits, True)))
            return flow.when(
                is_due, lambda s: _newton_step(model, plan, s, limits.iterations), state
            )

        return flow.loop(going, until_newton_step, state)

    def propose(self, model: Model, state: State) -> Proposal:
        """The last accepted point or, if h needs one, a prox-gradient step from there.

        That step has an exact prox, which yields the subgradient of h for the residual w.
        """
        loop, (f, h, *_), scaling = state.loop, model.problem, model.scaling
        x, h_value, s = loop.point.x, loop.point.h, xp.full_like(loop.point.x, 0)
        step, from_prox = 1 / loop.search.lipschitz, xp.NO
        if not h.has_exact_subgradients:
            *stepped, step = _prox_gradient_step(model, loop.point, step)
            from_prox = ~state.at_start
            x, h_value, s = flow.choose(from_prox, stepped, [x, h_value, s])
        x, s = scaling.to_user(x), scaling.from_user(s)
        point = Evaluated(x, *f.value_and_gradient(x), h_value, s, from_prox, step)
        how = Circumstances(
            accepted=loop.outcome != FAILED,
            moved=~state.at_start,
            at_start=state.at_start,
            stuck=loop.outcome == AT_ROUNDING,
            undefined=loop.undefined,
            is_productive=xp.NO,
        )
        return proposal.at(model, point, loop.centre.p, loop.c, how, nearest=True)

    def advance(
        self, model: Model, state: State, new: Proposal, now: Candidate, factor: Array
    ) -> State:
        """Correct the estimates of the two errors, and set the next reasons to apply the test."""
        loop, sizes, estimates = state.loop, state.loop.sizes, state.loop.estimates

        def correction(error: Array, estimate: Array) -> Array:
            ratio = error / factor / estimate
            return xp.where((ratio > 0) & (ratio < np.inf) & (loop.centre.weight > 0), ratio, 1)

        for_w = correction(now.stationarity_error, sizes.stationarity_error)
        for_r = correction(now.feasibility_error, sizes.feasibility_error)
        estimates = Estimates(
            estimates.curvature,
            estimates.stationarity_factor * for_w,
            estimates.feasibility_factor * for_r,
            TEST_PENALTY_GROWTH * loop.c,
            xp.maximum(estimates.length, 2 * sizes.length),
            loop.updates + MAX_UPDATES,
        )
        sizes = sizes._replace(
            stationarity_error=sizes.stationarity_error * for_w,
            feasibility_error=sizes.feasibility_error * for_r,
        )
        gradients = loop.counts.gradients + 1 + now.probes
        loop = loop._replace(
            sizes=sizes,
            estimates=estimates,
            counts=loop.counts._replace(gradients=gradients),
            is_due=xp.NO,
            undefined=xp.NO,
            awaits_trial=xp.YES,
            is_support_fixed=xp.NO,
        )
        pacing = newton_step.urged(state.pacing, new.how.stuck, new.how.undefined)
        return State(loop, pacing, state.at_start)
