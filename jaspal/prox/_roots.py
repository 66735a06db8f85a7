"""The roots of many scalar equations at once, with derivatives of every order."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaspal._backend import xp

Equation: TypeAlias = Callable[[Array, tuple[Array, ...]], Array]
# The iterate, the two ends of the bracket, the length of the last step (0 once an entry has
# converged), and the number of iterations.
State: TypeAlias = tuple[Array, Array, Array, Array, Array]

# A safeguard against an endless loop. The loop normally ends when every entry has converged.
MAX_ITERATIONS = 150


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def root(equation: Equation, data: tuple[Array, ...], low: Array, high: Array) -> Array:
    """The t in [low, high] at which `equation(t, data)` changes from negative to positive.

    The equations are solved entry by entry. If the sign does not change in the interval, the result
    is `high` where the equation is negative and `low` where it is positive.

    The method is Newton's, safeguarded by bisection. Bisection replaces a Newton step that leaves
    the bracket, or is more than half as long as the previous step.
    """

    def step(state: State) -> State:
        t, low, high, last_length, count = state
        value, slope = jax.jvp(lambda t: equation(t, data), (t,), (jnp.ones_like(t),))
        low, high = jnp.where(value < 0, t, low), jnp.where(value < 0, high, t)
        newton = jnp.where(value == 0, 0, -value / slope)
        accepted = (t + newton >= low) & (t + newton <= high) & (abs(newton) <= last_length / 2)
        converged = abs(newton) <= 4 * xp.eps(t) * (1 + abs(t))
        new = jnp.where(accepted | converged, jnp.clip(t + newton, low, high), (low + high) / 2)
        new = jnp.where(last_length > 0, new, t)
        last_length = jnp.where(
            converged | (high - low <= xp.eps(t) * (1 + abs(t))), 0, abs(new - t)
        )
        return new, low, high, last_length, count + 1

    # Without the barriers, XLA would recompute these arrays at each place that uses them.
    data, low, high = lax.optimization_barrier((data, low, high))
    at_low, at_high = lax.optimization_barrier(
        jax.vmap(equation, (0, None))(jnp.stack([low, high]), data)
    )
    low, high = jnp.where(at_high <= 0, high, low), jnp.where(at_low >= 0, low, high)
    start = (low + high) / 2, low, high, jnp.maximum(high - low, 0), xp.ZERO
    return lax.while_loop(lambda s: (s[3] > 0).any() & (s[4] < MAX_ITERATIONS), step, start)[0]


@root.defjvp
def _root_jvp(
    equation: Equation,
    primals: tuple[tuple[Array, ...], Array, Array],
    tangents: tuple[tuple[Array, ...], Array, Array],
) -> tuple[Array, Array]:
    """The derivative of the root, by the implicit function theorem.

    At an end of the interval that is not a root, this approximates the derivative of a nearby root.
    """
    t, data = root(equation, *primals), primals[0]
    slope = jax.jvp(lambda t: equation(t, data), (t,), (jnp.ones_like(t),))[1]
    change = jax.jvp(lambda data: equation(t, data), (data,), (tangents[0],))[1]
    return t, -change * jnp.where(slope > 0, 1 / jnp.where(slope > 0, slope, 1), 0)
