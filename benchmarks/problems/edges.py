"""Problems with a planted answer that meet a kink, an edge of their domain, or odd scales.

Each kind has fixed shapes, so that its seeds share one compilation.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from jax.scipy.special import xlogy
from numpy.random import Generator

import jaspal
from benchmarks.problems.instance import Vector
from jaspal import Constraint, prox


class Case(NamedTuple):
    f: Callable[[Array], Array]
    start: Vector
    given: dict[str, Any]
    error: Callable[[Vector], float]  # relative

    def solve(self, dtype: Any = float, **keywords: Any) -> jaspal.Solution:
        return jaspal.solve(self.f, self.start.astype(dtype), **self.given, **keywords)


def _from(answer: Vector, sizes: Vector | float | None = None) -> Callable[[Vector], float]:
    scale = np.abs(answer).max() if sizes is None else sizes
    return lambda x: float(np.max(np.abs(x - answer) / scale))


def _unit(v: Vector) -> Vector:
    return v / np.linalg.norm(v, axis=-1, keepdims=True)


def _size(rng: Generator, orders: float = 3) -> float:
    return float(10 ** rng.uniform(-orders, orders))


def ball(rng: Generator) -> Case:
    """From the centre, to the nearest point within a ball or outside it."""
    radius, way = _size(rng), _unit(rng.normal(size=3))
    centre, inside = radius * rng.normal(size=3) * rng.integers(2), rng.random() < 0.5
    target = centre + radius * way * (rng.uniform(1.5, 10) if inside else rng.uniform(0.2, 0.8))
    within = prox.Box(*((-np.inf, radius) if inside else (radius, np.inf)))
    given = {"constraints": Constraint(lambda x: jnp.linalg.norm(x - centre), within)}
    return Case(lambda x: jnp.sum((x - target) ** 2), centre, given, _from(centre + radius * way))


def _sites(rng: Generator, answer: Vector, size: float) -> tuple[Vector, Vector]:
    """Points and weights, whose pulls on the answer cancel."""
    ways, weights = _unit(rng.normal(size=(7, len(answer)))), rng.uniform(0.5, 2, 7)
    rest = -weights[1:] @ ways[1:]
    ways[0], weights[0] = _unit(rest), np.linalg.norm(rest)
    return answer + size * rng.uniform(0.5, 2, (7, 1)) * ways, weights


def median(rng: Generator) -> Case:
    """The least sum of distances, from one of the points."""
    answer = (size := _size(rng)) * rng.normal(size=2)
    sites, weights = _sites(rng, answer, size)

    def f(x: Array) -> Array:
        return jnp.sum(weights * jnp.sqrt(jnp.sum((x[None] - sites) ** 2, 1)))

    return Case(f, sites[rng.integers(7)], {}, _from(answer, size))


def utility(rng: Generator) -> Case:
    """Roots under a budget, from zero."""
    gains, budget, power = rng.uniform(0.1, 1, 6), _size(rng), rng.uniform(0.2, 0.7)
    shares = gains ** (1 / (1 - power))
    given = {"h": prox.NonNegative(), "A": np.ones((1, 6)), "within": prox.Box(upper=budget)}
    error = _from(budget * shares / shares.sum())
    return Case(lambda x: -jnp.sum(gains * x**power), np.zeros(6), given, error)


def fixed_costs(rng: Generator) -> Case:
    """Roots that hold some entries at zero, where their slope is infinite."""
    size, free = _size(rng, 2), np.arange(6) < rng.integers(1, 6)
    answer, costs = size * rng.uniform(1, 2, 6) * free, size**1.5 * rng.uniform(0.05, 0.2, 6)
    slopes = costs / 2 / np.sqrt(np.where(free, answer, 1))
    target = np.where(free, answer + slopes, -size * rng.random(6))

    def f(x: Array) -> Array:
        return jnp.sum((x - target) ** 2 / 2 + costs * jnp.sqrt(x))

    return Case(f, np.full(6, size), {"h": prox.NonNegative()}, _from(answer))


def mixture(rng: Generator) -> Case:
    """Weights of which one is needed by a single observation. Its condition judges the answer."""
    data, widths = rng.normal(size=1000), np.array([1, 2, 4, 16]) * rng.uniform(0.8, 1.25, 4)
    data[0] = rng.uniform(10, 100)
    L = np.exp(-((data[:, None] / widths) ** 2) / 2) / widths

    def error(w: Vector) -> float:
        return float((L / (L @ w)[:, None]).mean(0).max() - 1)

    return Case(lambda w: -jnp.log(L @ w).sum(), np.full(4, 0.25), {"h": prox.Simplex()}, error)


def frequencies(rng: Generator, n: int = 8) -> Case:
    """Counts that differ by up to nine orders, and some that are zero."""
    counts = np.round(10 ** rng.uniform(0, rng.uniform(3, 9), n)) * (np.arange(n) % 8 != 7)
    answer = counts / counts.sum()
    error = _from(answer, np.maximum(answer, 1 / counts.sum()))
    return Case(lambda w: -xlogy(counts, w).sum(), np.full(n, 1 / n), {"h": prox.Simplex()}, error)


def rates(rng: Generator, orders: float = 8) -> Case:
    """Binomial rates in a box, close to either end."""
    trials, rare = np.round(10 ** rng.uniform(2, orders, 5)), rng.integers(1, 5, 5)
    hits = np.where(rng.random(5) < 0.5, rare, trials - rare)

    def f(p: Array) -> Array:
        return -jnp.sum(hits * jnp.log(p) + (trials - hits) * jnp.log1p(-p))

    error = _from(hits / trials, hits / trials)
    return Case(f, np.full(5, 0.5), {"h": prox.Box(0, 1)}, error)


def entropy(y: Array, **keywords: Any) -> jaspal.Solution:
    """Its solution is softmax(y)."""
    start = jnp.full_like(y, 1 / len(y))
    return jaspal.solve(lambda x: jnp.sum(xlogy(x, x) - y * x), start, h=prox.Simplex(), **keywords)


def softmax(rng: Generator, n: int = 6) -> Case:
    y = rng.normal(size=n) * rng.choice([3, 30, 300])
    error = _from(scipy.special.softmax(y))
    f = jax.tree_util.Partial(lambda x: jnp.sum(xlogy(x, x) - y * x))
    return Case(f, np.full(n, 1 / n), {"h": prox.Simplex()}, error)


def _sparse_fit(rng: Generator) -> tuple[Callable[[Array], Array], Vector, float]:
    """Squares whose slope at a sparse point an l1 term of this weight cancels."""
    X, weight = rng.normal(size=(20, 8)), _size(rng, 1)
    answer = rng.normal(size=8) * (np.arange(8) < rng.integers(1, 7))
    slopes = np.where(answer == 0, rng.uniform(-0.9, 0.9, 8), np.sign(answer))
    y = X @ answer + np.linalg.pinv(X.T) @ (weight * slopes)
    return lambda x: jnp.sum((X @ x - y) ** 2) / 2, answer, weight


def lasso(rng: Generator) -> Case:
    f, answer, weight = _sparse_fit(rng)
    start = rng.normal(size=8) * rng.integers(2)
    return Case(lambda x: f(x) + weight * jnp.linalg.norm(x, 1), start, {}, _from(answer))


def l1_budget(rng: Generator) -> Case:
    f, answer, _ = _sparse_fit(rng)
    rows = Constraint(lambda x: np.abs(answer).sum() - abs(x).sum(), prox.NonNegative())
    return Case(f, np.full(8, 0.1), {"constraints": rows}, _from(answer))


def deviations(rng: Generator) -> Case:
    """A decay that fits all but a few of its points exactly, by least absolute deviations."""
    t, answer = np.linspace(0, 2, 40), rng.uniform(0.5, 2, 2)
    y = answer[0] * np.exp(-answer[1] * t) + rng.normal(size=40) * (np.arange(40) % 8 == 5)

    def f(x: Array) -> Array:
        return abs(x[0] * jnp.exp(-x[1] * t) - y).mean()

    return Case(f, np.ones(2), {}, _from(answer))


def minimax(rng: Generator) -> Case:
    """Chebyshev's fit, whose largest errors alternate."""
    t, answer, worst = np.linspace(-1, 1, 21), rng.normal(size=4), _size(rng, 1)
    errors = np.where(np.arange(21) % 5, rng.uniform(-0.9, 0.9, 21), (-1.0) ** np.arange(21))
    X = np.vander(t, 4)
    y = X @ answer + worst * errors
    return Case(lambda x: jnp.max(abs(X @ x - y)), np.zeros(4), {}, _from(answer))


