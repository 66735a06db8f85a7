"""FISTA with restarts, a falling L and one gradient per trial: the default inner solver.

It departs from ADAP-FISTA in four ways, none of which touches the test that ends it.

- The gradient at the extrapolated point is extrapolated from the last two. That is exact
  for a quadratic, halves the cost, and evaluates f only inside the domain of h. The
  residual u is exact regardless, since any prox yields a subgradient at its output.
- The momentum restarts when it points uphill (O'Donoghue and Candès, 2015).
- Steps have full length 1/L, and L falls while the curvature allows.
- Descent replaces the failure test. A solve fails only by running far down a concave slope.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaspal import _tree
from jaspal._method.inner import subproblem
from jaspal._method.inner.subproblem import (
    AT_ROUNDING,
    FAILED,
    RUNNING,
    Iterate,
    Point,
    Subproblem,
)
from jaspal._tree import Tree

SIGMA = 0.45
GRADIENTS_PER_TRIAL = 1
FALL = 0.98  # of L in a step, at most
UPHILL = 0.0  # restart when the gradient step opposes the whole move by more than this
RUNAWAY = 100  # a move of this many times 1 + ‖z‖ is far


class Memory(NamedTuple):
    x: Tree  # the previous iterate
    gradient: Tree
    run: Array  # steps since the last restart
    reach: Array  # the square of a far move
    least: Array  # the least ‖u‖² so far
    idle: Array  # trials since that or the value last fell


def begin(point: Point, L: Array) -> Iterate:
    zero, reach = jnp.zeros_like(L), RUNAWAY**2 * (1 + _tree.dot(point.x, point.x))
    memory = Memory(point.x, point.gradient, zero, reach, jnp.full_like(L, jnp.inf), zero)
    return subproblem.begin(point, L, memory)


def momentum(memory: Memory) -> Array:
    return memory.run / (memory.run + 1.5)


def step(sub: Subproblem, state: Iterate) -> Iterate:
    old, memory, L = state.point, state.memory, state.L
    beta = momentum(memory)

    def extrapolate(now: Tree, before: Tree) -> Tree:
        return jax.tree.map(lambda now, before: now + beta * (now - before), now, before)

    xt, gradient_t = extrapolate(old.x, memory.x), extrapolate(old.gradient, memory.gradient)
    forward = optax.tree.add_scale(xt, -1 / L, gradient_t)
    new, value_n = sub.prox(forward, 1 / L)
    value_s, gradient = sub.smooth(new)
    value = value_s + value_n

    d, moved = optax.tree.sub(new, xt), optax.tree.sub(new, sub.centre)
    u = optax.tree.add_scale(gradient, L, optax.tree.sub(forward, new))
    dd, bend, along, uu, mm, yy = _tree.dots(
        (d, d), (optax.tree.sub(gradient, gradient_t), d), (d, optax.tree.sub(new, old.x)),
        (u, u), (moved, moved), (new, new),
    )  # fmt: skip

    noise = subproblem.value_noise(value, old.value, L, yy)
    curvature = bend / (dd + _tree.eps(L) ** 2 * yy + jnp.finfo(L.dtype).tiny)
    finite = jnp.isfinite(value + uu)
    accepted = finite & (value <= old.value + noise) & (curvature <= 2 * L)

    # With momentum a rejection may be the momentum's fault, so L rises less.
    plain = memory.run == 0
    highest = jnp.where(plain, 10, 2) * L
    lowest = jnp.where(accepted, FALL, jnp.where(plain, 2, 1)) * L
    new_L = jnp.where(finite, jnp.clip(1.1 * curvature, lowest, highest), 2 * lowest)

    fell = value < old.value - noise
    improved = accepted & ((uu < 0.9 * memory.least) | fell)
    idle = jnp.where(improved, 0, memory.idle + 1)
    outcome = jnp.where(accepted, subproblem.outcome(sub, uu, mm, yy, L), RUNNING)
    stuck = (idle > 50 + jnp.minimum(2 * jnp.sqrt(L), 500)) & (outcome == RUNNING)
    outcome = jnp.where(stuck, jnp.where(state.steps > 0, AT_ROUNDING, FAILED), outcome)
    outcome = jnp.where(accepted & (mm > memory.reach) & (curvature < 0), FAILED, outcome)

    memory = memory._replace(
        x=old.x,
        gradient=old.gradient,
        run=jnp.where(accepted & (along >= UPHILL), memory.run + 1, 0),
        least=jnp.where(improved, jnp.minimum(uu, memory.least), memory.least),
        idle=idle,
    )
    return Iterate(
        point=_tree.where(accepted, Point(new, value, value_n, gradient, u), old),
        L=new_L,
        outcome=outcome.astype(jnp.int32),
        trials=state.trials + 1,
        steps=state.steps + accepted.astype(jnp.int32),
        undefined=state.undefined | ~finite,
        memory=memory,
    )
