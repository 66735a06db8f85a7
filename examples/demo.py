"""Spread a budget over 50 projects with economies of scale: a nonconvex problem on a simplex."""

import jax
import jax.numpy as jnp
import numpy as np

import jaspal
from jaspal import prox


def main() -> jaspal.Solution:
    rng = np.random.default_rng(0)
    price, traits = rng.uniform(1, 2, 50), rng.normal(size=(3, 50))

    def cost(share: jax.Array) -> jax.Array:
        return jnp.sum(price * jnp.log1p(10 * share))  # Concave, so it favours few projects.

    print("Minimising a concave cost over 50 shares that sum to 1, with 3 traits balanced.\n")
    solution = jaspal.solve(cost, np.full(50, 0.02), h=prox.Simplex(), A=traits, b=np.zeros(3))
    print(solution, "\n")
    for project in np.flatnonzero(solution.x):
        print(f"project {project:2}: {float(solution.x[project]):6.1%}")
    return solution


if __name__ == "__main__":
    main()
