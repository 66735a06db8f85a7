"""Which entries of a linear function's result depend on which of its input, from its operations.

The answer holds for any real data, and for the integer and boolean data that are given. An
operation that is not listed makes all its results depend on all its inputs, and an effect anywhere
gives up. So an entry may be reported that is zero, but none is missed.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.extend import core

from jaspal._base import degree, program
from jaspal._base.blas import Host
from jaspal._base.patterns import (
    Pattern,
    TooDense,
    Value,
    evaluate,
    listed,
    product,
    shape_of,
    summed,
    taken,
    union,
)
from jaspal._base.tree import Tree

_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr", "closed_call": "call_jaxpr"}


def _scanned(eqn: core.JaxprEqn, inputs: list[Value]) -> list[Value]:
    body, length = eqn.params["jaxpr"], eqn.params["length"]
    end, carried = degree.scan_layout(eqn, program.opened(body)[0])
    fixed, carry = inputs[: end - carried], inputs[end - carried : end]

    def item(value: Value, k: int) -> Value:
        known, pattern = value
        size = 0 if pattern is None else pattern.shape[0] // length
        rows = None if pattern is None else pattern[k * size : (k + 1) * size]
        return Value(None if known is None else np.asarray(known[k]), rows)

    order, steps = slice(None, None, -1 if eqn.params["reverse"] else 1), []
    step = _remembering(body)
    for k in range(length)[order]:
        out = step([*fixed, *carry, *(item(value, k) for value in inputs[end:])])
        carry = out[:carried]
        steps.append(out[carried:])

    def stacked(values: Sequence[Value]) -> Value:
        patterns = [value.pattern for value in values]
        if (some := next((p for p in patterns if p is not None), None)) is None:
            return Value()
        empty = scipy.sparse.csr_array(some.shape, dtype=bool)
        return Value(
            None, scipy.sparse.vstack([empty if p is None else p for p in patterns], "csr")
        )

    outputs = [stacked(values) for values in zip(*steps[order], strict=True)]
    return carry + (outputs or [Value()] * (len(eqn.outvars) - carried))


def _remembering(body: core.Jaxpr) -> Callable[[list[Value]], list[Value]]:
    """`_read` of a loop's body, which is read once for as long as its known inputs stay alike."""
    last: dict[object, list[Value]] = {}

    def step(inputs: list[Value]) -> list[Value]:
        patterns = [value.pattern for value in inputs if value.pattern is not None]
        key = tuple((p is None, None if v is None else v.tobytes()) for v, p in inputs)
        if key not in last:
            last.clear()
            eye = scipy.sparse.eye_array(sum(p.shape[0] for p in patterns), dtype=bool).tocsr()
            own, start = [], 0
            for known, pattern in inputs:
                size = 0 if pattern is None else pattern.shape[0]
                own.append(Value(known, None if pattern is None else eye[start : start + size]))
                start += size
            last[key] = _read(body, own)
        joined = scipy.sparse.vstack(patterns, "csr") if patterns else None
        return [Value(v, None if p is None else product(p, joined)) for v, p in last[key]]

    return step


def _operation(eqn: core.JaxprEqn, inputs: list[Value]) -> list[Value]:
    name, patterns = eqn.primitive.name, [v.pattern for v in inputs if v.pattern is not None]
    if eqn.effects:
        raise TooDense(f"`{name}` has an effect")
    if name in _CALLS:
        return _read(eqn.params[_CALLS[name]], inputs)
    if name == "bcoo_transpose" and shape_of(eqn.invars[1])[1:] == (2,) and not patterns:
        indices = inputs[1].known
        return [Value(), Value(None if indices is None else indices[:, eqn.params["permutation"]])]
    if not patterns:
        given = [value.known for value in inputs]
        if all(v is not None for v in given) and all(_is_discrete(v.aval) for v in eqn.outvars):
            return [Value(known) for known in evaluate(eqn, given)] if eqn.outvars else []
        return [Value()] * len(eqn.outvars)
    if name == "scan":
        return _scanned(eqn, inputs)
    if name == "custom_linear_solve":  # whose inputs are those of four functions, and then b
        lengths = eqn.params["const_lengths"]
        own = inputs[lengths.matvec + lengths.vecmat :][: lengths.solve]
        return _read(eqn.params["jaxprs"].solve, own + inputs[sum(lengths) :])
    if name == "cond":
        branches = [_read(branch, inputs[1:]) for branch in eqn.params["branches"]]
        return [Value(None, union([v.pattern for v in vs])) for vs in zip(*branches, strict=True)]
    if found := listed(eqn, inputs):
        return [Value(None, pattern) for pattern in found]
    everything = union([summed(p, np.zeros(p.shape[0], int), 1) for p in patterns])
    try:
        return [Value(None, taken(everything, np.zeros(shape_of(v), int))) for v in eqn.outvars]
    except TooDense:
        raise TooDense(f"the pattern of `{name}` is not known here") from None


def _is_discrete(value: object) -> bool:
    return any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.integer, jnp.bool_))  # type: ignore[attr-defined]


def _given(value: Host, aval: Host) -> Value:
    concrete = _is_discrete(aval) and not isinstance(value, jax.core.Tracer)
    return Value(np.asarray(value, aval.dtype) if concrete else None)


def _read(closed: Tree, inputs: list[Value]) -> list[Value]:
    jaxpr, constants = program.opened(closed)
    values = {v: _given(c, v.aval) for v, c in zip(jaxpr.constvars, constants, strict=True)}
    values |= zip(jaxpr.invars, inputs, strict=True)

    def read(v: core.Var | core.Literal) -> Value:
        return _given(v.val, v.aval) if isinstance(v, core.Literal) else values[v]

    for eqn in jaxpr.eqns:
        values |= zip(eqn.outvars, _operation(eqn, list(map(read, eqn.invars))), strict=True)
    return list(map(read, jaxpr.outvars))


def pattern(function: Callable[[Array], Array], x: Array) -> Pattern:
    """Of the Jacobian of a function between vectors, at any point shaped like x.

    It is read from the forward derivative, so that a custom rule counts as it is written.
    """
    traced = jax.make_jaxpr(lambda x, v: jax.jvp(function, (x,), (v,))[1])(x, x)
    eye = scipy.sparse.eye_array(len(x), dtype=bool, format="csr")
    found = _read(traced, [Value(), Value(None, eye)])[0].pattern
    empty = scipy.sparse.csr_array((traced.out_avals[0].size, len(x)), dtype=bool)
    return empty if found is None else found
