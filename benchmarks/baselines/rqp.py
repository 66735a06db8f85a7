"""RQP, the relaxed quadratic penalty method with AIPP v2: Kong, Melo and Monteiro, Comput.
Optim. Appl. 76(2), 2019. It penalises the distance to S, so it also takes Ax ∈ S."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from benchmarks.baselines import acg
from benchmarks.baselines.common import FAILED, INNER_ENDED, RUNNING, SOLVED, Task
from jaspal._backend import flow, xp
from jaspal._backend.tree import Tree

MU = 1.0


class State(NamedTuple):
    z: Tree
    merit: Any  # F + h at z
    inner: acg.State
    c: Any
    lam: Any
    tau: Any
    grow: Any = True  # no step of this stage has been rejected
    fresh: Any = True  # none has been accepted
    count: Any = 1
    outcome: Any = RUNNING


def _call(task: Task, z: Tree, c: Any, lam: Any) -> acg.Call:
    return acg.Call(task, z, optax.tree.zeros_like(task.violation(z)), c, lam, MU)


def _first_L(call: acg.Call) -> Array:
    return call.curvature / call.task.m + 1


def _stage(task: Task, z: Tree, c: Any) -> State:
    call = _call(task, z, c, 1 / task.m)
    merit, L = task.smooth(z, call.p, c)[0] + task.problem.h.value(z), _first_L(call)
    return State(z, merit, acg.begin(z, MU, L), c, call.lam, 10 * L)


def begin(task: Task, x0: Tree) -> State:
    return _stage(task, x0, task.first_penalty)


def _exceeds(a: Array, b: Array) -> Array:
    return a - b > acg.SLACK * jnp.maximum(jnp.maximum(jnp.abs(a), jnp.abs(b)), 0.01)


def conclude(task: Task, state: State) -> State:
    call, inner, lam = _call(task, state.z, state.c, state.lam), state.inner, state.lam
    v, move = acg.residual(call, inner), optax.tree.sub(inner.y, state.z)
    vv, moved = xp.dots((v, v), (move, move))
    bound = jnp.maximum(task.m, call.curvature)
    point, w, delta = acg.refine(call, inner, bound)

    q = lam * w / jnp.sqrt(vv)
    tau = jnp.where(vv > 0, state.tau * jnp.clip(q, 1.2, 1.5) / q, state.tau)
    rejected = 2 * delta * (lam * call.curvature + 1) > tau * vv
    grown = jnp.where(state.grow, jnp.minimum(2 * lam, jnp.maximum(100 / task.m, 10 * bound)), lam)
    new_lam, fresh = jnp.where(rejected, lam / 2, grown), state.fresh & rejected
    z, merit = flow.choose(
        rejected, (state.z, state.merit), (inner.y, (inner.value - moved / 2) / lam)
    )
    L = jnp.where(fresh, _first_L(call), new_lam * (inner.L - 1) / lam + 1)
    onward = State(
        z, merit, acg.begin(z, MU, L), state.c, new_lam, tau, state.grow & ~rejected, fresh
    )

    def end_stage() -> State:
        solved = xp.norm(task.violation(point)) <= task.eta
        stage = _stage(task, point, jnp.where(solved, state.c, 2 * state.c))
        return stage._replace(outcome=jnp.where(solved, SOLVED, RUNNING))

    new: State = lax.cond(w <= task.rho, end_stage, lambda: onward)
    return new._replace(count=jnp.where(new.outcome == RUNNING, state.count + 1, state.count))


def step(task: Task, state: State) -> State:
    call = _call(task, state.z, state.c, state.lam)
    inner, accepted, failed = acg.trial(call, state.inner)
    v, move = acg.residual(call, inner), optax.tree.sub(inner.y, state.z)
    far = optax.tree.add_scale(move, inner.T, inner.u)
    vv, moved, um, ff = xp.dots((v, v), (move, move), (inner.u, move), (far, far))

    at_centre, bound = state.lam * state.merit, jnp.maximum(task.m, call.curvature)
    accurate = vv <= 4 * (at_centre - inner.value + moved / 2)
    accurate &= 2 * (state.lam * bound + 1) * inner.error <= 10 * _first_L(call) * vv
    nonconvex = _exceeds(inner.value - um - inner.error, at_centre)
    nonconvex |= _exceeds(ff + 2 * inner.T * inner.error, moved)

    exits = accepted & (accurate | nonconvex)
    outcome = jnp.where(failed, FAILED, jnp.where(exits, INNER_ENDED, RUNNING))
    return state._replace(inner=inner, count=state.count + 1, outcome=outcome)


def answer(task: Task, state: State) -> tuple[Tree, Tree]:
    return state.z, optax.tree.scale(state.c, task.violation(state.z))
