"""Bounded matrix completion with a log penalty on the singular values (Yao and Kwok, 2017).

Minimise ½‖X − known‖² over the known entries + weight·Σ θ·log(1 + σᵢ/θ), with X within bounds,
where σᵢ are the singular values of X. The penalty is weight·‖X‖_* plus a smooth concave part, so
the nuclear norm goes in h and the concave part in f. Unlike the nuclear norm alone, the penalty
hardly shrinks the large singular values.

`complete_matrix` first subtracts offsets for the rows and columns, so X is the low-rank rest.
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
from jaspal._backend.blas import Host
from jaspal._backend.kinds import MatrixLike, Numbers

# The ratio θ / weight. Above 1, the penalty's negative curvature is smaller in magnitude than the
# curvature of the squared error in a known entry.
THETA_PER_WEIGHT = 10
# An offset is shrunk as if its row or column had this many more entries, equal to the mean.
OFFSET_PRIOR = 5
MIN_ROWS_TO_SKETCH = 120  # from this many rows, a random sketch of the range of X saves time
# The tolerance of a solve, relative to the residual of the fit. It is loose because predictions
# converge long before a solve does; a smaller value costs iterations and changes them little.
RELATIVE_TOL = 1e-2
HELD_OUT_FRACTION = 0.1  # the fraction of the known entries that is held out to choose the weight
MAX_TRIALS = 10  # the most weights that are tried
# The trial of one weight gets TRIAL_ITERATIONS iterations, or as many as TRIAL_WORK multiplications
# pay for if that is more.
TRIAL_ITERATIONS, TRIAL_WORK = 10, 10**10

Indices: TypeAlias = tuple[Host, Host]  # row indices and column indices
Pair: TypeAlias = tuple[jax.Array, jax.Array]


class Completion(NamedTuple):
    """The result of `complete_matrix`.

    Attributes:
        matrix: the completed matrix, within the bounds. Its known entries are fitted too, so they
            may differ from the given values.
        weight: the weight of the penalty, as given or as chosen.
        solution: the `Solution` of the final solve. Its `x` is the low-rank part, without the
            offsets.
    """

    matrix: jax.Array
    weight: float
    solution: jaspal.Solution


class _Entries(NamedTuple):
    """The positions and values of the known entries, and the shape of the whole matrix."""

    where: Indices
    known: Host
    shape: tuple[int, ...]


def _concave_by_eigh(X: jax.Array, theta: ArrayLike) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The concave part and its gradients in X and θ, from the eigendecomposition of XXᵀ."""
    squares, U = jnp.linalg.eigh(X @ X.T, symmetrize_input=False)
    sigma = jnp.sqrt(jnp.maximum(squares, 0))
    logs = jnp.log1p(sigma / theta)
    d_theta = jnp.sum(logs - sigma / (theta + sigma))
    return jnp.sum(theta * logs - sigma), (-(U / (theta + sigma)) @ U.T) @ X, d_theta


