"""A semidefinite program in its factor, with the trace bound as a ball; see `_factored`."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaspal
from jaspal import prox
from jaspal._backend import tree
from jaspal._backend.blas import Host
from jaspal._backend.tree import Tree
from jaspal._core.options import Options, number
from jaspal._core.solution import Solution
from jaspal.models._factored import rounds, spectrum
from jaspal.models._factored.bounds import Certificate
from jaspal.models._factored.functions import Functions
from jaspal.models._factored.relaxation import (
    Controls,
    Dual,
    Point,
    Precision,
    Targets,
    lower_bound,
    rank_limit,
)
from jaspal.models._factored.settings import (
    DEFAULT_MAX_ITERATIONS,
    DEFAULT_TOL,
    Settings,
    positive_integer,
    warm_factor,
)

# The first rank is the largest at which an iteration takes about this many multiplications, since
# another compilation would cost more than such a solve. It is at least MIN_FIRST_RANK.
CHEAP_WORK, MIN_FIRST_RANK = 250_000, 8


class Semidefinite(NamedTuple):
    """The result of `semidefinite`.

    Attributes:
        factor: Y, with `size` rows. The matrix is X = YYᵀ.
        value: ⟨C, X⟩.
        bound: a lower bound on the optimum, whatever the status. It is ∞ if the program is
            infeasible.
        multipliers: the y from which the bound follows, shaped like the result of `rows`. With λ
            the least eigenvalue of C + 𝒜*(y), `bound` is at most −⟨b, y⟩ + trace·min(0, λ). If
            the program is infeasible, that expression is positive for C = 0.
        success: whether X is feasible, and the relative gap is at most `tol`.
        solution: a `Solution` whose `x` is the factor. Its status, message and counts are those of
            the whole call.
    """

    factor: Array
    value: float
    bound: float
    multipliers: Tree
    success: bool
    solution: Solution


def _flat(b: Tree, shapes: Tree) -> Host:
    """The checked right-hand side as one vector. `shapes` is the result of `rows`."""
    leaves, structure = tree.flatten(shapes)
    if isinstance(b, list) and isinstance(shapes, tuple):
        b = tuple(b)
    try:
        is_scalar = jax.tree_util.all_leaves([b]) and np.ndim(b) == 0
        parts = [b] * len(leaves) if is_scalar else structure.flatten_up_to(b)
        if any(map(np.iscomplexobj, parts)):
            raise TypeError("`b` must be real")
        parts = [np.asarray(part, float) for part in parts]
        for part, leaf in zip(parts, leaves, strict=True):
            if part.ndim and part.shape != leaf.shape and not part.size == leaf.size == 1:
                raise ValueError(f"it has shape {part.shape}")
    except ValueError as error:
        wanted = jax.tree.map(lambda leaf: leaf.shape, shapes)
        raise ValueError(
            f"`b` must be a number, or have the shape {wanted} of the result of `rows`: {error}"
        ) from None
    pieces = (np.broadcast_to(v.ravel(), leaf.size) for v, leaf in zip(parts, leaves, strict=True))
    flat = np.concatenate([np.zeros(0), *pieces])
    if not np.isfinite(flat).all():
        raise ValueError("`b` must be finite")
    return flat


def _shaped(flat: Host, shapes: Tree, dtype: Precision) -> Tree:
    """The inverse of `_flat`."""
    leaves, structure = tree.flatten(shapes)
    pieces = np.split(flat.astype(dtype), np.cumsum([leaf.size for leaf in leaves], dtype=int))
    return structure.unflatten(
        [jax.device_put(v.reshape(leaf.shape)) for v, leaf in zip(pieces, leaves, strict=False)]
    )


class _Program:
    """The `Relaxation` of `semidefinite`."""

    unit = 1.0

    def __init__(self, functions: Functions, b: Tree, trace: float) -> None:
        self.functions, self.dtype, self.trace = functions, functions.dtype, trace
        self.b = _flat(b, functions.row_shapes)
        self.max_rank = rank_limit(functions.order, len(self.b) + 1)
        self.row_norms = np.where(functions.norms[1:] > 0, functions.norms[1:], 1)
        self.largest_b = float(np.max(abs(self.b) / self.row_norms, initial=0))
        # With b = 0, the rows are compared with their values for a matrix of the largest trace.
        typical = trace / functions.order * float(np.linalg.norm(self.row_norms))
        self.rhs_norm = float(np.linalg.norm(self.b)) or min(typical, 1) or 1
        self.margin = 0.0

        none, random = np.zeros(len(self.b)), np.random.default_rng(4)
        dual = Dual(none, 0, functions.slack(1, none))
        start = random.standard_normal(functions.order).astype(self.dtype)
        found = spectrum.bounded(dual.slack, start, lambda _: True, math.inf)
        if math.isnan(found.least):
            raise ValueError("the gradient of `objective` or of `rows` is NaN or infinite")
        self.cost_norm = found.norm
        self.first_bound = Certificate(lower_bound(dual, trace, found.lower), none, found.lower)

    def start(self, rank: int) -> Host:
        """A random factor within the trace bound, whose normalised rows have the size of b."""
        Y = np.random.default_rng(0).standard_normal((self.functions.order, rank))
        rows = np.linalg.norm(self.functions.checked_values(Y)[1:] / self.row_norms)
        wanted, largest = np.linalg.norm(self.b / self.row_norms), self.trace / np.vdot(Y, Y)
        return Y * math.sqrt(min(wanted / rows, largest) if wanted and rows else largest)

    def solve(
        self, Y: Host, warm_start: Solution | None, targets: Targets, controls: Controls
    ) -> Solution:
        """Solve with C − margin·I in place of C.

        The slack for C is then positive definite, so a loose trace bound does not widen the gap.
        """
        functions, Y = self.functions, Y.astype(self.dtype)
        functions.checked_values(Y)  # compiles what `measure` needs, before the time can run out
        self.margin, margin = targets.margin, self.dtype.type(targets.margin)
        b = _shaped(self.b, functions.row_shapes, self.dtype)
        return jaspal.solve(
            lambda Y: jnp.asarray(functions.objective(Y), Y.dtype) - margin * jnp.sum(Y * Y),
            Y,
            h=prox.L2Ball(math.sqrt(self.trace)),
            constraints=jaspal.Constraint(functions.rows, b) if len(self.b) else None,
            stationarity_tol=targets.stationarity,
            feasibility_tol=targets.violation,
            warm_start=warm_start and dataclasses.replace(warm_start, x=Y),
            **controls._asdict(),
        )

    def row_scales(self, diagonal: Host, trace: float) -> Host:
        """The size with which each row's violation is compared, since ‖r‖ could hide a small row.

        That is the size of bᵢ or of the row's terms, for |Xⱼₖ| at its bound √(Xⱼⱼ·Xₖₖ). If bᵢ is 0,
        the terms may vanish with the violation, so the largest entry of X or b gives the size.
        """
        largest = self.row_norms * max(self.largest_b, diagonal.max(), trace / len(diagonal))
        own = np.maximum(abs(self.b), self.functions.scaled_norms(np.sqrt(diagonal))[1:])
        is_zero = abs(self.b) <= np.finfo(self.dtype).eps * largest
        return np.where(is_zero, largest, np.minimum(own, largest))

    def check_multipliers(self, warm_start: Solution) -> None:
        given, wanted = (
            jax.tree.map(np.shape, rows)
            for rows in (warm_start.constraint_multipliers, self.functions.row_shapes)
        )
        if len(self.b) and warm_start.constraint_multipliers is not None and given != wanted:
            raise ValueError(
                f"`warm_start` has multipliers of shape {given}, but the result of `rows` has "
                f"shape {wanted}. It must come from a program with as many rows."
            )

    def measure(self, solution: Solution) -> Point:
        Y = np.asarray(solution.x, float)
        values = self.functions.checked_values(Y)
        leaves = jax.tree.leaves(solution.constraint_multipliers)
        y = np.concatenate([np.zeros(0), *(np.asarray(leaf).ravel() for leaf in leaves)])
        r, diagonal = values[1:] - self.b, np.sum(Y * Y, axis=1)
        trace = float(diagonal.sum()) if self.largest_b and diagonal.any() else self.trace
        of_rows = np.max(abs(r) / self.row_scales(diagonal, trace), initial=0)
        of_trace = diagonal.sum() / self.trace - 1
        infeasibility = np.max([np.linalg.norm(r) / self.rhs_norm, of_rows, of_trace])
        dual = Dual(y, -float(self.b @ y), self.functions.slack(1, y))
        without_cost = dual._replace(slack=self.functions.slack(0, y))
        return Point(
            float(values[0]), trace, float(infeasibility), float(y @ r), dual, without_cost
        )

    def to_user(self, solution: Solution) -> Solution:
        Y = np.asarray(solution.x)
        value = np.asarray(solution.value) + self.dtype.type(self.margin * np.vdot(Y, Y))
        return dataclasses.replace(solution, value=jax.device_put(value))


def semidefinite(
    objective: Callable[[Array], Array],
    rows: Callable[[Array], Tree] | None,
    b: Tree,
    *,
    size: int,
    trace: float,
    rank: int | None = None,
    tol: float | None = DEFAULT_TOL,
    max_iterations: int = DEFAULT_MAX_ITERATIONS,
    time_limit: float | None = None,
    warm_start: Solution | None = None,
    options: Options | None = None,
    progress: bool = False,
    callback: Callable[[Solution], object] | None = None,
    verbose: bool = False,
) -> Semidefinite:
    """Minimise ⟨C, X⟩ subject to 𝒜(X) = b, X ⪰ 0 and tr X ≤ `trace`, where X may be very large.

    Only a factor Y of X = YYᵀ is stored. It gains columns until its value meets a lower bound from
    the dual program. Call this function outside `jit`, `vmap` and `grad`.

    Args:
        objective: a JAX function that returns ⟨C, YYᵀ⟩ for a real Y with any number of columns.
        rows: a JAX function that returns 𝒜(YYᵀ) for such a Y, as an array or a pytree of arrays.
            Without equalities, pass None for both `rows` and `b`.
        b: the right-hand side, shaped like the result of `rows`. A scalar applies to every row.
        size: the order of X, which is the number of rows of Y.
        trace: the bound on tr X. It may be far above the trace of the solution.
        rank: the number of columns to begin with. By default it is 8, or more if they cost little.
        tol: the limit on the relative gap between `value` and `bound`, and on the relative
            violation of the rows.
        max_iterations: the limit on the iterations at all the ranks together.
        time_limit: the limit in seconds. The few small compilations that a first bound needs take
            place even after it.
        warm_start: the `solution` of an earlier result. Its factor and multipliers are the start,
            and `rank` is not used.
        options: the `Options` of each solve. By default AS-PAL runs without Newton steps.
        progress: whether to show a progress bar.
        callback: as for `jaspal.solve`. The number of columns of `x` may change between its calls.
        verbose: whether to print the rank, the value and the bound after each solve.

    Returns:
        A `Semidefinite`. The status of its `solution` is `INFEASIBLE` if `trace` is too small for
            the rows, or if the rows conflict.

    Raises:
        ValueError: a function is not a linear function of YYᵀ, or another argument is invalid.
        Interrupted: on Ctrl-C. Its `result` is the `Semidefinite` so far.
    """
    settings = Settings.of(tol, max_iterations, time_limit, options, progress, callback, verbose)
    size, trace = positive_integer(size, "size"), number(trace, "trace")
    if trace == math.inf:
        raise ValueError("`trace` must be finite, since the lower bound rests on it")
    rank = None if rank is None else min(positive_integer(rank, "rank"), size)
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(float))
    if rows is None and b is not None:
        raise TypeError("`b` must be None if `rows` is None")
    rows = (lambda _: None) if rows is None else rows
    program = _Program(Functions(objective, rows, size, dtype), b, trace)
    cheap = max(CHEAP_WORK // (size + len(program.b)), MIN_FIRST_RANK)
    if warm_start is None:
        Y = program.start(rank or min(cheap, program.max_rank))
    else:
        Y = warm_factor(warm_start, size)
        program.check_multipliers(warm_start)
    outcome = rounds.run(program, Y, warm_start, program.first_bound, settings)
    solution, value, certificate, is_interrupted = outcome
    multipliers = _shaped(certificate.multipliers, program.functions.row_shapes, dtype)
    result = Semidefinite(
        solution.x, value, certificate.bound, multipliers, bool(solution.success), solution
    )
    return rounds.interrupt(solution, result) if is_interrupted else result
