"""Least squares on columns as they come from a table: correlated, off centre and in any units.

The data fit exactly. The slopes are nonnegative, the intercept is free, and one equality row on
two slopes is stated in the units of their columns.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaspal
from benchmarks.problems.instance import Vector
from jaspal import prox

SAMPLES, SLOPES = 40, 7
ORDERS = 6  # of magnitude, by which a column's unit may differ from 1
OFFSET = 3  # orders of magnitude, by which a column's mean may exceed its spread
ERROR = 1e-4  # relative, in each slope


class RawFit(NamedTuple):
    design: Vector  # The intercept's column is the last.
    targets: Vector
    row: Vector
    answer: Vector

    def is_near(self, x: Any) -> bool:
        slopes = np.asarray(x, float)[:SLOPES]
        misfit = np.linalg.norm(self.design @ np.asarray(x, float) - self.targets)
        is_fitted = misfit <= ERROR * np.linalg.norm(self.targets)
        return bool(is_fitted and np.abs(slopes / self.answer[:SLOPES] - 1).max() <= ERROR)


def generate(seed: int) -> RawFit:
    rng = np.random.default_rng(seed)
    spread = rng.standard_normal((SAMPLES, 1)) + rng.standard_normal((SAMPLES, SLOPES))
    means = np.where(rng.integers(2, size=SLOPES), 10 ** (OFFSET * rng.random(SLOPES)), 0)
    units = 10 ** (ORDERS * rng.uniform(-1, 1, SLOPES))
    columns, slopes = units * (spread + means), rng.uniform(0.5, 2, SLOPES) / units
    design = np.column_stack([columns, np.ones(SAMPLES)])
    answer = np.append(slopes, -np.mean(columns @ slopes))
    row = np.append(np.where(np.arange(SLOPES) < 2, units, 0), 0)
    return RawFit(design, design @ answer, row, answer)


def _squares(x: Array, design: Array, targets: Array) -> Array:
    return jnp.sum((design @ x - targets) ** 2)


def solve(fit: RawFit) -> jaspal.Solution:
    """The fit may be traced."""
    return jaspal.solve(
        _squares,
        np.zeros(SLOPES + 1),
        args=(fit.design, fit.targets),
        h=prox.Box(np.append(np.zeros(SLOPES), -np.inf)),
        A=fit.row[None],
        b=fit.row[None] @ fit.answer,
    )