def hinge(rng: Generator) -> Case:
    """Three points lie on the margin."""
    X, answer = rng.normal(size=(30, 5)), rng.normal(size=5)
    X[:3] += np.outer(1 - X[:3] @ answer, answer) / (answer @ answer)
    centre = answer - np.r_[rng.uniform(0.1, 0.9, 3), X[3:] @ answer < 1] @ X

    def f(x: Array) -> Array:
        return jnp.sum((x - centre) ** 2) / 2 + jax.nn.relu(1 - X @ x).sum()

    return Case(f, np.zeros(5), {}, _from(answer))


def heavy_site(rng: Generator) -> Case:
    """A sum of distances that is least at one of its points."""
    answer = rng.normal(size=2)
    sites, weights = _sites(rng, answer, 1)
    sites[0], weights[0] = answer, weights[0] * rng.uniform(1.1, 3)

    def f(x: Array) -> Array:
        return jnp.sum(weights * jnp.linalg.norm(x[None] - sites, axis=1))

    return Case(f, sites.mean(0), {}, _from(answer))


def _fit(rng: Generator, model: Callable[..., Any], answer: Vector, start: Vector) -> Case:
    """The noise is normal to the model, so that the answer stays the minimum."""
    steps = np.diag(1e-20j * answer)
    slopes = np.transpose([model(answer + step, np).imag for step in steps])
    basis, clean = np.linalg.qr(slopes / np.abs(slopes).max(0))[0], model(answer, np)
    noise = rng.normal(size=len(clean)) * np.abs(clean).max() * rng.choice([0, 0.01])
    y = clean + noise - basis @ (basis.T @ noise)
    given = {"h": prox.Box(np.where(rng.random() < 0.3, 0, np.full(len(answer), -np.inf)))}
    error = _from(answer, answer)  # a width has either sign
    return Case(lambda x: jnp.sum((model(x, jnp) - y) ** 2), start, given, lambda x: error(abs(x)))


