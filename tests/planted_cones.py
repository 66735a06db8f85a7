"""Problems with cones whose solution is chosen first, from complementary values and multipliers."""

from typing import NamedTuple

import numpy as np

import jaspal
from jaspal import prox

KINDS = "second-order", "exponential", "power", "semidefinite", "ball", "groups"
ALPHA = 0.3


def _on_boundary(kind, rng):
    """A point on the boundary of a cone in three dimensions, and an outward normal there."""
    a, b = rng.uniform(0.3, 2, 2)
    if kind == "second-order":
        u = np.array([np.cos(9 * a), np.sin(9 * a)])
        return np.r_[1, u], np.r_[-1, u]
    if kind == "exponential":
        r = 2 * (a - 1)
        return np.array([r, 1, np.exp(r)]), np.array([1, 1 - r, -np.exp(-r)])
    mean = a**ALPHA * b ** (1 - ALPHA)
    return np.array([a, b, mean]), np.array([-ALPHA * mean / a, -(1 - ALPHA) * mean / b, 1])


def complementary(kind, count, rng):
    """A term, a point v and a subgradient there. Cones are in turn active, at the apex and free."""
    if kind == "semidefinite":
        U, values = np.linalg.qr(rng.normal(size=(count, count)))[0], rng.uniform(0.5, 2, count)
        positive = np.arange(count) % 2
        v, y = ((U * values * part) @ U.T for part in (positive, positive - 1))
        return prox.PSDCone(), (v + v.T) / 2, (y + y.T) / 2
    if kind == "ball":
        u, centre = rng.normal(size=(2, count, 3))
        return prox.L2Ball(np.linalg.norm(u), centre), centre + u, u / 2
    case = (np.arange(count) % 3)[:, None]
    if kind == "groups":
        weights, u = rng.uniform(0.5, 2, (count, 1)), rng.normal(size=(count, 3))
        y = weights * u / np.linalg.norm(u, axis=1, keepdims=True)
        return prox.GroupL1(weights[:, 0]), np.where(case == 1, 0, u), np.where(case == 1, y / 2, y)
    (v, y), (other_v, other_y) = (
        np.array([_on_boundary(kind, rng) for _ in range(count)]).swapaxes(0, 1) for _ in range(2)
    )
    v, y = np.choose(case, [v, 0 * v, v + other_v]), np.choose(case, [y, y + other_y, 0 * y])
    terms = prox.SecondOrderCone(), prox.ExponentialCone(), prox.PowerCone(ALPHA)
    return terms[KINDS.index(kind)], v, y


def quadratic(x, Q, c):
    return x.ravel() @ (Q @ x.ravel() / 2 + c)


def affine(x, A, b):
    return (A @ x).reshape(b.shape) + b


class Planted(NamedTuple):
    """A strictly convex QP with the solution x. Without A, the term is on x itself."""

    term: object
    Q: np.ndarray
    c: np.ndarray
    A: np.ndarray | None
    b: np.ndarray | None
    x: np.ndarray
    y: np.ndarray

    def solve(self, c=None, dtype=np.float64, **keywords):
        Q, c = self.Q.astype(dtype), (self.c if c is None else c).astype(dtype)
        if self.A is None:
            keywords["h"] = self.term
        else:
            is_cost = isinstance(self.term, prox.GroupL1)
            name, kind = (
                ("penalties", jaspal.Penalty) if is_cost else ("constraints", jaspal.Constraint)
            )
            keywords[name] = kind(
                affine, self.term, args=(self.A.astype(dtype), self.b.astype(dtype))
            )
        return jaspal.solve(quadratic, np.zeros(self.x.shape, dtype), args=(Q, c), **keywords)


def planted(kind, on_rows, seed=0, count=4, condition=100.0):
    rng = np.random.default_rng(seed)
    term, v, y = complementary(kind, count, rng)
    n = v.size + 2 * on_rows
    U = np.linalg.qr(rng.normal(size=(n, n)))[0]
    Q = (U * np.geomspace(1 / condition, 1, n)) @ U.T
    if not on_rows:
        return Planted(term, Q, -Q @ v.ravel() - y.ravel(), None, None, v, y)
    A, x = rng.normal(size=(v.size, n)), rng.normal(size=n)
    return Planted(term, Q, -Q @ x - y.ravel() @ A, A, v - (A @ x).reshape(v.shape), x, y)
