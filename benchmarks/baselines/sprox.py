"""S-prox-ALM: Zhang and Luo, SIAM J. Optim. 30(3), 2020, for h the indicator of a polyhedron.

κ and the step are those of the published runs. The test is on the true residual w; the
published one adds κ(s − s⁺) to it, which makes it no certificate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from benchmarks.baselines.common import RUNNING, SOLVED, Task
from jaspal._backend import xp
from jaspal._backend.tree import Tree


class State(NamedTuple):
    x: Tree
    gradient: Tree  # of f at x
    s: Tree  # the smoothed iterate
    y: Tree
    gamma: Any
    count: Any = 1
    outcome: Any = RUNNING


def begin_with(gamma: float) -> Callable[[Task, Tree], State]:
    def begin(task: Task, x0: Tree) -> State:
        y = optax.tree.zeros_like(task.violation(x0))
        return State(x0, task.problem.f.value_and_gradient(x0)[1], x0, y, gamma)

    return begin


def step(task: Task, state: State) -> State:
    x, s, gamma = state.x, state.s, state.gamma
    kappa = jnp.maximum(task.m, task.M)
    t = 1 / (2 * (2 * kappa + gamma * task.norm_A**2))
    r, adjoint = task.violation(x), task.problem.jacobian(x).adjoint
    y = optax.tree.add_scale(state.y, gamma / 4, r)

    pull = optax.tree.add_scale(adjoint(optax.tree.scale(gamma, r)), kappa, optax.tree.sub(x, s))
    g = optax.tree.add(optax.tree.add(state.gradient, adjoint(y)), pull)
    new = task.prox(x, g, t)[0]
    gradient = task.problem.f.value_and_gradient(new)[1]

    w = jax.tree.map(
        lambda g, old, x, new, pull: g - old + (x - new) / t - pull,
        *(gradient, state.gradient, x, new, pull),
    )
    solved = (xp.norm(w) <= task.rho) & (xp.norm(task.violation(new)) <= task.eta)
    s = jax.tree.map(lambda s, new: (s + new) / 2, s, new)
    return State(new, gradient, s, y, gamma, state.count + 1, jnp.where(solved, SOLVED, RUNNING))


def answer(task: Task, state: State) -> tuple[Tree, Tree]:
    return state.x, state.y
