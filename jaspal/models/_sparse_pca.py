"""Sparse PCA over the Fantope with the minimax concave penalty (Gu, Wang and Liu, 2014).

Minimise ⟨cost, Π⟩ + Σ MCP(Φᵢⱼ) subject to Π = Φ and Π in the Fantope, which is the convex hull of
the projectors of rank k. The cost is the negated covariance matrix. The copy Φ lets the Fantope and
the penalty each have their own prox. The minimax concave penalty (MCP) is weight·|t| plus a smooth
concave part, so weight·|t| goes in h and the concave part in f.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

import jaspal
from jaspal import prox
from jaspal._backend.blas import Host
from jaspal._backend.kinds import Numbers

MCP_THRESHOLD = 0.25  # the penalty on an entry of the projector is constant beyond this magnitude
# The default `tol`, which trades the accuracy of the components for iterations. It is looser than
# the solver's default, since small entries of the projector are discarded afterwards.
DEFAULT_TOL = 1e-4


class SparsePCA(NamedTuple):
    """The result of `sparse_pca`.

    Attributes:
        components: a matrix with one row of unit length for each of the k components, in order of
            decreasing variance. The entry of largest magnitude in each row is positive.
        explained_variance: the variance of the data along each component.
        solution: the `Solution` of the solve. Its `x` is a pair of matrices: the estimate of the
            projector on the components, and its sparse copy.
    """

    components: jax.Array
    explained_variance: jax.Array
    solution: jaspal.Solution


def objective(
    x: tuple[jax.Array, jax.Array], cost: ArrayLike, weight: ArrayLike, b: ArrayLike
) -> jax.Array:
    """The smooth part f at x = (Π, Φ): ⟨cost, Π⟩ plus the concave part of the MCP.

    The MCP has curvature −1/b up to |t| = b·weight, and is constant beyond that.
    """
    projector, copy = x
    size = jnp.abs(copy)
    concave = jnp.where(size <= b * weight, -(copy**2) / (2 * b), weight * (b * weight / 2 - size))
    return jnp.sum(cost * projector) + jnp.sum(concave)


def difference(x: tuple[jax.Array, jax.Array]) -> jax.Array:
    """Π − Φ, which the constraint sets to zero."""
    return x[0] - x[1]


def arguments(cost: ArrayLike, k: int, weight: ArrayLike, b: ArrayLike) -> dict[str, Any]:
    """The keyword arguments of `solve` that go with `objective`."""
    h = prox.Fantope(k), prox.L1(weight)
    return {"h": h, "A": difference, "b": 0.0, "args": (cost, weight, b)}


def _covariance(data: Numbers | None, covariance: Numbers | None) -> Host:
    """The covariance matrix, from whichever of the two arguments is given."""
    if (data is None) == (covariance is None):
        raise ValueError("give one of `data` and `covariance`")
    name, matrix = ("covariance", covariance) if data is None else ("data", data)
    if np.iscomplexobj(np.asarray(matrix)):
        raise TypeError(f"`{name}` must be real")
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
    """The default weight: an estimate of the largest covariance that arises by chance.

    Most pairs of features are taken to be uncorrelated, so 1.48 times the median absolute
    correlation estimates the standard deviation of a chance correlation. The largest of n such
    correlations is about √(2 log n) times that. It is converted to a covariance between the feature
    of largest variance and a median feature, and clipped to between 5% and 30% of the largest
    off-diagonal entry.
    """
    pairs, deviations = np.triu_indices(len(sigma), 1), np.sqrt(np.maximum(np.diag(sigma), 1e-300))
    entries = np.abs(sigma[pairs])
    chance_correlation = 1.48 * np.median(entries / deviations[pairs[0]] / deviations[pairs[1]])
    noise = (
        chance_correlation
        * np.sqrt(2 * np.log(len(sigma)))
        * deviations.max()
        * np.median(deviations)
    )
    return float(np.clip(noise, 0.05 * entries.max(), 0.3 * entries.max()))


def sparse_pca(
    data: Numbers | None = None,
    k: int = 1,
    *,
    covariance: Numbers | None = None,
    weight: float | None = None,
    **solve: Any,
) -> SparsePCA:
    """Find k sparse principal components: directions of large variance that use few features.

    The model maximises the explained variance minus a minimax concave penalty, over the convex hull
    of the projectors of rank k (Gu, Wang and Liu, 2014). The problem is nonconvex, and the solve
    starts from the ordinary principal components. Call this function outside `jit`, `vmap` and
    `grad`.

    Args:
        data: a matrix with a row for each sample and a column for each feature. It need not be
            centred.
        k: the number of components, from 1 to the number of features.
        covariance: the covariance matrix of the features, in place of `data`.
        weight: the weight of the penalty, in the units of the covariance. A larger weight gives
            sparser components. By default it is just above the covariances that arise by chance, as
            estimated from the median correlation.
        **solve: keywords for `jaspal.solve`, such as `progress` or `time_limit`. The default `tol`
            is 1e-4.

    Returns:
        A `SparsePCA`, with the components, their variances and the `Solution`.

    Raises:
        ValueError: both or neither of `data` and `covariance` are given, the matrix is not finite
            or is smaller than 2 by 2, `covariance` is not symmetric, `k` is out of range, or
            `weight` is negative.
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
    problem = arguments(-sigma, int(k), weight, MCP_THRESHOLD / weight)
    solution = jaspal.solve(objective, (start, start), **problem, **{"tol": DEFAULT_TOL, **solve})

    # The components are the principal axes within the range of the projector. The covariance is
    # masked by the projector's support, so that components with disjoint supports do not mix.
    projector = np.asarray(solution.x[1], float)
    support = np.abs(projector) > 1e-3 * np.abs(projector).max()
    projector = np.where(support, projector, 0)
    axes = np.linalg.eigh(projector @ np.where(support, sigma, 0) @ projector)[1][:, -k:].T
    axes = np.where(np.abs(axes) > 1e-6, axes, 0)
    axes *= np.sign(axes[np.arange(k), np.abs(axes).argmax(axis=1)])[:, None]
    variance = np.einsum("ki,ij,kj->k", axes, sigma, axes)
    order = np.argsort(-variance)
    return SparsePCA(jnp.asarray(axes[order]), jnp.asarray(variance[order]), solution)
