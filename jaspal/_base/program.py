"""The arithmetic of a traced function, apart from every number in it.

Two traces that differ only in their arrays and Python numbers give the same `Program` object,
so they share their compilations. It keeps none of those numbers.
"""

import dataclasses
import functools
import hashlib
import logging
import os
import weakref
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaspal._base import degree, edges, folding, kinks, work, xp

Values = Sequence[Array]

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"
HANDS = 8  # see `_dealt`
RULES = 2  # the orders of custom derivatives that a solve uses


class _Step(NamedTuple):
    """Values are numbered as they are made. Data count from −1 downward."""

    run: Callable[[Values, Values], Values]  # of the data and the inputs
    inputs: tuple[int, ...]


@dataclasses.dataclass
class _Block:
    steps: list[_Step]
    outputs: list[int]

    def __call__(self, data: Values, inputs: Values) -> list[Array]:
        values = list(inputs)

        def read(k: int) -> Array:
            return values[k] if k >= 0 else data[~k]

        for step in self.steps:
            values += step.run(data, list(map(read, step.inputs)))
        return list(map(read, self.outputs))


def _bind(primitive: Any, params: Any, context: Any, _: Values, inputs: Values) -> Values:
    return folding.apply(primitive, params, context, inputs)


def _cond(blocks: list[_Block], data: Values, inputs: Values) -> Values:
    return lax.switch(inputs[0], [functools.partial(b, data) for b in blocks], inputs[1:])


def _while(blocks: list[_Block], i: int, j: int, data: Values, inputs: Values) -> Values:
    return lax.while_loop(
        lambda carry: blocks[0](data, [*inputs[:i], *carry])[0],
        lambda carry: blocks[1](data, [*inputs[i:j], *carry]),
        list(inputs[j:]),
    )


def _scan(body: _Block, i: int, j: int, keywords: Any, data: Values, inputs: Values) -> Values:
    def step(carry: Values, x: Values) -> tuple[list[Array], Values]:
        out = body(data, [*inputs[:i], *carry, *x])
        return out[: j - i], out[j - i :]

    carry, stacked = lax.scan(step, list(inputs[i:j]), list(inputs[j:]), **keywords)
    return [*carry, *stacked]


def _dealt(run: Callable[[Values, Values], Values], data: Values, inputs: Values) -> Values:
    """A sparse product with its entries dealt out, since each sum in a row waits for the last."""

    def deal(v: Array) -> Array:
        even = len(v) - len(v) % HANDS
        dealt = v[:even].reshape(HANDS, -1, *v.shape[1:]).swapaxes(0, 1).reshape(v[:even].shape)
        return jnp.concatenate([dealt, v[even:]])

    return run(data, [*map(deal, inputs[:2]), inputs[2]])


def _has_long_rows(eqn: Any) -> bool:
    values, indices, dense = (v.aval.shape for v in eqn.invars)
    is_plain = indices == (*values, 2) and len(values) == len(dense) == 1
    return is_plain and values[0] >= HANDS * max(eqn.params["lhs_spinfo"].shape[0], 500)


def opened(jaxpr: Any) -> tuple[Any, Values]:
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


