"""When to take a Newton step among the first-order ones.

Newton steps begin once first-order steps have cost as much as one of them, go on while
they make progress, and wait ever longer while they do not.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaspal import _tree
from jaspal._method.inner import newton
from jaspal._method.inner.subproblem import RUNNING, Iterate, Subproblem

P = newton.P


class Plan(NamedTuple):
    """The sizes of the Newton systems, and what each costs in first-order steps."""

    sizes: Sequence[int]
    costs: Sequence[int]


class Pace(NamedTuple):
    wait: Array  # first-order steps until the next attempt
    patience: Array  # the wait after the next failure
    shift: Array  # added to the Hessian while it is not positive definite
    work: Array  # the cost of the attempts so far
    decisive: Array  # a Newton step ended the last subproblem


def first_pace(like: Array) -> Pace:
    zero = jnp.int32(0)
    return Pace(zero, zero, jnp.zeros_like(like), zero, jnp.array(False))


def next_pace(plan: Plan | None, pace: Pace) -> Pace:
    """The pace at the start of a subproblem."""
    if plan is None:
        return pace
    decisive = pace.decisive
    wait = jnp.where(decisive, P.get("hot",4.), P.get("first",3.) * plan.costs[0]).astype(jnp.int32)
    return Pace(wait, jnp.int32(plan.costs[0]), 0 * pace.shift, pace.work, decisive)


def attempt(
    sub: Subproblem, faces: newton.Faces, plan: Plan, state: Iterate, pace: Pace, budget: Any
) -> tuple[Iterate, Pace]:
    count = jnp.sum(_tree.ravel(faces.free(state.point.x))[0], dtype=jnp.int32)
    which = jnp.sum(count > np.array(plan.sizes, np.int32), dtype=jnp.int32)
    cost = jnp.array([*plan.costs, 2**28], jnp.int32)[which]
    # A costly system must first be earned by as much first-order work.
    tried = (which == 0) | (state.trials >= cost) | (pace.decisive & (which < len(plan.sizes)))
    which = jnp.where(tried, which, len(plan.sizes))

    d = newton.direction(faces, state.point, pace.shift, plan.sizes, which)
    new, full = newton.search(sub, faces, state, d, jnp.where(tried, budget, 0))
    moved = new.steps > state.steps

    indefinite = tried & ~jnp.isfinite(_tree.dot(d, d))
    floor = jnp.maximum(_tree.eps(state.L) * state.L, P.get("s0",.1))
    shift = jnp.where(indefinite, jnp.maximum(10 * pace.shift, floor), pace.shift / 10)
    cost = jnp.where(tried, cost, 0)
    patience = jnp.where(moved, cost, jnp.clip(2 * pace.patience, cost, 8 * jnp.maximum(cost,plan.costs[0])))
    wait = jnp.where(moved, jnp.where(full, 1 + cost * P.get("full",.3), cost * P.get("part",0.)), patience).astype(jnp.int32)

    memory = new.memory._replace(run=jnp.where(moved, 0, new.memory.run))
    return new._replace(memory=memory), Pace(wait, patience, shift, pace.work + cost, (new.outcome != RUNNING) | (pace.decisive & moved))
