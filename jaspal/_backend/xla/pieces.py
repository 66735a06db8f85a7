"""Splitting a vector into many pieces and joining them, in a form that XLA compiles quickly.

XLA fuses the work on all the pieces into the kernel of their concatenation, whose compile time
then grows faster than their number. It also compiles equal kernels only once, but slices at
different constant offsets are not equal. So here the concatenation is a kernel of its own, and the
offsets are hidden from the compiler. Neither changes a value.

Both operations are primitives, each the transpose of the other, so that derivatives keep this form
and the analyses of a traced function see fixed offsets.
"""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaspal._backend.xla import switches

FEW = 16  # up to this many pieces, the ordinary operations compile as fast


def are_many(count: int) -> bool:
    return count > FEW and "pieces" not in switches.DISABLED


def join(pieces: Sequence[Array]) -> Array:
    """The concatenation along the last axis of arrays with one dtype."""
    return JOIN.bind(*pieces) if are_many(len(pieces)) else jnp.concatenate(pieces, -1)


def split(v: Array, sizes: Sequence[int]) -> Sequence[Array]:
    """The last axis of v in pieces of these sizes."""
    return SPLIT.bind(v, sizes=tuple(sizes)) if are_many(len(sizes)) else sliced(v, sizes)


def sliced(v: Array, sizes: Sequence[int]) -> list[Array]:
    """`split` by ordinary slices, which serve NumPy too."""
    ends = itertools.accumulate(sizes)
    return [v[..., end - size : end] for size, end in zip(sizes, ends, strict=True)]


def _split_at_hidden_offsets(v: Array, sizes: Sequence[int]) -> list[Array]:
    offsets = lax.optimization_barrier(list(np.cumsum([0, *sizes[:-1]], dtype=np.uint32)))
    pairs = zip(offsets, sizes, strict=True)
    return lax.optimization_barrier([lax.dynamic_slice_in_dim(v, *p, v.ndim - 1) for p in pairs])


def _join_unfused(*pieces: Array) -> Array:
    joined = lax.concatenate(lax.optimization_barrier(pieces), pieces[0].ndim - 1)
    return lax.optimization_barrier(joined)


def _resized(v: ShapedArray, size: int) -> ShapedArray:
    return v.update(shape=(*v.shape[:-1], size), weak_type=False)


def _transposed_join(
    cotangent: Array, *pieces: Array | ad.UndefinedPrimal
) -> Sequence[Array | None]:
    is_linear = list(map(ad.is_undefined_primal, pieces))
    shapes = [p.aval if isinstance(p, ad.UndefinedPrimal) else p for p in pieces]
    sizes = [np.shape(shape)[-1] for shape in shapes]
    parts = split(ad.instantiate_zeros(cotangent), sizes)
    return [part if k else None for part, k in zip(parts, is_linear, strict=True)]


def _leading(inputs: Sequence[Array], axes: Sequence[int | None]) -> list[Array]:
    """The inputs with their batch axis first."""
    pairs = list(zip(inputs, axes, strict=True))
    count = next(v.shape[axis] for v, axis in pairs if axis is not None)
    return [lax.broadcast(v, (count,)) if a is None else jnp.moveaxis(v, a, 0) for v, a in pairs]


SPLIT = core.Primitive("split_in_pieces")
SPLIT.multiple_results = True
SPLIT.def_impl(lambda v, sizes: sliced(jnp.asarray(v), sizes))
SPLIT.def_abstract_eval(lambda v, sizes: [_resized(v, size) for size in sizes])
ad.deflinear2(SPLIT, lambda parts, _, sizes: [join(list(map(ad.instantiate_zeros, parts)))])
batching.primitive_batchers[SPLIT] = lambda inputs, axes, sizes: (
    split(_leading(inputs, axes)[0], sizes),
    [0] * len(sizes),
)
mlir.register_lowering(SPLIT, mlir.lower_fun(_split_at_hidden_offsets, multiple_results=True))

JOIN = core.Primitive("join_pieces")
JOIN.def_impl(jax.jit(_join_unfused))
JOIN.def_abstract_eval(lambda *parts: _resized(parts[0], sum(v.shape[-1] for v in parts)))
ad.deflinear2(JOIN, _transposed_join)
batching.primitive_batchers[JOIN] = lambda inputs, axes: (join(_leading(inputs, axes)), 0)
mlir.register_lowering(JOIN, mlir.lower_fun(_join_unfused, multiple_results=False))
