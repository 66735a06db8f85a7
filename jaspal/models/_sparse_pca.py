"""Sparse PCA over the Fantope with the minimax concave penalty (Gu, Wang and Liu, 2014).

min ⟨cost, Π⟩ + Σ MCP(Φᵢⱼ) subject to Π = Φ and Π in the Fantope. The MCP is weight·|t| plus
a smooth concave part, so the first goes in h and the second in f.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

import jaspal
from jaspal import prox
from jaspal._base.blas import Host
from jaspal._base.kinds import Numbers

KNEE = 0.25  # entries of the projector beyond this size are not penalised further


class SparsePCA(NamedTuple):
    components: jax.Array  # k rows of unit length, by falling variance
    explained_variance: jax.Array
    solution: jaspal.Solution


def objective(
    x: tuple[jax.Array, jax.Array], cost: ArrayLike, weight: ArrayLike, b: ArrayLike
) -> jax.Array:
    """The smooth part, where the MCP has curvature −1/b up to |t| = b·weight."""
    projector, copy = x
    size = jnp.abs(copy)
    concave = jnp.where(size <= b * weight, -(copy**2) / (2 * b), weight * (b * weight / 2 - size))
    return jnp.sum(cost * projector) + jnp.sum(concave)


def difference(x: tuple[jax.Array, jax.Array]) -> jax.Array:
    return x[0] - x[1]


def arguments(cost: ArrayLike, k: int, weight: ArrayLike, b: ArrayLike) -> dict[str, Any]:
    """The arguments of `solve` that go with `objective`."""
    h = prox.Fantope(k), prox.L1(weight)
    return {"h": h, "A": difference, "b": 0.0, "args": (cost, weight, b)}


def _covariance(data: Numbers | None, covariance: Numbers | None) -> Host:
    if (data is None) == (covariance is None):
        raise ValueError("give one of `data` and `covariance`")
    name, matrix = ("covariance", covariance) if data is None else ("data", data)
    matrix = np.asarray(matrix, float)
    if matrix.ndim != 2 or min(matrix.shape) < 2 or not np.isfinite(matrix).all():
        raise ValueError(f"`{name}` must be a finite matrix of at least 2 rows and 2 columns")
    if data is not None:
        return np.cov(matrix, rowvar=False)
    if matrix.shape != matrix.T.shape or not np.allclose(
        matrix, matrix.T, atol=1e-6 * matrix.max()
    ):
        raise ValueError("`covariance` must be a symmetric matrix")
    return matrix


def _noise_level(sigma: Host) -> float:
    """The largest chance covariance of a strong feature with a typical one, within reason."""
    pairs, spread = np.triu_indices(len(sigma), 1), np.sqrt(np.maximum(np.diag(sigma), 1e-300))
    entries = np.abs(sigma[pairs])
    chance = 1.48 * np.median(entries / spread[pairs[0]] / spread[pairs[1]])
    noise = chance * np.sqrt(2 * np.log(len(sigma))) * spread.max() * np.median(spread)
    return float(np.clip(noise, 0.05 * entries.max(), 0.3 * entries.max()))


def sparse_pca(
    data: Numbers | None = None,
    k: int = 1,
    *,
    covariance: Numbers | None = None,
    weight: float | None = None,
    **solve: Any,
) -> SparsePCA:
    """The k sparse directions of greatest variance.

    Args:
        data: samples in rows and features in columns. They are centred here.
        k: the number of components.
        covariance: in place of `data`, their covariance matrix.
        weight: the strength of the penalty, in the units of the covariance. By default it
            is just above the noise, judged from the median correlation.
        **solve: passed to `jaspal.solve`, such as `progress` or `time_limit`.
    """
    sigma = _covariance(data, covariance)
    n = len(sigma)
    if not isinstance(k, int | np.integer) or not 1 <= k <= n:
        raise ValueError(f"`k` must be an integer from 1 to the number of features, {n}")
    values, vectors = np.linalg.eigh(sigma)
    if weight is None:
        weight = _noise_level(sigma)
    if not weight >= 0:
        raise ValueError(f"`weight` must not be negative, but is {weight}")
    weight = max(weight, 1e-9 * (values[-1] or 1))

    start = jnp.asarray(vectors[:, -k:] @ vectors[:, -k:].T)
    problem = arguments(-sigma, int(k), weight, KNEE / weight)
    solution = jaspal.solve(objective, (start, start), **problem, **{"tol": 1e-4, **solve})

    # Within the subspace, take the principal axes; the mask keeps separate blocks apart.
    projector = np.asarray(solution.x[1], float)
    support = np.abs(projector) > 1e-3 * np.abs(projector).max()
    projector = np.where(support, projector, 0)
    axes = np.linalg.eigh(projector @ np.where(support, sigma, 0) @ projector)[1][:, -k:].T
    axes = np.where(np.abs(axes) > 1e-6, axes, 0)
    axes *= np.sign(axes[np.arange(k), np.abs(axes).argmax(axis=1)])[:, None]
    variance = np.einsum("ki,ij,kj->k", axes, sigma, axes)
    order = np.argsort(-variance)
    return SparsePCA(jnp.asarray(axes[order]), jnp.asarray(variance[order]), solution)
