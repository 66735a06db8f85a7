"""Newton steps on the subproblem, and the rules for when to take them.

If ψ_n is polyhedral, first-order steps identify the active set, and a Newton step minimises over
the free variables, which first-order steps do slowly on a badly conditioned problem.

- Newton steps begin once first-order steps have cost as much as a few Newton steps, so a
  well-conditioned problem never pays for one.
- Newton steps follow each other until ψ is minimised on the active set, since a first-order step
  between them would only drop the bounds that the last Newton step made active.
- For the same reason a subproblem begins with a Newton step if one ended the last subproblem.
- After each failed Newton step, the wait for the next one grows.
- Newton steps also come first where first-order steps have stalled, and near the boundary of the
  domain of f, beyond which ψ is undefined.

Any other ψ_n enters through the derivative of its prox, and its Newton steps are matrix-free. Work
is measured in first-order steps, or in "cost units": the time of one entry of a dense product.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaspal._aspal import fista
from jaspal._aspal.newton import forward_backward_search, projected_search
from jaspal._aspal.newton.projected_search import Polyhedral
from jaspal._aspal.newton.system import Direction, Solver, System
from jaspal._aspal.subproblem import (
    AT_ROUNDING,
    RUNNING,
    SOLVED,
    Iterate,
    Point,
    Subproblem,
    value_noise,
)
from jaspal._backend import flow, xp

# The first Newton step waits until first-order steps have cost this many Newton steps.
NEWTON_COST_RATIO = 5
# The most trials without a measurable decrease; such trials may still change the active set.
IDLE = 1000
MIN_CHARGED_SIZE = 32  # a linear system costs at least as much as one with this many free variables
PRODUCTS = 20  # the usual number of Hessian products in a matrix-free step
LONG_RUN = 1000  # the number of first-order steps that counts as a long inner solve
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
    # Matrix-free steps are preconditioned so well that a larger λ costs little.
    preconditioned: bool
    # A first-order step may use a cheap inexact prox, which a Hessian product cannot.
    inexact_prox: bool

    @property
    def capacity(self) -> int:
        return -1 if self.solver is None else self.solver.capacity

    def most_products(self, L: Array, left: Array) -> Array:
        """The limit on the Hessian products of one step, when `left` trials remain.

        It grows with √L, since first-order steps would solve the subproblem in about √L steps.
        """
        most = min(max(int(MAX_STEP_COST / self.step_cost), 2 * PRODUCTS), 2 * self.size + 10, 1000)
        return xp.minimum(xp.count(xp.minimum(2 * PRODUCTS + xp.sqrt(L) / 4, most)), left)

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

    @functools.cached_property
    def first_wait(self) -> Array:
        """The number of first-order steps before the first Newton step of a subproblem.

        Dozens of Newton steps may be needed to find the active set. Where a step is mostly overhead
        they seldom repay their cost, so the wait is longer than a few steps' worth.
        """
        if self.inexact_prox:
            return xp.count(LONG_RUN)
        if self.preconditioned:
            return 2 * self.least_cost
        return self.least_cost * xp.clip(
            self.least_cost // 3, NEWTON_COST_RATIO, 4 * NEWTON_COST_RATIO
        )


class NewtonSchedule(NamedTuple):
    """The state of the rules that decide when the next Newton step is attempted."""

    wait: Array  # first-order steps until the next attempt
    backoff: Array  # the last wait after a failure, which the next failure doubles
    shift: Array  # the last inertia correction that the Hessian needed
    work: Array  # the cost of the attempts so far, in first-order steps
    lowest: Array  # the least value of ψ from which an attempt has started
    idle: Array  # the trials of Newton steps since one lowered `lowest` by more than roundoff
    newton_first: Array  # Newton steps come first, usually because one ended the last subproblem
    near_domain_boundary: Array  # ψ is undefined just beyond the iterates


def first_schedule(x: Array, warm: Array) -> NewtonSchedule:
    """The first schedule. A warm start probably has the right active set, so Newton steps lead."""
    return NewtonSchedule(
        xp.ZERO, xp.ZERO, xp.like(0, x), xp.ZERO, xp.like(np.inf, x), xp.ZERO, warm, xp.NO
    )


def leading(schedule: NewtonSchedule) -> NewtonSchedule:
    """The same `NewtonSchedule`, changed so that the next step is a Newton step."""
    return schedule._replace(wait=xp.ZERO, newton_first=xp.YES)


def next_schedule(plan: Plan, schedule: NewtonSchedule, ended: Iterate) -> NewtonSchedule:
    """The schedule at the start of the subproblem after `ended`."""
    near_domain_boundary = schedule.near_domain_boundary | (
        ended.undefined & (ended.outcome != SOLVED)
    )
    cost, wait, newton_first = plan.least_cost, plan.first_wait, schedule.newton_first
    if plan.solver is None and not (plan.preconditioned or plan.inexact_prox):
        # First-order steps solve the subproblem in about `expected` steps. Conjugate gradients with
        # only a diagonal preconditioner do better only if that number is large.
        expected = xp.count(xp.fmin(10 * xp.sqrt(ended.L), LONG_RUN))
        wait, newton_first = xp.maximum(wait, expected), newton_first & (expected >= LONG_RUN)
    newton_first |= near_domain_boundary | ((ended.outcome == AT_ROUNDING) & (ended.trials > cost))
    newton_first &= not plan.inexact_prox
    wait, inf = xp.where(newton_first, xp.ZERO, wait), xp.like(np.inf, ended.L)
    return NewtonSchedule(
        wait, cost, schedule.shift, schedule.work, inf, xp.ZERO, newton_first, near_domain_boundary
    )


class SecondOrder(NamedTuple):
    """The second-order information on ψ that a `Subproblem` lacks."""

    polyhedral: Polyhedral | None  # None unless ψ_n is polyhedral
    # The Newton system of ψ_s at a point, given the mask of the free variables.
    system: Callable[[Point, Array], System]
    # The direction d and H·d, given a point, L and a budget of Hessian products.
    matrix_free: Callable[[Point, Array, Array], tuple[Direction, Array]]


def _on_free_variables(
    second_order: SecondOrder,
    plan: Plan,
    state: Iterate,
    schedule: NewtonSchedule,
    free: Array,
    most: Array,
) -> tuple[Direction, Array]:
    """The Newton direction in the free variables, and its cost, which is 0 if it was skipped."""
    at, count = state.point, free.sum(dtype=np.int32)
    cost, direct = plan.cost(count), count <= plan.capacity
    # An expensive system is solved only after first-order steps have cost as much.
    tried = (cost <= 2 * plan.least_cost) | (state.trials >= cost) | schedule.newton_first
    first_shift = xp.maximum(schedule.shift / 10, xp.maximum(xp.eps(at.x) * state.L, 0.1))
    along = Direction(xp.full_like(at.x, 0), 0 * first_shift, 0 * first_shift)
    if plan.solver is not None:
        along = plan.solver.using(
            second_order.system(at, free & tried & direct),
            first_shift,
            lambda inverse: Direction(inverse.apply(-at.u), inverse.shift, inverse.curvature),
            along,
        )
    if plan.capacity < plan.size:
        along = flow.when(~direct, lambda _: second_order.matrix_free(at, state.L, most)[0], along)
    return along, xp.where(direct, xp.where(tried, cost, xp.ZERO), along.products)


def attempt(
    sub: Subproblem,
    second_order: SecondOrder,
    plan: Plan,
    state: Iterate,
    schedule: NewtonSchedule,
    budget: Array,
) -> tuple[Iterate, NewtonSchedule]:
    """Take one Newton step with its line search, and decide when to attempt the next."""
    at = state.point
    polyhedral = second_order.polyhedral
    near_domain_boundary = schedule.near_domain_boundary
    most = plan.most_products(state.L, budget - state.trials)
    if polyhedral is None:
        along, Hd = second_order.matrix_free(at, state.L, most)
        new, full = forward_backward_search.search(sub, state, along.d, Hd, budget)
        cost = along.products
    else:
        at = at._replace(u=at.gradient + polyhedral.subgradient(at.x, -at.gradient))
        state = state._replace(point=at)
        along, cost = _on_free_variables(
            second_order, plan, state, schedule, polyhedral.free(at.x), most
        )
        near_domain_boundary |= (cost > 0) & state.undefined
        new, full = projected_search.search(
            sub, polyhedral, state, along, near_domain_boundary, budget
        )
    stepped, old = new.steps > state.steps, xp.minimum(schedule.lowest, at.value)
    noise, trials = value_noise(old, old, state.L, xp.matmul(at.x, at.x)), new.trials - state.trials
    trials += cost if sub.min_decrease else 0
    idle = xp.where(
        sub.is_gain(new.point.value, old, noise, trials), xp.ZERO, schedule.idle + trials
    )
    # A problem with few variables has few active sets to try, so its limit is lower.
    succeeded = stepped & (idle < min(IDLE, 15 * len(at.x)))
    # A step that the line search shortened has met kinks (points where ψ_n is not differentiable),
    # which first-order steps cross more easily.
    if polyhedral is None:
        succeeded &= full

    shift = xp.where(along.shift > 0, along.shift, schedule.shift)
    longer = xp.clip(2 * schedule.backoff, cost, 8 * xp.maximum(cost, plan.least_cost))
    backoff = xp.where(succeeded, cost, longer)
    wait = xp.where(succeeded, xp.where(full, 1 + (cost >> 2), xp.ZERO), backoff)
    newton_first = (new.outcome != RUNNING) | (schedule.newton_first & succeeded)
    # Between matrix-free steps a first-order step only drops bounds from the active set. If it ends
    # the subproblem, the Newton steps still count as having done so.
    if plan.solver is None:
        wait = xp.where(succeeded, xp.minimum(wait, 2), wait)
        newton_first = newton_first | succeeded
    new = flow.choose(stepped, fista.after_jump(sub, new, along.shift > 0), new)
    if plan.capacity < plan.size:  # a product counts as a trial, so that the budget bounds the work
        new = new._replace(trials=xp.minimum(new.trials + along.products, budget))
    work = schedule.work + cost - along.products
    return new, NewtonSchedule(
        wait, backoff, shift, work, old, idle, newton_first, near_domain_boundary
    )
