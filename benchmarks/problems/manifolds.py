"""Three problems that pymanopt has among its examples, each on another manifold.

Each cost serves JAX and NumPy alike. Its costly part is one product of the data with the point.
pymanopt asks for the cost, the gradient and each Hessian product separately, so the NumPy functions
keep that product for as long as the point stays the same.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array
from numpy.random import Generator
from numpy.typing import NDArray

from jaspal import prox

Point = NDArray[np.float64]
Either = TypeVar("Either", Point, Array)


class Problem(NamedTuple):
    size: str
    x0: Point
    f: Callable[[Array], Array]
    term: prox.Sphere | prox.Stiefel
    manifold: str  # the name of pymanopt's class, whose arguments are the shape of x0
    cost: Callable[[Point], float]
    gradient: Callable[[Point], Point]  # Euclidean
    hessian: Callable[[Point, Point], Point]  # the Riemannian Hessian times a tangent vector
    violation: Callable[[Point], float]
    optimum: float | None  # the least cost, if it is known


def _kept(function: Callable[[Point], Point]) -> Callable[[Point], Point]:
    """The function, which is not evaluated again on the array that it was last given."""
    last: list[Point] = []

    def kept(x: Point) -> Point:
        if not last or last[0] is not x:
            last[:] = x, function(x)
        return last[1]

    return kept


def dominant_eigenvector(rng: Generator, n: int) -> Problem:
    """The largest Rayleigh quotient of a random symmetric matrix."""
    noise = rng.normal(size=(n, n))
    A, start = (noise + noise.T) / 2, rng.normal(size=n)
    product = _kept(A.dot)

    def hessian(x: Point, v: Point) -> Point:
        Av = A @ v
        return 2 * ((x @ product(x)) * v + (x @ Av) * x - Av)

    return Problem(
        f"{n:,}",
        start / np.linalg.norm(start),
        lambda x: -x @ (A @ x),
        prox.Sphere(),
        "Sphere",
        lambda x: -float(x @ product(x)),
        lambda x: -2 * product(x),
        hessian,
        lambda x: abs(float(x @ x) - 1),
        -np.linalg.eigvalsh(A)[-1],
    )


def principal_components(rng: Generator, features: int, components: int) -> Problem:
    """The orthonormal directions that explain the most variance of a sample."""
    count = max(200, 2 * features)
    samples = rng.normal(size=(count, features)) * np.linspace(3, 1, features)
    C = np.cov(samples.T)
    product = _kept(C.dot)
    multipliers = _kept(lambda W: W.T @ product(W))

    def hessian(W: Point, V: Point) -> Point:
        change = V @ multipliers(W) - C @ V
        inner = W.T @ change
        return 2 * change - W @ (inner + inner.T)

    return Problem(
        f"{features:,}×{components}",
        np.linalg.qr(rng.normal(size=(features, components)))[0],
        lambda W: -(W * (C @ W)).sum(),
        prox.Stiefel(),
        "Stiefel",
        lambda W: -float(np.vdot(W, product(W))),
        lambda W: -2 * product(W),
        hessian,
        lambda W: abs(W.T @ W - np.eye(components)).max(),
        -np.linalg.eigvalsh(C)[-components:].sum(),
    )


def low_rank_correlation(rng: Generator, rank: int, n: int) -> Problem:
    """The X with unit columns whose XᵀX is nearest to a correlation matrix C of full rank."""
    loadings = rng.normal(size=(2 * rank, n)) * 0.9 ** np.arange(2 * rank)[:, None]
    C = np.corrcoef((rng.normal(size=(2 * n, 2 * rank)) @ loadings + rng.normal(size=(2 * n, n))).T)
    start, constant = rng.normal(size=(rank, n)), np.vdot(C, C)
    product, gram = _kept(lambda X: X @ C), _kept(lambda X: X @ X.T)
    gradient = _kept(lambda X: gram(X) @ X - product(X))
    multipliers = _kept(lambda X: (X * gradient(X)).sum(0))

    def distance(X: Either, XC: Either) -> Either:
        """‖XᵀX − C‖²/4, with no n×n matrix but C."""
        return (((X @ X.T) ** 2).sum() - 2 * (X * XC).sum() + constant) / 4

    def hessian(X: Point, V: Point) -> Point:
        inner = V @ X.T
        change = (inner + inner.T) @ X + gram(X) @ V - V @ C
        return change - X * (X * change).sum(0) - V * multipliers(X)

    return Problem(
        f"{rank}×{n:,}",
        start / np.linalg.norm(start, axis=0),
        lambda X: distance(X, X @ C),
        prox.Sphere(axis=0),
        "Oblique",
        lambda X: float(distance(X, product(X))),
        gradient,
        hessian,
        lambda X: abs((X * X).sum(0) - 1).max(),
        None,
    )


# The small sizes are those of pymanopt's examples.
PROBLEMS: dict[str, dict[str, Callable[[Generator], Problem]]] = {
    "dominant-eigenvector": {
        "small": functools.partial(dominant_eigenvector, n=128),
        "large": functools.partial(dominant_eigenvector, n=2000),
    },
    "principal-components": {
        "small": functools.partial(principal_components, features=3, components=2),
        "large": functools.partial(principal_components, features=1000, components=10),
    },
    "low-rank-correlation": {
        "small": functools.partial(low_rank_correlation, rank=3, n=10),
        "large": functools.partial(low_rank_correlation, rank=10, n=2000),
    },
}
