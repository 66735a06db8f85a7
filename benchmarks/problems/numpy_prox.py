"""Plain NumPy projections, for the judge and for the peers."""

import numpy as np

from benchmarks.problems.instance import Vector


def simplex(v: Vector) -> Vector:
    ordered = np.sort(v)[::-1]
    thresholds = (np.cumsum(ordered) - 1) / np.arange(1, len(v) + 1)
    return np.maximum(v - thresholds[np.count_nonzero(ordered > thresholds) - 1], 0)


def fantope(v: Vector, k: float) -> Vector:
    """The projection of a flattened square matrix; k = 1 gives the spectraplex."""
    n = round(len(v) ** 0.5)
    V = v.reshape(n, n)
    values, vectors = np.linalg.eigh((V + V.T) / 2)
    breaks = np.sort(np.concatenate([values - 1, values]))[::-1]
    sums = np.clip(values - breaks[:, None], 0, 1).sum(axis=1)
    kept = np.clip(values - np.interp(k, sums, breaks), 0, 1)
    vectors = vectors[:, kept > 0]
    return ((vectors * kept[kept > 0]) @ vectors.T).ravel()


def soft_threshold(v: Vector, cut: float) -> Vector:
    return np.sign(v) * np.maximum(np.abs(v) - cut, 0)
