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
from jaspal._method.inner.subproblem import Iterate, Subproblem

import os
P = eval(os.environ.get("P", "{}"))


class Plan(NamedTuple):
    """The sizes of the Newton systems, and what each costs in first-order steps."""

    sizes: Sequence[int]
    costs: Sequence[int]


class Pace(NamedTuple):
    wait: Array  # first-order steps until the next attempt
    patience: Array  # the length of that wait
    shift: Array  # added to the Hessian while it is not positive definite
    work: Array  # the cost of the attempts so far


def first_pace(plan: Plan | None, like: Array) -> Pace:
    wait = jnp.int32(plan.costs[0] if plan else 0)
    return Pace(wait, wait, jnp.zeros_like(like), jnp.int32(0))


def attempt(
    sub: Subproblem, faces: newton.Faces, plan: Plan, state: Iterate, pace: Pace, budget: Any
) -> tuple[Iterate, Pace]:
    count = jnp.sum(_tree.ravel(faces.free(state.point.x))[0], dtype=jnp.int32)
    which = jnp.sum(count > np.array(plan.sizes, np.int32), dtype=jnp.int32)
    cost = jnp.array([*plan.costs, 2**28], jnp.int32)[which]
    # A costly system must first be earned by as much first-order work.
    earned = (which == 0) | (state.trials >= cost) | (pace.patience <= P.get("hot",2))
    which = jnp.where(earned, which, len(plan.sizes))
    tried = which < len(plan.sizes)

    d = newton.direction(faces, state.point, pace.shift, plan.sizes, which)
    new = newton.search(sub, faces, state, d, jnp.where(tried, budget, 0))
    moved = new.steps > state.steps

    indefinite = tried & ~jnp.isfinite(_tree.dot(d, d))
    floor = _tree.eps(state.L) ** P.get("sh",0.75) * state.L
    shift = jnp.where(indefinite, jnp.maximum(10 * pace.shift, jnp.maximum(floor,P.get("s0",1))), pace.shift / 10)
    cost = jnp.where(tried, cost, plan.costs[0])
    patience = jnp.where(moved, P.get("hot",2), jnp.clip(2 * pace.patience, cost // P.get("lo",2), P.get("hi",4) * cost))
    patience = jnp.maximum(patience, 1)

    memory = new.memory._replace(run=jnp.where(moved, 0, new.memory.run))
    return new._replace(memory=memory), Pace(patience, patience, shift, pace.work + cost)
