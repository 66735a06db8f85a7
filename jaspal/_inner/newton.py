"""Newton steps, and when to take them.

For a polyhedral ψ_n first-order steps find the face; a Newton step solves on it, which they do
slowly when the problem is badly conditioned. Newton steps begin once first-order steps have cost as
much as a few of them, so a well-conditioned problem never pays for one. They follow each other
until the face is solved, since a first-order step between them would only free what the last one
fixed. For the same reason they open a subproblem if they ended the last. After a failure they wait
ever longer. They lead where first-order steps have stuck, and near a wall, where ψ is undefined.

Any other ψ_n enters through the derivative of its prox, and its steps are matrix-free.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaspal._base import flow, xp
from jaspal._inner import bent_path, curved_path, restarted
from jaspal._inner.bent_path import Faces
from jaspal._inner.subproblem import (
    AT_ROUNDING,
    RUNNING,
    SOLVED,
    Iterate,
    Point,
    Subproblem,
    value_noise,
)
from jaspal._linear.system import Direction, Solver, System

EARNED = 5  # the first Newton step waits for at least this many times its cost
IDLE = 1000  # trials that gain nothing measurable may still be changing the face, up to a point
FEW = 32  # a system has at least the cost of this many free entries
PRODUCTS = 20  # the usual cost of a matrix-free step
LONG_RUN = 1000  # first-order steps
LONGEST = 2e9  # the most that one may cost, in the solver's units, so that the clock is read


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    solver: Solver | None  # beyond its capacity, steps are matrix-free
    step_cost: float  # of a first-order step, in the solver's units
    size: int
    deflated: bool  # matrix-free steps are preconditioned so well that a longer λ costs little
    rough: bool  # a first-order step may take a cheap prox, and a product may not

    @property
    def capacity(self) -> int:
        return -1 if self.solver is None else self.solver.capacity

    def most_products(self, L: Array, left: Array) -> Array:
        """First-order steps would solve the subproblem in about √L."""
        most = min(max(int(LONGEST / self.step_cost), 2 * PRODUCTS), 2 * self.size + 10, 1000)
        return xp.minimum(xp.count(xp.minimum(2 * PRODUCTS + xp.sqrt(L) / 4, most)), left)

    def cost(self, count: Array) -> Array:
        """Of a Newton step with so many free entries, in first-order steps."""
        if self.solver is None:
            return xp.count(PRODUCTS)
        work = self.solver.cost(xp.cast(xp.maximum(count, min(FEW, self.capacity)), np.float32))
        cost = 2 + xp.count(xp.minimum(work * (1 / self.step_cost), 2**26))
        return (
            cost if self.capacity >= self.size else xp.where(count > self.capacity, PRODUCTS, cost)
        )

    @functools.cached_property
    def least_cost(self) -> Array:
        return self.cost(xp.ZERO)

    @functools.cached_property
    def first_wait(self) -> Array:
        """Where a step is mostly overhead, the dozens that find the face seldom repay it."""
        if self.rough:
            return xp.count(LONG_RUN)
        if self.deflated:
            return 2 * self.least_cost
        return self.least_cost * xp.clip(self.least_cost // 3, EARNED, 4 * EARNED)


class Pace(NamedTuple):
    wait: Array  # first-order steps until the next attempt
    patience: Array  # the wait after the next failure
    shift: Array  # the last one that the Hessian needed
    work: Array  # the cost of the attempts so far
    lowest: Array  # the least ψ that an attempt has started from
    idle: Array  # trials of Newton steps since one lowered that by more than rounding
    decisive: Array  # a Newton step ended the last subproblem
    walled: Array  # ψ is undefined just beyond the iterates


def first_pace(x: Array, warm: Array) -> Pace:
    """A warm start is likely to be on the right face already, so Newton steps come at once."""
    return Pace(xp.ZERO, xp.ZERO, xp.like(0, x), xp.ZERO, xp.like(np.inf, x), xp.ZERO, warm, xp.NO)


def leading(pace: Pace) -> Pace:
    """The pace with a Newton step next."""
    return pace._replace(wait=xp.ZERO, decisive=xp.YES)


def next_pace(plan: Plan, pace: Pace, ended: Iterate) -> Pace:
    """The pace at the start of the subproblem after `ended`."""
    walled = pace.walled | (ended.undefined & (ended.outcome != SOLVED))
    cost, wait, decisive = plan.least_cost, plan.first_wait, pace.decisive
    if plan.solver is None and not (plan.deflated or plan.rough):
        # First-order steps end within so many. Plain conjugate gradients gain only on a long run.
        expected = xp.count(xp.fmin(10 * xp.sqrt(ended.L), LONG_RUN))
        wait, decisive = xp.maximum(wait, expected), decisive & (expected >= LONG_RUN)
    decisive |= walled | ((ended.outcome == AT_ROUNDING) & (ended.trials > cost))
    decisive &= not plan.rough
    wait, inf = xp.where(decisive, xp.ZERO, wait), xp.like(np.inf, ended.L)
    return Pace(wait, cost, pace.shift, pace.work, inf, xp.ZERO, decisive, walled)


class SecondOrder(NamedTuple):
    """What is known of ψ beyond a `Subproblem`."""

    faces: Faces | None  # if ψ_n is polyhedral
    system: Callable[[Point, Array], System]  # the Hessian of ψ_s at a point, on the free entries
    matrix_free: Callable[[Point, Array, Array], tuple[Direction, Array]]  # of L and a budget


def _on_face(
    known: SecondOrder, plan: Plan, state: Iterate, pace: Pace, free: Array, most: Array
) -> tuple[Direction, Array]:
    """The direction and its cost, which is 0 if none was sought."""
    at, count = state.point, free.sum(dtype=np.int32)
    cost, direct = plan.cost(count), count <= plan.capacity
    # A costly system must first be earned by as much first-order work.
    tried = (cost <= 2 * plan.least_cost) | (state.trials >= cost) | pace.decisive
    first_shift = xp.maximum(pace.shift / 10, xp.maximum(xp.eps(at.x) * state.L, 0.1))
    along = Direction(xp.full_like(at.x, 0), 0 * first_shift, 0 * first_shift)
    if plan.solver is not None:
        along = plan.solver.using(
            known.system(at, free & tried & direct),
            first_shift,
            lambda inverse: Direction(inverse.apply(-at.u), inverse.shift, inverse.curvature),
            along,
        )
    if plan.capacity < plan.size:
        along = flow.when(~direct, lambda _: known.matrix_free(at, state.L, most)[0], along)
    return along, xp.where(direct, xp.where(tried, cost, xp.ZERO), along.products)


def attempt(
    sub: Subproblem, known: SecondOrder, plan: Plan, state: Iterate, pace: Pace, budget: Array
) -> tuple[Iterate, Pace]:
    """One Newton step."""
    at, faces, walled = state.point, known.faces, pace.walled
    most = plan.most_products(state.L, budget - state.trials)
    if faces is None:
        along, Hd = known.matrix_free(at, state.L, most)
        (new, full), cost = curved_path.search(sub, state, along.d, Hd, budget), along.products
    else:
        at = at._replace(u=at.gradient + faces.subgradient(at.x, -at.gradient))
        state = state._replace(point=at)
        along, cost = _on_face(known, plan, state, pace, faces.free(at.x), most)
        walled |= (cost > 0) & state.undefined
        new, full = bent_path.search(sub, faces, state, along, walled, budget)
    stepped, old = new.steps > state.steps, xp.minimum(pace.lowest, at.value)
    noise, spent = value_noise(old, old, state.L, xp.matmul(at.x, at.x)), new.trials - state.trials
    spent += cost if sub.creep else 0
    idle = xp.where(sub.is_gain(new.point.value, old, noise, spent), xp.ZERO, pace.idle + spent)
    moved = stepped & (idle < min(IDLE, 15 * len(at.x)))  # few variables have few faces
    if faces is None:  # a shortened step has met kinks, which first-order steps pass more easily
        moved &= full

    shift = xp.where(along.shift > 0, along.shift, pace.shift)
    longer = xp.clip(2 * pace.patience, cost, 8 * xp.maximum(cost, plan.least_cost))
    patience = xp.where(moved, cost, longer)
    wait = xp.where(moved, xp.where(full, 1 + (cost >> 2), xp.ZERO), patience)
    decisive = (new.outcome != RUNNING) | (pace.decisive & moved)
    if plan.solver is None:  # a first-order step only frees bounds, and takes no credit for the end
        wait, decisive = xp.where(moved, xp.minimum(wait, 2), wait), decisive | moved
    new = flow.choose(stepped, restarted.after_jump(sub, new, along.shift > 0), new)
    if plan.capacity < plan.size:  # a product counts as a trial, so that the budget bounds the work
        new = new._replace(trials=xp.minimum(new.trials + along.products, budget))
    work = pace.work + cost - along.products
    return new, Pace(wait, patience, shift, work, old, idle, decisive, walled)
