"""Max-cut by the relaxation of Goemans and Williamson (1995), in its factor; see `_factored`.

The relaxation maximises Σ Wᵢⱼ(1 − Xᵢⱼ)/4 over X = YYᵀ with unit rows Yᵢ. The rows are kept on
spheres, so every iterate is feasible, and the multipliers follow from the gradient.

Let dᵢ be the sum of |Wᵢⱼ| over j, and D = Diag(d). The solve is in Z = D^½·Y, where the objective
is ⟨Z, NZ⟩ with N = D^(−½)·W·D^(−½). The spectrum of N lies in [−1, 1], so uneven degrees and
weights slow neither the solve nor the Lanczos steps.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCSR

import jaspal
from jaspal import prox
from jaspal._backend import xp
from jaspal._backend.blas import Host
from jaspal._backend.kinds import MatrixLike
from jaspal._core.options import Options
from jaspal._core.solution import Solution
from jaspal._problem import matrices
from jaspal.models import _cuts
from jaspal.models._factored import rounds
from jaspal.models._factored.bounds import Certificate
from jaspal.models._factored.relaxation import Controls, Dual, Point, Precision, Targets, rank_limit
from jaspal.models._factored.settings import (
    DEFAULT_MAX_ITERATIONS,
    DEFAULT_TOL,
    Settings,
    positive_integer,
    warm_factor,
)

# The relaxation of a random graph on n nodes has a solution of rank about 1.5·∛n, and the first
# rank is a little more. It is capped, since a large graph with local structure needs far less. It
# is a multiple of 4, which suits vector instructions.
RANK_PER_CUBE_ROOT, MAX_FIRST_RANK = 1.7, 24
DENSE_FRACTION = 0.2  # from this fraction of nonzero weights, dense products are faster
ASYMMETRY = 100  # the difference between Wᵢⱼ and Wⱼᵢ that is put down to rounding, in ε·max |W|
# The bound is loosened by this fraction of Σdᵢ, or rounding could put it below an optimal cut.
SUM_ROUNDING = 1e-13
LEAST_DEGREE = 1e-9  # dᵢ counts as at least this fraction of the mean, so that no sphere is a point
# A factor with LARGE_FACTOR entries takes about a gigabyte in a float64 solve. It is solved in
# float32 until the target for the residual is below LEAST_FLOAT32_RESIDUAL. The bound holds for any
# factor.
LARGE_FACTOR, LEAST_FLOAT32_RESIDUAL = 2_000_000, 2e-6


class MaxCut(NamedTuple):
    """The result of `max_cut`.

    Attributes:
        sides: a boolean for each node. Moving one node to the other side does not raise the cut.
        cut: the total weight of the edges between the two sides.
        bound: an upper bound on the relaxation, and so on every cut, whatever the status.
        multipliers: a vector y whose sum is `bound`, and for which Diag(y) − L/4 is positive
            semidefinite, where L is the Laplacian of the graph.
        success: whether the relaxation is solved to a relative gap of `tol`.
        solution: a `Solution` whose `x` is the factor, with a unit row for each node, and whose
            `value` is the relaxation's objective there, negated. Its status, message and counts are
            those of the whole call.
    """

    sides: Array
    cut: float
    bound: float
    multipliers: Array
    success: bool
    solution: Solution


def _checked(weights: Host) -> Host:
    """The weights as a symmetric SciPy matrix in CSR format and float64, with a zero diagonal."""
    if not scipy.sparse.issparse(weights):
        matrix = matrices.as_matrix(weights, "weights")
        weights = matrix.on_host if isinstance(matrix, matrices.Sparse) else matrix.values
    if len(weights.shape) != 2 or weights.shape[0] != weights.shape[1] or 0 in weights.shape:
        raise ValueError(f"`weights` must be a square matrix, but has shape {weights.shape}")
    if np.iscomplexobj(weights):
        raise TypeError("`weights` must be real")
    eps = jnp.finfo(weights.dtype).eps if jnp.issubdtype(weights.dtype, jnp.floating) else 0
    is_sparse = scipy.sparse.issparse(weights)
    W = scipy.sparse.csr_array(weights.astype(float) if is_sparse else np.asarray(weights, float))
    if not np.isfinite(W.data).all():
        raise ValueError("`weights` must be finite")
    W = W - scipy.sparse.diags_array(W.diagonal())
    difference = abs(W - W.T).tocoo()
    if difference.nnz and difference.max() > min(ASYMMETRY * float(eps), 1e-4) * abs(W).max():
        i, j = (int(indices[difference.data.argmax()]) for indices in difference.coords)
        raise ValueError(
            f"`weights` must be symmetric, but weights[{i}, {j}] is {W[i, j]} and "
            f"weights[{j}, {i}] is {W[j, i]}. If each edge is stored once, pass W + W.T."
        )
    return scipy.sparse.csr_array(W / 2 + W.T / 2)


def _product(N: Array | BCSR, Z: Array) -> Array:
    return N @ Z if isinstance(N, BCSR) else xp.matmul(N, Z)


@jax.custom_jvp
def _form(Z: Array, N: Array | BCSR) -> Array:
    """⟨Z, NZ⟩ for a constant symmetric N. The rule gives the gradient without a second product."""
    return jnp.vdot(Z, _product(N, Z))


@_form.defjvp
def _form_jvp(
    primals: tuple[Array, Array | BCSR], tangents: tuple[Array, object]
) -> tuple[Array, Array]:
    Z, N = primals
    NZ = _product(N, Z)
    return jnp.vdot(Z, NZ), 2 * jnp.vdot(NZ, tangents[0])


class _Slack(NamedTuple):
    """N + Diag(y). N is held twice if sparse, in the fastest formats for matrices and vectors."""

    for_matrices: Array | BCSR
    for_vectors: matrices.Matrix
    y: Array

    def __call__(self, v: Array) -> Array:
        if v.ndim == 2:
            return _product(self.for_matrices, v) + self.y[:, None] * v
        return self.for_vectors(v) + self.y * v


class _Graph:
    """The `Relaxation` of `max_cut`. Its objective times `unit` is the relaxed cut."""

    cost_norm = rhs_norm = 1.0

    def __init__(self, W: Host, dtype: Precision) -> None:
        order, degrees = W.shape[0], abs(W).sum(axis=1)
        mean = float(degrees.mean()) or 1
        self.dtype, self.unit = dtype, -mean / 4
        self.degrees = np.maximum(degrees / mean, LEAST_DEGREE)
        self.radii, self.trace = np.sqrt(self.degrees), float(self.degrees.sum())
        self.max_rank, self.offset = rank_limit(order, order), float(W.sum()) / mean
        self.rounding = SUM_ROUNDING * float(degrees.sum()) / mean
        inverse = scipy.sparse.diags_array(1 / self.radii)
        self.N = scipy.sparse.csr_array(inverse @ (W / mean) @ inverse)
        self.is_dense = W.nnz >= DENSE_FRACTION * order**2
        self.for_matrices = self.on_device(dtype)
        given = self.for_matrices if self.is_dense else self.N.astype(dtype)
        self.for_vectors = jax.device_put(matrices.as_matrix(given, "weights"))

    def on_device(self, dtype: Precision) -> Array | BCSR:
        N = self.N.astype(dtype)
        if self.is_dense:
            return jax.device_put(N.toarray())
        arrays = N.data, N.indices.astype(np.int32), N.indptr.astype(np.int32)
        return BCSR(jax.device_put(arrays), shape=N.shape)

    def dual_value(self, y: Host) -> float:
        return -self.offset - float(y @ self.degrees) - self.rounding

    def first_bound(self) -> Certificate:
        """The bound that is the sum of the positive weights. Its slack is diagonally dominant."""
        y = abs(self.N) @ self.radii / self.radii
        return Certificate(self.dual_value(y), y, 0)

    def on_spheres(self, Z: Host) -> Host:
        """Z with its rows scaled to the radii, in float64."""
        Z = np.array(Z, float)
        Z[~Z.any(axis=1), 0] = 1
        Z *= (self.radii / np.sqrt(np.einsum("ij,ij->i", Z, Z)))[:, None]
        return Z

    def solve(
        self, Z: Host, warm_start: Solution | None, targets: Targets, controls: Controls
    ) -> Solution:
        is_single = Z.size >= LARGE_FACTOR and targets.residual >= LEAST_FLOAT32_RESIDUAL
        dtype = np.dtype(np.float32) if is_single else self.dtype
        return jaspal.solve(
            _form,
            Z.astype(dtype, copy=False),
            h=prox.Sphere(self.radii.astype(dtype), axis=1),
            args=(self.for_matrices if dtype == self.dtype else self.on_device(dtype),),
            stationarity_tol=targets.stationarity,
            **controls._asdict(),
        )

    def measure(self, solution: Solution) -> Point:
        """The multipliers are those that make each row of SZ orthogonal to that row of Z."""
        Z = self.on_spheres(solution.x)
        products = np.einsum("ij,ij->i", Z, self.N @ Z)
        y = (-products / self.degrees).astype(self.dtype)
        slack = _Slack(self.for_matrices, self.for_vectors, jax.device_put(y))
        dual = Dual(y, self.dual_value(y), slack)
        return Point(float(products.sum()) - self.offset, self.trace, 0, 0, dual, None)

    def to_user(self, solution: Solution) -> Solution:
        Y = self.on_spheres(solution.x) / self.radii[:, None]
        residual = np.asarray(solution.residual) * (-self.unit * self.radii[:, None])
        value = -self.unit * (float(solution.value) - self.offset)
        fields = dict(x=Y, residual=residual, stationarity=np.linalg.norm(residual), value=value)
        in_dtype = {name: np.asarray(v, self.dtype) for name, v in fields.items()}
        return dataclasses.replace(solution, **jax.device_put(in_dtype))


def max_cut(
    weights: MatrixLike,
    *,
    rank: int | None = None,
    tol: float | None = DEFAULT_TOL,
    max_iterations: int = DEFAULT_MAX_ITERATIONS,
    time_limit: float | None = None,
    warm_start: Solution | None = None,
    options: Options | None = None,
    progress: bool = False,
    callback: Callable[[Solution], object] | None = None,
    verbose: bool = False,
) -> MaxCut:
    """Find a heavy cut of a graph, and bound every cut by the semidefinite relaxation.

    The cut comes from random hyperplanes and local improvement. With nonnegative weights, one
    hyperplane gives at least 0.878 of the relaxation on average (Goemans and Williamson, 1995).
    Call this function outside `jit`, `vmap` and `grad`.

    Args:
        weights: the symmetric matrix of the edge weights, dense or sparse. They may be negative.
            The diagonal is ignored.
        rank: the number of columns with which the factor begins; at most 24 by default.
        tol: the limit on the relative gap between the relaxation's value and `bound`.
        max_iterations: as for `semidefinite`.
        time_limit: as for `semidefinite`. One cut is made and improved even after the limit.
        warm_start: the `solution` of an earlier result for a graph with as many nodes.
        options: as for `semidefinite`.
        progress: whether to show a progress bar.
        callback: as for `semidefinite`.
        verbose: as for `semidefinite`.

    Returns:
        A `MaxCut`.

    Raises:
        ValueError: `weights` is not square, finite and symmetric, or another argument is invalid.
        Interrupted: on Ctrl-C. Its `result` is the `MaxCut` so far.
    """
    settings = Settings.of(tol, max_iterations, time_limit, options, progress, callback, verbose)
    W = _checked(weights)
    order, graph = W.shape[0], _Graph(W, np.dtype(jax.dtypes.canonicalize_dtype(float)))
    usual = min(4 * math.ceil(RANK_PER_CUBE_ROOT * order ** (1 / 3) / 4), MAX_FIRST_RANK)
    rank = min(usual, graph.max_rank) if rank is None else positive_integer(rank, "rank")
    if warm_start is None:
        Y = np.random.default_rng(0).standard_normal((order, min(rank, order)))
    else:
        Y = warm_factor(warm_start, order)
    outcome = rounds.run(graph, graph.on_spheres(Y), warm_start, graph.first_bound(), settings)
    solution, _, certificate, is_interrupted = outcome
    Y, deadline = np.asarray(solution.x), settings.began + settings.seconds
    try:
        sides = _cuts.best_cut(W, Y, -math.inf if is_interrupted else deadline)
    except KeyboardInterrupt:
        sides, is_interrupted = _cuts.best_cut(W, Y, -math.inf), True
    shifted = certificate.multipliers.astype(float) - min(certificate.least_eigenvalue, 0)
    y = W.sum(axis=1) / 4 - graph.unit * shifted * graph.degrees
    result = MaxCut(
        jax.device_put(sides),
        _cuts.weight_of(W, sides),
        graph.unit * certificate.bound,
        jax.device_put(y),
        bool(solution.success),
        solution,
    )
    return rounds.interrupt(solution, result) if is_interrupted else result
