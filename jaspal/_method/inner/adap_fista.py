"""ADAP-FISTA: Appendix A of Sujanani and Monteiro, with the constants of their Section 4.

The letters are the paper's: y is the iterate, x the auxiliary sequence, x̃ (`xt`) their mix,
and A and τ (`tau`) the sums of the weights a. One call of `step` is one line-search trial.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaspal import _tree
from jaspal._method.inner import subproblem
from jaspal._method.inner.subproblem import FAILED, RUNNING, Iterate, Point, Subproblem
from jaspal._tree import Tree

SIGMA = 0.1
MU = 0.25
CHI = 0.5005
BETA = 1.25
GRADIENTS_PER_TRIAL = 2


class Memory(NamedTuple):
    x: Tree
    A: Array
    tau: Array


def begin(point: Point, L: Array) -> Iterate:
    return subproblem.begin(point, L, Memory(point.x, jnp.zeros_like(L), jnp.ones_like(L)))


def step(sub: Subproblem, state: Iterate) -> Iterate:
    x, A, tau = state.memory
    y, L = state.point.x, state.L

    # Step 2: a trial point, and the line search.
    a = (tau + jnp.sqrt(tau**2 + 4 * tau * A * (L - MU))) / (2 * (L - MU))
    xt = jax.tree.map(lambda y, x: y + a / (A + a) * (x - y), y, x)
    value_t, gradient_t = sub.smooth(xt)
    forward = optax.tree.add_scale(xt, -1 / L, gradient_t)
    new, value_n = sub.prox(forward, 1 / L)
    value_s, gradient = sub.smooth(new)

    d, moved = optax.tree.sub(new, xt), optax.tree.sub(new, sub.centre)
    u = optax.tree.add_scale(gradient, L, optax.tree.sub(forward, new))
    dd, slope, bend, uu, mm, yy = _tree.dots(
        (d, d), (gradient_t, d), (optax.tree.sub(gradient, gradient_t), d), (u, u),
        (moved, moved), (new, new),
    )  # fmt: skip
    # The paper compares values. Where they agree to √ε their difference is mostly rounding
    # and L would grow without end, so the gradients give the curvature instead.
    close = jnp.abs(value_s - value_t) <= _tree.eps(L) ** 0.5 * jnp.abs(value_t)
    close |= L * dd <= subproblem.value_noise(value_s, value_t, L, yy)
    excess = jnp.where(close, bend / 2, value_s - value_t - slope)
    accepted = (excess <= (1 - CHI) * L / 2 * dd) & jnp.isfinite(value_s + uu)

    # Step 3.
    s = (L - MU) * a
    x = jax.tree.map(lambda y, x, d: (MU * a * y + tau * x + s * d) / (tau + a * MU), new, x, d)
    memory = Memory(x, A + a, tau + a * MU)

    # Steps 4 and 5: the failure test, then the relative-error test. The failure test allows
    # for rounding in d, which A would otherwise magnify into a false failure.
    outcome = subproblem.outcome(sub, uu, mm, yy, L)
    failed = mm < CHI * memory.A * L * (dd - _tree.eps(L) ** 2 * yy)
    outcome = jnp.where(failed, FAILED, outcome)

    point = Point(new, value_s + value_n, value_n, gradient, u)
    taken = state._replace(point=point, outcome=outcome, steps=state.steps + 1, memory=memory)
    # If x̃ has left the domain of f, no L brings it back: the momentum is dropped.
    fresh = Memory(y, jnp.zeros_like(A), jnp.ones_like(tau))
    rejected = state._replace(
        L=BETA * L,
        undefined=state.undefined | ~jnp.isfinite(value_s + uu),
        outcome=jnp.where(jnp.isfinite(L * L), RUNNING, FAILED).astype(jnp.int32),
        memory=_tree.where(jnp.isfinite(value_t + slope), state.memory, fresh),
    )
    return _tree.where(accepted, taken, rejected)._replace(trials=state.trials + 1)
