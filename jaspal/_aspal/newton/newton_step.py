"""A Newton step on the subproblem, and the rule for when to take the next.

If ψ_n is polyhedral, first-order steps identify the active set, and a Newton step minimises over
the free variables, which first-order steps do slowly on a badly conditioned problem. Any other ψ_n
enters through the derivative of its prox, and its Newton steps are matrix-free.

Newton steps begin once first-order steps have cost as much as several of them, so a
well-conditioned problem never forms a Hessian. They go on while they succeed, and after each
failure the wait for the next one doubles. Work is measured in first-order steps, or in "cost
units": the time of one entry of a dense product.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaspal._aspal.lagrangian import Model
from jaspal._aspal.newton import directions, forward_backward_search, projected_search
from jaspal._aspal.newton.preconditioners import Kind
from jaspal._aspal.newton.system import Direction, Solver
from jaspal._aspal.subproblem import RUNNING, Centre, Iterate, Subproblem, value_noise
from jaspal._backend import flow, xp
from jaspal._core import failure
from jaspal._core.solution import Steps

# The first Newton step waits until first-order steps have cost this many Newton steps.
NEWTON_COST_RATIO = 5
# The most trials without a measurable decrease; such trials may still change the active set.
IDLE = 1000
MIN_CHARGED_SIZE = 32  # a linear system costs at least as much as one with this many free variables
FIRST_SHIFT = 1e-3  # the first inertia correction, as a fraction of the curvature
PRODUCTS = 20  # the usual number of Hessian products in a matrix-free step
# With only a diagonal preconditioner, conjugate gradients do no better than quasi-Newton steps
# unless those need at least this many.
LONG_RUN = 1000
# The most cost units for one step, so that the time limit is checked often enough.
MAX_STEP_COST = 2e9


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """How the Newton steps of a problem are computed, and what they cost."""

    # The direct solver, if any; with more free variables than it takes, steps are matrix-free.
    solver: Solver | None
    step_cost: float  # the cost of a first-order step, in cost units
    size: int  # the number of variables
    preconditioner: Kind  # that of the matrix-free steps

    @property
    def capacity(self) -> int:
        return -1 if self.solver is None else self.solver.capacity

    def most_products(self, left: Array) -> Array:
        """The limit on the Hessian products of one step, when `left` trials remain."""
        most = min(max(int(MAX_STEP_COST / self.step_cost), 2 * PRODUCTS), 2 * self.size + 10, 300)
        return xp.minimum(xp.count(most), left)

    def cost(self, count: Array) -> Array:
        """The cost of a Newton step with `count` free variables, in first-order steps."""
        if self.solver is None:
            return xp.count(PRODUCTS)
        work = self.solver.cost(
            xp.cast(xp.maximum(count, min(MIN_CHARGED_SIZE, self.capacity)), np.float32)
        )
        cost = 2 + xp.count(xp.minimum(work * (1 / self.step_cost), 2**26))
        return (
            cost if self.capacity >= self.size else xp.where(count > self.capacity, PRODUCTS, cost)
        )

    @functools.cached_property
    def least_cost(self) -> Array:
        return self.cost(xp.ZERO)

    @property
    def is_strong(self) -> bool:
        """Whether the steps come from a factorisation or have a good preconditioner."""
        return (
            self.solver is not None
            or self.preconditioner is not Kind.DIAGONAL
            or self.size <= PRODUCTS
        )

    @property
    def first_wait(self) -> Array:
        """The number of first-order steps before the first Newton step."""
        if self.preconditioner is Kind.EIGENBASIS:  # a step takes few products
            return 2 * self.least_cost
        return NEWTON_COST_RATIO * self.least_cost if self.is_strong else xp.count(LONG_RUN)


class Pacing(NamedTuple):
    """When the next Newton step is attempted."""

    due: Array  # the count of iterations from which it is due
    leads: Array  # the last attempt succeeded, so the next subproblem begins with a Newton step
    follows: Array  # the last step changed the active set, and the next one follows at once
    backoff: Array  # the last wait after a failure, which the next failure doubles
    shift: Array  # the last inertia correction that the Hessian needed, divided by λ
    work: Array  # the cost of the attempts so far, beyond their iterations, in first-order steps
    idle: Array  # the trials of Newton steps since one lowered ψ by more than roundoff
    near_domain_boundary: Array  # ψ is undefined just beyond the iterates


def first_pacing(x: Array) -> Pacing:
    return Pacing(xp.ZERO, xp.NO, xp.NO, xp.ZERO, xp.like(0, x), xp.ZERO, xp.ZERO, xp.NO)


def for_run(plan: Plan | None, pacing: Pacing, is_near_solution: Array) -> Pacing:
    """The pacing at the start of a run. Near a solution, strong Newton steps come first."""
    if plan is None:
        return pacing
    leads = pacing.leads | (is_near_solution & plan.is_strong)
    return pacing._replace(due=xp.maximum(pacing.due, plan.first_wait), leads=leads, follows=xp.NO)


def urged(pacing: Pacing, is_stuck: Array, met_undefined: Array) -> Pacing:
    """The pacing after first-order steps may have got stuck: then a Newton step comes next."""
    return pacing._replace(
        leads=pacing.leads | is_stuck,
        near_domain_boundary=pacing.near_domain_boundary | (is_stuck & met_undefined),
    )


class Step(NamedTuple):
    """The result of an attempt."""

    inner: Iterate
    is_full: Array  # the step has minimised ψ on its active set
    pacing: Pacing


class _Posed(NamedTuple):
    """A subproblem, both as its data and as its functions."""

    model: Model
    centre: Centre
    steps: Steps
    sub: Subproblem


def _without_matrix(posed: _Posed, state: Iterate, most: Array) -> tuple[Direction, Array]:
    model, centre, steps, _ = posed
    return directions.without_matrix(model.on_device(), centre, steps, state.point, state.L, most)


def _on_free_variables(
    posed: _Posed, plan: Plan, state: Iterate, pacing: Pacing, most: Array
) -> tuple[Direction, Array, Array]:
    """The Newton direction in the free variables, its cost, and whether it was affordable."""
    (model, centre, steps, _), at = posed, state.point
    free = model.problem.h.free(model.scaling.to_user(at.x))
    count = free.sum(dtype=np.int32)
    cost, direct, effort = plan.cost(count), count <= plan.capacity, state.trials + pacing.work
    if_leading = (cost <= 2 * plan.least_cost) | (cost <= effort)
    is_affordable = xp.where(pacing.leads, if_leading, NEWTON_COST_RATIO * cost <= effort)
    first_shift = xp.where(pacing.shift > 0, steps.lam * pacing.shift / 10, FIRST_SHIFT * state.L)
    first_shift = xp.maximum(first_shift, xp.maximum(xp.eps(at.x) * state.L, 0.1))
    along = Direction(xp.full_like(at.x, 0), 0 * first_shift, 0 * first_shift)
    if plan.solver is not None and not flow.is_known_true(~(is_affordable & direct)):
        along = plan.solver.using(
            directions.system(model, centre, steps, at, free & is_affordable & direct),
            first_shift,
            lambda inverse: Direction(inverse.apply(-at.u), inverse.shift, inverse.curvature),
            along,
        )
    if plan.capacity < plan.size:
        along = flow.when(~direct, lambda _: _without_matrix(posed, state, most)[0], along)
    return along, xp.where(direct, cost, along.products), is_affordable | ~direct


def attempt(
    model: Model,
    centre: Centre,
    steps: Steps,
    sub: Subproblem,
    plan: Plan,
    state: Iterate,
    pacing: Pacing,
    rate: Array,
    budget: Array,
) -> Step:
    """Take one Newton step with its line search, and decide when to attempt the next.

    `state.trials` counts the iterations of the whole solve, which may reach `budget`. `rate` is the
    decrease of ψ in each of the last first-order steps.
    """
    posed, at, problem = _Posed(model, centre, steps, sub), state.point, model.problem
    near_boundary, most = pacing.near_domain_boundary, plan.most_products(budget - state.trials)
    is_projected = problem.h.polyhedral and not directions.has_proximal_newton(problem)
    if is_projected:
        s = steps.lam * model.subgradient(at.x, -at.gradient * (1 / steps.lam))
        state = state._replace(point=at._replace(u=at.gradient + s))
        along, cost, tried = _on_free_variables(posed, plan, state, pacing, most)
        near_boundary |= tried & state.undefined
        new, full = projected_search.search(
            sub, model, steps.lam, state, along, near_boundary, budget
        )
    else:
        along, Hd = _without_matrix(posed, state, most)
        new, full = forward_backward_search.search(sub, state, along.d, Hd, budget)
        cost, tried = along.products, xp.YES

    trials, decrease = new.trials - state.trials, at.value - new.point.value
    least = value_noise(at.value, at.value, state.L, xp.matmul(at.x, at.x))
    if problem.kinks:  # steps along a kink can make tiny gains without end
        trials += cost
        least += failure.LEAST_TRIAL_DECREASE_WITH_KINKS * xp.like(trials, least) * abs(at.value)
    idle = xp.where(decrease > least, xp.ZERO, pacing.idle + trials)
    # A problem with few variables has few active sets to try, so its limit is lower.
    succeeded = (new.steps > 0) & (idle < min(IDLE, 15 * len(at.x)))
    # A matrix-free step must gain more than first-order steps would have for its cost.
    succeeded &= decrease + least >= rate * xp.like(along.products, rate)
    # A step that the line search shortened has met kinks (points where ψ_n is not differentiable),
    # which first-order steps cross more easily.
    succeeded &= full | is_projected
    has_ended = new.outcome != RUNNING
    follows = succeeded & ~full & ~has_ended

    # A product counts as an iteration, so that the budget bounds the work.
    new = new._replace(trials=xp.minimum(new.trials + along.products, budget))
    longest = xp.maximum(8 * xp.maximum(cost, plan.least_cost), new.trials >> 2)
    backoff = xp.where(succeeded, cost, xp.clip(2 * pacing.backoff, cost, longest))
    wait = xp.where(succeeded, 2 if plan.solver is None else 1 + (cost >> 2), backoff)
    wait = xp.where(tried, wait, xp.minimum(NEWTON_COST_RATIO * cost, new.trials))
    pacing = Pacing(
        due=new.trials + xp.maximum(wait, 1),
        leads=succeeded,
        follows=follows,
        backoff=xp.where(tried, backoff, pacing.backoff),
        shift=xp.where(along.shift > 0, along.shift / steps.lam, pacing.shift),
        work=pacing.work + xp.where(tried, cost - along.products, 0),
        idle=xp.where(succeeded, idle, xp.ZERO),
        near_domain_boundary=near_boundary,
    )
    return Step(new, succeeded & (full | has_ended), pacing)
