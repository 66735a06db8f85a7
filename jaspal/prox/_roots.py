"""The roots of many scalar equations at once, with derivatives of every order."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaspal._backend import flow, xp

Equation: TypeAlias = Callable[[Array, tuple[Array, ...]], Array]
# The iterate, the two ends of the bracket, the length of the last step (0 once an entry has
# converged), and the number of iterations.
State: TypeAlias = tuple[Array, Array, Array, Array, Array]

# A safeguard against an endless loop. The loop normally ends when every entry has converged.
MAX_ITERATIONS = 150


def newton(
    with_slope: Callable[[Array], tuple[Array, Array]],
    start: Array,
    low: Array,
    high: Array,
    tolerance: float,
) -> Array:
    """Newton's method for a change from negative to positive in [low, high], in NumPy or JAX.

    Bisection replaces a Newton step that leaves the bracket, or is more than half as long as the
    previous step. The last Newton step of an entry t is at most `tolerance` times 1 + |t|.
    """

    def step(state: State) -> State:
        t, low, high, last_length, count = state
        value, slope = with_slope(t)
        low, high = xp.where(value < 0, t, low), xp.where(value < 0, high, t)
        change = xp.where(value == 0, 0, -value / slope)
        length, size, trial = abs(change), 1 + abs(t), t + change
        within = xp.clip(trial, low, high)
        accepted, converged = (
            (within == trial) & (length <= last_length / 2),
            length <= tolerance * size,
        )
        new = xp.where(accepted | converged, within, (low + high) / 2)
        new = xp.where(last_length > 0, new, t)
        last_length = xp.where(converged | (high - low <= xp.eps(t) * size), 0, abs(new - t))
        return new, low, high, last_length, count + 1

    def continues(state: State) -> Array:
        return (state[3] > 0).any() & (state[4] < MAX_ITERATIONS)

    loop = lax.while_loop if xp.in_jax(start) else flow.loop
    return loop(continues, step, (start, low, high, xp.maximum(high - low, 0), xp.ZERO))[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def root(equation: Equation, data: tuple[Array, ...], low: Array, high: Array) -> Array:
    """The t in [low, high] at which `equation(t, data)` changes from negative to positive.

    The equations are solved entry by entry. If the sign does not change in the interval, the result
    is `high` where the equation is negative and `low` where it is positive.
    """
    # Without the barriers, XLA would recompute these arrays at each place that uses them.
    data, low, high = lax.optimization_barrier((data, low, high))
    at_low, at_high = lax.optimization_barrier(
        jax.vmap(equation, (0, None))(jnp.stack([low, high]), data)
    )
    low, high = jnp.where(at_high <= 0, high, low), jnp.where(at_low >= 0, low, high)

    def with_slope(t: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda t: equation(t, data), (t,), (jnp.ones_like(t),))

    return newton(with_slope, (low + high) / 2, low, high, 4 * xp.eps(low))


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
