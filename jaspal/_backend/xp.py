"""Array functions that run in NumPy on NumPy values, and in JAX on JAX values.

The algorithms are written once, with these functions. A plain call (one outside `jit`, `vmap` and
`grad`) runs them on the host, that is in NumPy, with no compilation. A transformation traces the
same lines. `Array` in the annotations stands for either kind of array. Keep flags and counts as
NumPy scalars: on Python scalars, `~` and division by zero behave differently.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaspal._backend import blas
from jaspal._backend.xla import products

SMALL = 4096  # up to this many entries the launch of a kernel costs more than its arithmetic
# Up to these sizes a pseudorandom vector is a constant of a program, or is cached on the host.
MAX_CONSTANT_SIZE, MAX_CACHED_SIZE = 1024, 200_000


# The common types of host values. Testing the exact type is faster than `isinstance`.
_HOST = frozenset((np.ndarray, np.float32, np.float64, np.int32, np.bool_, float, int, bool))
_SCALARS = _HOST - {np.ndarray}
_REALS, _PYTHON = frozenset((np.float32, np.float64)), frozenset((float, int))


def in_jax(value: object) -> bool:
    """Whether the value is a JAX array or a tracer."""
    return type(value) not in _HOST and isinstance(value, Array)


def _namespace(arrays: Sequence[object]) -> Any:
    """`jax.numpy` if any of the arrays is in JAX, and `numpy` otherwise."""
    return np if _HOST.issuperset(map(type, arrays)) or not any(map(in_jax, arrays)) else jnp


def _unary(name: str) -> Callable[[Any], Array]:
    on_host, traced = getattr(np, name), getattr(jnp, name)
    return lambda a: on_host(a) if type(a) in _HOST or not isinstance(a, Array) else traced(a)


def _variadic(name: str) -> Callable[..., Array]:
    on_host, traced = getattr(np, name), getattr(jnp, name)
    return lambda *args: traced(*args) if any(map(in_jax, args)) else on_host(*args)


sqrt, log, log2, exp, exp2, sign = map(_unary, ("sqrt", "log", "log2", "exp", "exp2", "sign"))
isnan, isfinite = map(_unary, ("isnan", "isfinite"))
log1p, expm1 = map(_unary, ("log1p", "expm1"))
_minimum, _maximum, fmin, full_like = map(_variadic, ("minimum", "maximum", "fmin", "full_like"))
broadcast_to, _where = map(_variadic, ("broadcast_to", "where"))
hypot, copysign = map(_variadic, ("hypot", "copysign"))


def cast(value: Any, to: DTypeLike) -> Array:
    """`value` with dtype `to`. Host data stay on the host."""
    if not in_jax(value):
        return np.asarray(value, to)[()]  # type: ignore[return-value]
    return value if value.dtype == to and not value.weak_type else value.astype(to)


def like(value: Any, x: Array) -> Array:
    """`value` with the dtype of x."""
    return x.dtype.type(value) if type(value) in _SCALARS else cast(value, x.dtype)


def real_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The dtype of the real part of an array with this dtype."""
    return np.finfo(dtype).dtype if dtype.kind == "c" else dtype


def real_like(value: Any, x: Array) -> Array:
    """The real `value` with the precision of x, which may be complex."""
    return cast(value, real_dtype(x.dtype)) if x.dtype.kind == "c" else like(value, x)


def count(value: Any) -> Array:
    """`value` as an int32, the dtype of counters and status codes."""
    return value if type(value) in {np.int32} else cast(value, np.int32)


YES, NO, ZERO = cast(True, bool), cast(False, bool), count(0)


def where(condition: Any, a: Any, b: Any) -> Array:
    if type(a) not in _HOST or type(b) not in _HOST or type(condition) not in _HOST:
        return _where(condition, a, b)
    # On scalars, Python's conditional is much faster than `np.where`.
    if type(condition) is np.bool_ and type(a) in _SCALARS and type(b) in _SCALARS:
        chosen, other = (a, b) if condition else (b, a)
        return other.dtype.type(chosen) if hasattr(other, "dtype") else chosen
    chosen_entries: Any = np.where(condition, a, b)
    return chosen_entries


