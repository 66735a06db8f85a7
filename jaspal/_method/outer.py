"""The outer iteration of AS-PAL (Sujanani and Monteiro, Section 2.2), as pure functions.

z is the prox centre, p the multipliers, λ (`lam`) the prox stepsize and c the penalty. A
driver calls `minimise` and `propose`, has the proposal judged, and calls `advance`.
"""

from jax import Array

from jaspal._base import flow, xp
from jaspal._inner import newton
from jaspal._inner.subproblem import AT_ROUNDING, RUNNING, SOLVED, UNSTARTED, Point, value_noise
from jaspal._method import residuals, subproblems
from jaspal._method.state import Centre, Counts, Goal, Method, Proposal, State, Steps
from jaspal._problem.lagrangian import Model


def minimise(model: Model, method: Method, state: State, budget: Array, pause: Array) -> State:
    """Step 1: minimise ψ = λ·L_c(·, p) + ½‖· − z‖² until u ∈ ∂ψ(y) has ‖u‖ ≤ σ‖y − z‖."""
    left = budget - state.counts.iterations
    return subproblems.solve(model, method, state, left, pause)


def propose(model: Model, method: Method, state: State) -> Proposal:
    """Step 2: accept y if ψ(z) − ψ(y) ≥ ⟨u, z − y⟩. Step 3: its multipliers and residuals."""
    inner, y, centre = state.inner, state.inner.point, state.centre
    slope, yy = xp.dots((y.u, centre.z - y.x), (y.x, y.x))
    descends = centre.value - y.value + value_noise(centre.value, y.value, inner.L, yy) >= slope
    accepted = ((inner.outcome == SOLVED) | (inner.outcome == AT_ROUNDING)) & descends
    halted = (inner.outcome == RUNNING) & (inner.steps > 0)  # its point is judged like any other
    return residuals.at(model, method, state, accepted, accepted | halted)


def advance(model: Model, method: Method, state: State, new: Proposal, goal: Goal) -> State:
    """Step 4: move z and p to an accepted proposal, and adjust λ and c."""
    ended = (state.inner.outcome != RUNNING) & (state.inner.outcome != UNSTARTED)
    adjusted = method.next_steps(model, state, new, goal)
    steps, schedule = flow.choose(ended, adjusted, (state.steps, state.schedule))
    p = flow.choose(new.accepted, new.next_p, state.centre.p)
    counts = Counts(
        iterations(state),
        state.counts.gradients + method.inner.gradients_per_trial * state.inner.trials + 1,
        state.counts.outer + xp.count(new.accepted),
    )
    state = state._replace(steps=steps, schedule=schedule, counts=counts)
    return _recentred(model, method, state, new, p, goal)


def _recentred(
    model: Model, method: Method, state: State, at: Proposal, p: Array, goal: Goal
) -> State:
    """The next subproblem, which starts from the values at hand."""
    (lam, c, L), weight = state.steps, state.centre.weight
    z, added = model.scaling.from_user(at.x), model.augmentation(at.Ax, p, c)
    value = lam * (weight * at.f + at.h + added.value)
    gradient = weight * at.gradient + model.problem.A.adjoint(added.multipliers)
    gradient = lam * model.scaling.to_user(gradient)
    plan = subproblems.newton_plan(model)
    return state._replace(
        centre=Centre(z, p, weight, method.negligible(model, lam, goal), value, at.h),
        inner=method.inner.begin(
            Point(z, value, lam * at.h, gradient, gradient), L, state.inner.carry
        ),
        pace=state.pace if plan is None else newton.next_pace(plan, state.pace, state.inner),
    )


def start(model: Model, method: Method, x: Array, p: Array, gradient: Array, warm: Steps) -> State:
    """Step 0, at a point in the domain of h. The first proposal is that point itself.

    `warm` holds the steps of an earlier solve, or NaN.
    """
    steps, schedule = method.first_steps(model, x, gradient)
    is_warm, z, zero = ~xp.isnan(warm.lam), model.scaling.from_user(x), xp.like(0, x)
    steps = flow.choose(is_warm, warm, steps)
    inner = method.inner.begin(Point(z, zero, zero, z, z), steps.L, model.problem.h.first_carry())
    return State(
        Centre(z, p, zero + 1, zero, zero, model.problem.h.value(x)),
        steps,
        inner._replace(outcome=UNSTARTED),
        newton.first_pace(x, is_warm),
        schedule,
        Counts(xp.ZERO, xp.count(method.first_gradients), xp.ZERO),
    )


def iterations(state: State) -> Array:
    return state.counts.iterations + state.inner.trials


def effort(state: State) -> Array:
    """The work done so far, in first-order steps."""
    return iterations(state) + state.pace.work
