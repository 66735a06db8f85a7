"""The inner method of IPL and RQP, and the refinement of its result.

ACG is that of Monteiro, Ortiz and Svaiter, Comput. Optim. Appl. 64, 2016, with the line
search of Kong's thesis, arXiv:2104.09685. It minimises ψ = λ(F + h) + ½‖· − z‖².
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from benchmarks.baselines.common import Task
from jaspal._backend import flow, xp
from jaspal._backend.tree import Tree

SLACK = 1e-6


class Call(NamedTuple):
    task: Task
    z: Tree
    p: Tree
    c: Any
    lam: Any
    mu: float

    @property
    def curvature(self) -> Array:
        """M_c, a bound on the curvature of F."""
        return self.task.M + self.c * self.task.norm_A**2

    def smooth(self, x: Tree) -> tuple[Array, Tree]:
        value, gradient = self.task.smooth(x, self.p, self.c)
        move = optax.tree.sub(x, self.z)
        value = self.lam * value + xp.matmul(move, move) / 2
        return value, optax.tree.add_scale(move, self.lam, gradient)


class State(NamedTuple):
    x: Tree
    y: Tree
    u: Tree
    L: Any
    T: Any = 0.0
    model: Any = 0.0  # the value at x of a quadratic lower model of ψ
    value: Any = 0.0  # ψ(y)
    error: Any = 0.0  # ε, with u an ε-subgradient of ψ at y


def begin(z: Tree, mu: float, L: Array) -> State:
    return State(z, z, optax.tree.zeros_like(z), jnp.maximum((mu + L) / 2, mu + SLACK))


def trial(call: Call, state: State) -> tuple[State, Array, Array]:
    """The state after one trial, whether that was accepted, and whether M has proved too small."""
    x, y, u, L, T = state[:5]
    mu, s = call.mu, 1 / (L - call.mu)
    t = (1 + mu * T) * s
    a = (t + jnp.sqrt(t * t + 4 * t * T)) / 2
    xt = jax.tree.map(lambda x, y: (T * y + a * x) / (T + a), x, y)
    value_t, gradient = call.smooth(xt)
    new, h = call.task.prox(xt, optax.tree.scale(1 / call.lam, gradient), call.lam / L)
    value = call.smooth(new)[0]

    d = optax.tree.sub(new, xt)
    next_x = jax.tree.map(
        lambda x, d, y: (x + a / s * d + mu * (T * x + a * y)) / (1 + mu * (T + a)), x, d, new
    )
    e, dx = optax.tree.sub(next_x, new), optax.tree.sub(next_x, x)
    next_u = optax.tree.scale(1 / (T + a), optax.tree.sub(call.z, next_x))
    slope, dd, ee, de, udx, dxdx, ue = xp.dots(
        (gradient, d), (d, d), (e, e), (d, e), (u, dx), (dx, dx), (next_u, e)
    )
    accepted = value <= value_t + slope + L / 2 * dd + SLACK
    gamma = value_t + slope + call.lam * h + mu / 2 * (dd + ee) - de / s
    model = (a * gamma + T * (state.model + udx + mu / 2 * dxdx)) / (T + a)
    value += call.lam * h
    taken = State(next_x, new, next_u, L, T + a, model, value, jnp.maximum(0, value - model + ue))

    highest = call.lam * call.curvature + 1
    rejected = state._replace(L=jnp.minimum(highest, 1.25 * L))
    return flow.choose(accepted, taken, rejected), accepted, ~accepted & (highest <= L)


def residual(call: Call, state: State) -> Tree:
    """v = u + z − y."""
    return jax.tree.map(lambda u, z, y: u + z - y, state.u, call.z, state.y)


def refine(call: Call, state: State, curvature: Array) -> tuple[Tree, Array, Array]:
    """A point ẑ, the norm of its true residual w, and Δ = ψ(y) − ψ(ẑ) − ⟨u, y − ẑ⟩."""
    task, y, lam = call.task, state.y, call.lam
    K, v = lam * curvature + 1, residual(call, state)
    at_y = task.smooth(y, call.p, call.c)[1]
    point, h = task.prox(y, optax.tree.add_scale(at_y, -1 / lam, v), lam / K)
    value, at_point = task.smooth(point, call.p, call.c)
    back, move = optax.tree.sub(y, point), optax.tree.sub(point, call.z)
    w = jax.tree.map(lambda v, b, g, old: (v + K * b) / lam + g - old, v, back, at_point, at_y)
    value = lam * (value + h) + xp.matmul(move, move) / 2
    return point, xp.norm(w), state.value - value - xp.matmul(state.u, back)
