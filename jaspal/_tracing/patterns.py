"""Rules that give the sparsity pattern of a linear primitive's results from those of its inputs.

The pattern of an array has a row for each of its entries, in C order, and a column for each
variable. It is true where that entry may depend on that variable.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
import scipy.sparse
from jax import lax
from jax.extend import core

from jaspal._backend import jaxprs
from jaspal._backend.blas import Host

Pattern: TypeAlias = Host  # a boolean CSR matrix, with a row for each entry of an array

# The most matrix-vector products that may be spent on recovering one sparse matrix.
MAX_PRODUCTS = 200
MAX_ENTRIES = 5e7  # nonzeros in the pattern of an intermediate result
_ENTRYWISE = frozenset(
    """add add_any complex conj convert_element_type copy div imag mul neg real reduce_precision
    reshard select_n sharding_constraint sub""".split()  # noqa: SIM905
)
# The primitives that only rearrange entries, each with the slice of its inputs that are no indices.
_REARRANGING = dict.fromkeys(
    """broadcast_in_dim concatenate optimization_barrier pad reshape rev slice split split_in_pieces
    join_pieces squeeze stack tile transpose unstack""".split(),  # noqa: SIM905
    slice(None),
) | {
    "select_n": slice(1, None),
    "gather": slice(1),
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
}
_UFUNCS = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "lt": np.less, "eq": np.equal}


class TooDense(Exception):
    """The pattern is too dense to be useful, or cannot be found. The message says why."""


class Value(NamedTuple):
    """What the sparsity analysis knows about one variable of a jaxpr."""

    known: Host = None  # the array itself, if it is a concrete array of integers or booleans
    pattern: Pattern = None  # None if the array does not depend on the variables


def _incidence(rows: Host, columns: Host, shape: tuple[int, int]) -> Pattern:
    """The pattern with these (row, column) pairs, except pairs with a negative index."""
    rows, columns = (v.ravel() for v in np.broadcast_arrays(rows, columns))
    kept = (rows >= 0) & (columns >= 0)
    return scipy.sparse.csr_array((np.ones(kept.sum(), bool), (rows[kept], columns[kept])), shape)


def product(left: Pattern, right: Pattern) -> Pattern:
    """`left @ right`. It raises `TooDense` if a bound on the nonzeros exceeds the limit."""
    limit = min(MAX_PRODUCTS * (left.nnz + right.shape[1]), MAX_ENTRIES)
    if np.diff(right.indptr)[left.indices].sum(dtype=float) > limit:
        raise TooDense(f"an intermediate result has over {limit:.0f} dependencies")
    return left @ right


def take_rows(pattern: Pattern, sources: Host) -> Pattern:
    """The rows with the indices `sources`. A negative index gives an empty row."""
    sources = sources.ravel()
    shape = len(sources), pattern.shape[0]
    return product(_incidence(np.arange(len(sources)), sources, shape), pattern)


def merge_rows(pattern: Pattern, groups: Host, count: int) -> Pattern:
    """`count` rows, of which row g is the union of the rows i with `groups[i] == g`."""
    groups = groups.ravel()
    return product(_incidence(groups, np.arange(len(groups)), (count, len(groups))), pattern)


def union(patterns: Sequence[Pattern | None]) -> Pattern | None:
    present = [pattern for pattern in patterns if pattern is not None]
    return sum(present[1:], present[0]) if present else None


def _flat_indices(shape: Sequence[int]) -> Host:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def shape_of(v: object) -> tuple[int, ...]:
    return v.aval.shape  # type: ignore[attr-defined]


def evaluate(eqn: core.JaxprEqn, inputs: list[Host], **changes: int | None) -> list[Host]:
    """Evaluate an equation on concrete inputs, with `changes` overriding its parameters.

    The common primitives run in NumPy, since JAX would compile each one.
    """
    params: Host = eqn.params | changes
    name, shape = eqn.primitive.name, shape_of(eqn.outvars[0])
    if name in _UFUNCS:
        dtype = eqn.outvars[0].aval.dtype  # type: ignore[attr-defined]
        return [np.asarray(_UFUNCS[name](*inputs, dtype=dtype))]
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [inputs[0].reshape(shape)]
    if name == "broadcast_in_dim":
        sizes = dict(zip(params["broadcast_dimensions"], inputs[0].shape, strict=True))
        spread = inputs[0].reshape([sizes.get(k, 1) for k in range(len(shape))])
        return [np.broadcast_to(spread, shape)]
    if name == "transpose":
        return [inputs[0].transpose(params["permutation"])]
    if name == "concatenate":
        return [np.concatenate(inputs, params["dimension"])]
    if name == "select_n":
        return [np.asarray(np.choose(inputs[0].astype(int), inputs[1:], mode="clip"))]
    if name == "slice":
        ends = params["start_indices"], params["limit_indices"]
        return [inputs[0][tuple(map(slice, *ends, params["strides"] or [1] * len(shape)))]]
    if name == "pad" and all(min(sides) >= 0 for sides in params["padding_config"]):
        out, sides = np.full(shape, inputs[1]), zip(params["padding_config"], shape, strict=True)
        out[tuple(slice(low, n - high, gap + 1) for (low, high, gap), n in sides)] = inputs[0]
        return [out]
    with jax.core.eval_context():
        return list(map(np.asarray, jaxprs.apply(eqn.primitive, params, eqn.ctx, inputs)))


def _of_rearrangement(eqn: core.JaxprEqn, inputs: list[Value]) -> list[Pattern] | None:
    """The patterns of a primitive that only rearranges entries; None if its indices are unknown.

    The primitive is applied to arrays of row numbers, which shows where each entry comes from.
    """
    operands, patterns, count = [value.known for value in inputs], [], 0
    for k in range(len(inputs))[_REARRANGING[eqn.primitive.name]]:
        operands[k] = np.full(shape_of(eqn.invars[k]), -1, np.int32)
        if inputs[k].pattern is not None:
            operands[k] = count + _flat_indices(shape_of(eqn.invars[k]))
            patterns.append(inputs[k].pattern)
            count += patterns[-1].shape[0]
    if any(operand is None for operand in operands) or not patterns:
        return None
    changes = {"fill_value": -1} if eqn.primitive.name == "gather" else {}
    stacked = scipy.sparse.vstack(patterns, "csr") if patterns[1:] else patterns[0]
    return [take_rows(stacked, sources) for sources in evaluate(eqn, operands, **changes)]


def _of_dynamic_gather(eqn: core.JaxprEqn, inputs: list[Value]) -> Pattern:
    """The pattern of a gather with unknown indices, which may read anywhere along their axes."""
    shape, axes = shape_of(eqn.invars[0]), eqn.params["dimension_numbers"].start_index_map
    anywhere, sources = _reduced(inputs[0].pattern, shape, axes)
    first = np.zeros(shape_of(eqn.invars[1]), np.int32)
    return take_rows(anywhere, evaluate(eqn, [sources, first], fill_value=-1)[0])


def _of_scatter(eqn: core.JaxprEqn, inputs: list[Value]) -> Pattern | None:
    """The pattern of a scatter. A gather at the same indices finds the target of each update."""
    (operand, indices, updates), dimensions = inputs, eqn.params["dimension_numbers"]
    if updates.pattern is None:
        return operand.pattern
    shape, windows = shape_of(eqn.invars[0]), (shape_of(eqn.invars[2])[k] for k in dimensions[0])
    single = (*dimensions.inserted_window_dims, *dimensions.operand_batching_dims)
    sizes = [1 if k in single else next(windows) for k in range(len(shape))]
    clips = eqn.params["mode"] == lax.GatherScatterMode.CLIP
    with jax.core.eval_context():
        gather_dimensions = lax.GatherDimensionNumbers(*dimensions)
        mode = "clip" if clips else "fill"
        sources = lax.gather(
            _flat_indices(shape), indices.known, gather_dimensions, sizes, mode=mode, fill_value=-1
        )
    return union(
        [operand.pattern, merge_rows(updates.pattern, np.asarray(sources), math.prod(shape))]
    )


def _reduced(pattern: Pattern, shape: Sequence[int], axes: Sequence[int]) -> tuple[Pattern, Host]:
    """The pattern of a sum along the axes, and for each entry the row that it contributes to."""
    groups = _flat_indices([1 if k in axes else size for k, size in enumerate(shape)])
    spread = np.broadcast_to(groups, shape)
    return merge_rows(pattern, spread, groups.size), spread


def _of_dot(eqn: core.JaxprEqn, side: int, pattern: Pattern) -> Pattern:
    """The pattern of a `dot_general` through its left (`side` 0) or right (`side` 1) operand."""
    contracted, batch = (dims[side] for dims in eqn.params["dimension_numbers"])
    shape, out = shape_of(eqn.invars[side]), shape_of(eqn.outvars[0])
    kept = [k for k in range(len(shape)) if k not in contracted]
    order = [*batch, *(k for k in kept if k not in batch)]
    groups = _flat_indices([shape[k] for k in kept]).transpose([kept.index(k) for k in order])
    # The result has the batch, then the free axes of the left operand, then those of the right.
    first = len(batch) if side else len(kept)
    groups = np.expand_dims(groups, tuple(range(first, first + len(out) - len(kept))))
    return take_rows(_reduced(pattern, shape, contracted)[0], np.broadcast_to(groups, out))


def _of_convolution(eqn: core.JaxprEqn, pattern: Pattern) -> Pattern | None:
    """The pattern of a convolution with a constant kernel: the union over the kernel's entries.

    With a kernel that holds a single 1 for each output feature, a convolution only moves entries.
    So it can be applied to an image of row numbers.
    """
    image, kernel = map(shape_of, eqn.invars)
    features = eqn.params["dimension_numbers"].rhs_spec[0]
    taps = _flat_indices([1 if k == features else size for k, size in enumerate(kernel)])
    parts = []
    for tap in range(taps.size):
        inputs = [_flat_indices(image) + 1, np.broadcast_to(taps == tap, kernel).astype(np.int32)]
        parts.append(take_rows(pattern, evaluate(eqn, inputs, preferred_element_type=None)[0] - 1))
    return union(parts)


def _of_sparse_product(eqn: core.JaxprEqn, inputs: list[Value]) -> Pattern | None:
    """The pattern of a constant BCOO matrix times a vector. None for any other BCOO product."""
    (data, indices, vector), shape = inputs, eqn.params["lhs_spinfo"].shape
    (inner, _), _ = eqn.params["dimension_numbers"]
    is_matrix_vector = [len(shape), len(inner), *map(len, map(shape_of, eqn.invars))] == [
        2,
        1,
        1,
        2,
        1,
    ]
    if not is_matrix_vector or data.pattern is not None or indices.known is None:
        return None
    # An index beyond the shape marks padding, and a negative one counts from the end.
    wide = np.where(indices.known < shape, indices.known.astype(np.int64), -1 - max(shape))
    sources = np.where(wide < 0, wide + shape, wide).T
    matrix = _incidence(sources[0], sources[1], shape)
    return product(matrix if inner[0] else matrix.T.tocsr(), vector.pattern)


def of_equation(eqn: core.JaxprEqn, inputs: list[Value]) -> list[Pattern] | None:
    """The pattern of each result of an equation, or None if no rule here applies."""
    name, out = eqn.primitive.name, shape_of(eqn.outvars[0])
    dependent = [(k, value.pattern) for k, value in enumerate(inputs) if value.pattern is not None]
    first, found = inputs[0].pattern, None
    if name in _REARRANGING and (rearranged := _of_rearrangement(eqn, inputs)):
        return rearranged
    if name in _ENTRYWISE:
        sources = (
            np.broadcast_to(_flat_indices(shape_of(eqn.invars[k])), out) for k, _ in dependent
        )
        found = union(
            [
                pattern if shape_of(eqn.invars[k]) == out else take_rows(pattern, spread)
                for (k, pattern), spread in zip(dependent, sources, strict=True)
            ]
        )
    elif name == "reduce_sum":
        found = _reduced(first, shape_of(eqn.invars[0]), eqn.params["axes"])[0]
    elif name == "cumsum":
        found = take_rows(*_reduced(first, out, [eqn.params["axis"]]))
    elif name == "gather" and inputs[1].pattern is None:
        found = _of_dynamic_gather(eqn, inputs)
    elif name == "triangular_solve" and first is None:
        axis = len(out) - 1 - eqn.params["left_side"]
        found = take_rows(*_reduced(inputs[1].pattern, out, [axis]))
    elif name == "dot_general":
        found = union([_of_dot(eqn, side, pattern) for side, pattern in dependent])
    elif name in ("scatter", "scatter-add", "scatter-sub") and inputs[1].known is not None:
        found = _of_scatter(eqn, inputs)
    elif name == "conv_general_dilated" and inputs[1].pattern is None:
        found = _of_convolution(eqn, first)
    elif name == "bcoo_dot_general":
        found = _of_sparse_product(eqn, inputs)
    return None if found is None else [found]
