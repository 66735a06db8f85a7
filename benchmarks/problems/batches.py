"""Families of programs with a parameter p, written once for JAX, NumPy and CasADi.

`xp` is any of the three. The sines are the nonconvex family of Donti, Rolnick and Kolter (2021).
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.spatial
from numpy.typing import NDArray
from scipy.sparse.csgraph import minimum_spanning_tree

from benchmarks.problems.instance import Vector


class Stages(NamedTuple):
    """For a solver that must be told. Dynamics lie at the stage that they leave."""

    variables: NDArray[np.int64]  # twice the stage, and one more for a control
    rows: NDArray[np.int64]  # twice the stage, and one more unless it is one of the dynamics


class Family(NamedTuple):
    """min Σ terms(x) subject to bounds on x and on the rows, which come as a list of vectors."""

    terms: Callable[[Any, Any], Any]  # of x and xp
    rows: Callable[[Any, Any, Any], list[Any]]  # of x, p and xp
    bounds: tuple[Vector, Vector]
    limits: tuple[Vector, Vector]  # of the rows
    start: Vector
    p: Vector  # a row for each member
    stages: Stages | None = None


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


def _euler_stages(states: int, controls: int, steps: int, limits: int = 0) -> Stages:
    """With so many limits on each state, after the rows of `_euler`."""
    every, but_last = 2 * np.arange(steps + 1), 2 * np.arange(steps)
    variables = np.r_[np.tile(every, states), np.tile(but_last + 1, controls)]
    return Stages(
        variables, np.r_[np.tile(but_last, states), [1] * states, np.tile(every + 1, limits)]
    )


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
    stages = _euler_stages(3, 2, steps, 1)
    return Family(lambda x, _: weights * x**2, rows, _within(most), limits, start, first, stages)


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
    limits, stages = _zeros(4 * sizes[0]), _euler_stages(4, 1, steps)
    return Family(lambda x, _: weights * x**2, rows, bounds, limits, 0 * weights, first, stages)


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
    limits, each_stage = _zeros(12 * steps), 2 * np.arange(steps)
    variables = np.r_[np.repeat(each_stage + 2, 12), np.repeat(each_stage + 1, 4)]
    stages = Stages(variables, np.repeat(each_stage, 12))
    return Family(lambda x, _: weights * x**2, rows, _within(most), limits, 0 * most, first, stages)


def _lines(rng: np.random.Generator, buses: int) -> tuple[Any, Any]:
    """The shortest tree through random places, and a fifth of the other edges of their mesh."""
    places = rng.random((buses, 2))
    corners = scipy.spatial.Delaunay(places).simplices
    i, j = np.unique(np.sort([corners.ravel(), np.roll(corners, 1, 1).ravel()], 0), axis=1)
    lengths = scipy.sparse.csr_array((np.hypot(*(places[i] - places[j]).T), (i, j)), (buses,) * 2)
    kept = (minimum_spanning_tree(lengths).toarray()[i, j] > 0) | (rng.random(len(i)) < 0.2)
    return i[kept], j[kept]


def _at_buses(values: Any, where: Any, buses: int, xp: Any) -> Any:
    if xp.__name__ == "jax.numpy":
        return xp.zeros(buses, values.dtype).at[where].add(values)
    return _times(np.eye(buses)[where].T, values, xp)


def power_flow(rng: np.random.Generator, count: int = 16, buses: int = 200) -> Family:
    """The cheapest generation for the loads p, in an alternating-current network."""
    i, j = _lines(rng, buses)
    admittance = np.tile(1 / (rng.uniform(0.02, 0.08, len(i)) * (0.25 + 1j)), 2)
    (i, j), g, b = (np.r_[i, j], np.r_[j, i]), admittance.real, admittance.imag
    plants = np.arange(0, buses, 5)
    sizes, prices = [buses, buses, len(plants), len(plants)], rng.uniform(1, 3, len(plants))

    def rows(x: Any, p: Any, xp: Any) -> list[Any]:
        angle, voltage, active, reactive = _pieces(x, sizes)
        apart, own, both = angle[i] - angle[j], voltage[i] ** 2, voltage[i] * voltage[j]
        cos, sin = both * xp.cos(apart) - own, both * xp.sin(apart)
        sides = (active, g * cos + b * sin, 1), (reactive, g * sin - b * cos, 0.3)
        return [
            _at_buses(made, plants, buses, xp) + _at_buses(arriving, i, buses, xp) - share * p
            for made, arriving, share in sides
        ]

    def terms(x: Any, _: Any) -> Any:
        active, reactive = _pieces(x, sizes)[2:]
        return prices * active + active**2 + 0.1 * reactive**2

    lower, upper = np.repeat([[-np.inf, 0.94, 0, -1], [np.inf, 1.06, 1.5, 1]], sizes, 1)
    lower[0] = upper[0] = 0
    loads = rng.uniform(0.05, 0.25, buses) * rng.uniform(0.8, 1.2, (count, buses))
    return Family(
        terms, rows, (lower, upper), _zeros(2 * buses), np.repeat([0, 1, 0.5, 0], sizes), loads
    )


Maker: TypeAlias = Callable[[np.random.Generator], Family]
DENSE: dict[str, Maker] = {"arm": arm, "sines": sines}
SPARSE: dict[str, Maker] = {
    "unicycle": unicycle,
    "cart-and-pole": cart_and_pole,
    "springs": springs,
}
FAMILIES: dict[str, Maker] = {**DENSE, **SPARSE, "power-flow": power_flow}
