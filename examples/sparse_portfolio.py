"""The least risky portfolio of at most k assets that earns a given return, with no short sales.

`Cardinality` is not convex, so a solve finds a local minimum, and `multistart` keeps the best of
several. The example is small enough to check the result against every set of k assets. It also
differentiates the solve, to find how the weights change when the required return rises.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpy.typing import NDArray
from scipy.optimize import LinearConstraint, minimize

import jaspal
from jaspal import Constraint, prox

Floats = NDArray[np.float64]
STARTS = 16


class Market(NamedTuple):
    covariance: Floats
    returns: Floats


def random_market(assets: int, seed: int = 0) -> Market:
    """Assets with three common factors. A riskier asset tends to earn more."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(assets, 3)) / 10
    covariance = factors @ factors.T + np.diag(rng.uniform(0.01, 0.05, assets))
    return Market(covariance, np.sqrt(np.diag(covariance)) * rng.uniform(0.1, 0.5, assets))


def portfolio(market: Market, k: int, floor: ArrayLike) -> jaspal.Solution:
    return jaspal.multistart(
        lambda weights: weights @ market.covariance @ weights,
        np.random.default_rng(1).dirichlet(np.full(len(market.returns), 0.3), STARTS),
        h=prox.Cardinality(k),
        constraints={
            "budget": Constraint(jnp.sum, 1.0),
            "return": Constraint(lambda weights: market.returns @ weights, prox.Box(floor, None)),
            "long only": Constraint(lambda weights: weights, prox.NonNegative()),
        },
    )


def by_enumeration(market: Market, k: int, floor: float) -> Floats:
    """The global minimiser, from one convex problem for each set of k assets."""

    def best_on(held: list[int]) -> Floats:
        covariance, returns = market.covariance[np.ix_(held, held)], market.returns[held]
        weights = np.zeros_like(market.returns)
        weights[held] = minimize(
            lambda w: (w @ covariance @ w, 2 * covariance @ w),
            np.eye(k)[returns.argmax()],
            jac=True,
            method="SLSQP",
            bounds=[(0, None)] * k,
            constraints=[LinearConstraint(np.ones(k), 1, 1), LinearConstraint(returns, floor)],
            tol=1e-14,
        ).x
        return weights

    supports = map(list, itertools.combinations(range(len(market.returns)), k))
    feasible = (held for held in supports if market.returns[held].max() >= floor)
    return min(map(best_on, feasible), key=lambda w: w @ market.covariance @ w)


def main(assets: int = 12, k: int = 4, floor: float = 0.08) -> tuple[Floats, Floats]:
    market = random_market(assets)
    pair = jax.jvp(lambda floor: portfolio(market, k, floor).x, (floor,), (1.0,))
    weights, slopes = map(np.asarray, pair)
    for name, w in ("jaspal", weights), ("enumeration", by_enumeration(market, k, floor)):
        risk = np.sqrt(w @ market.covariance @ w)
        print(f"{name:12} assets {np.flatnonzero(w)}  risk {risk:.3%}")
    print("asset  return  weight  change of the weight per percentage point of return")
    for i in np.flatnonzero(weights):
        print(f"{i:5}  {market.returns[i]:6.2%}  {weights[i]:6.2%}  {slopes[i] / 100:+7.2%}")
    return weights, slopes


if __name__ == "__main__":
    main()
