"""The arithmetic of a traced function, apart from every number in it.

Two traces that differ only in their arrays and Python numbers give the same `Program` object,
so they share their compilations. It keeps none of those numbers.
"""

import dataclasses
import functools
import hashlib
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaspal._base import degree, folding, xp

Values = Sequence[Array]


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


def _open(jaxpr: Any) -> tuple[Any, Values]:
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


class _Reader:
    """Splits a jaxpr into a `_Block`, its `data`, and a `key` that tells it from any other."""

    def __init__(self) -> None:
        self.data: list[Any] = []
        self.key: list[Hashable] = []

    def datum(self, value: Any, aval: Any) -> int:
        self.data.append(value if xp.in_jax(value) else np.asarray(value, aval.dtype))
        self.key.append((aval.shape, aval.dtype))
        return -len(self.data)

    def block(self, closed: Any, folded: dict[object, Array] | None = None) -> _Block:
        jaxpr, constants = _open(closed)
        names = {v: self.datum(c, v.aval) for v, c in zip(jaxpr.constvars, constants, strict=True)}
        names |= {v: k for k, v in enumerate(jaxpr.invars)}
        self.key.append(tuple((v.aval.shape, v.aval.dtype) for v in jaxpr.invars))

        def name(v: Any) -> int:
            return self.datum(v.val, v.aval) if isinstance(v, core.Literal) else names[v]

        steps, made = [], len(jaxpr.invars)
        for eqn in jaxpr.eqns:
            inputs, exponent = tuple(map(name, eqn.invars)), eqn.invars[-1:]
            if eqn.primitive is lax.pow_p and getattr(exponent[0], "val", None) == 2:
                self.key.append("square")  # which is far cheaper than a general power
                steps.append(_Step(lambda _, inputs: [inputs[0] * inputs[0]], inputs))
            else:
                steps.append(_Step(self.operation(eqn), inputs))
            self.key.append((eqn.primitive, inputs))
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
            j, carried = degree.scan_layout(eqn, _open(params["jaxpr"])[0])
            keywords = {word: params[word] for word in ("length", "reverse", "unroll")}
            self.key.append((j, carried, *keywords.values()))
            return functools.partial(_scan, self.block(params["jaxpr"]), j - carried, j, keywords)
        self.key.append(_fingerprint(eqn, rules=True))
        return functools.partial(_bind, eqn.primitive, params, eqn.ctx)


def _fingerprint(eqn: Any, rules: bool) -> Hashable:
    """The parameters of an operation, with any numbers inside them.

    A custom derivative is a Python function that may read anything, so it is told by what it
    traces to. What is not understood compares by identity, which at worst compiles again.
    """

    def of(value: Any) -> Hashable:
        if isinstance(_open(value)[0], core.Jaxpr):
            return _whole(value, rules)
        if isinstance(value, tuple | list):
            return tuple(map(of, value))
        return value if isinstance(value, Hashable) else _Same(value)

    if eqn.primitive.name not in ("custom_jvp_call", "custom_vjp_call"):
        return of(tuple(eqn.params.items()))
    return of(eqn.params["call_jaxpr"]), _rule(eqn) if rules else None


def _rule(eqn: Any) -> Hashable:
    def pullback(*inputs: Array) -> tuple[Values, object]:
        moving = [k for k, v in enumerate(inputs) if jnp.issubdtype(v.dtype, jnp.inexact)]

        def call(changed: dict[int, Array]) -> Values:
            merged = [changed.get(k, v) for k, v in enumerate(inputs)]
            out = _bind(eqn.primitive, eqn.params, eqn.ctx, (), merged)
            return [v for v in out if jnp.issubdtype(v.dtype, jnp.inexact)]

        out, pull = jax.vjp(call, {k: inputs[k] for k in moving if k >= eqn.params["num_consts"]})
        return out, pull(out)

    try:
        shapes = (jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in eqn.invars)
        return _whole(jax.make_jaxpr(pullback)(*shapes), rules=False)
    except Exception:  # the user's rule may never be needed, and is free to fail
        return _Same(eqn)


def _whole(closed: Any, rules: bool) -> Hashable:
    jaxpr, constants = _open(closed)
    names: dict[object, int] = {}

    def content(value: Any) -> Hashable:
        if isinstance(value, jax.core.Tracer) or jnp.issubdtype(value.dtype, jax.dtypes.extended):
            return _Same(value)
        return hashlib.sha256(np.asarray(value).tobytes()).digest()

    def atom(v: Any) -> Hashable:
        is_number = isinstance(v, core.Literal)
        return np.asarray(v.val).tobytes() if is_number else names.setdefault(v, len(names)), v.aval

    inputs = tuple(map(atom, (*jaxpr.constvars, *jaxpr.invars)))
    steps = tuple(
        (e.primitive, _fingerprint(e, rules), *map(atom, (*e.invars, *e.outvars)))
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


class Program:
    """`run(data, inputs)` gives the leaves of a result shaped like `output`."""

    degree: float  # as a polynomial in the inputs that are not bound

    def __init__(self, run: _Block, output: Any) -> None:
        self.run, self.output = run, output


_programs: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()


def separate(closed: Any, output: Any, bound: Values) -> tuple[Program, list[Array]]:
    """The program of a closed jaxpr whose last inputs are always `bound`, and its data."""
    reader, (jaxpr, constants) = _Reader(), _open(closed)
    known = dict(zip(jaxpr.constvars, constants, strict=True))
    known |= zip(jaxpr.invars[::-1], bound[::-1], strict=False)
    program = Program(reader.block(closed, folding.fold(jaxpr, known)), output)
    setting = len(bound), jax.tree.structure(output), jax.sharding.get_abstract_mesh()
    first = _programs.setdefault((*reader.key, *setting), program)
    if first is program:
        degrees = [1.0] * (len(jaxpr.invars) - len(bound)) + [0.0] * len(bound)
        program.degree = max(degree.of(jaxpr, degrees), default=0)
    return first, reader.data