def _concave_with_gradients(
    X: jax.Array, theta: ArrayLike
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The concave part of the penalty, and its gradients in X and in θ.

    The iterates have low rank. If a few random combinations of the columns span the range of X up
    to rounding error, X is projected on that span, which makes the eigendecomposition smaller.
    """
    if len(X) < MIN_ROWS_TO_SKETCH:
        return _concave_by_eigh(X, theta)
    gaussian = np.random.default_rng(0).normal(size=(X.shape[1], len(X) // 6)).astype(X.dtype)
    sketch = X @ gaussian
    basis, triangle = jnp.linalg.qr(jax.lax.stop_gradient(sketch))
    last, first = abs(triangle[-5:, -5:]).max(), abs(triangle).max()

    def projected() -> tuple[jax.Array, jax.Array, jax.Array]:
        value, gradient, d_theta = _concave_by_eigh(basis.T @ X, theta)
        return value, basis @ gradient, d_theta

    # If the last columns of the sketch depend on the others, the sketch spans the range of X.
    spans = last <= 1000 * jnp.finfo(X.dtype).eps * first
    return jax.lax.cond(spans, projected, lambda: _concave_by_eigh(X, theta))


@jax.custom_jvp
def concave_part(X: jax.Array, theta: ArrayLike) -> jax.Array:
    """Σ θ·log(1 + σᵢ/θ) − σᵢ, for an X with no more rows than columns.

    The sum is smooth at σ = 0, but the square root that computes σ is not. So the derivative is
    given by a rule of its own.
    """
    return _concave_with_gradients(X, theta)[0]


@concave_part.defjvp
def _concave_jvp(primals: Pair, tangents: Pair) -> tuple[jax.Array, jax.Array]:
    value, gradient, d_theta = _concave_with_gradients(*primals)
    return value, jnp.sum(gradient * tangents[0]) + d_theta * tangents[1]


def objective(
    X: jax.Array,
    where: Indices,
    known: Host,
    entry_weights: Host,
    weight: ArrayLike,
    theta: ArrayLike,
) -> jax.Array:
    """The smooth part f: the weighted squared error plus the concave part of the penalty."""
    wide = X if X.shape[0] <= X.shape[1] else X.T
    fit = jnp.sum(entry_weights * (X[where] - known) ** 2) / 2
    return fit + weight * concave_part(wide, jnp.asarray(theta, X.dtype))


def identity(X: jax.Array) -> jax.Array:
    return X


def arguments(
    where: Indices,
    known: Host,
    entry_weights: Host,
    weight: float,
    theta: float,
    bounds: prox.Box | None,
) -> dict[str, Any]:
    """The keyword arguments of `solve` that go with `objective`.

    `entry_weights` has the weight of each known entry in the squared error; 0 leaves an entry out.
    """
    constraint = {} if bounds is None else {"A": identity, "within": bounds}
    args = where, known, entry_weights, weight, theta
    return {"h": prox.NuclearNorm(weight), "args": args, **constraint}


def _entries(matrix: Any) -> _Entries:
    """Read the known entries of a sparse, masked or dense matrix."""
    if np.ndim(matrix) != 2:
        raise ValueError(f"`matrix` must have two dimensions, not {np.ndim(matrix)}")
    if np.iscomplexobj(matrix):
        raise TypeError("`matrix` must be real")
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


def _offsets(entries: _Entries, entry_weights: Host) -> Host:
    """The matrix of offsets: the mean, plus an offset for each row and for each column.

    The row and column offsets are fitted alternately, ten times each, and are shrunk towards zero.
    """
    where, known, shape = entries
    mean, offsets = np.average(known, weights=entry_weights), [np.zeros(n) for n in shape]
    for axis in (0, 1) * 10:
        residual = entry_weights * (known - mean - offsets[1 - axis][where[1 - axis]])
        totals, counts = (
            np.bincount(where[axis], v, shape[axis]) for v in (residual, entry_weights)
        )
        offsets[axis] = totals / (counts + OFFSET_PRIOR)
    return mean + offsets[0][:, None] + offsets[1]


def _tolerances(
    targets: Host, excess: Host, shape: tuple[int, ...], weight: float
) -> dict[str, float]:
    """Absolute tolerances for `solve`, as a small fraction of the expected residual of the fit.

    That residual is at most ‖targets‖, and at most weight·√min(shape), which bounds the norm of a
    subgradient of the penalty. `excess`, the amount by which the offsets lie outside the bounds,
    adds to the residual.

    With absolute tolerances the solver need not estimate curvature, which would cost a
    decomposition for each Hessian product. The bounds may be violated by as much per entry as the
    fit is allowed to be inexact, since the result is clipped to them.
    """
    fit_residual = min(float(np.linalg.norm(targets)), weight * min(shape) ** 0.5)
    limit = RELATIVE_TOL * (fit_residual + float(np.linalg.norm(excess)))
    spread = (math.prod(shape) / len(targets)) ** 0.5
    return {"stationarity_tol": limit, "feasibility_tol": limit * spread}


def _fit(
    entries: _Entries,
    entry_weights: Host,
    weight: float,
    box: prox.Box | None,
    start: jax.Array | None,
    solve: dict[str, Any],
) -> tuple[jax.Array, jaspal.Solution]:
    """Solve for one weight. Return the filled matrix, with its offsets, and the solution."""
    where, known, shape = entries
    offsets = _offsets(entries, entry_weights)
    bounds = None if box is None else prox.Box(box.lower - offsets, box.upper - offsets)
    problem = arguments(
        where, known - offsets[where], entry_weights, weight, THETA_PER_WEIGHT * weight, bounds
    )
    start = jnp.zeros(shape) if start is None else start
    if "tol" not in solve:
        excess = 0 if box is None else (offsets - np.clip(offsets, box.lower, box.upper))[where]
        solve = _tolerances(entry_weights * (known - offsets[where]), excess, shape, weight) | solve
    solution = jaspal.solve(objective, start, **problem, **solve)
    return solution.x + offsets.astype(start.dtype), solution


def _choose_weight(
    entries: _Entries, box: prox.Box, solve: dict[str, Any]
) -> tuple[float, jax.Array]:
    """Halve the weight for as long as that predicts held-out entries better.

    Returns the best weight and the low-rank part fitted with it. Predictions converge long before a
    solve ends. So a trial leaves the bounds out and only clips its result to them, and on a large
    matrix a trial gets few iterations.
    """
    where, known, shape = entries
    held_out = np.random.default_rng(0).permutation(len(known)) < int(
        HELD_OUT_FRACTION * len(known)
    )
    residual = np.zeros(shape)
    residual[where] = known - _offsets(entries, np.ones(len(known)))[where]
    gram = residual @ residual.T if shape[0] <= shape[1] else residual.T @ residual
    # For a weight above the largest singular value of the residual, the low-rank part is 0.
    largest = np.linalg.eigvalsh(gram)[-1] ** 0.5 or 1.0
    budget = max(TRIAL_ITERATIONS, TRIAL_WORK // (residual.size * min(shape)))
    solve = {"max_iterations": budget, **solve}

    best, least_error = (float(largest), jnp.zeros(shape)), np.inf
    for weight in (largest / 2 ** np.arange(1, MAX_TRIALS + 1)).tolist():
        filled, solution = _fit(entries, 1.0 - held_out, weight, None, best[1], solve)
        error = float(np.linalg.norm((np.asarray(box.prox(filled))[where] - known)[held_out]))
        if error < least_error:
            best = weight, solution.x
        if not error < 0.99 * least_error:
            break
        least_error = error
    return best


def complete_matrix(
    matrix: MatrixLike,
    lower: Numbers | None = None,
    upper: Numbers | None = None,
    *,
    weight: float | None = None,
    **solve: Any,
) -> Completion:
    """Fill in the unknown entries of a matrix, as row and column offsets plus a low-rank matrix.

    The low-rank part minimises the squared error on the known entries plus a log penalty on its
    singular values (Yao and Kwok, 2017). The problem is nonconvex. Call this function outside
    `jit`, `vmap` and `grad`.

    Args:
        matrix: a SciPy or JAX sparse matrix, whose stored entries are the known ones, or a dense
            matrix whose unknown entries are NaN or masked.
        lower: a lower bound on every entry of the result, or None for no bound.
        upper: an upper bound on every entry of the result, or None for no bound.
        weight: the positive weight of the penalty. A larger weight gives a lower rank. By default
            it is halved for as long as that predicts a held-out tenth of the known entries better,
            at the cost of one solve for each weight.
        **solve: keywords for each call of `jaspal.solve`, such as `progress` or `time_limit`.
            Unless `tol` is given, the default tolerances are loose: about 1% of the residual of the
            fit.

    Returns:
        A `Completion`, with the completed matrix, the weight and the `Solution`.

    Raises:
        ValueError: `matrix` is not two-dimensional, has no known entry or has one that is not
            finite, or `weight` is not positive.
    """
    entries, box, start = _entries(matrix), prox.Box(lower, upper), None
    if weight is None:
        weight, start = _choose_weight(entries, box, solve)
    if not weight > 0:
        raise ValueError(f"`weight` must be positive, not {weight}")
    bounds = None if lower is None and upper is None else box
    filled, solution = _fit(entries, np.ones(len(entries.known)), weight, bounds, start, solve)
    return Completion(box.prox(filled), weight, solution)
