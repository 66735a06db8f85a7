"""Learn the costs of a road grid from the routes that were taken, through a linear program.

A shortest path is a vertex, so its exact derivative in the costs is 0. `smoothing` gives that of a
nearby flow, which uses every road a little.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.typing import NDArray

import jaspal
from jaspal import prox

FEATURES = 4


def incidence(side: int) -> NDArray[np.float64]:
    """Of the roads that lead east or south, with a row for each crossing."""
    step, eye = np.eye(side, side - 1) - np.eye(side, side - 1, -1), np.eye(side)
    return np.hstack([np.kron(step, eye), np.kron(eye, step)])


def route(costs: jax.Array, A: NDArray[np.float64]) -> jax.Array:
    """From the first crossing to the last, whose row the others imply."""
    rows = {"A": A[:-1], "b": np.eye(len(A) - 1)[0]}
    start = jnp.zeros_like(costs)
    return jaspal.solve(lambda x: costs @ x, start, h=prox.NonNegative(), **rows, smoothing=0.03).x


def main(side: int = 4, days: int = 200, steps: int = 100) -> tuple[float, float]:
    """The part of the routes on other days that is right, before and after."""
    rng, A = np.random.default_rng(0), incidence(side)
    truth, weights = rng.normal(size=(2, FEATURES, A.shape[1]))
    seen, unseen = rng.normal(size=(2, days, FEATURES))

    @jax.jit
    def routes(weights: jax.Array, features: jax.Array) -> jax.Array:
        return jax.vmap(lambda costs: route(costs, A))(jax.nn.softplus(features @ weights))

    taken, later = routes(truth, seen), routes(truth, unseen)

    def right(weights: jax.Array) -> float:
        return float((abs(routes(weights, unseen) - later).max(1) < 0.5).mean())

    optimiser = optax.adam(0.1)

    @jax.jit
    def step(weights: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
        slope = jax.grad(lambda w: ((routes(w, seen) - taken) ** 2).mean())(weights)
        move, state = optimiser.update(slope, state)
        return weights + move, state

    weights = jnp.asarray(weights / 10)
    before, state = right(weights), optimiser.init(weights)
    for _ in range(steps):
        weights, state = step(weights, state)
    after = right(weights)
    print(f"routes predicted on other days: {before:.0%} at first, and {after:.0%} after training")
    return before, after


if __name__ == "__main__":
    main()
