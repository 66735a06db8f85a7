"""Large nonconvex or composite problems that are known only through gradients.

Each objective is written once, for an array module `xp`: JAX for the solvers, and NumPy for the
judge. `scale` multiplies the size of a job.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator

from benchmarks import report
from benchmarks.solvers import loops
from jaspal import Constraint, Penalty, prox


class Job(NamedTuple):
    f: Callable[[Any], Array]
    x0: Any
    keywords: dict[str, Any]  # the other arguments of `jaspal.solve`
    peers: list[loops.Call]
    objective: Callable[[Any], float]  # in NumPy, with the terms
    # The relative excess over the best peer's objective that still counts as right. A nonconvex job
    # whose local minima differ is allowed more.
    slack: float
    violation: Callable[[Any], float] = lambda _: 0.0


def _both(function: Callable[..., Any]) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    return functools.partial(function, jnp), functools.partial(function, np)


def _sized(size: int, scale: float, power: float = 1) -> int:
    return round(size * scale**power)


def fair_network(rng: Generator, scale: float) -> Job:
    """A classifier with two hidden layers, whose mean score must be alike in two groups."""
    samples, widths = _sized(1000, scale), [20, _sized(48, scale, 0.4), _sized(32, scale, 0.4), 1]
    in_group, X = rng.random(samples) < 0.4, rng.normal(size=(samples, 20))
    X[in_group, :3] += 0.8
    signal = X[:, 0] + X[:, 1] * X[:, 2] + np.sin(2 * X[:, 3]) + rng.normal(size=samples) / 2
    labels = np.where(signal > 0.5, 1.0, 0.0)
    contrast = np.where(in_group, 1 / in_group.sum(), -1 / (~in_group).sum())
    shapes = itertools.pairwise(widths)
    start = [(rng.normal(size=shape) / shape[0] ** 0.5, np.zeros(shape[1])) for shape in shapes]

    def scores(xp: Any, layers: Any) -> Any:
        values = X
        for W, b in layers[:-1]:
            values = xp.tanh(values @ W + b)
        return (values @ layers[-1][0] + layers[-1][1])[:, 0]

    def loss(xp: Any, layers: Any) -> Any:
        t, squares = scores(xp, layers), sum((W**2).sum() + (b**2).sum() for W, b in layers)
        return (xp.logaddexp(0, t) - labels * t).mean() + 3e-3 * squares

    f, objective = _both(loss)
    gap, gap_in_numpy = _both(lambda xp, layers: contrast @ xp.tanh(scores(xp, layers) / 2) / 2)
    keywords = {"constraints": Constraint(gap, prox.Box(-0.02, 0.02)), "tol": 1e-4}
    peers = loops.lbfgsb(f, start, rows=loops.Rows(gap, -0.02, 0.02, 10.0), tol=1e-4)
    return Job(
        f, start, keywords, peers, objective, 0.03, lambda w: (abs(gap_in_numpy(w)) - 0.02) / 10
    )


def phase_retrieval(rng: Generator, scale: float) -> Job:
    """A complex vector, as its real and imaginary parts, from noisy squared moduli of products."""
    n = _sized(256, scale, 0.5)
    real, imaginary = rng.normal(size=(2, 6 * n, n))
    truth, start = rng.normal(size=(2, 2, n)) / (2 * n) ** 0.5

    def intensities(z: Any) -> Any:
        return (real @ z[0] - imaginary @ z[1]) ** 2 + (real @ z[1] + imaginary @ z[0]) ** 2

    measured = intensities(truth) + rng.normal(size=6 * n) / 20

    def f(z: Any) -> Any:
        return ((intensities(z) - measured) ** 2).mean()

    peers = loops.lbfgsb(f, start) + loops.accelerated(f, lambda z, _: z, start, [0.005, 0.01])
    return Job(f, start, {}, peers, f, 1e-4)


def nonnegative_factors(rng: Generator, scale: float) -> Job:
    shapes = (_sized(400, scale, 0.5), 8), (8, _sized(300, scale, 0.5))
    W, H = (rng.exponential(size=shape) * (rng.random(shape) < 0.5) for shape in shapes)
    M = W @ H + rng.random((len(W), H.shape[1])) / 10
    start = tuple(rng.random(shape) for shape in shapes)

    def f(factors: Any) -> Any:
        return ((factors[0] @ factors[1] - M) ** 2).sum() / 2

    def by_scikit_learn() -> Any:
        from sklearn.decomposition import non_negative_factorization

        W, H = (factor.copy() for factor in start)
        return non_negative_factorization(M, W, H, 8, init="custom", tol=1e-6, max_iter=5000)[:2]

    peers = loops.lbfgsb(f, start, (0, np.inf))
    peers += [by_scikit_learn] if report.is_installed("sklearn") and scale <= 1 else []
    return Job(f, start, {"h": prox.NonNegative()}, peers, f, 1e-3)


def _soft_threshold(x: Array, threshold: Array) -> Array:
    return jnp.sign(x) * jnp.maximum(abs(x) - threshold, 0)


def robust_sparse_recovery(rng: Generator, scale: float) -> Job:
    """A sparse signal from a quarter of its randomised Hartley transform, with outliers."""
    n = 2 ** round(np.log2(2**15 * scale))
    seen, signs = rng.choice(n, n // 4, replace=False), rng.choice([-1.0, 1.0], n)

    def measure(xp: Any, x: Any) -> Any:
        spectrum = xp.fft.fft(signs * x, norm="ortho")
        return (spectrum.real - spectrum.imag)[seen]

    truth = 3 * rng.normal(size=n) * (rng.random(n) < 0.02)
    measured = measure(np, truth) + rng.standard_t(2, n // 4) / 50
    f, loss = _both(lambda xp, x: xp.log1p(4 * (measure(xp, x) - measured) ** 2).sum() / 8)
    peers = loops.accelerated(f, lambda x, t: _soft_threshold(x, 0.03 * t), jnp.zeros(n), [1, 1.3])
    return Job(
        f, np.zeros(n), {"h": prox.L1(0.03)}, peers, lambda x: loss(x) + 0.03 * abs(x).sum(), 1e-4
    )


def picture(rng: Generator, side: int) -> Any:
    """Overlapping discs of random brightness, with a gentle slope and a fine texture."""
    rows, columns = np.indices((side, side)) / side
    image = 0.3 + 0.3 * rows
    for row, column, radius, brightness in rng.random((40, 4)):
        image[np.hypot(rows - row, columns - column) < 0.02 + radius**2 / 5] = brightness
    return np.clip(image + 0.05 * np.sin(40 * rows * (1 + columns)) * (columns > 0.6), 0, 1)


def _gaussian_blur(side: int) -> Callable[[Any, Any], Any]:
    offsets = np.minimum(np.arange(side), side - np.arange(side))
    kernel = np.exp(-(offsets[:, None] ** 2 + offsets**2) / 4.5)
    response = np.fft.rfft2(kernel / kernel.sum())
    return lambda xp, x: xp.fft.irfft2(response * xp.fft.rfft2(x), (side, side))


def _differences(xp: Any, x: Any) -> Any:
    return xp.stack([xp.roll(x, -1, 0) - x, xp.roll(x, -1, 1) - x], -1)


def deblurring(rng: Generator, scale: float) -> Job:
    """A blurred and noisy picture, restored with isotropic total variation."""
    side, weight = _sized(128, scale, 0.5), 2e-3
    blur = _gaussian_blur(side)
    seen = blur(np, picture(rng, side)) + rng.normal(size=(side, side)) / 100
    f, misfit = _both(lambda xp, x: ((blur(xp, x) - seen) ** 2).sum() / 2)
    differences = functools.partial(_differences, jnp)
    keywords = {"h": prox.Box(0, 1), "penalties": Penalty(differences, prox.GroupL1(weight))}

    def objective(x: Any) -> float:
        return misfit(x) + weight * np.linalg.norm(_differences(np, x), axis=-1).sum()

    peers = loops.primal_dual(f, differences, weight, seen, [500, 1000, 2000, 4000])
    return Job(f, seen, keywords | {"tol": 1e-4}, peers, objective, 1e-4)


def _unit_rows(Y: Any) -> Any:
    return Y / (Y * Y).sum(1, keepdims=True) ** 0.5


def _relaxed_cut(rng: Generator, nodes: int, rank: int) -> tuple[Callable[[Any], Any], Any]:
    """Minus the relaxed cut of a random graph of mean degree 10, and a start with unit rows."""
    edges = rng.integers(nodes, size=(5 * nodes, 2))
    first, second = edges[edges[:, 0] != edges[:, 1]].T
    start = _unit_rows(rng.normal(size=(nodes, rank)))
    return lambda Y: ((Y[first] * Y[second]).sum() - len(first)) / 2, start


def _squared_lengths(Y: Any) -> Any:
    return (Y * Y).sum(1)


def _off_spheres(Y: Any) -> float:
    return abs(_squared_lengths(Y) - 1).max()


def factored_max_cut(rng: Generator, scale: float) -> Job:
    """The max-cut relaxation in the factors of Burer and Monteiro, constrained to unit rows."""
    f, start = _relaxed_cut(rng, _sized(2000, scale), 16)
    peers = loops.lbfgsb(f, start, rows=loops.Rows(_squared_lengths, 1, 1, 1.0))
    return Job(
        f, start, {"constraints": Constraint(_squared_lengths, 1.0)}, peers, f, 1e-5, _off_spheres
    )


def max_cut_on_spheres(rng: Generator, scale: float) -> Job:
    """The same relaxation, with unit rows as a term."""
    f, start = _relaxed_cut(rng, _sized(5000, scale), 20)
    peers = loops.accelerated(f, lambda Y, _: _unit_rows(Y), start, [0.1, 0.2, 0.3])
    return Job(f, start, {"h": prox.Sphere(axis=1)}, peers, f, 1e-5, _off_spheres)


def _polar_factor(X: Array) -> Array:
    left, _, right = jnp.linalg.svd(X, full_matrices=False)
    return left @ right


def ordered_eigenvectors(rng: Generator, scale: float) -> Job:
    """The six leading eigenvectors of a covariance, in order, by Brockett's cost."""
    n, weights = _sized(300, scale, 0.5), np.arange(6.0, 0, -1)
    samples = rng.normal(size=(2 * n, n))
    C, start = samples.T @ samples / (2 * n), np.linalg.qr(rng.normal(size=(n, 6)))[0]

    def f(X: Any) -> Any:
        return -(X * (C @ X) * weights).sum()

    peers = loops.accelerated(f, lambda X, _: _polar_factor(X), start, [0.02, 0.05, 0.1])
    keywords = {"h": prox.Stiefel()}
    return Job(f, start, keywords, peers, f, 1e-6, lambda X: abs(X.T @ X - np.eye(6)).max())


