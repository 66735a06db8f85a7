"""Do not end worse than a feasible start.

With a small penalty the iterates of a nonconvex problem can leave the feasible set and come
back in a poorer basin. If a solve from a feasible start ends above it, it starts again with
shorter steps and a stiffer penalty.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaspal import _tree
from jaspal._method.inner.subproblem import UNSTARTED
from jaspal._method.state import State, Steps
from jaspal._method.status import Cause
from jaspal._tree import Tree

RETRIES = 3


class Anchor(NamedTuple):
    z: Tree
    value: Array
    h: Array
    steps: Steps
    retries: Array


def begin(z: Tree, f: Array, h: Array, steps: Steps) -> Anchor:
    return Anchor(z, f + h, h, steps, jnp.int32(RETRIES))


def restart(state: State, steps: Steps) -> State:
    """The state back at the start, with these steps and its counts kept."""
    inf = jnp.full_like(steps.c, jnp.inf)
    return state._replace(
        z=state.anchor.z,
        p=optax.tree.zeros_like(state.p),
        steps=steps,
        centre_h=state.anchor.h,
        inner=state.inner._replace(outcome=jnp.int32(UNSTARTED)),
        watch=state.watch._replace(record=inf, violation=inf, idle=jnp.int32(0)),
        best=state.best._replace(stationarity_error=inf, acceptable=jnp.array(False)),
        cause=jnp.int32(Cause.RUNNING),
    )


def review(state: State, at_start: Array, halt: Array) -> State:
    anchor, value = state.anchor, state.best.value
    retries = jnp.where(at_start & (state.last.feasibility_error > 1), 0, anchor.retries)
    worse = value - anchor.value > 1e-3 * (jnp.abs(value) + jnp.abs(anchor.value))
    again = (state.cause == Cause.SOLVED) & (halt == Cause.RUNNING) & worse & (retries > 0)

    steps = anchor.steps._replace(lam=anchor.steps.lam / 4, c=anchor.steps.c * 10)
    retry = restart(state, steps)._replace(anchor=anchor._replace(steps=steps, retries=retries - 1))
    return _tree.where(again, retry, state._replace(anchor=anchor._replace(retries=retries)))
