"""Large sparse nonlinear programs, written once for JAX and for CasADi.

`xp` is either library. DTOC5, OPTCDEG2 and LUKVLE1 are from CUTEst (Gould, Orban and Toint, 2015).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from benchmarks.problems.instance import Vector


class Control(NamedTuple):
    """min Σ terms(x) subject to bounds, and to equalities that come as a list of vectors."""

    terms: Callable[[Any], Any]
    equalities: Callable[[Any, Any], list[Any]]  # of x and xp
    lower: Vector
    upper: Vector
    start: Vector


def _fixing(lower: Vector, upper: Vector, values: dict[int, float]) -> tuple[Vector, Vector]:
    lower[list(values)] = upper[list(values)] = list(values.values())
    return lower, upper


def van_der_pol(steps: int = 3000) -> Control:
    n, dt = steps + 1, 10 / steps

    def equalities(x: Any, xp: Any) -> list[Any]:
        v, y, u = x[:n], x[n : 2 * n], x[2 * n :]
        force = (1 - y[:-1] ** 2) * v[:-1] - y[:-1] + u
        return [v[1:] - v[:-1] - dt * force, y[1:] - y[:-1] - dt * v[:-1]]

    lower, upper = (
        np.repeat(b, [n, n, steps]) for b in ([-0.25, -np.inf, -1], [np.inf, np.inf, 1])
    )
    bounds = _fixing(lower, upper, {0: 0, n: 1})
    return Control(lambda x: dt * x**2, equalities, *bounds, np.zeros(len(lower)))


def heat(points: int = 50, steps: int = 100) -> Control:
    """y′ = y″ − y³ + u by implicit steps. The state has a column of zeros at each wall."""
    width, dt, dx = points + 2, 1 / steps, 1 / (points + 1)
    places = np.arange((steps + 1) * width).reshape(steps + 1, width)
    inner, size = places[1:, 1:-1].ravel(), places.size
    wave = 1.5 * np.sin(np.pi * dx * np.arange(width)) * np.sin(np.pi * dt * places[:, :1] / width)
    target = np.r_[wave.ravel(), np.zeros(len(inner))]
    weights = dt * dx * np.repeat([1, 1e-4], [size, len(inner)])

    def equalities(x: Any, xp: Any) -> list[Any]:
        y, flow = x[inner], (x[inner - 1] - 2 * x[inner] + x[inner + 1]) / dx**2
        return [y - x[inner - width] - dt * (flow - y**3 + x[size:])]

    upper = np.r_[np.zeros(size), np.full(len(inner), 15.0)]
    upper[inner] = 1
    return Control(lambda x: (x - target) ** 2 * weights, equalities, -upper, upper, 0 * upper)


def dtoc5(n: int = 5000) -> Control:
    def equalities(x: Any, xp: Any) -> list[Any]:
        u, y = x[: n - 1], x[n - 1 :]
        return [y[:-1] - y[1:] + (y[:-1] ** 2 - u) / n]

    free = np.full(2 * n - 1, np.inf)
    bounds = _fixing(-free, free, {n - 1: 1})
    return Control(lambda x: x[:-1] ** 2 / n, equalities, *bounds, np.clip(0, *bounds))


def optcdeg2(steps: int = 4000) -> Control:
    n, dt = steps + 1, 20 / steps

    def equalities(x: Any, xp: Any) -> list[Any]:
        y, v, u = x[:n], x[n : 2 * n], x[2 * n :]
        force = u - 0.02 * y[:-1] - 0.05 * v[:-1] ** 2
        return [y[1:] - y[:-1] - dt * v[:-1], v[1:] - v[:-1] - dt * force]

    lower, upper = (
        np.repeat(b, [n, n, steps]) for b in ([-np.inf, -1, -0.2], [np.inf, np.inf, 0.2])
    )
    bounds = _fixing(lower, upper, {0: 10, n: 0, 2 * n - 1: 0})
    start = np.clip(np.repeat([0, -1, 0], [n, n, steps]), *bounds)
    return Control(lambda x: dt / 2 * x[:n] ** 2, equalities, *bounds, start)


def lukvle1(n: int = 10_000) -> Control:
    def equalities(x: Any, xp: Any) -> list[Any]:
        a, b, c = x[:-2], x[1:-1], x[2:]
        return [3 * b**3 + 2 * c + xp.sin(b - c) * xp.sin(b + c) + 4 * b - a * xp.exp(a - b) - 8]

    def terms(x: Any) -> Any:
        return 100 * (x[:-1] ** 2 - x[1:]) ** 2 + (x[:-1] - 1) ** 2

    return Control(
        terms, equalities, np.full(n, -np.inf), np.full(n, np.inf), np.resize([-1.2, 1], n)
    )


PROBLEMS: dict[str, Callable[[], Control]] = {
    "van-der-pol": van_der_pol,
    "heat": heat,
    "DTOC5": dtoc5,
    "OPTCDEG2": optcdeg2,
    "LUKVLE1": lukvle1,
}
