"""Convex fits built around a known answer, badly conditioned and in odd units."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike
from scipy.special import expit

import jaspal
from benchmarks.problems.instance import Vector
from jaspal import prox

LOSSES = ("squares", "quadratic", "logistic")
ROWS = 3


def loss(x: Array, X: Array, y: Array, size: Array, logistic: Array) -> Array:
    t = X @ x
    return size * jnp.sum(jnp.where(logistic, jnp.logaddexp(0, t) - y * t, (t - y) ** 2 / 2))


class Fit(NamedTuple):
    """In natural units, where the answer is of size 1. A solve sees x·`units`."""

    loss: str
    X: Vector
    y: Vector
    A: Vector
    rows: tuple[Vector, Vector]
    bounds: tuple[Vector, Vector] | None  # or else the simplex
    answer: Vector
    start: Vector
    units: Vector
    row_units: Vector
    size: float  # of f

    def arguments(self, dtype: DTypeLike = float) -> tuple[Any, dict[str, Any]]:
        X, units = self.X / self.units, self.units
        given: dict[str, Any] = {
            "h": prox.Box(*(b * units for b in self.bounds)) if self.bounds else prox.Simplex(),
            "A": self.row_units[:, None] * self.A / units,
            "within": prox.Box(*(b * self.row_units for b in self.rows)),
        }
        if self.loss == "quadratic":
            return jaspal.Quadratic(self.size * X.T @ X, -self.size * X.T @ self.y), given
        data = (np.asarray(v, dtype) for v in (X, self.y, self.size))
        return loss, given | {"args": (*data, np.array(self.loss == "logistic"))}

    def solve(self, dtype: DTypeLike = float, **keywords: Any) -> jaspal.Solution:
        f, given = self.arguments(dtype)
        return jaspal.solve(f, (self.start * self.units).astype(dtype), **given, **keywords)

    def errors(self, x: Any) -> tuple[float, float]:
        """The distance to the answer, and the gap in value over the value at zero."""
        move = np.asarray(x, float) / self.units - self.answer
        t, dt = self.X @ self.answer, self.X @ move
        if self.loss == "logistic":
            gap = np.sum(np.logaddexp(0, t + dt) - np.logaddexp(0, t) - self.y * dt) / len(t)
        else:
            gap = dt @ (t - self.y + dt / 2) / min(float(self.y @ self.y), len(t))
        return float(np.abs(move).max() / np.abs(self.answer).max()), abs(float(gap))

    def is_wrong(self, x: Any) -> bool:
        """Beyond 1e-4 in x or 1e-6 in value, or 1e-2 and 1e-3 in float32.

        The rounding of the data moves the answer, so more is allowed where that explains it.
        """
        eps, (distance, gap) = float(np.finfo(x.dtype).eps), self.errors(x)
        X = self.X / np.linalg.norm(self.X, axis=0)
        condition, sizes = np.linalg.cond(X), np.linalg.norm(self.X, axis=0)
        t = np.linalg.norm(np.abs(self.X) @ np.abs(self.answer))
        fitted = self.X @ self.answer
        misfit = np.linalg.norm((expit(fitted) if self.loss == "logistic" else fitted) - self.y)
        rounding = eps * (t if self.loss == "quadratic" else misfit + t / condition)
        moved = 10 * condition**2 * rounding / sizes.min()
        lost = 10 * (condition * rounding) ** 2 + 10 * eps * t * misfit
        most = (1e-4, 1e-6) if eps < 1e-10 else (1e-2, 1e-3)
        return distance > most[0] + moved or gap > most[1] + lost / min(self.y @ self.y, len(X))


def _design(rng: np.random.Generator, n: int, digits: float) -> tuple[Vector, bool]:
    """Columns whose Gram matrix has a condition number of about 10^digits."""
    X, shape = rng.normal(size=(4 * n, n)), rng.integers(3)
    if shape == 0:  # offsets beside an intercept
        X += 10 ** (digits / 2 - 1) * rng.uniform(-1, 1, n) * (rng.random(n) < 0.6)
        X[:, 0] = 1
        return X, True
    values = np.logspace(0, -digits / 2, n)
    if shape == 1:  # a few soft directions
        values = np.where(np.arange(n) < n - rng.integers(1, 4), 1, values[-1])
    turn = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return np.linalg.qr(X)[0] * (2 * n**0.5 * values) @ turn, False


def fit(seed: int, n: int = 8, digits: float = 12, orders: float = 10) -> Fit:
    """With a condition number up to 10^digits, and units within so many orders of 1."""
    rng, kind = np.random.default_rng(seed), LOSSES[seed % 3]
    X, has_intercept = _design(rng, n, rng.uniform(0, digits))
    on_simplex = rng.random() < 0.2 and not (has_intercept and kind == "logistic")
    x = rng.normal(size=n)
    held = (rng.random(n) < rng.choice([0, 0.3, 0.6])) & (np.arange(n) > ROWS)
    x[held & (on_simplex or rng.random() < 0.6)] = 0
    if on_simplex:
        x = np.abs(x) / np.abs(x).sum()
    elif has_intercept:
        x[0] -= (X @ x).mean()

    # The slope of the loss in Xx. One row takes up its gradient, or else that vanishes.
    slope = rng.normal(size=len(X)) * rng.choice([0, 1e-3, 0.1])
    count = rng.integers(ROWS + 1)
    if count == 0:
        basis = np.linalg.qr(X if on_simplex else X[:, ~held])[0]
        slope -= basis @ (basis.T @ slope)
    y = (expit(X @ x) if kind == "logistic" else X @ x) - slope
    gradient = X.T @ slope
    A = rng.normal(size=(ROWS, n)) * (np.arange(ROWS) < count)[:, None]
    below, above = rng.choice([0, 0, 1, np.inf], (2, ROWS))
    if count and slope.any():
        pushed = np.linalg.norm(X, axis=0) * np.linalg.norm(slope) * held * rng.random(n)
        A[0], above[0] = pushed - gradient, 0
        gradient = pushed
    room = (1 + np.abs(x)) * rng.choice([1, 10, np.inf], (2, n))
    lower = np.where(held & (gradient >= 0), x, x - room[0])
    upper = np.where(held & (gradient < 0), x, x + room[1])

    def odd(count: int) -> Vector:
        return 10 ** (rng.uniform(-orders, orders, count) * rng.choice([0, 0.3, 1]))

    units = np.ones(n) if on_simplex else odd(n)
    start = np.full(n, 1 / n) if on_simplex else rng.normal(size=n) * (rng.random() < 0.3)
    rows, bounds = (A @ x - below, A @ x + above), None if on_simplex else (lower, upper)
    return Fit(kind, X, y, A, rows, bounds, x, start, units, odd(ROWS), float(odd(1)[0]))
