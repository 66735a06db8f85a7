"""Learn the weights of a total-variation denoiser, by gradients through the solve.

The denoiser minimises ½‖x − y‖² + Σ weight·‖∇x‖ for a noisy picture y. Each pixel has its own
weight, which falls where y seems to have an edge. The two numbers of that rule are trained, so that
the result comes near the clean picture. Each solve is warm-started from the one before.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaspal
from jaspal import prox

NOISE = 0.1


def differences(x: Array) -> Array:
    return jnp.stack([jnp.roll(x, -1, 0) - x, jnp.roll(x, -1, 1) - x], -1)


def with_floor(x: Array) -> Array:
    """The differences at each pixel and a small constant, whose joint norm has no kink.

    At the kinks of exact total variation the solution need not be differentiable in the weights.
    """
    return jnp.concatenate([differences(x), jnp.full((*x.shape, 1), NOISE / 20)], -1)


def discs(rng: np.random.Generator, side: int) -> Array:
    rows, columns = np.indices((side, side)) / side
    image = np.full((side, side), 0.5)
    for row, column, radius, brightness in rng.random((6, 4)):
        image[np.hypot(rows - row, columns - column) < 0.1 + radius / 5] = brightness
    return jnp.asarray(image)


def denoise(rule: Array, noisy: Array, last: jaspal.Solution | None = None) -> jaspal.Solution:
    """`rule` holds the logarithm of the weight on a flat patch, and how fast edges lower it."""
    smooth = noisy
    for axis in (0, 1, 0, 1):
        smooth = (jnp.roll(smooth, 1, axis) + 2 * smooth + jnp.roll(smooth, -1, axis)) / 4
    edges = jnp.linalg.norm(differences(smooth), axis=-1) / NOISE
    variation = jaspal.Penalty(with_floor, prox.GroupL1(jnp.exp(rule[0] - rule[1] * edges)))
    return jaspal.solve(
        lambda x: jnp.sum((x - noisy) ** 2) / 2, noisy, penalties=variation, warm_start=last
    )


def main(side: int = 32, updates: int = 12) -> list[float]:
    """Train from a weight that is too small. Return the mean squared error before each update."""
    rng = np.random.default_rng(0)
    clean = discs(rng, side)
    noisy = clean + NOISE * jnp.asarray(rng.normal(size=clean.shape))

    def error(rule: Array, last: jaspal.Solution | None) -> tuple[Array, jaspal.Solution]:
        solution = denoise(rule, noisy, last)
        return jnp.mean((solution.x - clean) ** 2), solution

    rule, optimiser = jnp.array([np.log(0.03), 0.0]), optax.adam(0.12)
    state, last, errors = optimiser.init(rule), None, []
    for _ in range(updates):
        (value, last), gradient = jax.value_and_grad(error, has_aux=True)(rule, last)
        errors.append(float(value))
        print(
            f"weight {np.exp(rule[0]):.3f}, edge factor {rule[1]:5.2f}: error {value**0.5:.4f}, "
            f"{last.status.name} in {last.iterations} iterations"
        )
        change, state = optimiser.update(gradient, state)
        rule += change
    return errors


if __name__ == "__main__":
    main()
