"""An efficient frontier with a concave holding cost: one compiled batch of solves."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaspal
from jaspal import prox


def risk_and_cost(weights: jax.Array, covariance: jax.Array) -> jax.Array:
    """The variance plus a concave cost. The cost is steepest at 0, so portfolios are sparse."""
    return weights @ covariance @ weights + 2e-4 * jnp.sum(jnp.log1p(100 * weights))


def main(assets: int = 100, targets: int = 32) -> tuple[jaspal.Solution, Any, Any]:
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(assets, 5)) / 10
    covariance = factors @ factors.T + np.diag(rng.uniform(0.01, 0.05, assets))
    returns = rng.uniform(0.02, 0.12, assets)

    def portfolio(target: jax.Array) -> jaspal.Solution:
        return jaspal.solve(
            risk_and_cost,
            jnp.full(assets, 1 / assets),
            h=prox.Simplex(),
            A=returns[None, :],
            within=prox.Box(target, np.inf),
            args=(covariance,),
        )

    # The last target exceeds every asset's return, so its problem is infeasible.
    wanted = np.linspace(returns.mean(), 1.05 * returns.max(), targets)
    frontier = jax.jit(jax.vmap(portfolio))(wanted)
    for target, x, status in zip(wanted, frontier.x, np.asarray(frontier.status), strict=True):
        risk, held = np.sqrt(x @ covariance @ x), np.count_nonzero(x)
        print(
            f"return {target:6.2%}  risk {risk:6.2%}  {held:3} assets  {jaspal.Status(status).name}"
        )
    return frontier, returns, wanted


if __name__ == "__main__":
    main()
