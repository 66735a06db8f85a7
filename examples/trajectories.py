"""Inverse optimal control: learn a weight in the cost from observed trajectories of a pendulum.

The weight, `price`, multiplies the squared torque. It is fitted by differentiating a batch of
solves.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaspal
from jaspal import prox

STEP, TRUE_PRICE = 0.2, 0.3


def dynamics(plan: dict[str, jax.Array], start: jax.Array) -> tuple[jax.Array, jax.Array]:
    angle, speed = jnp.append(start, plan["angle"]), jnp.append(0 * start, plan["speed"])
    force = plan["torque"] - jnp.sin(angle[:-1])
    return jnp.diff(angle) - STEP * speed[1:], jnp.diff(speed) - STEP * force


def swing(start: jax.Array, price: jax.Array, length: int) -> jax.Array:
    """The angles of the optimal trajectory from the angle `start`, with a bounded torque."""
    return jaspal.solve(
        lambda plan: jnp.sum(plan["angle"] ** 2 + price * plan["torque"] ** 2),
        dict.fromkeys(("angle", "speed", "torque"), jnp.zeros(length)),
        h={"angle": None, "speed": None, "torque": prox.Box(-1, 1)},
        constraints=jaspal.Constraint(dynamics, args=(start,)),
    ).x["angle"]


def main(count: int = 6, length: int = 25, steps: int = 100, picture: str | None = None) -> float:
    starts, optimiser = jnp.linspace(0.5, 2.5, count), optax.adam(0.2, b1=0.5)

    def loss(log_price: jax.Array, seen: jax.Array) -> tuple[jax.Array, jax.Array]:
        angles = jax.vmap(lambda start: swing(start, jnp.exp(log_price), length))(starts)
        return jnp.mean((angles - seen) ** 2), angles

    gradient = jax.jit(jax.grad(loss, has_aux=True))
    seen = gradient(np.log(TRUE_PRICE), np.zeros((count, length)))[1]
    log_price: Any = np.log(5.0)
    state, prices, swings = optimiser.init(log_price), [], []
    for _ in range(steps):
        slope, angles = gradient(log_price, seen)
        updates, state = optimiser.update(slope, state)
        log_price = optax.apply_updates(log_price, updates)
        prices.append(float(jnp.exp(log_price)))
        swings.append(angles)
    print(f"price {prices[-1]:.3f}; the swings were made with {TRUE_PRICE}")
    if picture:
        draw(picture, seen, swings[0], swings[-1], prices)
    return prices[-1]


def draw(path: str, seen: Any, first: Any, last: Any, prices: list[float]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    times = STEP * np.arange(1, seen.shape[1] + 1)
    for angles, style, label in (
        (first, "C1:", "first"),
        (last, "C0", "learnt"),
        (seen, "k.", "seen"),
    ):
        left.plot(times, angles.T, style, markersize=3)[0].set_label(label)
    left.set(xlabel="time", ylabel="angle")
    left.legend()
    right.semilogy(prices)
    right.axhline(TRUE_PRICE, color="k", linestyle=":")
    right.set(xlabel="gradient step", ylabel="price of effort")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(picture="trajectories.png")
