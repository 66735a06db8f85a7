"""Smooth objectives that are not quadratic, with linear constraints and known optima.

The numbered problems are from Hock and Schittkowski, Test Examples for Nonlinear Programming
Codes (1981), and number 231 from Schittkowski's sequel (1987), with their standard starts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaspal
from jaspal import prox

INF, ROOT3 = np.inf, 3**0.5


class Textbook(NamedTuple):
    f: Callable[[Array], Array]
    x0: Any
    optimum: float
    bounds: Any = (-INF, INF)  # or a term
    A: Any = None
    rows: Any = None  # b, or a tuple of the lower and upper bounds

    def solve(self, **keywords: Any) -> jaspal.Solution:
        h = prox.Box(*self.bounds) if isinstance(self.bounds, tuple) else self.bounds
        if self.A is not None:
            keywords["A"] = np.array(self.A, float)
            ranged = isinstance(self.rows, tuple)
            keywords.update({"within": prox.Box(*self.rows)} if ranged else {"b": self.rows})
        return jaspal.solve(self.f, np.array(self.x0, float), h=h, **keywords)

    def is_right(self, solution: jaspal.Solution) -> bool:
        x, feasible = np.asarray(solution.x), True
        if self.A is not None:
            Ax = np.array(self.A) @ x
            lower, upper = self.rows if isinstance(self.rows, tuple) else (self.rows, self.rows)
            feasible = np.abs(Ax - np.clip(Ax, lower, upper)).max() <= 1e-5 * (1 + np.abs(Ax).max())
        gap = abs(float(self.f(solution.x)) - self.optimum)
        return bool(feasible and gap <= 1e-4 * max(1, abs(self.optimum)))


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def hs5(x: Array) -> Array:
    return jnp.sin(x[0] + x[1]) + (x[0] - x[1]) ** 2 - 1.5 * x[0] + 2.5 * x[1] + 1


def hs9(x: Array) -> Array:
    return jnp.sin(np.pi * x[0] / 12) * jnp.cos(np.pi * x[1] / 16)


def hs24(x: Array) -> Array:
    return ((x[0] - 3) ** 2 - 9) * x[1] ** 3 / (27 * ROOT3)


def hs38(x: Array) -> Array:
    u, v = x[1] - 1, x[3] - 1
    second = 90 * (x[3] - x[2] ** 2) ** 2 + (1 - x[2]) ** 2
    return rosenbrock(x[:2]) + second + 10.1 * (u**2 + v**2) + 19.8 * u * v


def hs49(x: Array) -> Array:
    return (x[0] - x[1]) ** 2 + (x[2] - 1) ** 2 + (x[3] - 1) ** 4 + (x[4] - 1) ** 6


def hs50(x: Array) -> Array:
    return (x[0] - x[1]) ** 2 + (x[1] - x[2]) ** 2 + (x[2] - x[3]) ** 4 + (x[3] - x[4]) ** 2


def hs54(x: Array) -> Array:
    y = (x - np.array([1e4, 1, 2e6, 10, 1e-3, 1e8])) / np.array([8e3, 1, 7e6, 50, 0.05, 5e8])
    return -jnp.exp(-((y[0] ** 2 + 0.4 * y[0] * y[1] + y[1] ** 2) / 0.96 + y[2:] @ y[2:]) / 2)


def hs62(x: Array) -> Array:
    tails = jnp.cumsum(x[::-1])[::-1] + 0.03
    logs = jnp.log(tails / (tails - np.array([0.91, 0.93, 0.87]) * x))
    return -32.174 * jnp.sum(np.array([255.0, 280, 290]) * logs)


def hs86(x: Array) -> Array:
    C = [
        [30, -20, -10, 32, -10],
        [-20, 39, -6, -31, 32],
        [-10, -6, 10, -6, -10],
        [32, -31, -6, 39, -20],
        [-10, 32, -10, -20, 30],
    ]
    linear, cubic = np.array([[-15.0, -27, -36, -18, -12], [4, 8, 10, 6, 2]])
    return x @ np.array(C, float) @ x + jnp.sum(linear * x + cubic * x**3)


HS86_ROWS = np.array(
    [
        [-16, 2, 0, 1, 0, -40],
        [0, -2, 0, 0.4, 2, -2],
        [-3.5, 0, 2, 0, 0, -0.25],
        [0, -2, 0, -4, -1, -4],
        [0, -9, -2, 1, -2.8, -4],
        [2, 0, -4, 0, 0, -1],
        [-1, -1, -1, -1, -1, -40],
        [-1, -2, -3, -2, -1, -60],
        [1, 2, 3, 4, 5, 5],
        [1, 1, 1, 1, 1, 1],
    ]
)


def hs110(x: Array) -> Array:
    return jnp.sum(jnp.log(x - 2) ** 2 + jnp.log(10 - x) ** 2) - jnp.prod(x) ** 0.2


def hs112(x: Array) -> Array:
    c = [6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179]
    return jnp.sum(x * (jnp.log(x / jnp.sum(x)) - np.array(c)))


def volume(x: Array) -> Array:
    return -x[0] * x[1] * x[2]


def _entropy(n: int = 200) -> Textbook:
    """A Gibbs distribution has the most entropy among those with its moments."""
    A = np.random.default_rng(0).normal(size=(5, n))
    x = np.exp(A.sum(axis=0) / 2)
    x /= x.sum()
    optimum = float(x @ np.log(x))
    return Textbook(lambda x: x @ jnp.log(x), np.ones(n), optimum, prox.Simplex(), A, A @ x)


def _barrier(n: int = 200) -> Textbook:
    """x is the analytic centre when 1/x is a combination of the rows."""
    A = np.random.default_rng(0).random((10, n)) ** 4
    x = 1 / A.sum(axis=0)
    optimum = -float(np.log(x).sum())
    return Textbook(lambda x: -jnp.sum(jnp.log(x)), np.ones(n), optimum, (0, INF), A, A @ x)


PROBLEMS = {
    "HS1": Textbook(rosenbrock, [-2, 1], 0, ([-INF, -1.5], INF)),
    "HS4": Textbook(lambda x: (x[0] + 1) ** 3 / 3 + x[1], [1.125, 0.125], 8 / 3, ([1, 0], INF)),
    "HS5": Textbook(hs5, [0, 0], -ROOT3 / 2 - np.pi / 3, ([-1.5, -3], [4, 3])),
    "HS9": Textbook(hs9, [0, 0], -0.5, A=[[4, -3]], rows=0),
    "HS24": Textbook(hs24, [1, 0.5], -1, (0, INF), [[1 / ROOT3, -1], [1, ROOT3]], (0, [INF, 6])),
    "HS36": Textbook(volume, [10] * 3, -3300, (0, [20, 11, 42]), [[1, 2, 2]], (-INF, 72)),
    "HS37": Textbook(volume, [10] * 3, -3456, (0, 42), [[1, 2, 2]], (0, 72)),
    "HS38": Textbook(hs38, [-3, -1, -3, -1], 0, (-10, 10)),
    "HS41": Textbook(
        lambda x: 2 + volume(x), [2] * 4, 52 / 27, (0, [1, 1, 1, 2]), [[1, 2, 2, -1]], 0
    ),
    "HS45": Textbook(lambda x: 2 - jnp.prod(x) / 120, [2] * 5, 1, (0, [1, 2, 3, 4, 5])),
    "HS49": Textbook(
        hs49, [10, 7, 2, -3, 0.8], 0, A=[[1, 1, 1, 4, 0], [0, 0, 1, 0, 5]], rows=[7, 6]
    ),
    "HS50": Textbook(
        hs50, [35, -31, 11, 5, -5], 0, A=[np.roll([1, 2, 3, 0, 0], k) for k in range(3)], rows=6
    ),
    "HS54": Textbook(
        hs54,
        [6e3, 1.5, 4e6, 2, 3e-3, 5e7],
        -np.exp(-27 / 280),
        ([0, -10, 0, 0, -1, 0], [2e4, 10, 1e7, 20, 1, 2e8]),
        [[1, 4e3, 0, 0, 0, 0]],
        1.76e4,
    ),
    "HS62": Textbook(hs62, [0.7, 0.2, 0.1], -26272.514487, (0, 1), [[1, 1, 1]], 1),
    "HS86": Textbook(
        hs86, [0, 0, 0, 0, 1], -32.34867897, (0, INF), HS86_ROWS[:, :5], (HS86_ROWS[:, 5], INF)
    ),
    "HS110": Textbook(hs110, [9] * 10, -45.77846971, (2.001, 9.999)),
    "HS112": Textbook(
        hs112,
        [0.1] * 10,
        -47.76109086,
        (1e-6, INF),
        [
            [1, 2, 2, 0, 0, 1, 0, 0, 0, 1],
            [0, 0, 0, 1, 2, 1, 1, 0, 0, 0],
            [0, 0, 1, 0, 0, 0, 1, 1, 2, 1],
        ],
        [2, 1, 1],
    ),
    "S231": Textbook(rosenbrock, [-1.2, 1], 0, A=[[1 / 3, 1], [-1 / 3, 1]], rows=(-0.1, INF)),
    "entropy": _entropy(),
    "barrier": _barrier(),
    "Rosenbrock chain": Textbook(rosenbrock, np.linspace(0.5, 1.5, 1000), 0, prox.Simplex(1000)),
}
