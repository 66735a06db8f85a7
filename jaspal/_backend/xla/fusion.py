"""Fusion of many small array operations into few kernels, to shorten compilation on a CPU.

On a CPU, XLA gives an array that is used twice a kernel of its own, or duplicates its operations in
each consumer. So the solver's logic, with its hundreds of scalars, would take most of the compile
time. A variadic reduction is the only kernel with several results. So small arrays of one shape
that can be computed at the same time are passed through one variadic reduction, padded with its
identity element. This changes no value.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.extend import core
from numpy.typing import NDArray

from jaspal._backend import jaxprs, placement, tree
from jaspal._backend.tree import Tree
from jaspal._backend.xla import operations, pieces, switches
from jaspal._backend.xla.operations import REDUCTIONS, RESULTS, SLOW, Operation, Reduction

T = TypeVar("T")

# A group of at most this many operations with one result is left for XLA to duplicate.
MAX_DUPLICATED = 4
# The most results of a kernel that may depend on one operation. At 16, XLA does not fuse it.
MAX_FED_RESULTS = 12

# Adding −0 leaves every number as it is, whereas adding +0 turns −0 into +0.
_UNCHANGED = REDUCTIONS["reduce_sum"]._replace(initial=-0.0)
_ANY = REDUCTIONS["reduce_or"]
# The primitives whose scalar literals are shared through `_Constants`. They take most of the
# literals, and are lowered in the same way whether or not an operand is a literal.
_SHARES_CONSTANTS = frozenset(("eq", "ge", "gt", "le", "lt", "max", "min", "ne", "pad", "select_n"))


def _fuses(op: Operation, user: Operation) -> bool:
    """Whether `op` can be computed inside the kernel of its consumer `user`.

    A reduction cannot, and XLA would not repeat a slow operation for each entry of a larger array.
    """
    repeated = op.name in SLOW and user.size > op.size
    return op.shape is not None and op.name not in REDUCTIONS and not repeated


def _kernels(ops: list[Operation], results: list[int]) -> list[tuple[list[int], list[int]]]:
    """Partition the operations into kernels, in the order of execution.

    A kernel is a pair of lists of indices into `ops`: all its operations, and those whose results
    are used outside it. Kernels are formed backwards from the results. An operation is ready once
    all its consumers are in kernels. Each kernel takes the ready operations of one shape, and then
    those of their producers that can be fused with them.
    """
    (needs, users), depth = operations.graph(ops, results), dict[int, int]()
    for k in list(needs)[:-1]:
        in_other_kernel = (
            ops[k].shape != ops[j].shape or not _fuses(ops[j], ops[k]) for j in needs[k]
        )
        depth[k] = max(
            (depth[j] + a for j, a in zip(needs[k], in_other_kernel, strict=True)), default=0
        )
    done, kernels, ready = {RESULTS}, [], {k for k in needs[RESULTS] if users[k] == {RESULTS}}
    while ready:
        seed = max(ready, key=lambda k: (ops[k].shape is None, depth[k], k))
        shape, exported = ops[seed].shape, set[int]()
        feeds: dict[int, set[int]] = {}  # the results of this kernel that depend on each operation
        candidates = [seed] if shape is None else [k for k in ready if ops[k].shape == shape]
        while candidates:
            if (k := candidates.pop()) in done:
                continue
            inside = [j for j in users[k] if j in feeds]
            fed = set[int]().union(*(feeds[j] for j in inside))
            is_output = len(inside) < len(users[k])
            fits = (
                shape is not None
                and len(fed) < MAX_FED_RESULTS
                and (ops[k].shape == shape or not is_output)
            )
            if k != seed and not (fits and all(_fuses(ops[k], ops[j]) for j in inside)):
                ready.add(k)
                continue
            feeds[k] = fed | {k} if is_output else fed
            exported |= feeds[k]
            done.add(k)
            candidates += [j for j in needs[k] if users[j] <= done]
        ready -= done
        kernels.append((sorted(feeds), sorted(exported)))
    return kernels[::-1]


class _Constants(dict[tuple[str, bytes], Array]):
    """One traced value for each distinct scalar, which JAX would otherwise lower at every use."""

    def of(self, scalar: NDArray[np.generic]) -> Array:
        if (key := (scalar.dtype.name, scalar.tobytes())) not in self:
            self[key] = lax.copy_p.bind(scalar)
        return self[key]


def _reduced(
    operands: list[Array], reductions: list[Reduction], constants: _Constants
) -> Sequence[Array]:
    """Reduce each operand over its first axis, all in one variadic reduction."""
    # A single operand gets a second one, used in `join` so that XLA cannot eliminate it.
    if is_single := len(operands) == 1:
        operands, reductions = [*operands, lax.ne(operands[0], operands[0])], [*reductions, _ANY]
    length, padded = max(2, *map(len, operands)), []
    zeros = [np.array(r.initial, v.dtype) for v, r in zip(operands, reductions, strict=True)]
    shared = list(map(constants.of, zeros))
    for v, zero in zip(operands, shared, strict=True):
        more = [(0, length - len(v), 0)] + [(0, 0, 0)] * (v.ndim - 1)
        padded.append(v if len(v) == length else lax.pad(v, zero, more))

    def join(left: list[Array], right: list[Array]) -> list[Array]:
        both = [r.join(a, b) for r, a, b in zip(reductions, left, right, strict=True)]
        return [lax.select(right[1], right[0], both[0]), both[1]] if is_single else both

    return lax.reduce(padded, shared, join, (0,))


def _operand(op: Operation, read: Callable[[int], Array]) -> tuple[Array, Reduction]:
    """The operand and the reduction through which a variadic reduction yields the result of `op`.

    The axes that are kept are flattened, since XLA fails if the results have different layouts.
    """
    flat = (op.size,) if op.shape else ()
    if op.name not in REDUCTIONS:
        v = lax.reshape(read(op.outputs[0]), (1, *flat))
        return v, _ANY if v.dtype == bool else _UNCHANGED
    v, axes = read(op.inputs[0]), op.eqn.params["axes"]
    order = *axes, *(axis for axis in range(v.ndim) if axis not in axes)
    is_lone_term = op.name == "reduce_sum" and v.size == op.size  # XLA adds nothing to it
    reduction = _UNCHANGED if is_lone_term else REDUCTIONS[op.name]
    return lax.reshape(v, (v.size // op.size, *flat), order), reduction


def _by_precision(ops: list[Operation]) -> list[list[Operation]]:
    """Split the operations, since XLA refuses a reduction with float32 and float64 results."""
    dtypes = [op.eqn.outvars[0].aval.dtype.name for op in ops]  # type: ignore[attr-defined]
    if not {"float32", "float64"}.issubset(dtypes):
        return [ops]
    pairs = list(zip(ops, dtypes, strict=True))
    return [[op for op, name in pairs if (name == "float32") == side] for side in (True, False)]


def fused(function: Callable[..., T], *inputs: Tree) -> T:
    """`function(*inputs)` with its small operations fused. It must not be differentiated."""
    # The compilers of other devices form such kernels themselves.
    if not placement.is_cpu() or "fusion" in switches.DISABLED:
        return function(*inputs)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
    # XLA compiles the equal kernels of many pieces only once, and fusion would make them differ.
    if pieces.SPLIT.name in jaxprs.operations(closed):
        results = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(inputs))
        return tree.flatten(shapes)[1].unflatten(results)
    values, ops, viewed = jax.tree.leaves(inputs), list[Operation](), dict[int, Array]()
    results = operations.flatten(closed, list(range(len(values))), values, ops, set())
    views, constants = {op.outputs[0]: op for op in ops if op.is_view}, _Constants()

    def apply(op: Operation) -> Sequence[Array]:
        inputs = list(map(read, op.inputs))
        if op.name in _SHARES_CONSTANTS and op.shape is not None and tree.is_traced(inputs):
            for k, v in enumerate(op.eqn.invars):
                if isinstance(v, core.Literal) and np.ndim(v.val) == 0:
                    inputs[k] = constants.of(np.asarray(v.val, v.aval.dtype))  # type: ignore[attr-defined]
        return jaxprs.apply(op.eqn.primitive, op.eqn.params, op.eqn.ctx, inputs)

    def read(v: int) -> Array:
        if v in views and v not in viewed:
            viewed[v] = apply(views[v])[0]
        return viewed[v] if v in views else values[v]

    for op_indices, exported in _kernels(ops, results):
        for op in (
            ops[k] for k in op_indices if ops[k].shape is None or ops[k].name not in REDUCTIONS
        ):
            for v, value in zip(op.outputs, apply(op), strict=True):
                values[v] = value
        output_ops = [ops[k] for k in exported]
        if output_ops[0].shape is not None and (
            output_ops[1:] or op_indices[MAX_DUPLICATED:] or output_ops[0].name in REDUCTIONS
        ):
            for group in _by_precision(output_ops):
                operands, reductions = zip(*(_operand(op, read) for op in group), strict=True)
                reduced = _reduced([*operands], [*reductions], constants)
                for op, value in zip(group, reduced, strict=False):
                    values[op.outputs[0]] = lax.reshape(value, op.shape or ())
        # Later views must be rebuilt from the results of the reduction, not from its operands.
        viewed.clear()
    return tree.flatten(shapes)[1].unflatten(list(map(read, results)))
