"""Programs that call Python functions on the thread that started the program.

`jax.pure_callback` runs a function on one of XLA's threads. There subnormal numbers are flushed to
zero, an exception loses its type, and the function deadlocks if it waits for an array that only
the same thread can produce. So `CALL` is an operation that XLA never sees. A program that contains
it is cut into segments: XLA compiles the segments between the calls, and Python runs the calls
and the loops and branches that enclose them.
"""

import contextlib
import contextvars
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import batching

from jaspal._backend import flow, jaxprs, tree
from jaspal._backend.tree import Tree

T = TypeVar("T")
Values: TypeAlias = Sequence[Array]
Runner: TypeAlias = Callable[[Values], Values]

CACHED_PROGRAMS = 512

# `CALL.bind(key, *vectors, function=function, size=size)` is `function(key, *vectors, size)`, of
# that size. The key is an integer. Under `vmap` the function receives the arguments with leading
# batch axes, which have length 1 for an argument that the batch elements share.
CALL = core.Primitive("host_call")


@CALL.def_impl
def _call(*inputs: Array, function: Callable[..., Array], size: int) -> Array:
    return function(*map(np.asarray, inputs), size)


@CALL.def_abstract_eval
def _result_type(key: Tree, *vectors: Tree, function: object, size: int) -> jax.core.ShapedArray:
    batch = np.broadcast_shapes(*(vector.shape[:-1] for vector in vectors))
    return jax.core.ShapedArray((*batch, size), vectors[0].dtype)


def _batched(inputs: Values, axes: Sequence[int | None], **params: object) -> tuple[Array, int]:
    pairs = zip(inputs[1:], axes[1:], strict=True)
    vectors = [v[None] if axis is None else jnp.moveaxis(v, axis, 0) for v, axis in pairs]
    return CALL.bind(inputs[0], *vectors, **params), 0


batching.primitive_batchers[CALL] = _batched

_expected = contextvars.ContextVar("host calls are expected", default=False)


@contextlib.contextmanager
def expected(value: bool = True) -> Iterator[None]:
    """A context in which this module's `jit` looks for host calls. Elsewhere it saves that time."""
    token = _expected.set(value)
    try:
        yield
    finally:
        _expected.reset(token)


def jit(function: Callable[..., T], static: int | None = None) -> Callable[..., T]:
    """`jax.jit` for a function that may contain host calls.

    `static` is the position of a static argument, if there is one.
    """
    jitted = jax.jit(function, static_argnums=static)

    @functools.wraps(function)
    def call(*args: Tree) -> T:
        if not _expected.get() or flow.is_tracing():
            return jitted(*args)
        constant = None if static is None else args[static]
        leaves, structure = tree.flatten([None if k == static else v for k, v in enumerate(args)])
        types: Tree = tuple([(np.shape(v), getattr(v, "dtype", type(v))) for v in leaves])
        entry = _cache_entry(function, constant, structure, types)
        if not entry:
            traced = jitted.trace(*args)
            has_calls = _has_calls(traced.jaxpr)
            entry += _runner(traced.jaxpr) if has_calls else None, tree.flatten(traced.out_info)[1]
        if entry[0] is None:
            return jitted(*args)
        results = (v if isinstance(v, Array) else jax.device_put(v) for v in entry[0](leaves))
        return entry[1].unflatten(list(results))

    return call


@functools.lru_cache(maxsize=CACHED_PROGRAMS)
def _cache_entry(*_key: object) -> list[Tree]:
    """A cached list for each key, which is empty until the caller fills it.

    It then holds the program's runner (None without host calls) and the structure of its result.
    """
    return []


def _has_calls(jaxpr: Tree) -> bool:
    return CALL.name in jaxprs.operations(jaxpr)


class _Operation(NamedTuple):
    """An equation of a jaxpr, with its inputs and outputs as positions in one list of values."""

    eqn: core.JaxprEqn
    inputs: list[int]
    outputs: list[int]
    in_python: bool  # whether it is a host call, or control flow that contains one


