"""The one checker of every answer. It is NumPy, and trusts nothing but x and the multipliers."""

from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.problems.instance import Instance, Vector


class Verdict(NamedTuple):
    objective: float
    stationarity: float
    feasibility: float
    passed: bool


def flat(tree: Any) -> Vector:
    return np.concatenate([np.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(tree)])


def judge(instance: Instance, x: Any, multipliers: Any) -> Verdict:
    """Score a point at the paper's tolerances.

    The stationarity is the prox-gradient residual of the Lagrangian with a step of a tenth of
    1/L_f. The feasibility is the distance from Ax to the bound that each multiplier claims
    is active, so it includes complementarity.
    """
    reference, x, p = instance.reference, flat(x), flat(multipliers)
    if not (np.isfinite(x).all() and np.isfinite(p).all()):
        return Verdict(np.nan, np.nan, np.nan, False)
    x = reference.prox(x, 0.0)
    value, gradient = reference.f(x)
    step = 0.1 / max(instance.curvature)
    moved = x - reference.prox(x - step * (gradient + reference.A.T @ p), step)
    Ax = reference.A @ x
    nearest = np.clip(Ax, reference.lower, reference.upper)
    claimed = np.where(p > 0, reference.upper, np.where(p < 0, reference.lower, nearest))
    residuals = float(np.linalg.norm(moved)) / step, float(np.linalg.norm(Ax - claimed))
    passed = all(r <= 1.001 * limit for r, limit in zip(residuals, instance.limits(), strict=True))
    return Verdict(float(value + reference.h(x)), *residuals, passed)