def peak(rng: Generator, orders: float = 7.5) -> Case:
    """Height, position and width. The start is within a width of the position."""
    height, width = _size(rng, orders), _size(rng, orders)
    answer = np.array([height, width * 10 ** rng.uniform(0, orders), width])
    t = answer[1] + width * np.linspace(-6, 6, 60)
    start = answer * 2 ** rng.uniform(-1, 1, 3)
    start[1] = np.clip(start[1], answer[1] - width, answer[1] + width)

    def model(x: Any, xp: Any) -> Any:
        return x[0] * xp.exp(-(((t - x[1]) / x[2]) ** 2) / 2)

    return _fit(rng, model, answer, start)


def decay(rng: Generator, orders: float = 7.5) -> Case:
    """Height, rate and background."""
    height, rate = _size(rng, orders), _size(rng, orders)
    answer, t = np.array([height, rate, height * rng.uniform(0.05, 1)]), np.linspace(0, 5 / rate)

    def model(x: Any, xp: Any) -> Any:
        return x[0] * xp.exp(-x[1] * t) + x[2]

    return _fit(rng, model, answer, answer * 2 ** rng.uniform(-1, 1, 3))


SINGULAR = ball, median, utility, fixed_costs
EDGES = mixture, frequencies, rates, softmax
KINKS = lasso, l1_budget, deviations, minimax, hinge
FITS = peak, decay
KINDS: dict[str, Callable[[Generator], Case]] = {
    kind.__name__: kind for kind in (*SINGULAR, *EDGES, *KINKS, heavy_site, *FITS)
}
# What float32 can hold of an offset, and square.
SINGLE = KINDS | {
    kind.__name__: functools.partial(kind, orders=orders)
    for kind, orders in ((rates, 4), (peak, 3), (decay, 5))
}
