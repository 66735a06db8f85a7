"""Families of programs with a parameter p, written once for JAX, NumPy and CasADi.

`xp` is any of the three. The sines are the nonconvex family of Donti, Rolnick and Kolter (2021).
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.linalg

from benchmarks.problems.instance import Vector


class Family(NamedTuple):
    """min Σ terms(x) subject to bounds on x and on the rows, which come as a list of vectors."""

    terms: Callable[[Any, Any], Any]  # of x and xp
    rows: Callable[[Any, Any, Any], list[Any]]  # of x, p and xp
    bounds: tuple[Vector, Vector]
    limits: tuple[Vector, Vector]  # of the rows
    start: Vector
    p: Vector  # a row for each member


def _times(matrix: Vector, x: Any, xp: Any) -> Any:
    if xp.__name__ == "casadi":
        return xp.mtimes(xp.sparsify(xp.DM(matrix)), x)
    return xp.matmul(matrix, x)


def _within(most: Vector) -> tuple[Vector, Vector]:
    return -most, most


def _zeros(count: int) -> tuple[Vector, Vector]:
    return np.zeros(count), np.zeros(count)


def arm(rng: np.random.Generator, count: int = 1024, links: int = 7) -> Family:
    def rows(x: Any, p: Any, xp: Any) -> list[Any]:
        angles, ones = _times(np.tri(links), x, xp), np.ones((1, links))
        return [_times(ones, xp.cos(angles), xp) - p[0], _times(ones, xp.sin(angles), xp) - p[1]]

    reach, bearing = rng.uniform(3.5, 6.5, count), rng.uniform(-1, 1, count)
    tips = reach[:, None] * np.c_[np.cos(bearing), np.sin(bearing)]
    bounds = _within(np.full(links, 1.2))
    return Family(lambda x, _: (x - 0.2) ** 2, rows, bounds, _zeros(2), np.full(links, 0.2), tips)


def sines(rng: np.random.Generator, count: int = 64, n: int = 100, m: int = 50) -> Family:
    (q, c), (A, G) = rng.random((2, n)), rng.normal(size=(2, m, n))
    most = np.abs(G @ np.linalg.pinv(A)).sum(1)
    return Family(
        lambda x, xp: q * x**2 / 2 + c * xp.sin(x),
        lambda x, p, xp: [_times(A, x, xp) - p, _times(G, x, xp)],
        _within(np.full(n, np.inf)),
        (np.r_[np.zeros(m), np.full(m, -np.inf)], np.r_[np.zeros(m), most]),
        np.zeros(n),
        rng.uniform(-1, 1, (count, m)),
    )


def _euler(states: list[Any], rates: list[Any], first: Any, dt: float) -> list[Any]:
    steps = [s[1:] - s[:-1] - dt * rate for s, rate in zip(states, rates, strict=True)]
    return [*steps, *(s[:1] - first[k] for k, s in enumerate(states))]


def _pieces(x: Any, sizes: list[int]) -> list[Any]:
    return [
        x[int(end) - size : int(end)] for size, end in zip(sizes, np.cumsum(sizes), strict=True)
    ]


def unicycle(rng: np.random.Generator, count: int = 32, steps: int = 40) -> Family:
    sizes = [steps + 1] * 3 + [steps] * 2

    def rows(x: Any, p: Any, xp: Any) -> list[Any]:
        east, north, heading, speed, turn = _pieces(x, sizes)
        rates = [speed * xp.cos(heading[:-1]), speed * xp.sin(heading[:-1]), turn]
        room = (east + 1.5) ** 2 + (north + 0.2) ** 2 - 0.6**2
        return [*_euler([east, north, heading], rates, p, 0.15), room]

    weights, most = (np.repeat(v, sizes) for v in ([1, 1, 0.1, 0.1, 0.1], [np.inf] * 3 + [1, 1]))
    upper = np.repeat([0, np.inf], [3 * sizes[0], sizes[0]])
    line = np.outer([-3, 0.5], np.linspace(1, 0, sizes[0])).ravel()
    start = np.r_[line, np.zeros(sum(sizes[2:]))]
    first = np.array([-3, 0.5, 0]) + rng.uniform(-0.2, 0.2, (count, 3))
    limits = np.zeros(len(upper)), upper
    return Family(lambda x, _: weights * x**2, rows, _within(most), limits, start, first)


def cart_and_pole(rng: np.random.Generator, count: int = 16, steps: int = 100) -> Family:
    sizes, length, mass, gravity = [steps + 1] * 4 + [steps], 0.5, 0.1, 9.81

    def rows(x: Any, p: Any, xp: Any) -> list[Any]:
        *states, force = _pieces(x, sizes)
        _, angle, speed, spin = (state[:-1] for state in states)
        sin, cos = xp.sin(angle), xp.cos(angle)
        push = (force + mass * sin * (length * spin**2 - gravity * cos)) / (1 + mass * sin**2)
        return _euler(states, [speed, spin, push, (gravity * sin - push * cos) / length], p, 0.03)

    weights = np.repeat([1, 1, 0.01, 0.01, 0.01], sizes)
    bounds, first = (
        _within(np.repeat([1.5, *[np.inf] * 3, 10], sizes)),
        rng.uniform(-0.35, 0.35, (count, 4)),
    )
    return Family(
        lambda x, _: weights * x**2, rows, bounds, _zeros(4 * sizes[0]), 0 * weights, first
    )


def springs(rng: np.random.Generator, count: int = 8, steps: int = 100) -> Family:
    """Six masses between two walls, with a force on four of them."""
    stiffness, flow = np.eye(6, k=1) + np.eye(6, k=-1) - 2 * np.eye(6), np.zeros((16, 16))
    flow[:6, 6:12], flow[6:12, :6], flow[[6, 8, 9, 11], range(12, 16)] = np.eye(6), stiffness, 1
    F, G = np.hsplit(scipy.linalg.expm(0.1 * flow)[:12], [12])

    def each(matrix: Vector, x: Any, xp: Any) -> Any:
        """The matrix times each stretch of x."""
        if xp.__name__ == "casadi":
            return xp.vec(xp.mtimes(xp.DM(matrix), xp.reshape(x, matrix.shape[1], -1)))
        return (x.reshape(-1, matrix.shape[1]) @ matrix.T).ravel()

    def rows(x: Any, p: Any, xp: Any) -> list[Any]:
        states, forces = _pieces(x, [12 * steps, 4 * steps])
        unforced = states - each(G, forces, xp)
        return [unforced[:12] - each(F, p, xp), unforced[12:] - each(F, states[:-12], xp)]

    weights, most = (np.repeat(pair, [12 * steps, 4 * steps]) for pair in ([0.5, 0.05], [6, 0.5]))
    first = rng.uniform(-1, 1, (count, 12))
    return Family(
        lambda x, _: weights * x**2, rows, _within(most), _zeros(12 * steps), 0 * most, first
    )


Maker: TypeAlias = Callable[[np.random.Generator], Family]
DENSE: dict[str, Maker] = {"arm": arm, "sines": sines}
SPARSE: dict[str, Maker] = {
    "unicycle": unicycle,
    "cart-and-pole": cart_and_pole,
    "springs": springs,
}
FAMILIES = DENSE | SPARSE
