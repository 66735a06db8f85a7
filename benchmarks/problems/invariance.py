"""Convex problems with a known answer, and changes to them that must not move that answer.

A problem has two parts that share no variable and no constraint. Each part is linear, quadratic or
nonlinear, with bounds, equalities and inequalities; a nonlinear part also has a quadratic
constraint. The data are arguments, so that one compilation serves all the seeds of a kind.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

import jaspal
from benchmarks.problems.instance import Vector
from jaspal import prox

KINDS = "linear", "quadratic", "nonlinear"
SIZE, ROWS = 6, 4  # of a part. Its last row is unused, unless a change fills it.


class Data(NamedTuple):
    """Of f and the quadratic constraints, which are functions of z = x / `units`."""

    units: Vector
    sizes: Vector  # the factor on the objective, for each variable
    constant: Vector
    costs: Vector
    mixing: Vector
    targets: Vector
    centre: Vector


def _linear(x: Array, data: Data) -> Array:
    return (x / data.units) @ (data.sizes * data.costs) + data.constant


def _quadratic(x: Array, data: Data) -> Array:
    return _linear(x, data) + data.sizes @ (data.mixing @ (x / data.units) - data.targets) ** 2 / 2


def _nonlinear(x: Array, data: Data) -> Array:
    t = data.mixing @ (x / data.units) - data.targets
    return _linear(x, data) + data.sizes @ (jnp.sqrt(1 + t * t) + t**4 / 4)


def _squared_distances(x: Array, data: Data) -> Array:
    return ((x / data.units - data.centre) ** 2).reshape(2, SIZE).sum(1)


OBJECTIVES = dict(zip(KINDS, (_linear, _quadratic, _nonlinear), strict=True))


class Planted(NamedTuple):
    """The rows, the bounds, the start and the answer are stated for z = x / `data.units`."""

    kind: str
    data: Data
    A: Vector
    rows: tuple[Vector, Vector]
    row_units: Vector
    bounds: tuple[Vector, Vector]
    squared_radii: Vector
    start: Vector
    answer: Vector

    def arguments(self) -> dict[str, object]:
        units = self.data.units
        given: dict[str, object] = {
            "h": prox.Box(*(bound * units for bound in self.bounds)),
            "A": self.row_units[:, None] * self.A / units,
            "within": prox.Box(*(bound * self.row_units for bound in self.rows)),
            "args": (self.data,),
        }
        if self.kind == "nonlinear":
            within = prox.Box(-np.inf, self.squared_radii)
            given["constraints"] = jaspal.Constraint(_squared_distances, within, args=(self.data,))
        return given

    def solve(self, options: jaspal.Options | None = None) -> jaspal.Solution:
        given = self.arguments() | ({} if options is None else {"options": options})
        start = self.start * self.data.units
        return jaspal.solve(OBJECTIVES[self.kind], start, **given)  # type: ignore[arg-type]

    def error(self, x: Vector) -> float:
        """The largest in z, where the entries of the answer are of order 1."""
        return float(np.abs(np.asarray(x) / self.data.units - self.answer).max())


def _part(rng: np.random.Generator, kind: str) -> Planted:
    """The costs are chosen last, so that the answer meets the KKT conditions strictly."""
    answer = rng.uniform(0.5, 2, SIZE) * rng.choice([-1, 1], SIZE)
    # A vertex needs as many active constraints as variables: four bounds and two rows.
    held = np.arange(SIZE) < (4 if kind == "linear" else rng.integers(3))
    side = rng.choice([-1, 1], SIZE) * rng.permutation(held)
    answer[(side != 0) & (rng.random(SIZE) < 0.5)] = 0
    room = rng.choice([1, 5, np.inf], (2, SIZE))
    bounds = answer - np.where(side < 0, 0, room[0]), answer + np.where(side > 0, 0, room[1])

    A = np.r_[rng.normal(size=(ROWS - 1, SIZE)), np.zeros((1, SIZE))]
    rows = A @ answer - [0, np.inf, 1, 1], A @ answer + [0, 0, np.inf, 1]
    multipliers = np.array([rng.normal(), rng.uniform(0.3, 2), 0, 0])
    force = A.T @ multipliers + side * rng.uniform(0.3, 2, SIZE)

    mixing = np.eye(SIZE) + rng.normal(size=(SIZE, SIZE)) / SIZE
    t, centre = rng.normal(size=SIZE) / 2, answer + rng.normal(size=SIZE) / 2
    squared_radius = np.sum((answer - centre) ** 2)
    if kind == "quadratic":
        force += mixing.T @ t
    elif kind == "nonlinear":
        is_active = rng.random() < 0.7
        force += mixing.T @ (t / np.sqrt(1 + t * t) + t**3) + is_active * (answer - centre)
        squared_radius += not is_active
    ones = np.ones(SIZE)
    data = Data(ones, ones, np.zeros(()), -force, mixing, mixing @ answer - t, centre)
    start = rng.normal(size=SIZE) * (rng.random() < 0.5)
    radii = np.array([squared_radius])
    return Planted(kind, data, A, rows, np.ones(ROWS), bounds, radii, start, answer)


def planted(rng: np.random.Generator, kind: str) -> Planted:
    """Two parts side by side, both of order 1."""
    a, b = _part(rng, kind), _part(rng, kind)

    def joined(first: Vector, second: Vector) -> Vector:
        if first.ndim == 0:
            return first
        return np.r_[first, second] if first.ndim == 1 else scipy.linalg.block_diag(first, second)

    return Planted(kind, *jax.tree.map(joined, a[1:], b[1:]))


def _factors(rng: np.random.Generator, orders: float, count: int) -> Vector:
    return 10 ** rng.uniform(-orders, orders, count)


def in_other_units(rng: np.random.Generator, problem: Planted, orders: float) -> Planted:
    """For each variable, for each row and for f."""
    data = problem.data
    units, sizes = _factors(rng, orders / 2, 2 * SIZE), data.sizes * _factors(rng, orders, 1)
    data = data._replace(units=data.units * units, sizes=sizes)
    return problem._replace(data=data, row_units=_factors(rng, orders / 2, 2 * ROWS))


def with_a_constant(rng: np.random.Generator, problem: Planted, orders: float) -> Planted:
    constant = rng.choice([-1, 1]) * 10 ** rng.uniform(0, orders)
    return problem._replace(data=problem.data._replace(constant=np.array(constant)))


def with_a_redundant_row(rng: np.random.Generator, problem: Planted, orders: float) -> Planted:
    """A combination of the equality and the active inequality, which is active too."""
    A, lower, upper = problem.A.copy(), *(side.copy() for side in problem.rows)
    weights = np.array([rng.normal(), rng.integers(2) * rng.random()])
    A[ROWS - 1], upper[ROWS - 1] = weights @ A[:2], weights @ upper[:2]
    lower[ROWS - 1] = -np.inf if weights[1] else upper[ROWS - 1]
    row_units = problem.row_units.copy()
    row_units[ROWS - 1] = _factors(rng, orders / 2, 1)[0]
    return problem._replace(A=A, rows=(lower, upper), row_units=row_units)


def _of_second_part(factor: float) -> Vector:
    return np.repeat([1, factor], SIZE)


def with_a_heavier_part(rng: np.random.Generator, problem: Planted, orders: float) -> Planted:
    """The objective of the second part is multiplied by a factor, which may also be below 1."""
    sizes = problem.data.sizes * _of_second_part(_factors(rng, orders, 1)[0])
    return problem._replace(data=problem.data._replace(sizes=sizes))


def with_a_larger_part(rng: np.random.Generator, problem: Planted, orders: float) -> Planted:
    """The variables of the second part grow or shrink, and its matrices stay as they were."""
    factor, data = _factors(rng, orders, 1)[0], problem.data
    sizes = data.sizes * _of_second_part(factor if problem.kind == "linear" else factor**2)
    data = data._replace(units=data.units * _of_second_part(factor), sizes=sizes)
    return problem._replace(data=data, row_units=problem.row_units * np.repeat([1, factor], ROWS))


def with_a_huge_cost(rng: np.random.Generator, problem: Planted, orders: float) -> Planted:
    """On the variables that the answer holds on a bound at 0, as on unused slacks."""
    lower, upper = problem.bounds
    costs = problem.data.costs + 10 ** rng.uniform(0, orders) * (1.0 * (lower == 0) - (upper == 0))
    return problem._replace(data=problem.data._replace(costs=costs))


CHANGES: dict[str, Callable[[np.random.Generator, Planted, float], Planted]] = {
    "units": in_other_units,
    "constant": with_a_constant,
    "redundant-row": with_a_redundant_row,
    "heavier-part": with_a_heavier_part,
    "larger-part": with_a_larger_part,
    "huge-cost": with_a_huge_cost,
}


def changed(seed: int, kind: str, change: str, orders: float) -> Planted:
    """The factors of the change lie within so many orders of magnitude of 1."""
    rng = np.random.default_rng(seed)
    return CHANGES[change](rng, planted(rng, kind), orders)
