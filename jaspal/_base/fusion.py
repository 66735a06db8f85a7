"""Few kernels for a function of many small arrays.

On a CPU, XLA gives an array that is used twice a kernel of its own, or copies its operations into
each user. So the rules of a solver, with their hundreds of scalars, would take most of its compile
time. A variadic reduction is the one kernel with several results. Here the small arrays of one
shape that are due at the same time pass through one, which changes no value.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaspal._base import folding, operations, tree
from jaspal._base.operations import REDUCTIONS, RESULTS, SLOW, Operation
from jaspal._base.tree import Tree

T = TypeVar("T")

FEW = 4  # operations, which may as well be copied
COPIES = 12  # results of a kernel that one operation may feed; XLA fuses none that feeds 16


def _fuses(op: Operation, user: Operation) -> bool:
    """XLA would not repeat a slow operation for each entry of a larger array."""
    repeated = op.name in SLOW and user.size > op.size
    return op.shape is not None and op.name not in REDUCTIONS and not repeated


def _kernels(ops: list[Operation], results: list[int]) -> list[tuple[list[int], list[int]]]:
    """The operations of each, and those whose results leave it.

    They are formed from the last. Each takes all that is due of one shape, and what only that uses.
    """
    (needs, users), depth = operations.graph(ops, results), dict[int, int]()
    for k in list(needs)[:-1]:
        apart = (ops[k].shape != ops[j].shape or not _fuses(ops[j], ops[k]) for j in needs[k])
        depth[k] = max((depth[j] + a for j, a in zip(needs[k], apart, strict=True)), default=0)
    done, kernels, due = {RESULTS}, [], {k for k in needs[RESULTS] if users[k] == {RESULTS}}
    while due:
        seed = max(due, key=lambda k: (ops[k].shape is None, depth[k], k))
        shape, leaving = ops[seed].shape, set[int]()
        feeds: dict[int, set[int]] = {}  # the results of this kernel that depend on each operation
        waiting = [seed] if shape is None else [k for k in due if ops[k].shape == shape]
        while waiting:
            if (k := waiting.pop()) in done:
                continue
            inside = [j for j in users[k] if j in feeds]
            fed, leaves = set[int]().union(*(feeds[j] for j in inside)), len(inside) < len(users[k])
            fits = shape is not None and len(fed) < COPIES and (ops[k].shape == shape or not leaves)
            if k != seed and not (fits and all(_fuses(ops[k], ops[j]) for j in inside)):
                due.add(k)
                continue
            feeds[k] = fed | {k} if leaves else fed
            leaving |= feeds[k]
            done.add(k)
            waiting += [j for j in needs[k] if users[j] <= done]
        due -= done
        kernels.append((sorted(feeds), sorted(leaving)))
    return kernels[::-1]


def _reduced(operands: list[Array], names: list[str]) -> Sequence[Array]:
    """Over the first axis, in one kernel."""
    if alone := len(operands) == 1:  # it needs a partner, and one that XLA cannot drop
        operands, names = [*operands, lax.ne(operands[0], operands[0])], [*names, "reduce_or"]
    length, padded = max(2, *map(len, operands)), []
    zeros = [np.array(REDUCTIONS[k][1], v.dtype) for v, k in zip(operands, names, strict=True)]
    for v, zero in zip(operands, zeros, strict=True):
        more = [(0, length - len(v), 0)] + [(0, 0, 0)] * (v.ndim - 1)
        padded.append(v if len(v) == length else lax.pad(v, zero, more))

    def join(left: list[Array], right: list[Array]) -> list[Array]:
        both = [REDUCTIONS[k][0](a, b) for k, a, b in zip(names, left, right, strict=True)]
        return [lax.select(right[1], right[0], both[0]), both[1]] if alone else both

    return lax.reduce(padded, zeros, join, (0,))


def _operand(op: Operation, read: Callable[[int], Array]) -> tuple[Array, str]:
    """With its reduction. It is flat, since XLA fails if results are laid out differently."""
    flat = (op.size,) if op.shape else ()
    if op.name not in REDUCTIONS:
        v = lax.reshape(read(op.outputs[0]), (1, *flat))
        return v, "reduce_or" if v.dtype == bool else "reduce_sum"
    v, axes = read(op.inputs[0]), op.eqn.params["axes"]
    order = *axes, *(axis for axis in range(v.ndim) if axis not in axes)
    return lax.reshape(v, (v.size // op.size, *flat), order), op.name


def fused(function: Callable[..., T], *inputs: Tree) -> T:
    """`function(*inputs)`, under a trace that takes no derivative of it."""
    if jax.default_backend() != "cpu":  # other compilers form such kernels themselves
        return function(*inputs)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
    values, ops, viewed = jax.tree.leaves(inputs), list[Operation](), dict[int, Array]()
    results = operations.flatten(closed, list(range(len(values))), values, ops)
    views = {op.outputs[0]: op for op in ops if op.is_view}

    def apply(op: Operation) -> Sequence[Array]:
        return folding.apply(op.eqn.primitive, op.eqn.params, op.eqn.ctx, [*map(read, op.inputs)])

    def read(v: int) -> Array:
        if v in views and v not in viewed:
            viewed[v] = apply(views[v])[0]
        return viewed[v] if v in views else values[v]

    for members, leaving in _kernels(ops, results):
        for op in (
            ops[k] for k in members if ops[k].shape is None or ops[k].name not in REDUCTIONS
        ):
            for v, value in zip(op.outputs, apply(op), strict=True):
                values[v] = value
        last = [ops[k] for k in leaving]
        if last[0].shape is not None and (last[1:] or members[FEW:] or last[0].name in REDUCTIONS):
            operands, names = zip(*(_operand(op, read) for op in last), strict=True)
            for op, value in zip(last, _reduced(list(operands), list(names)), strict=False):
                values[op.outputs[0]] = lax.reshape(value, op.shape or ())
        viewed.clear()  # a view must read its array as that has left the kernel
    return tree.flatten(shapes)[1].unflatten(list(map(read, results)))
