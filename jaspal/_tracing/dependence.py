"""The sparsity pattern of a Jacobian, found by propagating patterns through a jaxpr.

The pattern holds for any floating-point data, and for the integer and boolean data that are given.
If a primitive has no rule, all its results are taken to depend on all its inputs. An equation with
an effect raises `TooDense`. So the pattern may include an entry that is zero, but it misses no
nonzero.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.extend import core

from jaspal._backend import jaxprs
from jaspal._backend.blas import Host
from jaspal._backend.tree import Tree
from jaspal._tracing.patterns import (
    Pattern,
    TooDense,
    Value,
    evaluate,
    merge_rows,
    of_equation,
    product,
    shape_of,
    take_rows,
    union,
)

_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr", "closed_call": "call_jaxpr"}


def _of_scan(eqn: core.JaxprEqn, inputs: list[Value]) -> list[Value]:
    """Propagate through a `scan`, one iteration at a time."""
    body, length = eqn.params["jaxpr"], eqn.params["length"]
    end, carried = jaxprs.scan_layout(eqn, jaxprs.opened(body)[0])
    fixed, carry = inputs[: end - carried], inputs[end - carried : end]

    def item(value: Value, k: int) -> Value:
        known, pattern = value
        size = 0 if pattern is None else pattern.shape[0] // length
        rows = None if pattern is None else pattern[k * size : (k + 1) * size]
        return Value(None if known is None else np.asarray(known[k]), rows)

    order, steps = slice(None, None, -1 if eqn.params["reverse"] else 1), []
    step = _cached_body(body)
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


def _cached_body(body: core.Jaxpr) -> Callable[[list[Value]], list[Value]]:
    """`_propagate` for a loop's body, which is analysed again only when its known inputs change.

    The cache holds the patterns of the body's results in terms of the body's inputs. Each iteration
    multiplies them by the patterns of those inputs.
    """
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
            last[key] = _propagate(body, own)
        joined = scipy.sparse.vstack(patterns, "csr") if patterns else None
        return [Value(v, None if p is None else product(p, joined)) for v, p in last[key]]

    return step


def _operation(eqn: core.JaxprEqn, inputs: list[Value]) -> list[Value]:
    """What is known about the results of one equation."""
    name, patterns = eqn.primitive.name, [v.pattern for v in inputs if v.pattern is not None]
    if eqn.effects:
        raise TooDense(f"`{name}` has an effect")
    if name in _CALLS:
        return _propagate(eqn.params[_CALLS[name]], inputs)
    if name == "bcoo_transpose" and shape_of(eqn.invars[1])[1:] == (2,) and not patterns:
        indices = inputs[1].known
        return [Value(), Value(None if indices is None else indices[:, eqn.params["permutation"]])]
    if not patterns:
        given = [value.known for value in inputs]
        if all(v is not None for v in given) and all(_is_discrete(v.aval) for v in eqn.outvars):
            return [Value(known) for known in evaluate(eqn, given)] if eqn.outvars else []
        return [Value()] * len(eqn.outvars)
    if name == "scan":
        return _of_scan(eqn, inputs)
    if name == "custom_linear_solve":  # the inputs are the constants of four functions, then b
        lengths = eqn.params["const_lengths"]
        own = inputs[lengths.matvec + lengths.vecmat :][: lengths.solve]
        return _propagate(eqn.params["jaxprs"].solve, own + inputs[sum(lengths) :])
    if name == "cond":
        branches = [_propagate(branch, inputs[1:]) for branch in eqn.params["branches"]]
        return [Value(None, union([v.pattern for v in vs])) for vs in zip(*branches, strict=True)]
    if found := of_equation(eqn, inputs):
        return [Value(None, pattern) for pattern in found]
    everything = union([merge_rows(p, np.zeros(p.shape[0], int), 1) for p in patterns])
    try:
        return [Value(None, take_rows(everything, np.zeros(shape_of(v), int))) for v in eqn.outvars]
    except TooDense:
        raise TooDense(f"the pattern of `{name}` is not known here") from None


def _is_discrete(value: object) -> bool:
    return any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.integer, jnp.bool_))  # type: ignore[attr-defined]


def _of_constant(value: Host, aval: Host) -> Value:
    concrete = _is_discrete(aval) and not isinstance(value, jax.core.Tracer)
    return Value(np.asarray(value, aval.dtype) if concrete else None)


def _propagate(closed: Tree, inputs: list[Value]) -> list[Value]:
    """What is known about the results of a jaxpr, given what is known about its inputs."""
    jaxpr, constants = jaxprs.opened(closed)
    values = {v: _of_constant(c, v.aval) for v, c in zip(jaxpr.constvars, constants, strict=True)}
    values |= zip(jaxpr.invars, inputs, strict=True)

    def read(v: core.Var | core.Literal) -> Value:
        return _of_constant(v.val, v.aval) if isinstance(v, core.Literal) else values[v]

    for eqn in jaxpr.eqns:
        values |= zip(eqn.outvars, _operation(eqn, list(map(read, eqn.invars))), strict=True)
    return list(map(read, jaxpr.outvars))


def pattern(function: Callable[[Array], Array], x: Array) -> Pattern:
    """The Jacobian's pattern for a function between vectors, valid at any point shaped like x.

    It is read from the jaxpr of the pushforward, so a custom derivative rule is respected.
    """
    traced = jax.make_jaxpr(lambda x, v: jax.jvp(function, (x,), (v,))[1])(x, x)
    eye = scipy.sparse.eye_array(len(x), dtype=bool, format="csr")
    found = _propagate(traced, [Value(), Value(None, eye)])[0].pattern
    empty = scipy.sparse.csr_array((traced.out_avals[0].size, len(x)), dtype=bool)
    return empty if found is None else found
