"""Small quadratic programs and their NumPy judge. One shape means one compilation."""

from typing import Any, NamedTuple

import numpy as np

import jaspal
from jaspal import prox


class QP(NamedTuple):
    Q: Any
    c: Any
    A: Any
    row_lower: Any
    row_upper: Any
    lower: Any
    upper: Any

    def arguments(self):
        box, rows = prox.Box(self.lower, self.upper), prox.Box(self.row_lower, self.row_upper)
        return {"h": box, "A": self.A, "within": rows}

    def solve(self, x0=None, **keywords):
        x0 = np.zeros(len(self.c)) if x0 is None else x0
        return jaspal.solve(jaspal.Quadratic(self.Q, self.c), x0, **self.arguments(), **keywords)

    def assert_certificate(self, solution):
        """The residuals are true, whether or not they are small."""
        x, p, w = map(np.asarray, (solution.x, solution.multipliers, solution.residual))
        assert np.all((self.lower <= x) & (x <= self.upper))
        terms = abs(self.Q) @ abs(x) + abs(self.c) + abs(self.A.T) @ abs(p)
        s, noise = w - (self.Q @ x + self.c + self.A.T @ p), 1e-12 * terms.max()
        assert np.all((s <= noise) | (x == self.upper))
        assert np.all((s >= -noise) | (x == self.lower))
        np.testing.assert_allclose(solution.stationarity, np.linalg.norm(w), rtol=1e-10)
        np.testing.assert_allclose(solution.value, x @ self.Q @ x / 2 + self.c @ x, 1e-9, 1e-12)
        Ax = self.A @ x
        nearest = np.clip(Ax, self.row_lower, self.row_upper)
        claimed = np.where(p > 0, self.row_upper, np.where(p < 0, self.row_lower, nearest))
        assert np.linalg.norm(Ax - claimed) <= solution.feasibility * 1.001 + 1e-12 * abs(Ax).max()


def tiny(Q=0, c=0, A=(), rows=(), lower=-np.inf, upper=np.inf):
    """A QP in 2 variables, padded to 3 rows. A row's bound is a number or a pair."""
    matrix, bounds = np.zeros((3, 2)), np.zeros((3, 2))
    for k, (row, bound) in enumerate(zip(A, rows, strict=True)):
        matrix[k], bounds[k] = row, bound
    Q = np.asarray(Q, float)
    pairs = (np.broadcast_to(v, 2).astype(float) for v in (c, lower, upper))
    c, lower, upper = pairs
    return QP(Q if Q.ndim == 2 else Q * np.eye(2), c, matrix, *bounds.T, lower, upper)


def planted(seed, n=8, m=5):
    """A strictly convex QP built around a KKT point, with that point and its multipliers."""
    rng = np.random.default_rng(seed)
    x, A, root = rng.normal(size=n), rng.normal(size=(m, n)), rng.normal(size=(n, n))
    Q = root @ root.T + np.eye(n)

    def bounds_around(values, kinds):  # 0 slack, 1 at upper, −1 at lower, 2 fixed
        lower = np.where((kinds == -1) | (kinds == 2), values, values - 1 - rng.random(len(kinds)))
        upper = np.where(
            kinds >= 1, values, np.where(rng.random(len(kinds)) < 0.5, np.inf, values + 1)
        )
        return lower, upper, np.sign(kinds) * (0.5 + rng.random(len(kinds)))

    *rows, p = bounds_around(A @ x, rng.permutation(np.resize([2, 1, 0, -1, 0], m)))
    *box, s = bounds_around(x, rng.permutation(np.resize([0, 0, 1, 0, 0, -1, 0, 0], n)))
    return QP(Q, -(Q @ x + A.T @ p + s), A, *rows, *box), x, p
