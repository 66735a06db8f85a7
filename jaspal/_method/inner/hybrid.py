"""When to take a Newton step among the first-order ones.

Newton steps begin once first-order steps have cost as much as a few of them, so a
well-conditioned problem never pays for one. They follow each other until the face is solved,
since a first-order step between them would only free what the last one fixed. For the same
reason they open a subproblem if they ended the last. After a failure they wait ever longer.
Near a wall, where ψ is undefined, first-order steps hardly move, and Newton steps lead.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaspal import _tree
from jaspal._method.inner import bent_path, newton
from jaspal._method.inner.subproblem import RUNNING, SOLVED, Iterate, Subproblem, value_noise

EARNED = 5  # the first Newton step waits for this many times its cost
IDLE = 100  # steps that gain nothing measurable may still be changing the face, up to a point


class Plan(NamedTuple):
    """The sizes of the Newton systems, and what each costs in first-order steps."""

    sizes: Sequence[int]
    costs: Sequence[int]


class Pace(NamedTuple):
    wait: Array  # first-order steps until the next attempt
    patience: Array  # the wait after the next failure
    shift: Array  # the last one that the Hessian needed
    work: Array  # the cost of the attempts so far
    lowest: Array  # the least ψ that an attempt has started from
    idle: Array  # Newton steps since one lowered that by more than rounding
    decisive: Array  # a Newton step ended the last subproblem
    walled: Array  # ψ is undefined just beyond the iterates


def first_pace(like: Array, warm: Array) -> Pace:
    """A warm start is likely to be on the right face already, so Newton steps come at once."""
    zero = jnp.int32(0)
    inf, no = jnp.full_like(like, jnp.inf), jnp.array(False)
    return Pace(zero, zero, jnp.zeros_like(like), zero, inf, zero, warm, no)


def next_pace(plan: Plan | None, pace: Pace, ended: Iterate) -> Pace:
    """The pace at the start of the subproblem after `ended`."""
    if plan is None:
        return pace
    walled = pace.walled | (ended.undefined & (ended.outcome != SOLVED))
    decisive = pace.decisive | walled
    wait = jnp.where(decisive, 0, EARNED * plan.costs[0]).astype(jnp.int32)
    fresh = first_pace(pace.shift, decisive)._replace(walled=walled)
    return fresh._replace(
        wait=wait, patience=jnp.int32(plan.costs[0]), work=pace.work, shift=pace.shift
    )


def attempt(
    sub: Subproblem, faces: newton.Faces, plan: Plan, state: Iterate, pace: Pace, budget: Any
) -> tuple[Iterate, Pace]:
    at = state.point
    s = faces.subgradient(at.x, optax.tree.scale(-1, at.gradient))
    state = state._replace(point=at._replace(u=optax.tree.add(at.gradient, s)))
    count = jnp.sum(_tree.ravel(faces.free(state.point.x))[0], dtype=jnp.int32)
    which = jnp.sum(count > np.array(plan.sizes, np.int32), dtype=jnp.int32)
    cost = jnp.array([*plan.costs, 2**28], jnp.int32)[which]
    # A costly system must first be earned by as much first-order work.
    tried = (which == 0) | (state.trials >= cost) | (pace.decisive & (which < len(plan.sizes)))
    which = jnp.where(tried, which, len(plan.sizes))

    first_shift = jnp.maximum(pace.shift / 10, jnp.maximum(_tree.eps(state.L) * state.L, 0.1))
    along = newton.direction(faces, state.point, first_shift, plan.sizes, which)
    walled = pace.walled | (tried & state.undefined)
    new, full = bent_path.search(sub, faces, state, along, walled, jnp.where(tried, budget, 0))
    old, x = jnp.minimum(pace.lowest, state.point.value), state.point.x
    fell = new.point.value < old - value_noise(old, old, state.L, _tree.dot(x, x))
    idle = jnp.where(fell, 0, pace.idle + 1)
    moved = (new.steps > state.steps) & (idle < IDLE)

    shift = jnp.where(along.shift > 0, along.shift, pace.shift)
    cost = jnp.where(tried, cost, 0)
    longer = jnp.clip(2 * pace.patience, cost, 8 * jnp.maximum(cost, plan.costs[0]))
    patience = jnp.where(moved, cost, longer)
    wait = jnp.where(moved, jnp.where(full, 1 + cost // 3, 0), patience)

    memory = new.memory._replace(run=jnp.where(new.steps > state.steps, 0, new.memory.run))
    decisive = (new.outcome != RUNNING) | (pace.decisive & moved)
    return new._replace(memory=memory), Pace(
        wait, patience, shift, pace.work + cost, old, idle, decisive, walled
    )
