"""Bounded matrix completion with a log penalty on the singular values (Yao and Kwok, 2017).

min ½‖X − known‖² over the known entries + weight·Σ θ·log(1 + σᵢ/θ), with X within bounds.
The penalty is weight·‖X‖_* plus a smooth concave part, so the first goes in h and the second
in f. Unlike the nuclear norm alone, it hardly shrinks the large singular values.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaspal
from jaspal import prox

THETA = 10  # θ over the weight; above 1 the penalty is less concave than the fit is convex
OFFSET_PRIOR = 5  # an offset is shrunk as if it had this many more entries at the mean
HELD_OUT = 0.1
WEIGHTS_TRIED = 10


class Completion(NamedTuple):
    matrix: jax.Array
    weight: float
    solution: jaspal.Solution  # of the low-rank part, without the offsets


def _concave_with_slopes(X: jax.Array, theta: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The concave part, and its gradient as a matrix that multiplies X and in θ."""
    squares, U = jnp.linalg.eigh(X @ X.T, symmetrize_input=False)
    sigma = jnp.sqrt(jnp.maximum(squares, 0))
    logs = jnp.log1p(sigma / theta)
    in_theta = jnp.sum(logs - sigma / (theta + sigma))
    return jnp.sum(theta * logs - sigma), -(U / (theta + sigma)) @ U.T, in_theta


@jax.custom_jvp
def concave_part(X: jax.Array, theta: Any) -> jax.Array:
    """Σ θ·log(1 + σᵢ/θ) − σᵢ for a wide X. It is smooth at σ = 0, though √σ² is not."""
    return _concave_with_slopes(X, theta)[0]


@concave_part.defjvp
def _concave_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    value, factor, in_theta = _concave_with_slopes(*primals)
    return value, jnp.sum((factor @ primals[0]) * tangents[0]) + in_theta * tangents[1]


def objective(X: jax.Array, where: Any, known: Any, counted: Any, weight: Any, theta: Any) -> Any:
    wide = X if X.shape[0] <= X.shape[1] else X.T
    fit = jnp.sum(counted * (X[where] - known) ** 2) / 2
    return fit + weight * concave_part(wide, jnp.asarray(theta, X.dtype))


def identity(X: jax.Array) -> jax.Array:
    return X


def arguments(
    where: Any, known: Any, counted: Any, weight: float, theta: float, bounds: prox.Box | None
) -> dict[str, Any]:
    """The arguments of `solve` that go with `objective`. `counted` weighs the known entries."""
    constraint = {} if bounds is None else {"A": identity, "within": bounds}
    args = where, known, counted, weight, theta
    return {"h": prox.NuclearNorm(weight), "args": args, **constraint}


def _entries(matrix: Any) -> tuple[tuple[Any, Any], Any, tuple[int, ...]]:
    if np.ndim(matrix) != 2:
        raise ValueError(f"`matrix` must have two dimensions, not {np.ndim(matrix)}")
    if hasattr(matrix, "todense") and not scipy.sparse.issparse(matrix):  # a JAX sparse matrix
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        matrix = scipy.sparse.coo_array((matrix.data, tuple(matrix.indices.T)), matrix.shape)
    if scipy.sparse.issparse(matrix):
        matrix = matrix.tocsr().tocoo()
        rows, columns, known = matrix.row, matrix.col, matrix.data.astype(float)
    else:
        matrix = np.ma.filled(np.ma.asarray(matrix, float), np.nan)
        rows, columns = np.nonzero(~np.isnan(matrix))
        known = matrix[rows, columns]
    if len(known) == 0 or not np.isfinite(known).all():
        raise ValueError("`matrix` must have known entries, and they must be finite")
    return (rows, columns), known, matrix.shape


def _offsets(where: Any, known: Any, counted: Any, shape: tuple[int, ...]) -> Any:
    """The mean, plus a shrunken offset for each row and each column."""
    mean, offsets = np.average(known, weights=counted), [np.zeros(n) for n in shape]
    for axis in (0, 1) * 10:
        rest = counted * (known - mean - offsets[1 - axis][where[1 - axis]])
        totals, counts = (np.bincount(where[axis], v, shape[axis]) for v in (rest, counted))
        offsets[axis] = totals / (counts + OFFSET_PRIOR)
    return mean + offsets[0][:, None] + offsets[1]


def complete_matrix(
    matrix: Any, lower: Any = None, upper: Any = None, *, weight: float | None = None, **solve: Any
) -> Completion:
    """Fill in a matrix as row and column offsets plus a matrix of low rank.

    Args:
        matrix: a sparse matrix, whose stored entries are the known ones, or a dense one with
            NaN for the unknown.
        lower, upper: bounds on every entry of the result.
        weight: the strength of the penalty on the rank. By default it is halved for as long
            as that predicts a held-out tenth of the entries better, at one solve each.
        **solve: passed to `jaspal.solve`, such as `progress` or `time_limit`.
    """
    where, known, shape = _entries(matrix)
    box = prox.Box(lower, upper)

    def fit(counted: Any, weight: float, earlier: Completion | None) -> Completion:
        offsets = _offsets(where, known, counted, shape)
        bounded = lower is not None or upper is not None
        bounds = prox.Box(box.lower - offsets, box.upper - offsets) if bounded else None
        problem = arguments(where, known - offsets[where], counted, weight, THETA * weight, bounds)
        start = jnp.zeros(shape) if earlier is None else earlier.solution.x
        solution = jaspal.solve(objective, start, **problem, **{"tol": 1e-2, **solve})
        return Completion(box.prox(solution.x + offsets.astype(start.dtype)), weight, solution)

    everything, best, least = np.ones(len(known)), None, np.inf
    if weight is None:
        held = np.random.default_rng(0).permutation(len(known)) < int(HELD_OUT * len(known))
        rest = np.zeros(shape)
        rest[where] = known - _offsets(where, known, everything, shape)[where]
        largest = np.linalg.norm(rest, 2) or 1.0  # above this weight the low-rank part is 0
        for halvings in range(1, WEIGHTS_TRIED + 1):
            trial = fit(1.0 - held, float(largest / 2**halvings), best)
            error = float(np.linalg.norm((np.asarray(trial.matrix)[where] - known)[held]))
            if best is not None and not error < 0.99 * least:
                break
            best, least, weight = trial, error, trial.weight
    assert weight is not None
    if not weight > 0:
        raise ValueError(f"`weight` must be positive, not {weight}")
    return fit(everything, weight, best)
