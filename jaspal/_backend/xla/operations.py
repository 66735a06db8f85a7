"""A traced function as a flat list of operations, with what `fusion` must know of each.

An operation may share a kernel only if its primitive and the dtypes of all its arrays are listed
here. Every other operation runs as it was traced. A view is an operation so cheap, such as a
reshape, a slice or a conversion, that each kernel that needs it repeats it.
"""

import collections
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaspal._backend import jaxprs

SMALL = 1024  # the most entries of an array in a shared kernel
MAX_CONCATENATED = 8  # XLA does not fuse a concatenation of more arrays than this
RESULTS = -1  # the index of a fictitious operation that consumes the function's results

_FLOATS = frozenset(("float32", "float64"))
_BOOLEANS = frozenset(("bool",))
_NUMBERS = _FLOATS | _BOOLEANS | {"int32", "int64", "uint32", "uint64"}


class Reduction(NamedTuple):
    """A binary operation and its identity element."""

    join: Callable[[Array, Array], Array]
    initial: float
    dtypes: frozenset[str]  # the dtypes for which XLA starts the reduction from `initial`


# The entrywise primitives that XLA considers too expensive to repeat.
SLOW = {"div", "sqrt", "rsqrt", "log", "log1p", "exp", "pow", "sin", "cos", "tanh"}
REDUCTIONS: dict[str, Reduction] = {
    "reduce_sum": Reduction(lax.add, 0, _FLOATS),
    "reduce_max": Reduction(lax.max, -np.inf, _FLOATS),
    "reduce_min": Reduction(lax.min, np.inf, _FLOATS),
    "reduce_or": Reduction(lax.bitwise_or, 0, _BOOLEANS),
    "reduce_and": Reduction(lax.bitwise_and, 1, _BOOLEANS),
}
_ENTRYWISE = SLOW | {"abs", "add", "add_any", "and", "bitcast_convert_type", "concatenate", "eq"}
_ENTRYWISE |= {"ge", "gt", "integer_pow", "is_finite", "le", "lt", "max", "min", "mul", "ne", "neg"}
_ENTRYWISE |= {"not", "or", "pad", "rem", "select_n", "sign", "square", "stack", "sub", "xor"}
_VIEWS = {"broadcast_in_dim", "convert_element_type", "iota", "reshape", "slice", "squeeze"}
_VIEWS |= {"stop_gradient", "transpose"}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


class Operation(NamedTuple):
    """An equation, with its inputs and outputs as positions in one list of values."""

    eqn: core.JaxprEqn
    name: str
    inputs: list[int]
    outputs: list[int]
    size: int  # the number of entries of the result; 0 if the primitive is never fused
    shape: tuple[int, ...] | None  # the shape of the result; None if it cannot share a kernel
    is_view: bool


def _operation(eqn: Any, inputs: list[int], outputs: list[int]) -> Operation:
    name, arrays = eqn.primitive.name, [v.aval for v in (*eqn.outvars, *eqn.invars)]
    # A bitcast to floats is a view, but a bitcast to integers must be written by a kernel.
    is_view = name in _VIEWS or (name == "bitcast_convert_type" and arrays[0].dtype.kind == "f")
    if (name not in _ENTRYWISE and name not in REDUCTIONS) or len(arrays) > MAX_CONCATENATED + 1:
        return Operation(eqn, name, inputs, outputs, 0, None, is_view)
    dtypes = REDUCTIONS[name].dtypes if name in REDUCTIONS else _NUMBERS
    fits = all(0 < a.size <= SMALL and a.dtype.name in dtypes for a in arrays)
    shape = arrays[0].shape if fits else None
    return Operation(eqn, name, inputs, outputs, arrays[0].size, shape, is_view)


@functools.lru_cache(maxsize=256)
def _as_sum(a: Any, b: Any, result: Any, dimensions: Any) -> object:
    """A small `dot_general` as the jaxpr of a multiply and a sum, which fuse. None otherwise."""
    (i, j), batch = dimensions
    if not (a.dtype == b.dtype == result.dtype and result.dtype.name in _FLOATS):
        return None
    if batch[0] or len(i) != 1 or not 0 < result.size * a.shape[i[0]] <= SMALL:
        return None

    def product(a: Array, b: Array) -> Array:
        shape, of_b = (a.shape[i[0]], *result.shape), [0, *range(a.ndim, result.ndim + 1)]
        left = lax.broadcast_in_dim(jnp.moveaxis(a, i[0], 0), shape, range(a.ndim))
        right = lax.broadcast_in_dim(jnp.moveaxis(b, j[0], 0), shape, of_b)
        return lax.reduce_sum(lax.mul(left, right), [0])

    return jax.make_jaxpr(product)(a, b)


def flatten(
    closed: Any, inputs: list[int], values: list[Any], into: list[Operation], masks: set[int]
) -> list[int]:
    """Append the operations of a jaxpr to `into`, and return the positions of its results.

    Calls are inlined. `inputs` and the results are positions in `values`, whose entries are None
    until they are known.

    `masks` collects the views of boolean arrays. A `dot_general` with such an operand is not
    expanded, since XLA turns an entrywise product with a mask into a select, in which 0·NaN is 0.
    """

    def new(value: object = None) -> int:
        values.append(value)
        return len(values) - 1

    jaxpr, constants = jaxprs.opened(closed)
    given = [*map(new, constants), *inputs]
    names = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def name(v: Any) -> int:
        return new(v.val) if isinstance(v, core.Literal) else names[v]

    for eqn in jaxpr.eqns:
        used, inner = list(map(name, eqn.invars)), eqn.params.get(_CALLS.get(eqn.primitive.name))
        # A precision that is neither absent nor a pair names an algorithm with its own rounding.
        may_expand = isinstance(eqn.params.get("precision"), tuple | None) and masks.isdisjoint(
            used
        )
        if eqn.primitive is lax.dot_general_p and may_expand:
            arrays = (v.aval for v in (*eqn.invars, *eqn.outvars))
            inner = _as_sum(*arrays, eqn.params["dimension_numbers"])
        if inner is None:
            into.append(_operation(eqn, used, produced := [new() for _ in eqn.outvars]))
            if into[-1].is_view and used and (used[0] in masks or eqn.invars[0].aval.dtype == bool):
                masks.update(produced)
        else:
            produced = flatten(inner, used, values, into, masks)
        names |= zip(eqn.outvars, produced, strict=True)
    return list(map(name, jaxpr.outvars))


def graph(operations: list[Operation], results: list[int]) -> tuple[dict[int, set[int]], ...]:
    """Two maps on the indices of operations: to their producers, and to their live consumers.

    Views are skipped, so an operation depends directly on the producer of what a view reads.
    """
    sources: dict[int, set[int]] = collections.defaultdict(set)
    needs, last_effect = dict[int, set[int]](), set[int]()
    for k, op in enumerate(operations):
        producers = set[int]().union(*(sources[v] for v in op.inputs))
        if op.eqn.effects:  # each effect depends on the previous one, to keep their order
            producers, last_effect = producers | last_effect, {k}
        if not op.is_view:
            needs[k], producers = producers, {k}
        sources |= dict.fromkeys(op.outputs, producers)
    needs[RESULTS] = last_effect.union(*(sources[v] for v in results))
    users: dict[int, set[int]] = collections.defaultdict(set)
    for k in reversed(needs):
        for j in needs[k] if k == RESULTS or users[k] else ():
            users[j].add(k)
    return needs, users