def minimum(a: Any, b: Any) -> Array:
    if type(a) in _REALS and (type(b) is type(a) or type(b) in _PYTHON):
        return a if a <= b or a != a else type(a)(b)
    return np.minimum(a, b) if type(a) in _HOST and type(b) in _HOST else _minimum(a, b)


def maximum(a: Any, b: Any) -> Array:
    if type(a) in _REALS and (type(b) is type(a) or type(b) in _PYTHON):
        return a if a >= b or a != a else type(a)(b)
    return np.maximum(a, b) if type(a) in _HOST and type(b) in _HOST else _maximum(a, b)


def clip(x: ArrayLike, low: ArrayLike, high: ArrayLike) -> Array:
    return minimum(maximum(x, low), high)


def concatenate(parts: Sequence[Any]) -> Array:
    """Concatenate along the last axis."""
    if len(parts) == 1:
        return parts[0]
    return _namespace(parts).concatenate(parts, -1)


def join(parts: Sequence[Array], axis: int) -> Array:
    """Concatenate along this axis."""
    return _namespace(parts).concatenate(parts, axis)


def take(array: Array, places: Array, axis: int) -> Array:
    """The entries at these places of an axis. The places must lie within its bounds."""
    if type(array) in _HOST and type(places) in _HOST:
        return array.take(places, axis, mode="clip")
    return _namespace((array, places)).take(array, places, axis, mode="clip")


def stack(scalars: Sequence[Array], to: DTypeLike | None = None) -> Array:
    """The scalars as one vector, with dtype `to` if that is given."""
    if _HOST.issuperset(map(type, scalars)):
        return np.array(scalars, to)  # type: ignore[return-value]
    # Use a tree of selects: XLA does not fuse a long concatenation with its operands.
    size = len(scalars)

    def join(low: int, high: int) -> Array:
        if high - low == 1:
            return lax.broadcast(cast(scalars[low], to or scalars[low].dtype), (size,))
        middle = (low + high) // 2
        return lax.select(np.arange(size) < middle, join(low, middle), join(middle, high))

    return join(0, size)


def rows(*vectors: Array) -> Array:
    """The matrix whose rows are these vectors."""
    return _namespace(vectors).array(vectors)


def pad(v: Array, size: int) -> Array:
    """The vector v, extended with zeros to this size."""
    if in_jax(v):
        return lax.pad(v, np.zeros((), v.dtype), [(0, size - len(v), 0)])
    return v if size == len(v) else concatenate([v, np.zeros(size - len(v), v.dtype)])


def zeros(shape: tuple[int, ...], x: Array) -> Array:
    """Zeros with the dtype of x, in JAX if x is and in NumPy otherwise."""
    module: Any = jnp if in_jax(x) else np
    return module.zeros(shape, x.dtype)


def put(matrix: Array, k: Array, row: Array) -> Array:
    """The matrix with its row k replaced. A NumPy matrix is modified in place."""
    if in_jax(matrix):
        return lax.dynamic_update_index_in_dim(matrix, row, k, 0)
    matrix[k] = row
    return matrix


def put_at(v: Array, places: Array, values: Array) -> Array:
    """A copy of v with `values` at the indices `places`, which must be distinct."""
    if any(map(in_jax, (v, places, values))):
        return jnp.asarray(v).at[places].set(values, unique_indices=True)
    v = v.copy()
    v[places] = values
    return v


def maxima(*vectors: Array) -> list[Array]:
    """For each vector, the larger of 0 and its largest entry."""
    return reductions(vectors, ())


def totals(*vectors: Array) -> list[Array]:
    """The sum of each vector."""
    return reductions((), vectors)


