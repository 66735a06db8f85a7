"""The outer iteration of AS-PAL (Sujanani and Monteiro, Section 2.2), as pure functions.

z is the prox centre, p the multipliers, λ (`lam`) the prox stepsize and c the penalty.
`start` is step 0, `work` is step 1, and `conclude` is steps 2 to 5.
"""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaspal import _tree
from jaspal._method import (
    adaptive_schedule,
    anchor,
    certificate,
    paper_schedule,
    stopping,
    subproblems,
    watch,
)
from jaspal._method.inner import adap_fista, hybrid, restarted
from jaspal._method.inner.subproblem import (
    AT_ROUNDING,
    RUNNING,
    SOLVED,
    UNSTARTED,
    Point,
    value_noise,
)
from jaspal._method.state import Counts, Origin, Report, Settings, State
from jaspal._method.status import Cause
from jaspal._problem import scaling
from jaspal._problem.lagrangian import Model
from jaspal._problem.problem import Problem

UNLIMITED = 2**31 - 1


def _rules(settings: Settings) -> tuple[ModuleType, ModuleType]:
    """The inner solver and the schedule of λ and c."""
    return (adap_fista, paper_schedule) if settings.is_paper else (restarted, adaptive_schedule)


def start(
    problem: Problem, settings: Settings, origin: Origin, history: int
) -> tuple[Model, State]:
    """Scale the problem, and choose the first steps. `history` rows are set aside."""
    x0, p, warm = origin
    options, problem = settings.options, problem.prepared()
    x = problem.h._project(x0)
    newton = options.newton and subproblems.allows_newton(problem, x)
    model = Model(problem, scaling.choose(problem, x, options.scaling, newton))
    z = model.scaling.from_user(x)

    value, gradient = problem.value_and_gradient(x)
    r = problem.violation(problem.rows(x))
    memory: Any
    if options._constants is None:
        steps, memory = adaptive_schedule.begin(model, z, gradient, r)
    else:
        steps, memory = paper_schedule.begin(options._constants, value)
    steps = _tree.where(jnp.isnan(warm.lam), steps, warm)

    inner = _rules(settings)[0].begin(Point(z, value, value, gradient, gradient), steps.L)
    blank, zero, h_value = certificate.blank(x, p), jnp.int32(0), problem.h._value(x)
    return model, State(
        z=z,
        p=p,
        steps=steps,
        centre_value=value,
        centre_h=h_value,
        inner=inner._replace(outcome=jnp.int32(UNSTARTED)),
        pace=hybrid.first_pace(value, ~jnp.isnan(warm.lam)),
        schedule=memory,
        watch=watch.begin(x, value, gradient, steps.c),
        anchor=None if settings.is_paper else anchor.begin(z, value, h_value, steps),
        last=blank,
        best=blank,
        counts=Counts(zero, jnp.int32(1 if settings.is_paper else 2), zero),
        cause=watch.input_fault(model, x0, x, p, value, gradient),
        history=jnp.full((history, 6), jnp.nan, value.dtype),
    )


def iterations(state: State) -> Array:
    return state.counts.iterations + state.inner.trials


def effort(state: State) -> Array:
    """The work done so far, in first-order steps."""
    return iterations(state) + state.pace.work


def _negligible(model: Model, state: State) -> Array:
    """A residual u so small that the point passes either the relative-error test or step 3.

    If ‖u‖ ≤ λρ·σ/(1 + σ) and yet ‖u‖ > σ‖y − z‖, then ‖w‖ ≤ (‖u‖ + ‖y − z‖)/λ < ρ. Solving
    on would only polish a point that is stationary already.
    """
    scale, sigma = model.scaling.scale, restarted.SIGMA
    least = 1 if scale is None else 1 / _tree.largest(jax.tree.map(jnp.reciprocal, scale))
    return sigma / (1 + sigma) * state.steps.lam * least * state.last.limit


def work(model: Model, settings: Settings, state: State, limit: Array) -> State:
    """Step 1, for a while: first-order steps, then at most one Newton step.

    It returns when `effort` reaches `limit`, and where that falls changes no iterate.
    """
    solver, plan = _rules(settings)[0], subproblems.plan(model)
    negligible = 0.0 if settings.is_paper else _negligible(model, state)
    sub = subproblems.subproblem(model, state, solver.SIGMA, negligible)

    budget = settings.max_iterations - state.counts.iterations
    pause = limit - state.counts.iterations - state.pace.work
    last = jnp.minimum(budget, pause)
    if plan is not None:
        last = jnp.minimum(last, state.inner.trials + state.pace.wait)

    inner = lax.while_loop(
        lambda inner: (inner.outcome == RUNNING) & (inner.trials < last),
        lambda inner: solver.step(sub, inner),
        state.inner,
    )
    if plan is None:
        return state._replace(inner=inner)

    pace = state.pace._replace(wait=state.pace.wait - (inner.trials - state.inner.trials))
    pace = pace._replace(decisive=pace.decisive & (inner.outcome == state.inner.outcome))
    due = (inner.outcome == RUNNING) & (pace.wait <= 0) & (inner.trials < budget) & (limit > 0)
    faces = subproblems.faces(model, state)
    inner, pace = _tree.when(
        due, lambda pair: hybrid.attempt(sub, faces, plan, *pair, budget), (inner, pace)
    )
    return state._replace(inner=inner, pace=pace)


