"""iALM: Li, Chen, Liu, Lu and Xu, "Rate-improved inexact augmented Lagrangian method for
constrained nonconvex optimization", arXiv:2007.01284.

Three nested loops: accelerated steps on G = F + m‖· − centre‖², moves of the centre, and
updates of the multipliers y and the penalty β. γ is that of the published runs.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from benchmarks.baselines.common import INNER_ENDED, RUNNING, SOLVED, Task
from jaspal._backend import flow, xp
from jaspal._backend.tree import Tree


class State(NamedTuple):
    x: Tree
    ahead: Tree  # x̄, where the next step is taken
    centre: Tree
    y: Tree
    fresh: Any = True  # the centre has just moved
    beta: Any = 1.0
    omega: Any = 1.0
    first_violation: Any = 0.0
    k: Any = 0.0
    count: Any = 0
    outcome: Any = RUNNING


def begin(task: Task, x0: Tree) -> State:
    return State(x0, x0, x0, optax.tree.zeros_like(task.violation(x0)))


def conclude(task: Task, state: State) -> State:
    e, k = task.violation(state.x), state.k
    size = xp.norm(e)
    first = jnp.where(k == 0, size, state.first_violation)
    gamma = jnp.log(2.0) ** 2 * first * jnp.log(k + 2) ** 2 / (k + 1)
    updated = state._replace(
        y=optax.tree.add_scale(state.y, state.omega, e),
        beta=5 * state.beta,
        omega=state.omega * jnp.minimum(1, gamma / size),
        first_violation=first,
        k=k + 1,
    )
    return lax.cond(size <= task.eta, lambda: state._replace(outcome=SOLVED), lambda: updated)


def step(task: Task, state: State) -> State:
    m = task.m
    L = jnp.maximum(m, task.M) + state.beta * task.squared_rows + 2 * m
    theta = (1 - jnp.sqrt(m / L)) / (1 + jnp.sqrt(m / L))
    gradient = task.smooth(state.ahead, state.y, state.beta)[1]
    gradient = optax.tree.add_scale(gradient, 2 * m, optax.tree.sub(state.ahead, state.centre))
    x = task.prox(state.ahead, gradient, 1 / L)[0]

    d, moved = optax.tree.sub(x, state.ahead), optax.tree.sub(x, state.centre)
    length, distance = map(jnp.sqrt, xp.dots((d, d), (moved, moved)))
    settled = ~state.fresh & (2 * L * length <= task.rho / 4)
    momentum = jnp.where(state.fresh | settled, 0, theta)
    stationary = settled & (2 * m * distance <= task.rho / 2)
    return state._replace(
        x=x,
        ahead=jax.tree.map(lambda x, old: x + momentum * (x - old), x, state.x),
        centre=flow.choose(settled, x, state.centre),
        fresh=settled,
        count=state.count + 1,
        outcome=jnp.where(stationary, INNER_ENDED, RUNNING),
    )


def answer(task: Task, state: State) -> tuple[Tree, Tree]:
    return state.x, optax.tree.add_scale(state.y, state.beta, task.violation(state.x))
