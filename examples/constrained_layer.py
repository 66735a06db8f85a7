"""Train a network whose last layer is a solve, so that its outputs satisfy constraints."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaspal
from jaspal import prox


def layer(scores: jax.Array) -> jax.Array:
    """Project `scores` on the points of the simplex whose first two entries sum to 1/2."""
    first_two = jnp.zeros((1, len(scores)), scores.dtype).at[0, :2].set(1)
    distance = jaspal.Quadratic(jnp.eye(len(scores), dtype=scores.dtype), -scores)
    return jaspal.solve(distance, jnp.zeros_like(scores), h=prox.Simplex(), A=first_two, b=0.5).x


def main(samples: int = 128, outputs: int = 8, steps: int = 200) -> list[float]:
    rng = np.random.default_rng(0)
    inputs = jnp.asarray(rng.normal(size=(samples, 4)))
    teacher = jnp.asarray(rng.normal(size=(4, outputs))) / 10
    optimiser = optax.adam(0.01)

    def loss(weights: jax.Array) -> jax.Array:
        # The targets are the outputs of the same layer for the true weights, `teacher`.
        shares = jax.vmap(layer)(jnp.concatenate([inputs @ weights, inputs @ teacher]))
        return jnp.mean((shares[:samples] - shares[samples:]) ** 2)

    @jax.jit
    def step(weights: jax.Array, state: Any) -> tuple[Any, Any, jax.Array]:
        value, gradient = jax.value_and_grad(loss)(weights)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(weights, updates), state, value

    weights, losses = jnp.zeros_like(teacher), []
    state = optimiser.init(weights)
    for count in range(steps):
        weights, state, value = step(weights, state)
        losses.append(float(value))
        if count % 20 == 0:
            print(f"step {count:3}: loss {losses[-1]:.2e}")
    return losses


if __name__ == "__main__":
    main()
