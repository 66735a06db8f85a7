"""Learn the costs of a road grid from the routes that were taken, through a linear program.

A shortest path is a vertex of the feasible set, so its exact derivative in the costs is 0. With
`smoothing`, the derivative is taken at a nearby point of the central path, where every road has
some flow.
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
    """The grid's incidence matrix, crossings by roads. Every road leads east or south."""
    step, eye = np.eye(side, side - 1) - np.eye(side, side - 1, -1), np.eye(side)
    return np.hstack([np.kron(step, eye), np.kron(eye, step)])


def route(costs: jax.Array, A: NDArray[np.float64]) -> jax.Array:
    """The cheapest unit flow from the first crossing to the last.

    The flow balance at the last crossing follows from the others, so it is left out.
    """
    start, supply = jnp.zeros_like(costs), np.eye(len(A) - 1)[0]
    return jaspal.solve(
        lambda x: costs @ x, start, h=prox.NonNegative(), A=A[:-1], b=supply, smoothing=0.03
    ).x


def main(side: int = 4, days: int = 200, steps: int = 100) -> tuple[float, float]:
    """Return the fraction of held-out routes predicted correctly, before and after training."""
    rng, A = np.random.default_rng(0), incidence(side)
    truth, first = rng.normal(size=(2, FEATURES, A.shape[1]))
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

    weights = jnp.asarray(first / 10)
    before, state = right(weights), optimiser.init(weights)
    for _ in range(steps):
        weights, state = step(weights, state)
    after = right(weights)
    print(f"routes predicted on other days: {before:.0%} at first, and {after:.0%} after training")
    return before, after


if __name__ == "__main__":
    main()