def best_subset(rng: Generator, scale: float) -> Job:
    """Least squares with at most one nonzero in fifty."""
    m = _sized(500, scale, 0.5)
    A, truth, k = rng.normal(size=(m, 4 * m)) / m**0.5, np.zeros(4 * m), 4 * m // 50
    truth[rng.choice(4 * m, k, replace=False)] = rng.choice([-1, 1], k) * rng.uniform(1, 2, k)
    measured = A @ truth + rng.normal(size=m) / 100

    def f(x: Any) -> Any:
        return ((A @ x - measured) ** 2).sum() / 2

    def largest(x: Array) -> Array:
        kept = jax.lax.top_k(abs(x), k)[1]
        return jnp.zeros_like(x).at[kept].set(x[kept])

    peers = loops.accelerated(f, lambda x, _: largest(x), jnp.zeros(4 * m), [0.3, 0.6, 0.8])
    keywords = {"h": prox.Cardinality(k)}
    return Job(f, 0 * truth, keywords, peers, f, 1e-4, lambda x: float(np.count_nonzero(x) - k))


def multinomial_group_lasso(rng: Generator, scale: float) -> Job:
    """A classifier for ten classes that uses few of many correlated features."""
    samples, features, weight = _sized(1000, scale, 0.5), _sized(600, scale, 0.5), 0.01
    X = rng.normal(size=(samples, features))
    X = (X + np.roll(X, 1, 1) + np.roll(X, 2, 1)) / 3**0.5
    truth = rng.normal(size=(features, 10)) * (rng.random((features, 1)) < 0.03)
    classes = np.eye(10)[(X @ truth + rng.gumbel(size=(samples, 10))).argmax(1)]

    def loss(xp: Any, W: Any) -> Any:
        scores = X @ W
        return (xp.log(xp.exp(scores).sum(1)) - (classes * scores).sum(1)).mean()

    def shrink(W: Array, step: Array) -> Array:
        lengths = jnp.linalg.norm(W, axis=1, keepdims=True)
        return W * jnp.maximum(1 - step * weight / lengths, 0)

    def objective(W: Any) -> float:
        return loss(np, W) + weight * np.linalg.norm(W, axis=1).sum()

    f, start = functools.partial(loss, jnp), np.zeros((features, 10))
    peers = loops.accelerated(f, shrink, jnp.asarray(start), [1, 2, 4, 8])
    return Job(f, start, {"h": prox.GroupL1(weight)}, peers, objective, 1e-6)


