"""Tune a predictive controller by the gradient of its closed-loop cost, through one `lax.scan`.

The controller balances a pole on a cart. The tuned weight, `price`, multiplies the squared force in
the controller's objective. The states are variables and the dynamics are equality constraints, so
each problem is sparse. Each solve is warm-started from the previous solution.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaspal
from jaspal import prox

HORIZON, STEP = 40, 0.05
START = np.array([1.0, 0.3, 0.0, 0.0])  # the position and the angle, and their rates
TRUE_PRICE = 0.02  # the weight of the squared force in the closed-loop cost


def move(state: Array, force: Array) -> Array:
    _, angle, speed, spin = state
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    push = (force + 0.1 * sin * (0.5 * spin**2 - 9.81 * cos)) / (1 + 0.1 * sin**2)
    return state + STEP * jnp.stack([speed, spin, push, 2 * (9.81 * sin - push * cos)])


def plan(state: Array, price: Array, last: jaspal.Solution | None = None) -> jaspal.Solution:
    def cost(x: dict[str, Array]) -> Array:
        return jnp.sum(x["states"] ** 2) + price * jnp.sum(x["forces"] ** 2)

    def gaps(x: dict[str, Array]) -> Array:
        before = jnp.concatenate([state[None], x["states"][:-1]])
        return x["states"] - jax.vmap(move)(before, x["forces"])

    start = {
        "states": np.zeros((HORIZON, 4), state.dtype),
        "forces": np.zeros(HORIZON, state.dtype),
    }
    h = {"states": None, "forces": prox.Box(-6, 6)}
    return jaspal.solve(cost, start, h=h, constraints=jaspal.Constraint(gaps), warm_start=last)


@functools.partial(jax.jit, static_argnames=("steps", "warm"))
def loop_cost(price: Array, steps: int = 100, warm: bool = True) -> tuple[Array, jaspal.Solution]:
    """The closed-loop cost of the controller with this `price`, and the solution of each solve."""

    def control(
        carry: tuple[Array, jaspal.Solution], _: None
    ) -> tuple[tuple[Array, jaspal.Solution], tuple[Array, jaspal.Solution]]:
        state, last = carry
        solution = plan(state, price, last if warm else None)
        force = solution.x["forces"][0]
        state = move(state, force)
        return (state, solution), (jnp.sum(state**2) + TRUE_PRICE * force**2, solution)

    state = jnp.asarray(START, jnp.result_type(price))
    costs, solutions = jax.lax.scan(control, (state, plan(state, price)), length=steps)[1]
    return costs.sum(), solutions


def main(steps: int = 100, updates: int = 8) -> list[float]:
    """Take gradient steps on `price` from a poor guess. Return the cost before each step."""
    gradient = jax.jit(jax.value_and_grad(functools.partial(loop_cost, steps=steps), has_aux=True))
    price, costs = 2.0, []
    for _ in range(updates):
        (cost, solutions), slope = gradient(price)
        costs.append(float(cost))
        print(
            f"price {price:.4f}: cost {cost:.2f}, slope {slope:.3g}, "
            f"{solutions.success.sum()} solves of {solutions.iterations.mean():.1f} iterations"
        )
        price *= float(np.exp(-np.clip(20 * price * slope / cost, -1, 1)))
    return costs


if __name__ == "__main__":
    main()
