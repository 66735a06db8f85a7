"""The paper's bounded matrix completion (Section 4.5), on MovieLens or on generated ratings."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

import jaspal
from benchmarks.problems.instance import Instance, Reference, Vector
from jaspal import prox
from jaspal.models import _completion as model

UPSILON = 0.5


def find_ratings(data: Path | None) -> Path | None:
    """`ratings.csv` of the small MovieLens set, in `data` or its folder `movielens`."""
    places = [] if data is None else [data / "movielens" / "ratings.csv", data / "ratings.csv"]
    return next((path for path in places if path.is_file()), None)


def read_ratings(path: Path) -> Any:
    """A sparse matrix of users by films (Harper and Konstan, 2015)."""
    table = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 1, 2), encoding="utf-8-sig")
    users, films = (np.unique(ids, return_inverse=True)[1] for ids in table.T[:2])
    return scipy.sparse.coo_array((table[:, 2], (users, films)))


def generated_ratings(
    seed: int = 0, shape: tuple[int, int] = (30, 80), density: float = 0.3
) -> Any:
    rng = np.random.default_rng(seed)
    taste = 3 + rng.standard_normal((shape[0], 3)) @ rng.standard_normal((3, shape[1])) / 2
    ratings = np.clip(np.round(2 * taste) / 2, 0.5, 5)
    return scipy.sparse.coo_array(ratings * (rng.random(shape) < density))


def completion(ratings: Any, theta: float, tau: float, tolerance: float) -> Instance:
    where, known, shape = (ratings.row, ratings.col), ratings.data, ratings.shape
    weight, m, size = tau * UPSILON / theta, 2 * UPSILON * tau / theta**2, shape[0] * shape[1]

    def svd(x: Vector) -> Any:
        V, sigma, Ut = np.linalg.svd(x.reshape(shape).T, full_matrices=False)
        return Ut.T, sigma, V.T

    def f(x: Vector) -> tuple[float, Vector]:
        U, sigma, Vt = svd(x)
        error = x.reshape(shape)[where] - known
        gradient = (U * (tau * UPSILON / (theta + sigma) - weight)) @ Vt
        gradient[where] += error
        concave = np.sum(tau * UPSILON * np.log1p(sigma / theta) - weight * sigma)
        return error @ error / 2 + concave, gradient.ravel()

    def shrink(v: Vector, step: float) -> Vector:
        if step == 0:
            return v
        U, sigma, Vt = svd(v)
        return ((U * np.maximum(sigma - step * weight, 0)) @ Vt).ravel()

    return Instance(
        f=model.objective,
        x0=np.zeros(shape),
        arguments=model.arguments(where, known, 1.0, weight, theta, prox.Box(0, 5)),
        reference=Reference(
            f,
            lambda x: weight * np.linalg.svd(x.reshape(shape).T, compute_uv=False).sum(),
            shrink,
            scipy.sparse.eye_array(size),
            np.broadcast_to(0.0, size),
            np.broadcast_to(5.0, size),
            np.zeros(size),
        ),
        tolerance=tolerance,
        paper=jaspal.Options.paper(stepsize=10 / m, penalty=500, lipschitz=1, grow_within=4),
        curvature=(m, 1),
        extras={"norm_A": 1.0, "first_penalty": 500.0},
    )
