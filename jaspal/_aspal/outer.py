"""The outer iteration of AS-PAL (Sujanani and Monteiro, Section 2.2), as pure functions.

z is the prox centre, p the multipliers, λ (`lam`) the prox stepsize and c the penalty. A
driver calls `minimise` and `propose`, applies the termination test, and calls `advance`.
"""

from jax import Array

from jaspal._aspal import inner_solve, residuals
from jaspal._aspal.lagrangian import Model
from jaspal._aspal.newton import newton_step
from jaspal._aspal.newton.newton_step import NewtonSchedule, Plan
from jaspal._aspal.state import Centre, Goal, Method, Proposal, State
from jaspal._aspal.subproblem import AT_ROUNDING, RUNNING, SOLVED, UNSTARTED, Point, value_noise
from jaspal._backend import flow, xp
from jaspal._core.solution import Counts, Steps
from jaspal._problem.objectives import Local


def minimise(model: Model, method: Method, state: State, budget: Array, pause: Array) -> State:
    """Step 1: minimise ψ = λ·L_c(·, p) + ½‖· − z‖² until u ∈ ∂ψ(y) has ‖u‖ ≤ σ‖y − z‖."""
    left = budget - state.counts.iterations
    return inner_solve.solve(model, method, state, left, pause)


def propose(model: Model, method: Method, state: State) -> Proposal:
    """Step 2: accept y if ψ(z) − ψ(y) ≥ ⟨u, z − y⟩. Step 3: its multipliers and residuals."""
    inner, y, z = state.inner, state.inner.point, state.at_centre
    slope, yy = xp.dots((y.u, z.x - y.x), (y.x, y.x))
    descends = z.value - y.value + value_noise(z.value, y.value, inner.L, yy) >= slope
    accepted = ((inner.outcome == SOLVED) | (inner.outcome == AT_ROUNDING)) & descends
    # The point of an inner solve that was cut short is tested for termination like any other.
    halted = (inner.outcome == RUNNING) & (inner.steps > 0) & inner.exact
    return residuals.at(model, method, state, accepted, accepted | halted)


def advance(model: Model, method: Method, state: State, at: Proposal, goal: Goal) -> State:
    """Step 4: move z and p to an accepted proposal, adjust λ and c, and pose the next ψ."""
    inner, (iterations, gradients, outer) = state.inner, state.counts
    ended = (inner.outcome != RUNNING) & (inner.outcome != UNSTARTED)
    adjusted = method.next_steps(model, state, at, goal)
    steps, schedule = flow.choose(ended, adjusted, (state.steps, state.schedule))
    z, p = model.scaling.from_user(at.x), flow.choose(at.accepted, at.next_p, state.centre.p)
    gradients += method.inner.gradients_per_trial * inner.trials
    counts = Counts(iterations + inner.trials, gradients, outer + xp.count(at.accepted))

    (lam, c, L), weight = steps, state.centre.weight
    added = model.augmentation(at.Ax, p, c)
    value = lam * (weight * at.f + at.h + added.value)
    gradient = weight * at.gradient + model.problem.A.pullback(at.x, added.multipliers)
    gradient = lam * model.scaling.to_user(gradient)
    point = Point(z, value, lam * at.h, gradient, gradient, (at.f, at.gradient))
    return State(
        Centre(z, p, weight, method.negligible(model, lam, goal)),
        steps,
        point,
        method.inner.begin(point, L, inner.carry),
        state.plan,
        state.newton_schedule
        if state.plan is None
        else newton_step.next_schedule(state.plan, state.newton_schedule, inner),
        schedule,
        counts,
    )


def start(
    model: Model,
    method: Method,
    plan: Plan | None,
    at: Local,
    p: Array,
    weight: Array,
    given: Steps,
    newton_schedule: NewtonSchedule,
    counts: Counts,
) -> State:
    """Step 0, at a point in the domain of h. The first proposal is that point itself.

    f has this `weight`. The steps are those `given`, unless they are NaN.
    """
    h, (steps, schedule) = model.problem.h, method.first_steps(model, at)
    z, zero = model.scaling.from_user(at.x), xp.like(0, at.x)
    steps = flow.choose(xp.isnan(given.lam), steps, given)
    point = Point(z, zero, steps.lam * h.value(at.x), z, z, (at.value, at.gradient))
    return State(
        Centre(z, p, weight, zero),
        steps,
        point,
        method.inner.begin(point, steps.L, h.first_carry())._replace(outcome=UNSTARTED),
        plan,
        newton_schedule,
        schedule,
        counts._replace(gradients=counts.gradients + method.first_gradients),
    )


def iterations(state: State) -> Array:
    return state.counts.iterations + state.inner.trials


def effort(state: State) -> Array:
    """The work done so far, in first-order steps."""
    return iterations(state) + state.newton_schedule.work