def reductions(largest: Sequence[Array], summed: Sequence[Array]) -> list[Array]:
    """`maxima(*largest)` followed by `totals(*summed)`, in one list."""
    module = _namespace((*largest, *summed))
    peaks = [module.maximum.reduce(v, None, initial=0) for v in largest]
    return peaks + [module.add.reduce(v, None) for v in summed]


def in_one_pass(largest: Sequence[Array], summed: Sequence[Array]) -> Sequence[Array]:
    """`reductions` for JAX vectors of one length, as one kernel that reads each input once.

    On a CPU that kernel adds the terms in order, so a sum of n terms may have a relative error of
    n·ε. Use it only for estimates.
    """
    count, vectors = len(largest), [*largest, *summed]

    def join(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        pairs = enumerate(zip(left, right, strict=True))
        return [lax.max(a, b) if k < count else a + b for k, (a, b) in pairs]

    return lax.reduce(vectors, [np.zeros((), v.dtype) for v in vectors], join, (0,))


def sums(groups: Array, values: Array, count: int) -> Array:
    """A segment sum: entry g, for g < count, is the sum of the values whose group is g."""
    if in_jax(values):
        return jax.ops.segment_sum(values, groups, count, mode="promise_in_bounds")
    return np.bincount(groups, values, count).astype(values.dtype, copy=False)  # type: ignore[return-value]


def group_maxima(groups: Array, rows: Array) -> Array:
    """In each row of a nonnegative matrix, replace every entry by the maximum of its group.

    `groups[j]` is the group of column j, and must itself be a valid column index.
    """
    if in_jax(groups) or in_jax(rows):
        peaks = (
            jnp.zeros(rows.shape[::-1], rows.dtype).at[groups].max(rows.T, mode="promise_in_bounds")
        )
        return peaks.at[groups].get(mode="promise_in_bounds").T
    found: blas.Host = np.zeros_like(rows)
    for top, row in zip(found, rows, strict=True):
        np.maximum.at(top, groups, row)
    return found.take(groups, 1)


def stop_gradient(x: Array) -> Array:
    return lax.stop_gradient(x) if isinstance(x, Array) else x


def matmul(a: Any, b: Any) -> Array:
    """A product at full precision, which is not the default of float32 on a GPU."""
    if type(a) is np.ndarray and type(b) is np.ndarray:
        return a.dot(b) if a.size + b.size <= blas.THREADED_VECTOR else blas.matmul(a, b)
    if a.ndim == b.ndim == 1 and a.size > SMALL and a is not b:
        # On a CPU, XLA's dot of long vectors takes three times as long as a multiply and a sum.
        return lax.optimization_barrier(jnp.multiply(a, b)).sum()
    return jnp.matmul(a, b, precision=products.full_precision(a.dtype, b.dtype))


def dots(*pairs: tuple[Array, Array]) -> Array:
    """The inner product of each pair of vectors. Short vectors share one kernel."""
    first = pairs[0][0]
    if not in_jax(first):
        return stack([blas.matmul(a, b) for a, b in pairs])
    if first.size > SMALL:
        return jnp.stack([matmul(a, b) for a, b in pairs])
    terms = jnp.stack([a * b for a, b in pairs])
    return terms.sum(1) if first.size <= 32 else matmul(terms, np.ones(len(first), first.dtype))


def together(*vectors: Array) -> tuple[Array, ...]:
    """The vectors, unchanged. Long ones pass through an optimisation barrier.

    XLA then computes all of them before it uses any, so it may overwrite their inputs in place.
    """
    is_long = in_jax(vectors[0]) and vectors[0].size > SMALL
    return lax.optimization_barrier(vectors) if is_long else vectors


def norms(*vectors: Array) -> Array:
    return sqrt(dots(*((v, v) for v in vectors)))


def norm(x: Array) -> Array:
    return sqrt(matmul(x, x))


def largest(x: Array) -> Array:
    """The largest magnitude of an entry; 0 if there is none."""
    return abs(x).max(initial=0)


def finite_part(x: Array) -> Array:
    return where(isfinite(x), x, 0)


def positive_or_one(x: Array) -> Array:
    return where(x > 0, x, 1)


@functools.cache
def _eps(dtype: np.dtype[np.floating[Any]]) -> float:
    return float(jnp.finfo(dtype).eps)


def eps(x: Array) -> float:
    """The machine epsilon of x's dtype."""
    return _eps(x.dtype)


def is_double(x: Array) -> bool:
    return x.dtype == np.float64


def positions(x: Array) -> Array:
    """The indices 0, 1, … of the entries of a vector."""
    module: Any = jnp if isinstance(x, Array) else np
    return module.arange(len(x), dtype=np.int32)


def eye(size: int, x: Array) -> Array:
    """An identity matrix with the dtype of x. It is in JAX only if x is and the matrix is large."""
    module: Any = jnp if isinstance(x, Array) and size * size > SMALL else np
    return module.eye(size, dtype=x.dtype)


def add_to_diagonal(matrix: Array, entries: Array) -> Array:
    """`matrix + diag(entries)`.

    A NumPy matrix is modified in place, since copying a large matrix takes a good part of the time
    of factorising it.
    """
    if in_jax(matrix) or in_jax(entries):
        return matrix + entries.reshape(1, -1) * eye(len(matrix), matrix)
    np.einsum("ii->i", matrix)[:] += entries
    return matrix


def pseudorandom(x: Array, seed: ArrayLike = 0) -> Array:
    """Fixed pseudo-random entries in (-1, 1), shaped like the vector x, for probing.

    An integer hash of each position stands in for `jax.random`, which takes longer to
    compile than a small problem takes to solve.
    """
    if not in_jax(seed) and len(x) <= (MAX_CONSTANT_SIZE if in_jax(x) else MAX_CACHED_SIZE):
        known = _known_pseudorandom(len(x), x.dtype, int(seed))  # type: ignore[arg-type]
        return jnp.asarray(known) if in_jax(x) else known
    return _hashed(x, seed)


@functools.lru_cache(maxsize=16)
def _known_pseudorandom(size: int, dtype: DTypeLike, seed: int) -> Array:
    entries: Any = _hashed(cast(np.zeros(size), dtype), seed)
    entries.flags.writeable = False
    return entries


def _hashed(x: Array, seed: ArrayLike) -> Array:
    zeros = isnan(x).astype(np.uint32)  # derived from x, so the result is sharded like x
    k = (zeros + cast(seed, np.uint32) * np.uint32(7919) + np.uint32(1)) * np.uint32(0x9E3779B9)
    k = k + positions(x).astype(np.uint32)
    for factor in (0x85EBCA6B, 0xC2B2AE35):
        k = (k ^ (k >> np.uint32(15))) * np.uint32(factor)
    return (k >> np.uint32(9)).astype(x.dtype) * 2.0**-22 - (1 - 2.0**-23)


def cholesky(H: Array) -> Array:
    """The lower Cholesky factor, or NaN if H is not positive definite."""
    return lax.linalg.cholesky(H, symmetrize_input=False) if in_jax(H) else blas.cholesky(H)


def solve_cholesky(factor: Array, b: Array) -> Array:
    if in_jax(factor):
        # Not the jitted `cho_solve`: on one core, JAX 0.12.2 may fail to compile two calls of it.
        solve = functools.partial(lax.linalg.triangular_solve, factor, left_side=True, lower=True)
        return solve(solve(b), transpose_a=True)
    return blas.solve_cholesky(factor, b)


def invert_lower(factor: Array) -> Array:
    if in_jax(factor):
        return lax.linalg.triangular_solve(
            factor, eye(len(factor), factor), left_side=True, lower=True
        )
    return blas.invert_lower(factor)