def photon_counts(rng: Generator, scale: float) -> Job:
    """A nonnegative picture from blurred Poisson counts, with a smooth penalty on differences."""
    side = _sized(128, scale, 0.5)
    blur = _gaussian_blur(side)
    counts = rng.poisson(blur(np, 50 * np.maximum(picture(rng, side) - 0.4, 0)) + 0.5) * 1.0

    def penalised_likelihood(xp: Any, x: Any) -> Any:
        expected = blur(xp, x) + 0.5
        deviance = expected - counts * (1 + xp.log(expected) - np.log(np.maximum(counts, 1)))
        return deviance.sum() + xp.sqrt(1 + _differences(xp, x) ** 2).sum() / 20

    (f, objective), start = _both(penalised_likelihood), np.full((side, side), counts.mean())
    return Job(
        f, start, {"h": prox.NonNegative()}, loops.lbfgsb(f, start, (0, np.inf)), objective, 1e-6
    )


def sensor_network(rng: Generator, scale: float) -> Job:
    """The positions of sensors in the unit square, from noisy distances to their neighbours."""
    from scipy.spatial import KDTree

    count = _sized(4000, scale)
    truth, anchors = rng.random((count, 2)), np.arange(count // 20)
    first, second = KDTree(truth).query_pairs((6 / count) ** 0.5, output_type="ndarray").T
    distances = np.linalg.norm(truth[first] - truth[second], axis=1)
    distances *= 1 + rng.normal(size=len(first)) / 100

    def stress(xp: Any, X: Any) -> Any:
        lengths = xp.sqrt(((X[first] - X[second]) ** 2).sum(1) + 1e-12)
        return ((lengths - distances) ** 2).sum() + ((X[anchors] - truth[anchors]) ** 2).sum()

    f, objective = _both(stress)
    start = np.clip(truth + rng.normal(size=(count, 2)) / (4 * count**0.5), 0, 1)
    return Job(f, start, {"h": prox.Box(0, 1)}, loops.lbfgsb(f, start, (0, 1)), objective, 0.03)


JOBS = {
    build.__name__.replace("_", "-"): build
    for build in (
        fair_network,
        phase_retrieval,
        nonnegative_factors,
        robust_sparse_recovery,
        deblurring,
        factored_max_cut,
        ordered_eigenvectors,
        max_cut_on_spheres,
        best_subset,
        multinomial_group_lasso,
        photon_counts,
        sensor_network,
    )
}
