"""The pattern of the results of one linear operation, from those of its inputs."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
import scipy.sparse
from jax import lax
from jax.extend import core

from jaspal._base import folding
from jaspal._base.blas import Host

Pattern: TypeAlias = Host  # a boolean CSR matrix, with a row for each entry of an array

PRODUCTS = 200  # that one matrix is worth, at most
MOST_ENTRIES = 5e7
_ENTRYWISE = frozenset(
    """add add_any complex conj convert_element_type copy div imag mul neg real reduce_precision
    reshard select_n sharding_constraint sub""".split()  # noqa: SIM905
)
# Operations that only move entries, with their inputs that are not indices.
_MOVES = dict.fromkeys(
    """broadcast_in_dim concatenate optimization_barrier pad reshape rev slice split squeeze stack
    tile transpose unstack""".split(),  # noqa: SIM905
    slice(None),
) | {
    "select_n": slice(1, None),
    "gather": slice(1),
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
}
_UFUNCS = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "lt": np.less, "eq": np.equal}


class TooDense(Exception):
    """The pattern is not worth having. The message says why."""


class Value(NamedTuple):
    known: Host = None  # its entries, if they are integers or booleans and given
    pattern: Pattern = None  # if it depends on the input


def _incidence(rows: Host, columns: Host, shape: tuple[int, int]) -> Pattern:
    """Pairs with a negative index are left out."""
    rows, columns = (v.ravel() for v in np.broadcast_arrays(rows, columns))
    kept = (rows >= 0) & (columns >= 0)
    return scipy.sparse.csr_array((np.ones(kept.sum(), bool), (rows[kept], columns[kept])), shape)


def product(left: Pattern, right: Pattern) -> Pattern:
    most = min(PRODUCTS * (left.nnz + right.shape[1]), MOST_ENTRIES)
    if np.diff(right.indptr)[left.indices].sum(dtype=float) > most:
        raise TooDense(f"an intermediate result has over {most:.0f} dependencies")
    return left @ right


def taken(pattern: Pattern, places: Host) -> Pattern:
    places = places.ravel()
    shape = len(places), pattern.shape[0]
    return product(_incidence(np.arange(len(places)), places, shape), pattern)


def summed(pattern: Pattern, groups: Host, count: int) -> Pattern:
    groups = groups.ravel()
    return product(_incidence(groups, np.arange(len(groups)), (count, len(groups))), pattern)


def union(patterns: Sequence[Pattern | None]) -> Pattern | None:
    present = [pattern for pattern in patterns if pattern is not None]
    return sum(present[1:], present[0]) if present else None


def _numbered(shape: Sequence[int]) -> Host:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def shape_of(v: object) -> tuple[int, ...]:
    return v.aval.shape  # type: ignore[attr-defined]


def evaluate(eqn: core.JaxprEqn, inputs: list[Host], **changes: int | None) -> list[Host]:
    """The usual operations run in NumPy, since JAX would compile each."""
    params: Host = eqn.params | changes
    name, shape = eqn.primitive.name, shape_of(eqn.outvars[0])
    if name in _UFUNCS:
        return [np.asarray(_UFUNCS[name](*inputs))]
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
        return list(map(np.asarray, folding.apply(eqn.primitive, params, eqn.ctx, inputs)))


def _moved(eqn: core.JaxprEqn, inputs: list[Value]) -> list[Pattern] | None:
    """The operation itself moves the numbers of the entries, if its indices are known."""
    operands, patterns, count = [value.known for value in inputs], [], 0
    for k in range(len(inputs))[_MOVES[eqn.primitive.name]]:
        operands[k] = np.full(shape_of(eqn.invars[k]), -1, np.int32)
        if inputs[k].pattern is not None:
            operands[k] = count + _numbered(shape_of(eqn.invars[k]))
            patterns.append(inputs[k].pattern)
            count += patterns[-1].shape[0]
    if any(operand is None for operand in operands) or not patterns:
        return None
    changes = {"fill_value": -1} if eqn.primitive.name == "gather" else {}
    stacked = scipy.sparse.vstack(patterns, "csr") if patterns[1:] else patterns[0]
    return [taken(stacked, places) for places in evaluate(eqn, operands, **changes)]


def _looked_up(eqn: core.JaxprEqn, inputs: list[Value]) -> Pattern:
    """A gather at unknown indices may read anywhere along their axes, and nowhere else."""
    shape, axes = shape_of(eqn.invars[0]), eqn.params["dimension_numbers"].start_index_map
    anywhere, places = _reduced(inputs[0].pattern, shape, axes)
    first = np.zeros(shape_of(eqn.invars[1]), np.int32)
    return taken(anywhere, evaluate(eqn, [places, first], fill_value=-1)[0])


def _scattered(eqn: core.JaxprEqn, inputs: list[Value]) -> Pattern | None:
    """A gather of the same places tells where each update lands."""
    (operand, indices, updates), words = inputs, eqn.params["dimension_numbers"]
    if updates.pattern is None:
        return operand.pattern
    shape, windows = shape_of(eqn.invars[0]), (shape_of(eqn.invars[2])[k] for k in words[0])
    single = (*words.inserted_window_dims, *words.operand_batching_dims)
    sizes = [1 if k in single else next(windows) for k in range(len(shape))]
    clips = eqn.params["mode"] == lax.GatherScatterMode.CLIP
    with jax.core.eval_context():
        how = lax.GatherDimensionNumbers(*words)
        mode = "clip" if clips else "fill"
        places = lax.gather(_numbered(shape), indices.known, how, sizes, mode=mode, fill_value=-1)
    return union([operand.pattern, summed(updates.pattern, np.asarray(places), math.prod(shape))])


def _reduced(pattern: Pattern, shape: Sequence[int], axes: Sequence[int]) -> tuple[Pattern, Host]:
    """The union along the axes, and the row of it that each entry joins."""
    groups = _numbered([1 if k in axes else size for k, size in enumerate(shape)])
    spread = np.broadcast_to(groups, shape)
    return summed(pattern, spread, groups.size), spread


def _dotted(eqn: core.JaxprEqn, side: int, pattern: Pattern) -> Pattern:
    contracted, batch = (dims[side] for dims in eqn.params["dimension_numbers"])
    shape, out = shape_of(eqn.invars[side]), shape_of(eqn.outvars[0])
    kept = [k for k in range(len(shape)) if k not in contracted]
    order = [*batch, *(k for k in kept if k not in batch)]
    groups = _numbered([shape[k] for k in kept]).transpose([kept.index(k) for k in order])
    # The result has the batch, then the free axes of the left operand, then those of the right.
    first = len(batch) if side else len(kept)
    groups = np.expand_dims(groups, tuple(range(first, first + len(out) - len(kept))))
    return taken(_reduced(pattern, shape, contracted)[0], np.broadcast_to(groups, out))


def _convolved(eqn: core.JaxprEqn, pattern: Pattern) -> Pattern | None:
    """With a kernel that holds a single 1 for each feature, a convolution only moves entries."""
    image, kernel = map(shape_of, eqn.invars)
    features = eqn.params["dimension_numbers"].rhs_spec[0]
    taps = _numbered([1 if k == features else size for k, size in enumerate(kernel)])
    parts = []
    for tap in range(taps.size):
        inputs = [_numbered(image) + 1, np.broadcast_to(taps == tap, kernel).astype(np.int32)]
        parts.append(taken(pattern, evaluate(eqn, inputs, preferred_element_type=None)[0] - 1))
    return union(parts)


def _through_sparse(eqn: core.JaxprEqn, inputs: list[Value]) -> Pattern | None:
    """A BCOO matrix times a vector."""
    (data, indices, vector), shape = inputs, eqn.params["lhs_spinfo"].shape
    (inner, _), _ = eqn.params["dimension_numbers"]
    plain = [len(shape), len(inner), *map(len, map(shape_of, eqn.invars))] == [2, 1, 1, 2, 1]
    if not plain or data.pattern is not None or indices.known is None:
        return None
    places = np.where(indices.known < shape, indices.known, -1).T
    matrix = _incidence(places[0], places[1], shape)
    return product(matrix if inner[0] else matrix.T.tocsr(), vector.pattern)


def listed(eqn: core.JaxprEqn, inputs: list[Value]) -> list[Pattern] | None:
    name, out = eqn.primitive.name, shape_of(eqn.outvars[0])
    moving = [(k, value.pattern) for k, value in enumerate(inputs) if value.pattern is not None]
    first, found = inputs[0].pattern, None
    if name in _MOVES and (moved := _moved(eqn, inputs)):
        return moved
    if name in _ENTRYWISE:
        places = (np.broadcast_to(_numbered(shape_of(eqn.invars[k])), out) for k, _ in moving)
        found = union(
            [
                pattern if shape_of(eqn.invars[k]) == out else taken(pattern, spread)
                for (k, pattern), spread in zip(moving, places, strict=True)
            ]
        )
    elif name == "reduce_sum":
        found = _reduced(first, shape_of(eqn.invars[0]), eqn.params["axes"])[0]
    elif name == "cumsum":
        found = taken(*_reduced(first, out, [eqn.params["axis"]]))
    elif name == "gather" and inputs[1].pattern is None:
        found = _looked_up(eqn, inputs)
    elif name == "triangular_solve" and first is None:
        axis = len(out) - 1 - eqn.params["left_side"]
        found = taken(*_reduced(inputs[1].pattern, out, [axis]))
    elif name == "dot_general":
        found = union([_dotted(eqn, side, pattern) for side, pattern in moving])
    elif name in ("scatter", "scatter-add", "scatter-sub") and inputs[1].known is not None:
        found = _scattered(eqn, inputs)
    elif name == "conv_general_dilated" and inputs[1].pattern is None:
        found = _convolved(eqn, first)
    elif name == "bcoo_dot_general":
        found = _through_sparse(eqn, inputs)
    return None if found is None else [found]