class _InlinedJaxpr:
    """A jaxpr in which the functions that contain host calls are inlined."""

    def __init__(self, closed: Tree) -> None:
        count = len(jaxprs.opened(closed)[0].invars)
        self.values: list[Tree] = [None] * count  # None stands for a value that is not a constant
        self.operations: list[_Operation] = []
        self.results = self._read(closed, list(range(count)))

    def _new(self, value: Tree = None) -> int:
        self.values.append(value)
        return len(self.values) - 1

    def _read(self, closed: Tree, inputs: list[int]) -> list[int]:
        """Append the operations of a jaxpr, and return the positions of its results."""
        jaxpr, constants = jaxprs.opened(closed)
        places = dict(zip(jaxpr.invars, inputs, strict=True))
        places |= zip(jaxpr.constvars, map(self._new, constants), strict=True)

        def place(v: Tree) -> int:
            is_literal = isinstance(v, core.Literal)
            return self._new(np.asarray(v.val, v.aval.dtype)) if is_literal else places[v]

        for eqn in jaxpr.eqns:
            given, bodies = list(map(place, eqn.invars)), list(core.jaxprs_in_params(eqn.params))
            in_python = eqn.primitive is CALL or any(map(_has_calls, bodies))
            if in_python and eqn.primitive.name not in _IN_PYTHON:
                (body,) = (
                    eqn.params[k] for k in ("jaxpr", "call_jaxpr", "call") if k in eqn.params
                )
                produced = self._read(body, given)
            else:
                produced = [self._new() for _ in eqn.outvars]
                self.operations.append(_Operation(eqn, given, produced, in_python))
            places |= zip(eqn.outvars, produced, strict=True)
        return list(map(place, jaxpr.outvars))

    def stages(self) -> list[list[_Operation]]:
        """The operations that the results need, in groups that alternate between XLA and Python.

        Each operation joins the earliest group that it can, so that there are few groups.
        """
        needed, kept = set(self.results), []
        for op in reversed(self.operations):
            if needed.intersection(op.outputs):
                needed.update(op.inputs)
                kept.append(op)
        ready: dict[int, int] = {}
        groups: dict[int, list[_Operation]] = {}
        for op in reversed(kept):
            stage = max((ready.get(k, 0) for k in op.inputs), default=0)
            stage += (stage + op.in_python) % 2  # even stages run in XLA, and odd ones in Python
            ready |= dict.fromkeys(op.outputs, stage)
            groups.setdefault(stage, []).append(op)
        return [groups[stage] for stage in sorted(groups)]


class _Step(NamedTuple):
    """A compiled segment or a Python operation, with the positions of its inputs and outputs."""

    run: Runner
    inputs: list[int]
    outputs: list[int]


def _segment(operations: list[_Operation], constants: list[Tree], wanted: set[int]) -> _Step:
    """One `jit` function for a group of operations. It returns the `wanted` values among theirs."""
    produced = {k for op in operations for k in op.outputs}
    read = {k for op in operations for k in op.inputs} - produced
    inputs, outputs = sorted(k for k in read if constants[k] is None), sorted(produced & wanted)

    def segment(given: Values) -> Values:
        values = {k: constants[k] for k in read} | dict(zip(inputs, given, strict=True))
        for eqn, own, results, _ in operations:
            found = jaxprs.apply(eqn.primitive, eqn.params, eqn.ctx, [values[k] for k in own])
            values |= zip(results, found, strict=True)
        return [values[k] for k in outputs]

    return _Step(jax.jit(segment), inputs, outputs)


def _runner(closed: Tree) -> Runner:
    """A Python function that evaluates a jaxpr which may contain host calls."""
    flat, steps = _InlinedJaxpr(closed), list[_Step]()
    wanted = set(flat.results)
    for group in reversed(flat.stages()):
        if group[0].in_python:
            own = [_Step(_IN_PYTHON[op.eqn.primitive.name](op.eqn), *op[1:3]) for op in group]
        else:
            own = [_segment(group, flat.values, wanted)]
        wanted.update(*(step.inputs for step in own))
        steps[:0] = own

    def run(inputs: Values) -> Values:
        values = [*inputs, *flat.values[len(inputs) :]]
        for step in steps:
            for k, v in zip(step.outputs, step.run([values[k] for k in step.inputs]), strict=True):
                values[k] = v
        return [values[k] for k in flat.results]

    return run


def _host_call(eqn: core.JaxprEqn) -> Runner:
    return lambda inputs: [_call(*inputs, **eqn.params)]


def _cond(eqn: core.JaxprEqn) -> Runner:
    branches = list(map(_runner, eqn.params["branches"]))
    return lambda inputs: branches[int(inputs[0])](inputs[1:])


def _while(eqn: core.JaxprEqn) -> Runner:
    condition, body = _runner(eqn.params["cond_jaxpr"]), _runner(eqn.params["body_jaxpr"])
    i, j = itertools.accumulate((eqn.params["cond_nconsts"], eqn.params["body_nconsts"]))

    def run(inputs: Values) -> Values:
        state = inputs[j:]
        while condition([*inputs[:i], *state])[0]:
            state = body([*inputs[i:j], *state])
        return state

    return run


def _scan(eqn: core.JaxprEqn) -> Runner:
    body, order = _runner(eqn.params["jaxpr"]), -1 if eqn.params["reverse"] else 1
    end, carried = jaxprs.scan_layout(eqn, jaxprs.opened(eqn.params["jaxpr"])[0])
    types: list[Tree] = [v.aval for v in eqn.outvars[carried:]]

    def run(inputs: Values) -> Values:
        fixed, state = inputs[: end - carried], inputs[end - carried : end]
        items: list[Tree] = [np.asarray(v) for v in inputs[end:]]
        stacked: list[Tree] = [np.empty(v.shape, v.dtype) for v in types]
        for k in range(eqn.params["length"])[::order]:
            results = body([*fixed, *state, *(v[k] for v in items)])
            state = results[:carried]
            for array, result in zip(stacked, results[carried:], strict=True):
                array[k] = result
        return [*state, *stacked]

    return run


_IN_PYTHON = {CALL.name: _host_call, "cond": _cond, "while": _while, "scan": _scan}
