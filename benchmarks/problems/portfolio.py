"""A portfolio as a layer: min qᵀx + fee·‖x − held‖₁ on the simplex, subject to ‖Rx‖₂ ≤ risk."""

from typing import NamedTuple

import cvxpy as cp
import jax
import numpy as np

import jaspal
from benchmarks.problems.instance import Vector
from jaspal import prox

FEE = 0.3  # With a standard normal q, some assets are bought, some sold and some left as they are.


class Portfolio(NamedTuple):
    held: Vector
    R: Vector  # RᵀR is the covariance of the returns.
    risk: float

    def solve(self, q: jax.Array) -> jax.Array:
        """In the precision of q."""
        held, R = self.held.astype(q.dtype), self.R.astype(q.dtype)
        return jaspal.solve(
            lambda x: q @ x,
            held,
            h=prox.Simplex(),
            penalties=jaspal.Penalty(lambda x: x - held, prox.L1(FEE)),
            constraints=jaspal.Constraint(lambda x: R @ x, prox.L2Ball(self.risk)),
        ).x

    def problem(self, q: cp.Parameter, x: cp.Variable) -> cp.Problem:
        cost = q @ x + FEE * cp.norm1(x - self.held)
        allowed = [cp.sum(x) == 1, x >= 0, cp.norm(self.R @ x) <= self.risk]
        return cp.Problem(cp.Minimize(cost), allowed)


def generate(n: int, seed: int = 0) -> Portfolio:
    """The risk may not exceed that of the portfolio held."""
    rng = np.random.default_rng(seed)
    loadings, held = rng.normal(size=(n, 3)) / 2, rng.dirichlet(np.full(n, 5))
    R = np.linalg.cholesky(loadings @ loadings.T + np.diag(rng.uniform(0.5, 1.5, n))).T
    return Portfolio(held, R, float(np.linalg.norm(R @ held)))
