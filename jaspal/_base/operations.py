"""A traced function as a flat list of operations, with what `fusion` must know of each."""

import collections
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaspal._base import program

SMALL = 1024  # entries
JOINED = 8  # arrays, beyond which XLA does not fuse their concatenation
RESULTS = -1  # stands for their user

SLOW = {"div", "sqrt", "rsqrt", "log", "log1p", "exp", "pow", "sin", "cos", "tanh"}
REDUCTIONS: dict[str, tuple[Callable[[Array, Array], Array], float]] = {
    "reduce_sum": (lax.add, 0),
    "reduce_max": (lax.max, -np.inf),
    "reduce_min": (lax.min, np.inf),
    "reduce_or": (lax.bitwise_or, 0),
    "reduce_and": (lax.bitwise_and, 1),
}
_ENTRYWISE = SLOW | {"abs", "add", "add_any", "and", "bitcast_convert_type", "concatenate", "eq"}
_ENTRYWISE |= {"ge", "gt", "integer_pow", "is_finite", "le", "lt", "max", "min", "mul", "ne", "neg"}
_ENTRYWISE |= {"not", "or", "pad", "rem", "select_n", "sign", "square", "stack", "sub", "xor"}
_VIEWS = {"broadcast_in_dim", "convert_element_type", "iota", "reshape", "slice", "squeeze"}
_VIEWS |= {"stop_gradient", "transpose"}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


class Operation(NamedTuple):
    eqn: core.JaxprEqn
    name: str
    inputs: list[int]
    outputs: list[int]
    size: int  # of its result
    shape: tuple[int, ...] | None  # the same, if it can share a kernel
    is_view: bool  # each kernel may as well repeat it


def _operation(eqn: Any, inputs: list[int], outputs: list[int]) -> Operation:
    name, arrays = eqn.primitive.name, [v.aval for v in (*eqn.outvars, *eqn.invars)]
    # Words are read as floats where they are used, but must be written by a kernel.
    is_view = name in _VIEWS or (name == "bitcast_convert_type" and arrays[0].dtype.kind == "f")
    if (name not in _ENTRYWISE and name not in REDUCTIONS) or len(arrays) > JOINED + 1:
        return Operation(eqn, name, inputs, outputs, 0, None, is_view)
    kinds = "biuf" if name in _ENTRYWISE else "bf"
    fits = all(0 < a.size <= SMALL and getattr(a.dtype, "kind", "?") in kinds for a in arrays)
    shape = arrays[0].shape if fits else None
    return Operation(eqn, name, inputs, outputs, arrays[0].size, shape, is_view)


@functools.lru_cache(maxsize=256)
def _as_sum(a: Any, b: Any, result: Any, dimensions: Any) -> object:
    """The jaxpr of a small product in operations that fuse, or None."""
    (i, j), batch = dimensions
    if batch[0] or len(i) != 1 or not 0 < result.size * a.shape[i[0]] <= SMALL:
        return None

    def product(a: Array, b: Array) -> Array:
        shape, of_b = (a.shape[i[0]], *result.shape), [0, *range(a.ndim, result.ndim + 1)]
        left = lax.broadcast_in_dim(jnp.moveaxis(a, i[0], 0), shape, range(a.ndim))
        right = lax.broadcast_in_dim(jnp.moveaxis(b, j[0], 0), shape, of_b)
        return lax.reduce_sum(lax.mul(left, right), [0])

    return jax.make_jaxpr(product)(a, b) if a.dtype == b.dtype == result.dtype else None


def flatten(closed: Any, inputs: list[int], values: list[Any], into: list[Operation]) -> list[int]:
    """The results of a jaxpr. Values are numbered by their places, and are None until known."""

    def new(value: object = None) -> int:
        values.append(value)
        return len(values) - 1

    jaxpr, constants = program.opened(closed)
    given = [*map(new, constants), *inputs]
    names = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def name(v: Any) -> int:
        return new(v.val) if isinstance(v, core.Literal) else names[v]

    for eqn in jaxpr.eqns:
        used, inner = list(map(name, eqn.invars)), eqn.params.get(_CALLS.get(eqn.primitive.name))
        if eqn.primitive is lax.dot_general_p:
            arrays = (v.aval for v in (*eqn.invars, *eqn.outvars))
            inner = _as_sum(*arrays, eqn.params["dimension_numbers"])
        if inner is None:
            into.append(_operation(eqn, used, made := [new() for _ in eqn.outvars]))
        else:
            made = flatten(inner, used, values, into)
        names |= zip(eqn.outvars, made, strict=True)
    return list(map(name, jaxpr.outvars))


def graph(operations: list[Operation], results: list[int]) -> tuple[dict[int, set[int]], ...]:
    """What each operation needs, through any views, and which live ones use it."""
    sources: dict[int, set[int]] = collections.defaultdict(set)
    needs, effect = dict[int, set[int]](), set[int]()
    for k, op in enumerate(operations):
        below = set[int]().union(*(sources[v] for v in op.inputs))
        if op.eqn.effects:  # these keep their order
            below, effect = below | effect, {k}
        if not op.is_view:
            needs[k], below = below, {k}
        sources |= dict.fromkeys(op.outputs, below)
    needs[RESULTS] = effect.union(*(sources[v] for v in results))
    users: dict[int, set[int]] = collections.defaultdict(set)
    for k in reversed(needs):
        for j in needs[k] if k == RESULTS or users[k] else ():
            users[j].add(k)
    return needs, users
