"""Array functions that run in NumPy on NumPy values, and in JAX on JAX values.

The rules of the method are written once, against these. So an ordinary call runs them on the
host, at no cost in compilation, and a transformation traces the same lines. `Array` in their
annotations stands for either kind. Keep flags and counts as NumPy scalars, not Python ones,
on which `~` and division by zero mean something else.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

SMALL = 4096  # up to this many entries the launch of a kernel costs more than its arithmetic


def _dual(name: str) -> Callable[..., Array]:
    on_host, in_jax = getattr(np, name), getattr(jnp, name)

    def call(*args: ArrayLike, **keywords: object) -> Array:
        for arg in args:
            if isinstance(arg, Array):
                return in_jax(*args, **keywords)
        return on_host(*args, **keywords)

    return call


sqrt, log2, sign, isnan, isfinite = map(_dual, ("sqrt", "log2", "sign", "isnan", "isfinite"))
minimum, maximum, fmin, full_like = map(_dual, ("minimum", "maximum", "fmin", "full_like"))
broadcast_to, _where = map(_dual, ("broadcast_to", "where"))


def cast(value: Any, to: DTypeLike) -> Array:
    """`value` with dtype `to`. Host data stay on the host."""
    if not isinstance(value, Array):
        return np.asarray(value, to)[()]  # type: ignore[return-value]
    return value if value.dtype == to and not value.weak_type else value.astype(to)


def like(value: Any, x: Array) -> Array:
    return cast(value, x.dtype)


def count(value: Any) -> Array:
    return cast(value, np.int32)


YES, NO, ZERO = cast(True, bool), cast(False, bool), count(0)


def where(condition: Any, a: Any, b: Any) -> Array:
    if type(condition) is np.bool_ and np.isscalar(a) and np.isscalar(b):  # ten times faster
        chosen: Any
        chosen, other = (a, b) if condition else (b, a)
        return type(other)(chosen) if isinstance(other, np.generic) else chosen
    return _where(condition, a, b)


def clip(x: ArrayLike, low: ArrayLike, high: ArrayLike) -> Array:
    return minimum(maximum(x, low), high)


def concatenate(parts: Sequence[Array]) -> Array:
    """Along the last axis."""
    if len(parts) == 1:
        return parts[0]
    space: Any = jnp if any(isinstance(part, Array) for part in parts) else np
    return space.concatenate(parts, -1)


def stop_gradient(x: Array) -> Array:
    return lax.stop_gradient(x) if isinstance(x, Array) else x


def matmul(a: Array, b: Array) -> Array:
    """A product at full precision, which is not the default of float32 on a GPU."""
    if isinstance(a, Array) or isinstance(b, Array):
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    return a @ b


def dots(*pairs: tuple[Array, Array]) -> Array:
    """The inner product of each pair of vectors. Small ones share one kernel."""
    first = pairs[0][0]
    if not isinstance(first, Array):
        return np.array([a @ b for a, b in pairs])
    if first.size > SMALL:
        return jnp.stack([matmul(a, b) for a, b in pairs])
    products = jnp.stack([a * b for a, b in pairs])
    return (
        products.sum(1) if first.size <= 32 else matmul(products, np.ones(len(first), first.dtype))
    )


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
def _eps(dtype: np.dtype[np.floating]) -> float:
    return float(jnp.finfo(dtype).eps)


def eps(x: Array) -> float:
    return _eps(x.dtype)


def positions(x: Array) -> Array:
    """0, 1, … for the entries of a vector."""
    space: Any = jnp if isinstance(x, Array) else np
    return space.arange(len(x), dtype=np.int32)


def eye(size: int, x: Array) -> Array:
    """An identity matrix of the kind and dtype of x."""
    space: Any = jnp if isinstance(x, Array) and size * size > SMALL else np
    return space.eye(size, dtype=x.dtype)


def scatter(x: Array, seed: ArrayLike = 0) -> Array:
    """Fixed pseudo-random entries in (-1, 1), shaped like the vector x, for probing.

    An integer hash of each position stands in for `jax.random`, which takes longer to
    compile than a small problem takes to solve.
    """
    zeros = isnan(x).astype(np.uint32)  # they shard the probe like x
    k = (zeros + cast(seed, np.uint32) * np.uint32(7919) + np.uint32(1)) * np.uint32(0x9E3779B9)
    k = k + positions(x).astype(np.uint32)
    for factor in (0x85EBCA6B, 0xC2B2AE35):
        k = (k ^ (k >> np.uint32(15))) * np.uint32(factor)
    return (k >> np.uint32(9)).astype(x.dtype) * 2.0**-22 - (1 - 2.0**-23)


def cholesky(H: Array) -> Array:
    """The lower factor, or NaN if H is not positive definite."""
    if isinstance(H, Array):
        return lax.linalg.cholesky(H, symmetrize_input=False)
    try:
        return np.linalg.cholesky(H)
    except np.linalg.LinAlgError:
        return np.full_like(H, np.nan)


def solve_lower(factor: Array, b: Array, transposed: bool = False) -> Array:
    space = jax.scipy if isinstance(factor, Array) else scipy
    return space.linalg.solve_triangular(factor, b, int(transposed), True, check_finite=False)