def _descends(state: State) -> Array:
    """The inequality of step 2, ψ(z) − ψ(y) ≥ ⟨u, z − y⟩, with room for rounding."""
    y = state.inner.point
    slope, yy = _tree.dots((y.u, optax.tree.sub(state.z, y.x)), (y.x, y.x))
    noise = value_noise(state.centre_value, y.value, state.inner.L, yy)
    return state.centre_value - y.value + noise >= slope


def conclude(model: Model, settings: Settings, state: State, halt: Array) -> State:
    """Judge the inner solve, update z, p, λ and c, and set up the next subproblem.

    `halt` is the cause to end with, unless the point is solved, or else `Cause.RUNNING`.
    """
    problem, scaling = model
    solver, schedule = _rules(settings)
    inner, (lam, c, _) = state.inner, state.steps

    # Step 2. A halted solve is not accepted, but its point is judged like any other.
    unstarted = inner.outcome == UNSTARTED
    ended = (inner.outcome == SOLVED) | (inner.outcome == AT_ROUNDING)
    accepted = ended & _descends(state)
    judged = accepted | ((inner.outcome == RUNNING) & (inner.steps > 0))
    y = _tree.where(judged, inner.point.x, state.z)

    x = scaling.to_user(y)
    value, gradient = problem.value_and_gradient(x)
    penalty = model.penalty(x, state.p, c)
    h_value = jnp.where(judged, inner.point.nonsmooth / lam, state.centre_h)
    candidate = certificate.certify(
        model, settings, state, x, value + h_value, gradient, penalty, judged
    )

    # Steps 4 and 5.
    p = _tree.where(accepted, penalty.multipliers, state.p)
    wanted = jnp.where(state.watch.ray, 0, candidate.stationarity_error)  # see `diagnosis`
    report = Report(
        accepted,
        inner,
        candidate._replace(stationarity_error=wanted),
        dual=_tree.norm(scaling.to_user(candidate.residual)),
        primal=jnp.sqrt(jnp.abs(_tree.dot(penalty.r, scaling.weigh(penalty.r)))),
        lagrangian_before=candidate.value + penalty.value,
        lagrangian_after=candidate.value + model.penalty(x, p, c).value,
    )
    steps, memory = _tree.where(
        unstarted | (inner.outcome == RUNNING),
        (state.steps, state.schedule),
        schedule.update(state.steps, state.schedule, report),
    )

    # The next subproblem starts from the values at hand.
    penalty = model.penalty(x, p, steps.c)
    centre_value = steps.lam * (candidate.value + penalty.value)
    slope = optax.tree.scale(steps.lam, scaling.to_user(optax.tree.add(gradient, penalty.gradient)))
    relative = settings.tolerances.stationarity < 0
    probes = stopping.PROBES * relative.astype(jnp.int32)
    counts = Counts(
        iterations(state),
        state.counts.gradients + solver.GRADIENTS_PER_TRIAL * inner.trials + 1 + probes,
        state.counts.outer + accepted.astype(jnp.int32),
    )
    # After a ray, first-order steps have already failed to find a feasible point.
    pace = state.pace._replace(decisive=state.pace.decisive | state.watch.ray)
    new = state._replace(
        z=y,
        p=p,
        steps=steps,
        centre_value=centre_value,
        centre_h=h_value,
        inner=solver.begin(Point(y, centre_value, steps.lam * h_value, slope, slope), steps.L),
        pace=hybrid.next_pace(subproblems.plan(model), pace, inner),
        schedule=memory,
        last=_tree.where(judged | unstarted, candidate, state.last),
        counts=counts,
    )
    if len(state.history):
        entries = [counts.iterations.astype(lam.dtype), *candidate[3:6], lam, c]
        at = jnp.minimum(state.counts.outer, len(state.history) - 1)
        row = jnp.where(accepted, jnp.stack(entries), state.history[at])
        new = new._replace(history=state.history.at[at].set(row))

    # Step 3, and every other reason to stop.
    new = watch.review(state, new, report, halt, settings.is_paper, relative)
    return new if settings.is_paper else anchor.review(new, unstarted, halt)


def advance(
    model: Model, settings: Settings, state: State, limit: Any, outer_limit: Any, halt: Any
) -> State:
    """Run until the solve ends or needs a diagnosis, or `effort` or the outer count is reached."""

    def going(state: State) -> Array:
        unpaused = (effort(state) < limit) & (state.counts.outer < outer_limit)
        urgent = (state.inner.outcome == UNSTARTED) | (halt != Cause.RUNNING)
        return (state.cause == Cause.RUNNING) & (urgent | (unpaused & ~state.watch.suspicious))

    def round_(state: State) -> State:
        # Under `vmap` the members that have ended come here too, and must not hold up the rest.
        state = work(model, settings, state, jnp.where(going(state), limit, 0))
        spent = iterations(state) >= settings.max_iterations
        cause = jnp.where(spent, jnp.int32(Cause.MAX_ITERATIONS), halt)
        over = (state.inner.outcome != RUNNING) | (cause != Cause.RUNNING)
        done: State = lax.cond(
            over, lambda state: conclude(model, settings, state, cause), lambda state: state, state
        )
        return done

    return lax.while_loop(going, round_, state)
