"""Predictive control in a `lax.scan`. Each solve is warm-started from the previous solution."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaspal
from jaspal import prox

HORIZON, STEP = 20, 0.1
START = np.array([2.0, 0.0])  # the position and speed of a cart


def move(state: jax.Array, force: jax.Array) -> tuple[jax.Array, jax.Array]:
    state = state + STEP * jnp.stack([state[1], force])
    return state, state


def plan(state: jax.Array, last: jaspal.Solution | None = None) -> jaspal.Solution:
    def cost(forces: jax.Array) -> jax.Array:
        return jnp.sum(jax.lax.scan(move, state, forces)[1] ** 2) + 0.1 * jnp.sum(forces**2)

    return jaspal.solve(cost, jnp.zeros(HORIZON, state.dtype), h=prox.Box(-1, 1), warm_start=last)


@functools.partial(jax.jit, static_argnums=(1, 2))
def simulate(state: jax.Array, steps: int, warm: bool = True) -> tuple[jax.Array, jax.Array]:
    """Run the closed loop. Return the states, and the iteration count of each solve."""

    def control(
        carry: tuple[jax.Array, jaspal.Solution], _: None
    ) -> tuple[tuple[jax.Array, jaspal.Solution], tuple[jax.Array, jax.Array]]:
        state, last = carry
        solution = plan(state, last if warm else None)
        state = move(state, solution.x[0])[0]
        return (state, solution), (state, solution.iterations)

    return jax.lax.scan(control, (state, plan(state)), length=steps)[1]


def main(steps: int = 100) -> tuple[jax.Array, jax.Array]:
    states, iterations = simulate(START, steps)
    print(f"position {states[-1, 0]:.1e} after {steps} steps of {iterations.mean():.1f} iterations")
    return states, iterations


if __name__ == "__main__":
    main()
