"""IPL: Kong, Melo and Monteiro, "Iteration-complexity of an inner accelerated inexact proximal
augmented Lagrangian method based on the classical Lagrangian function", arXiv:2008.00562."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import lax

from benchmarks.baselines import acg
from benchmarks.baselines.common import FAILED, INNER_ENDED, RUNNING, SOLVED, Task
from jaspal._backend import xp
from jaspal._backend.tree import Tree

SIGMA = 0.3
MU = 0.5


class State(NamedTuple):
    z: Tree
    p: Tree
    inner: acg.State
    c: Any = 1.0
    j: Any = 0.0  # outer iterations with this c
    first_value: Any = 0.0  # of the Lagrangian in this cycle
    count: Any = 1
    outcome: Any = RUNNING


def begin(task: Task, x0: Tree) -> State:
    p = optax.tree.zeros_like(task.violation(x0))
    return State(x0, p, acg.begin(x0, MU, task.M / (2 * task.m) + 1))


def _call(task: Task, state: State) -> acg.Call:
    return acg.Call(task, state.z, state.p, state.c, 1 / (2 * task.m), MU)


def conclude(task: Task, state: State) -> State:
    call = _call(task, state)
    y, c, lam = state.inner.y, state.c, call.lam
    point, w, _ = acg.refine(call, state.inner, call.curvature)
    solved = (w <= task.rho) & (xp.norm(task.violation(point)) <= task.eta)

    p = optax.tree.add_scale(state.p, c, task.violation(y))
    value = task.smooth(y, p, c)[0] + task.problem.h.value(y)
    nu = jnp.sqrt(SIGMA * (lam * task.M + 1))
    zeta = task.rho**2 * lam * (1 - SIGMA**2) / (2 * (1 + 2 * nu) ** 2)
    ends = (state.j > 0) & (state.first_value - value - xp.matmul(p, p) / (2 * c) <= zeta * state.j)
    onward = State(
        y,
        p,
        acg.begin(y, MU, state.inner.L),
        jnp.where(ends, 2 * c, c),
        jnp.where(ends, 0, state.j + 1),
        jnp.where(state.j == 0, value, state.first_value),
        state.count + 1,
    )
    return lax.cond(solved, lambda: state._replace(z=point, outcome=SOLVED), lambda: onward)


def step(task: Task, state: State) -> State:
    call = _call(task, state)
    inner, accepted, failed = acg.trial(call, state.inner)
    v = acg.residual(call, inner)
    uu, vv = xp.dots((inner.u, inner.u), (v, v))
    exits = accepted & (uu + 2 * inner.error <= SIGMA**2 * vv + acg.SLACK)
    outcome = jnp.where(failed, FAILED, jnp.where(exits, INNER_ENDED, RUNNING))
    return state._replace(inner=inner, count=state.count + 1, outcome=outcome)


def answer(task: Task, state: State) -> tuple[Tree, Tree]:
    return state.z, optax.tree.add_scale(state.p, state.c, task.violation(state.z))
