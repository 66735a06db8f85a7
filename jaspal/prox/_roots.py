"""The roots of many scalar equations at once, with derivatives of every order."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaspal._base import xp

Equation: TypeAlias = Callable[[Array, tuple[Array, ...]], Array]
State: TypeAlias = tuple[Array, Array, Array, Array, Array]

STEPS = 150


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def root(equation: Equation, data: tuple[Array, ...], low: Array, high: Array) -> Array:
    """Where `equation(t, data)` turns positive between the ends, or else the nearer end.

    A Newton step that leaves the bracket, or is not half the one before, gives way to bisection.
    """

    def step(state: State) -> State:
        t, low, high, last, count = state
        value, slope = jax.jvp(lambda t: equation(t, data), (t,), (jnp.ones_like(t),))
        low, high = jnp.where(value < 0, t, low), jnp.where(value < 0, high, t)
        move = jnp.where(value == 0, 0, -value / slope)
        good = (t + move >= low) & (t + move <= high) & (abs(move) <= last / 2)
        tiny = abs(move) <= 4 * xp.eps(t) * (1 + abs(t))
        new = jnp.where(good | tiny, jnp.clip(t + move, low, high), (low + high) / 2)
        new = jnp.where(last > 0, new, t)
        last = jnp.where(tiny | (high - low <= xp.eps(t) * (1 + abs(t))), 0, abs(new - t))
        return new, low, high, last, count + 1

    data, low, high = lax.optimization_barrier((data, low, high))  # or XLA repeats their work
    at_low, at_high = lax.optimization_barrier(
        jax.vmap(equation, (0, None))(jnp.stack([low, high]), data)
    )
    low, high = jnp.where(at_high <= 0, high, low), jnp.where(at_low >= 0, low, high)
    start = (low + high) / 2, low, high, jnp.maximum(high - low, 0), xp.ZERO
    return lax.while_loop(lambda s: (s[3] > 0).any() & (s[4] < STEPS), step, start)[0]


@root.defjvp
def _root_jvp(
    equation: Equation,
    primals: tuple[tuple[Array, ...], Array, Array],
    tangents: tuple[tuple[Array, ...], Array, Array],
) -> tuple[Array, Array]:
    """At an end that is no root this is the derivative of a nearby one."""
    t, data = root(equation, *primals), primals[0]
    slope = jax.jvp(lambda t: equation(t, data), (t,), (jnp.ones_like(t),))[1]
    change = jax.jvp(lambda data: equation(t, data), (data,), (tangents[0],))[1]
    return t, -change * jnp.where(slope > 0, 1 / jnp.where(slope > 0, slope, 1), 0)