class _Reader:
    """Splits a jaxpr into a `_Block`, its `data`, and a `key` that tells it from any other."""

    def __init__(self) -> None:
        self.data: list[Any] = []
        self.key: list[Hashable] = []
        self.knows_rules = True  # the key covers every custom derivative

    def datum(self, value: Any, aval: Any) -> int:
        self.data.append(value if xp.in_jax(value) else np.asarray(value, aval.dtype))
        self.key.append((aval.shape, aval.dtype))
        return -len(self.data)

    def block(self, closed: Any, folded: dict[object, Array] | None = None) -> _Block:
        jaxpr, constants = opened(closed)
        names = {v: k for k, v in enumerate(jaxpr.invars)}
        steps, made = [], len(jaxpr.invars)
        for v, constant in zip(jaxpr.constvars, constants, strict=True):
            if isinstance(constant, jax.Ref):  # each evaluation gets a copy of what it holds now
                held = self.datum(constant[...], v.aval)
                steps.append(_Step(lambda _, inputs: jax.tree.map(jax.new_ref, inputs), (held,)))
                names[v], made = made, made + 1
            else:
                names[v] = self.datum(constant, v.aval)
        self.key.append(tuple((v.aval.shape, v.aval.dtype) for v in jaxpr.invars))

        def name(v: Any) -> int:
            return self.datum(v.val, v.aval) if isinstance(v, core.Literal) else names[v]

        for eqn in jaxpr.eqns:
            inputs, exponent = tuple(map(name, eqn.invars)), eqn.invars[-1:]
            if eqn.primitive is lax.pow_p and getattr(exponent[0], "val", None) == 2:
                self.key.append("square")  # which is far cheaper than a general power
                steps.append(_Step(lambda _, inputs: [inputs[0] * inputs[0]], inputs))
            else:
                steps.append(_Step(self.operation(eqn), inputs))
            self.key.append((eqn.primitive, inputs, eqn.ctx))
            names |= {v: made + k for k, v in enumerate(eqn.outvars)}
            names |= {
                v: self.datum(folded[v], v.aval) for v in eqn.outvars if folded and v in folded
            }
            made += len(eqn.outvars)
        outputs = list(map(name, jaxpr.outvars))
        self.key.append(tuple(outputs))
        return _Block(steps, outputs)

    def operation(self, eqn: Any) -> Callable[[Values, Values], Values]:
        kind, params = eqn.primitive.name, eqn.params
        if kind == "jit":
            return self.block(params["jaxpr"])
        if kind == "cond" and params.get("branches_platforms") is None:
            return functools.partial(_cond, list(map(self.block, params["branches"])))
        if kind == "while":
            i, j = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            self.key.append((i, j))
            blocks = [self.block(params["cond_jaxpr"]), self.block(params["body_jaxpr"])]
            return functools.partial(_while, blocks, i, j)
        if kind == "scan":
            j, carried = degree.scan_layout(eqn, opened(params["jaxpr"])[0])
            keywords = {word: params[word] for word in ("length", "reverse", "unroll")}
            self.key.append((j, carried, *keywords.values()))
            return functools.partial(_scan, self.block(params["jaxpr"]), j - carried, j, keywords)
        try:
            self.key.append(_fingerprint(eqn, RULES if self.knows_rules else 0))
        except _Untraceable:
            self.knows_rules = False
            self.key.append(_fingerprint(eqn, 0))
        if kind == "bcoo_dot_general" and _has_long_rows(eqn):
            params = params | {"lhs_spinfo": params["lhs_spinfo"]._replace(indices_sorted=False)}
            return functools.partial(
                _dealt, functools.partial(_bind, eqn.primitive, params, eqn.ctx)
            )
        return functools.partial(_bind, eqn.primitive, params, eqn.ctx)


def _fingerprint(eqn: core.JaxprEqn, rules: int) -> Hashable:
    """The parameters of an operation, with any numbers inside them.

    A custom derivative is a Python function that may read anything, so it is told by what it
    traces to. What is not understood compares by identity, which at worst compiles again.
    """

    def of(value: object) -> Hashable:
        if isinstance(opened(value)[0], core.Jaxpr):
            return _whole(value, rules)
        if isinstance(value, tuple | list):
            return tuple(map(of, value))
        try:
            return hash(value), type(value), value
        except TypeError:
            return _Same(value)

    if eqn.primitive.name not in ("custom_jvp_call", "custom_vjp_call"):
        return of(tuple(eqn.params.items()))
    body = eqn.params["call_jaxpr"]
    is_own = (opened(body)[0].debug_info.func_filename or "").startswith(_PACKAGE)  # and so pure
    return _whole(body, 0), _rule(eqn, rules - 1) if rules and not is_own else None


def _rule(eqn: core.JaxprEqn, rules: int) -> Hashable:
    call = functools.partial(_bind, eqn.primitive, eqn.params, eqn.ctx, ())
    return _derivative(call, [v.aval for v in eqn.invars], eqn.params["num_consts"], rules)


