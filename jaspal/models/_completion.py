"""Bounded matrix completion with a log penalty on the singular values (Yao and Kwok, 2017).

min ½‖X − known‖² over the known entries + weight·Σ θ·log(1 + σᵢ/θ), with X within bounds.
The penalty is weight·‖X‖_* plus a smooth concave part, so the first goes in h and the second
in f. Unlike the nuclear norm alone, it hardly shrinks the large singular values.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.typing import ArrayLike

import jaspal
from jaspal import prox
from jaspal._base.blas import Host
from jaspal._base.kinds import MatrixLike, Numbers

THETA = 10  # θ over the weight; above 1 the penalty is less concave than the fit is convex
OFFSET_PRIOR = 5  # an offset is shrunk as if it had this many more entries at the mean
SKETCHED = 120  # rows, from which low rank is worth using
ROUGH = 1e-2  # predictions settle long before a solve does
HELD_OUT = 0.1
WEIGHTS_TRIED = 10
TRIAL_ITERATIONS, TRIAL_WORK = 10, 10**10  # for one weight: the larger; work is in multiplications

Places: TypeAlias = tuple[Host, Host]  # rows and columns
Pair: TypeAlias = tuple[jax.Array, jax.Array]


class Completion(NamedTuple):
    matrix: jax.Array
    weight: float
    solution: jaspal.Solution  # of the low-rank part, without the offsets


class _Entries(NamedTuple):
    where: Places
    known: Host
    shape: tuple[int, ...]


def _of_few_rows(X: jax.Array, theta: ArrayLike) -> tuple[jax.Array, jax.Array, jax.Array]:
    squares, U = jnp.linalg.eigh(X @ X.T, symmetrize_input=False)
    sigma = jnp.sqrt(jnp.maximum(squares, 0))
    logs = jnp.log1p(sigma / theta)
    in_theta = jnp.sum(logs - sigma / (theta + sigma))
    return jnp.sum(theta * logs - sigma), (-(U / (theta + sigma)) @ U.T) @ X, in_theta


def _concave_with_slopes(X: jax.Array, theta: ArrayLike) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The concave part, and its gradient in X and in θ.

    The iterates have low rank. Where a few random combinations of the columns span them all, but
    for rounding, the work is done in that span.
    """
    if len(X) < SKETCHED:
        return _of_few_rows(X, theta)
    mix = np.random.default_rng(0).normal(size=(X.shape[1], len(X) // 6)).astype(X.dtype)
    sample = X @ mix
    basis, triangle = jnp.linalg.qr(jax.lax.stop_gradient(sample))
    last, first = abs(triangle[-5:, -5:]).max(), abs(triangle).max()

    def within() -> tuple[jax.Array, jax.Array, jax.Array]:
        value, gradient, in_theta = _of_few_rows(basis.T @ X, theta)
        return value, basis @ gradient, in_theta

    spans = last <= 1000 * jnp.finfo(X.dtype).eps * first
    return jax.lax.cond(spans, within, lambda: _of_few_rows(X, theta))


@jax.custom_jvp
def concave_part(X: jax.Array, theta: ArrayLike) -> jax.Array:
    """Σ θ·log(1 + σᵢ/θ) − σᵢ for a wide X. It is smooth at σ = 0, though √σ² is not."""
    return _concave_with_slopes(X, theta)[0]


@concave_part.defjvp
def _concave_jvp(primals: Pair, tangents: Pair) -> tuple[jax.Array, jax.Array]:
    value, gradient, in_theta = _concave_with_slopes(*primals)
    return value, jnp.sum(gradient * tangents[0]) + in_theta * tangents[1]


def objective(
    X: jax.Array, where: Places, known: Host, counted: Host, weight: ArrayLike, theta: ArrayLike
) -> jax.Array:
    wide = X if X.shape[0] <= X.shape[1] else X.T
    fit = jnp.sum(counted * (X[where] - known) ** 2) / 2
    return fit + weight * concave_part(wide, jnp.asarray(theta, X.dtype))


def identity(X: jax.Array) -> jax.Array:
    return X


def arguments(
    where: Places, known: Host, counted: Host, weight: float, theta: float, bounds: prox.Box | None
) -> dict[str, Any]:
    """The arguments of `solve` that go with `objective`. `counted` weighs the known entries."""
    constraint = {} if bounds is None else {"A": identity, "within": bounds}
    args = where, known, counted, weight, theta
    return {"h": prox.NuclearNorm(weight), "args": args, **constraint}


def _entries(matrix: Any) -> _Entries:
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
    return _Entries((rows, columns), known, matrix.shape)


def _offsets(entries: _Entries, counted: Host) -> Host:
    """The mean, plus a shrunken offset for each row and each column."""
    where, known, shape = entries
    mean, offsets = np.average(known, weights=counted), [np.zeros(n) for n in shape]
    for axis in (0, 1) * 10:
        rest = counted * (known - mean - offsets[1 - axis][where[1 - axis]])
        totals, counts = (np.bincount(where[axis], v, shape[axis]) for v in (rest, counted))
        offsets[axis] = totals / (counts + OFFSET_PRIOR)
    return mean + offsets[0][:, None] + offsets[1]


def _tolerances(
    targets: Host, beyond: Host, shape: tuple[int, ...], weight: float
) -> dict[str, float]:
    """A small part of the misfit, which is at most the targets and at most the penalty's force,
    except where the offsets lie `beyond` the bounds.

    Absolute tolerances spare the probes of curvature, each of which costs a decomposition. The
    bounds may be missed by as much in each entry, since the result is clipped to them.
    """
    misfit = min(float(np.linalg.norm(targets)), weight * min(shape) ** 0.5)
    limit = ROUGH * (misfit + float(np.linalg.norm(beyond)))
    spread = (math.prod(shape) / len(targets)) ** 0.5
    return {"stationarity_tol": limit, "feasibility_tol": limit * spread}


def _fit(
    entries: _Entries,
    counted: Host,
    weight: float,
    box: prox.Box | None,
    start: jax.Array | None,
    solve: dict[str, Any],
) -> tuple[jax.Array, jaspal.Solution]:
    where, known, shape = entries
    offsets = _offsets(entries, counted)
    bounds = None if box is None else prox.Box(box.lower - offsets, box.upper - offsets)
    problem = arguments(where, known - offsets[where], counted, weight, THETA * weight, bounds)
    start = jnp.zeros(shape) if start is None else start
    if "tol" not in solve:
        beyond = 0 if box is None else (offsets - np.clip(offsets, box.lower, box.upper))[where]
        solve = _tolerances(counted * (known - offsets[where]), beyond, shape, weight) | solve
    solution = jaspal.solve(objective, start, **problem, **solve)
    return solution.x + offsets.astype(start.dtype), solution


def _choose_weight(
    entries: _Entries, box: prox.Box, solve: dict[str, Any]
) -> tuple[float, jax.Array]:
    """Halve the weight while that predicts held-out entries better. Also its low-rank part.

    Predictions settle long before a solve ends, so the trials only clip to the bounds, and
    on a large matrix they are cut short.
    """
    where, known, shape = entries
    held = np.random.default_rng(0).permutation(len(known)) < int(HELD_OUT * len(known))
    rest = np.zeros(shape)
    rest[where] = known - _offsets(entries, np.ones(len(known)))[where]
    gram = rest @ rest.T if shape[0] <= shape[1] else rest.T @ rest
    largest = np.linalg.eigvalsh(gram)[-1] ** 0.5 or 1.0  # above this weight the low-rank part is 0
    budget = max(TRIAL_ITERATIONS, TRIAL_WORK // (rest.size * min(shape)))
    solve = {"max_iterations": budget, **solve}

    best, least = (float(largest), jnp.zeros(shape)), np.inf
    for weight in (largest / 2 ** np.arange(1, WEIGHTS_TRIED + 1)).tolist():
        filled, solution = _fit(entries, 1.0 - held, weight, None, best[1], solve)
        error = float(np.linalg.norm((np.asarray(box.prox(filled))[where] - known)[held]))
        if error < least:
            best = weight, solution.x
        if not error < 0.99 * least:
            break
        least = error
    return best


def complete_matrix(
    matrix: MatrixLike,
    lower: Numbers | None = None,
    upper: Numbers | None = None,
    *,
    weight: float | None = None,
    **solve: Any,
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
    entries, box, start = _entries(matrix), prox.Box(lower, upper), None
    if weight is None:
        weight, start = _choose_weight(entries, box, solve)
    if not weight > 0:
        raise ValueError(f"`weight` must be positive, not {weight}")
    bounds = None if lower is None and upper is None else box
    filled, solution = _fit(entries, np.ones(len(entries.known)), weight, bounds, start, solve)
    return Completion(box.prox(filled), weight, solution)
