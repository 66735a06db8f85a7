"""The paper's sparse PCA (Section 4.4), which as published minimises the variance."""

import numpy as np
import scipy.sparse

import jaspal
from benchmarks.problems import numpy_prox
from benchmarks.problems.instance import Instance, Reference, Vector
from jaspal.models import _sparse_pca as model

WEIGHT = 100.0
SUPPORT = 5
SAMPLES = 100


def sparse_pca(seed: int, k: int, m: float, tolerance: float, n: int = 100) -> Instance:
    rng = np.random.default_rng(seed)
    factors = rng.standard_normal((n, n))
    factors[:, :k] = 10 * (np.arange(n) < SUPPORT)[:, None] / np.sqrt(SUPPORT)
    sigma = np.cov(factors @ rng.standard_normal((n, SAMPLES)))
    start, b, half = np.diag(1.0 * (np.arange(n) < k)), 1 / m, n * n

    def value(x: Vector, inner: Vector | None = None) -> float:
        t = x[half:]
        inner = np.clip(t, -b * WEIGHT, b * WEIGHT) if inner is None else inner
        return float(sigma.ravel() @ x[:half] + inner @ (inner / 2 - t) / b)

    def f(x: Vector) -> tuple[float, Vector]:
        inner = np.clip(x[half:], -b * WEIGHT, b * WEIGHT)
        return value(x, inner), np.concatenate([sigma.ravel(), -inner / b])

    def prox(v: Vector, step: float) -> Vector:
        copy = numpy_prox.soft_threshold(v[half:], step * WEIGHT)
        return np.r_[numpy_prox.fantope(v[:half], k), copy]

    eye, zeros = scipy.sparse.eye_array(half), np.zeros(half)
    return Instance(
        f=model.objective,
        x0=(start, np.zeros((n, n))),
        arguments=model.arguments(sigma, k, WEIGHT, b),
        reference=Reference(
            f,
            lambda x: WEIGHT * np.abs(x[half:]).sum(),
            prox,
            scipy.sparse.hstack([eye, -eye], format="csr"),
            zeros,
            zeros,
            np.r_[start.ravel(), zeros],
            value,
        ),
        tolerance=tolerance,
        paper=jaspal.Options.paper(stepsize=1 / (2 * m), penalty=1, lipschitz=1, grow_within=4),
        curvature=(m, 0),
        extras={"norm_A": 2.0, "squared_rows": 2.0 * n},  # the bounds of the published runs
    )