def _derivative(
    function: Callable[[Values], Values], shapes: Sequence[object], fixed: int, rules: int
) -> Hashable:
    """Of the reverse derivative in all but the first `fixed` inputs.

    JAX keeps this first trace of a `custom_jvp`'s rule, with the precision of its products.
    """

    def pullback(*inputs: Array) -> tuple[Values, object]:
        moving = [k for k, v in enumerate(inputs) if jnp.issubdtype(v.dtype, jnp.inexact)]

        def call(changed: dict[int, Array]) -> Values:
            out = function([changed.get(k, v) for k, v in enumerate(inputs)])
            return [v for v in out if jnp.issubdtype(v.dtype, jnp.inexact)]

        out, pull = jax.vjp(call, {k: inputs[k] for k in moving if k >= fixed})
        return out, pull(out)

    try:
        traced = jax.make_jaxpr(pullback)(*shapes)
    except Exception as error:  # a rule of the user's is free to fail, in any way
        raise _Untraceable(repr(error)) from error
    return _whole(traced, rules)


class _Untraceable(Exception):
    """A custom derivative failed for the inputs that were tried, which a solve may never need."""


def _whole(closed: Any, rules: int) -> Hashable:
    jaxpr, constants = opened(closed)
    names: dict[object, int] = {}

    def content(value: Any) -> Hashable:
        value = value[...] if isinstance(value, jax.Ref) else value
        if isinstance(value, jax.core.Tracer) or jnp.issubdtype(value.dtype, jax.dtypes.extended):
            return _Same(value)
        return hashlib.sha256(np.asarray(value).tobytes()).digest()

    def atom(v: Any) -> Hashable:
        is_number = isinstance(v, core.Literal)
        return np.asarray(v.val).tobytes() if is_number else names.setdefault(v, len(names)), v.aval

    inputs = tuple(map(atom, (*jaxpr.constvars, *jaxpr.invars)))
    steps = tuple(
        (e.primitive, e.ctx, _fingerprint(e, rules), *map(atom, (*e.invars, *e.outvars)))
        for e in jaxpr.eqns
    )
    return tuple(map(content, constants)), inputs, steps, tuple(map(atom, jaxpr.outvars))


class _Same:
    """Compares by the identity of an object, and keeps it alive so that none takes its place."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def operations(closed: Any) -> frozenset[str]:
    """The names of those in a jaxpr, at any depth."""
    jaxpr = opened(closed)[0]
    own = frozenset(eqn.primitive.name for eqn in jaxpr.eqns)
    return own.union(*map(operations, core.subjaxprs(jaxpr)))


class Program:
    """`run(data, inputs)` gives the leaves of a result shaped like `output`."""

    def __init__(self, closed: Any, run: _Block, output: Any) -> None:
        jaxpr = opened(closed)[0]
        self.run, self.output, self.operations = run, output, operations(jaxpr)
        self.degree = max(degree.of(jaxpr, [1.0] * len(jaxpr.invars)), default=0)
        self.kinks = kinks.kinds(jaxpr, jaxpr.invars)
        self.has_edges = edges.are_possible(jaxpr, jaxpr.invars)
        self.decomposes = work.decomposes(jaxpr, jaxpr.invars)
        self.work = work.of(jaxpr, jaxpr.invars)


_programs: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()


def separate(closed: Any, output: Any) -> tuple[Program, list[Array]]:
    """The program of a closed jaxpr, and its data."""
    reader, (jaxpr, constants) = _Reader(), opened(closed)
    known = dict(zip(jaxpr.constvars, constants, strict=True))
    run = reader.block(closed, folding.fold(jaxpr, known))
    if not reader.knows_rules:  # then the derivative of the whole function stands for them
        count, shapes = len(reader.data), [*reader.data, *(v.aval for v in jaxpr.invars)]
        try:
            reader.key.append(_derivative(lambda v: run(v[:count], v[count:]), shapes, count, 0))
        except _Untraceable as error:
            logging.getLogger("jaspal").info("A function compiles at every call: %s", error)
            reader.key.append(_Same(run))
    key = *reader.key, jax.tree.structure(output), jax.sharding.get_abstract_mesh()
    if (program := _programs.get(key)) is None:
        program = _programs[key] = Program(closed, run, output)
    # The rules of an earlier trace may read data that have changed since.
    program.run = run
    return program, reader.data
