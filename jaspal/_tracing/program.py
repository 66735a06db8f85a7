"""A traced function, separated into its structure (a `Program`) and its numbers (the data).

Two jaxprs that differ only in their constant arrays and literals give the same `Program` object, so
they share their compilations. The program takes those numbers as arguments.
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

from jaspal._backend import jaxprs, xp
from jaspal._backend.jaxprs import opened, operations
from jaspal._backend.xla import pieces, products
from jaspal._tracing import degree, edges, folding, kinks, norms, work

Values = Sequence[Array]
# A hook that maps the name and the inputs of a primitive to the inputs that it gets instead.
Adjustment = Callable[[str, Values], Values]

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"
INTERLEAVED_PARTS = 8  # see `_with_interleaved_entries`
CUSTOM_RULE_ORDERS = 2  # the orders of custom derivatives that a solve uses
# The primitives whose inputs an `Adjustment` may replace, besides `abs` of a complex number. The
# result must be float32 or float64.
ADJUSTABLE = frozenset(("sqrt", "pow", "hypot", "div"))


class Data(NamedTuple):
    """What one run of a program is given besides its inputs."""

    arrays: Values
    adjust: Adjustment | None = None  # applied before each `ADJUSTABLE` primitive


_Run = Callable[[Data, Values], Values]


class _Step(NamedTuple):
    """One equation, as a function and the indices of its inputs.

    Indices from 0 number the inputs of the block and then the results of its steps, in order. The
    indices −1, −2, … stand for the data.
    """

    run: _Run
    inputs: tuple[int, ...]


@dataclasses.dataclass
class _Block:
    """A jaxpr or sub-jaxpr as a list of steps, which can be evaluated on any data."""

    steps: list[_Step]
    outputs: list[int]

    def __call__(self, data: Data, inputs: Values) -> list[Array]:
        values = list(inputs)

        def read(k: int) -> Array:
            return values[k] if k >= 0 else data.arrays[~k]

        for step in self.steps:
            values += step.run(data, list(map(read, step.inputs)))
        return list(map(read, self.outputs))


def _bind(primitive: Any, params: Any, context: Any, _: Data | None, inputs: Values) -> Values:
    return jaxprs.apply(primitive, params, context, inputs)


def _product(eqn: core.JaxprEqn, _: Data, inputs: Values) -> Values:
    """A `dot_general` at full precision, asked for in the way that suits the platform."""
    dtypes = (v.aval.dtype for v in (*eqn.invars, *eqn.outvars))  # type: ignore[attr-defined]
    precision = products.full_precision(*dtypes)
    for_both = (precision, precision) if isinstance(precision, lax.Precision) else precision
    return jaxprs.apply(eqn.primitive, eqn.params | {"precision": for_both}, eqn.ctx, inputs)


def _adjusted(name: str, run: _Run, data: Data, inputs: Values) -> Values:
    return run(data, data.adjust(name, inputs) if data.adjust else inputs)


def _cond(blocks: list[_Block], data: Data, inputs: Values) -> Values:
    return lax.switch(inputs[0], [functools.partial(b, data) for b in blocks], inputs[1:])


def _while(
    blocks: list[_Block], i: int, j: int, is_batched: bool, data: Data, inputs: Values
) -> Values:
    """A `while` equation. `blocks` holds its condition and its body.

    `inputs[:i]` are the constants of the condition, `inputs[i:j]` those of the body, and the rest
    is the carry. If the loop was traced under `vmap`, the condition has an entry for each batch
    element, and an element whose entry is false keeps its carry.
    """

    def test(carry: Values) -> Array:
        return jnp.asarray(blocks[0](data, [*inputs[:i], *carry])[0])

    def step(carry: Values) -> list[Array]:
        stepped = blocks[1](data, [*inputs[i:j], *carry])
        if not is_batched:
            return stepped
        continues = test(carry)
        masks = (lax.broadcast_in_dim(continues, v.shape, range(continues.ndim)) for v in carry)
        return list(map(lax.select, masks, stepped, carry))

    return lax.while_loop(
        lambda carry: test(carry).any() if is_batched else test(carry), step, list(inputs[j:])
    )


def _scan(body: _Block, i: int, j: int, keywords: Any, data: Data, inputs: Values) -> Values:
    """A `scan` equation, with the constants `inputs[:i]` and the carry `inputs[i:j]`."""

    def step(carry: Values, x: Values) -> tuple[list[Array], Values]:
        out = body(data, [*inputs[:i], *carry, *x])
        return out[: j - i], out[j - i :]

    carry, stacked = lax.scan(step, list(inputs[i:j]), list(inputs[j:]), **keywords)
    return [*carry, *stacked]


def _checkpoint(body: _Block, keywords: Any, data: Data, inputs: Values) -> Values:
    return jax.checkpoint(functools.partial(body, data), **keywords)(inputs)


def _with_interleaved_entries(run: _Run, data: Data, inputs: Values) -> Values:
    """A BCOO matrix-vector product, with the stored entries reordered for speed.

    Successive additions to one row each wait for the previous addition. So the list of entries is
    cut into equal parts, which are interleaved to make neighbouring entries lie in different rows.
    """

    def interleave(v: Array) -> Array:
        even = len(v) - len(v) % INTERLEAVED_PARTS
        mixed = (
            v[:even]
            .reshape(INTERLEAVED_PARTS, -1, *v.shape[1:])
            .swapaxes(0, 1)
            .reshape(v[:even].shape)
        )
        return jnp.concatenate([mixed, v[even:]])

    return run(data, [*map(interleave, inputs[:2]), inputs[2]])


def _has_long_rows(eqn: Any) -> bool:
    """Whether a BCOO product is of a matrix and a vector, with enough entries to interleave."""
    values, indices, dense = (v.aval.shape for v in eqn.invars)
    is_matrix_vector = indices == (*values, 2) and len(values) == len(dense) == 1
    return is_matrix_vector and values[0] >= INTERLEAVED_PARTS * max(
        eqn.params["lhs_spinfo"].shape[0], 500
    )


def _concatenates_many(jaxpr: Any) -> bool:
    """Whether a jaxpr joins many arrays, as `ravel_pytree` does. JAX joins 16 at a time."""
    own = (e.primitive is lax.concatenate_p and len(e.invars) >= pieces.FEW for e in jaxpr.eqns)
    return any(own) or any(map(_concatenates_many, core.subjaxprs(jaxpr)))


def _ordinary_split(sizes: Sequence[int], _: Data, inputs: Values) -> Values:
    return lax.split(inputs[0], sizes)


class _Reader:
    """Splits a jaxpr into a `_Block`, its `data`, and a `key` that identifies its structure."""

    def __init__(self) -> None:
        self.data: list[Any] = []
        self.key: list[Hashable] = []
        self.has_all_rules = True  # whether the key covers every custom derivative rule

    def add_data(self, value: Any, aval: Any) -> int:
        """Append a constant to the data, and return its (negative) index."""
        self.data.append(value if xp.in_jax(value) else np.asarray(value, aval.dtype))
        self.key.append((aval.shape, aval.dtype))
        return -len(self.data)

    def block(self, closed: Any, folded: dict[object, Array] | None = None) -> _Block:
        """The block of a jaxpr. The precomputed values in `folded` replace their variables."""
        jaxpr, constants = opened(closed)
        names = {v: k for k, v in enumerate(jaxpr.invars)}
        steps, count = [], len(jaxpr.invars)
        for v, constant in zip(jaxpr.constvars, constants, strict=True):
            if isinstance(constant, jax.Ref):  # each evaluation gets a copy of the current contents
                contents = self.add_data(constant[...], v.aval)
                steps.append(
                    _Step(lambda _, inputs: jax.tree.map(jax.new_ref, inputs), (contents,))
                )
                names[v], count = count, count + 1
            else:
                names[v] = self.add_data(constant, v.aval)
        self.key.append(tuple((v.aval.shape, v.aval.dtype) for v in jaxpr.invars))

        def name(v: Any) -> int:
            return self.add_data(v.val, v.aval) if isinstance(v, core.Literal) else names[v]

        for eqn in jaxpr.eqns:
            inputs, exponent = tuple(map(name, eqn.invars)), eqn.invars[-1:]
            if eqn.primitive is lax.pow_p and getattr(exponent[0], "val", None) == 2:
                self.key.append("square")  # x·x is far cheaper than a general power
                steps.append(_Step(lambda _, inputs: [inputs[0] * inputs[0]], inputs))
            elif eqn.primitive is pieces.SPLIT and _concatenates_many(jaxpr):
                # XLA cancels an ordinary split against the concatenation that undoes it.
                self.key.append(sizes := eqn.params["sizes"])
                steps.append(_Step(functools.partial(_ordinary_split, sizes), inputs))
            else:
                steps.append(_Step(self.operation(eqn), inputs))
            self.key.append((eqn.primitive, inputs, eqn.ctx))
            names |= {v: count + k for k, v in enumerate(eqn.outvars)}
            names |= {
                v: self.add_data(folded[v], v.aval) for v in eqn.outvars if folded and v in folded
            }
            count += len(eqn.outvars)
        outputs = list(map(name, jaxpr.outvars))
        self.key.append(tuple(outputs))
        return _Block(steps, outputs)

    def operation(self, eqn: Any) -> _Run:
        """The function that evaluates an equation.

        The sub-jaxprs of calls and control flow become blocks, so their numbers become data too.
        """
        kind, params = eqn.primitive.name, eqn.params
        if kinks.name(eqn) == "jit":
            return self.block(params["jaxpr"])
        if kind == "cond" and params.get("branches_platforms") is None:
            return functools.partial(_cond, list(map(self.block, params["branches"])))
        if (
            kind == "remat2"
            and not params["differentiated"]
            and type(params["prevent_cse"]) is bool
        ):
            keywords = {word: params[word] for word in ("prevent_cse", "policy")}
            self.key.append(tuple(keywords.values()))
            return functools.partial(_checkpoint, self.block(params["jaxpr"]), keywords)
        if kind == "while":
            i, j = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            self.key.append((i, j))
            blocks = [self.block(params["cond_jaxpr"]), self.block(params["body_jaxpr"])]
            is_batched = opened(params["cond_jaxpr"])[0].outvars[0].aval.ndim > 0
            return functools.partial(_while, blocks, i, j, is_batched)
        if kind == "scan":
            j, carried = jaxprs.scan_layout(eqn, opened(params["jaxpr"])[0])
            keywords = {word: params[word] for word in ("length", "reverse", "unroll")}
            self.key.append((j, carried, *keywords.values()))
            return functools.partial(_scan, self.block(params["jaxpr"]), j - carried, j, keywords)
        try:
            self.key.append(_params_key(eqn, CUSTOM_RULE_ORDERS if self.has_all_rules else 0))
        except _Untraceable:
            self.has_all_rules = False
            self.key.append(_params_key(eqn, 0))
        if kind == "bcoo_dot_general" and _has_long_rows(eqn):
            params = params | {"lhs_spinfo": params["lhs_spinfo"]._replace(indices_sorted=False)}
            return functools.partial(
                _with_interleaved_entries, functools.partial(_bind, eqn.primitive, params, eqn.ctx)
            )
        if kind == "dot_general" and params["precision"] == (products.HIGHEST, products.HIGHEST):
            return functools.partial(_product, eqn)
        run, name = functools.partial(_bind, eqn.primitive, params, eqn.ctx), kinks.name(eqn)
        is_adjustable = name in ADJUSTABLE or kinks.is_modulus(eqn)
        if is_adjustable and eqn.outvars[0].aval.dtype.name in ("float32", "float64"):
            return functools.partial(_adjusted, name, run)
        return run


def _params_key(eqn: core.JaxprEqn, orders: int) -> Hashable:
    """A hashable key for the parameters of an equation, including any numbers inside them.

    A custom derivative rule is a Python function that may read anything, so it is identified by the
    jaxpr that it traces to, for up to `orders` derivatives. An unhashable parameter is compared by
    identity, which at worst causes another compilation.
    """

    def of(value: object) -> Hashable:
        if isinstance(opened(value)[0], core.Jaxpr):
            return _jaxpr_key(value, orders)
        if isinstance(value, tuple | list):
            return tuple(map(of, value))
        if isinstance(value, float | np.floating):  # `==` would give −0 == +0 and NaN != NaN
            return repr(value)
        try:
            return hash(value), type(value), value
        except TypeError:
            return _ByIdentity(value)

    if eqn.primitive.name not in ("custom_jvp_call", "custom_vjp_call"):
        return of(tuple(eqn.params.items()))
    body = eqn.params["call_jaxpr"]
    # The rules of this package are pure, so the primal function identifies them.
    is_own = (opened(body)[0].debug_info.func_filename or "").startswith(_PACKAGE)
    return _jaxpr_key(body, 0), _custom_rule_key(eqn, orders - 1) if orders and not is_own else None


def _custom_rule_key(eqn: core.JaxprEqn, orders: int) -> Hashable:
    call = functools.partial(_bind, eqn.primitive, eqn.params, eqn.ctx, None)
    return _pullback_key(call, [v.aval for v in eqn.invars], eqn.params["num_consts"], orders)


def _pullback_key(
    function: Callable[[Values], Values], shapes: Sequence[object], fixed: int, orders: int
) -> Hashable:
    """A key for the pullback of `function` with respect to all but the first `fixed` inputs.

    JAX caches this first trace of a `custom_jvp` rule, including the matmul precision in force.
    """

    def pullback(*inputs: Array) -> tuple[Values, object]:
        inexact = [k for k, v in enumerate(inputs) if jnp.issubdtype(v.dtype, jnp.inexact)]

        def call(changed: dict[int, Array]) -> Values:
            out = function([changed.get(k, v) for k, v in enumerate(inputs)])
            return [v for v in out if jnp.issubdtype(v.dtype, jnp.inexact)]

        out, vjp = jax.vjp(call, {k: inputs[k] for k in inexact if k >= fixed})
        return out, vjp(out)

    try:
        traced = jax.make_jaxpr(pullback)(*shapes)
    except Exception as error:  # a user's rule may raise any exception
        raise _Untraceable(repr(error)) from error
    return _jaxpr_key(traced, orders)


class _Untraceable(Exception):
    """Tracing a custom rule failed, for a derivative that a solve may never need."""


def _jaxpr_key(closed: Any, orders: int) -> Hashable:
    """A hashable key for a closed jaxpr, including the values of its constants and literals."""
    jaxpr, constants = opened(closed)
    names: dict[object, int] = {}

    def content(value: Any) -> Hashable:
        value = value[...] if isinstance(value, jax.Ref) else value
        if isinstance(value, jax.core.Tracer) or jnp.issubdtype(value.dtype, jax.dtypes.extended):
            return _ByIdentity(value)
        return hashlib.sha256(np.asarray(value).tobytes()).digest()

    def atom(v: Any) -> Hashable:
        is_literal = isinstance(v, core.Literal)
        return np.asarray(v.val).tobytes() if is_literal else names.setdefault(
            v, len(names)
        ), v.aval

    inputs = tuple(map(atom, (*jaxpr.constvars, *jaxpr.invars)))
    steps = tuple(
        (e.primitive, e.ctx, _params_key(e, orders), *map(atom, (*e.invars, *e.outvars)))
        for e in jaxpr.eqns
    )
    return tuple(map(content, constants)), inputs, steps, tuple(map(atom, jaxpr.outvars))


class _ByIdentity:
    """A key that compares an object by identity. It holds the object, so no `id` is reused."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


class Program:
    """The structure of a traced function, and the properties that are read from its jaxpr.

    `run(data, inputs)` gives the leaves of a result shaped like `output`. `operations` holds the
    names of the primitives used. `degree`, `kinks`, `has_smooth_norms` and `has_singular_points`
    come from the modules `degree`, `kinks`, `norms` and `edges`; `has_modulus` comes from `kinks`;
    `decomposes`, `work` and `product_work` come from the module `work`.
    """

    def __init__(self, closed: Any, run: _Block, output: Any) -> None:
        jaxpr = opened(closed)[0]
        self.run, self.output, self.operations = run, output, operations(jaxpr)
        self.inputs = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in jaxpr.invars]
        self.degree = max(degree.of(jaxpr, [1.0] * len(jaxpr.invars)), default=0)
        self.kinks = kinks.kinds(jaxpr, jaxpr.invars)
        self.has_modulus = bool(self.kinks & kinks.NORM) and kinks.has_modulus(jaxpr, jaxpr.invars)
        self.has_smooth_norms = norms.may_be_smooth(jaxpr)
        self.has_singular_points = edges.are_possible(jaxpr, jaxpr.invars)
        self.decomposes = work.decomposes(jaxpr, jaxpr.invars)
        self.work = work.of(jaxpr, jaxpr.invars)
        self.product_work = work.of_products(jaxpr, jaxpr.invars)


_programs: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()


def separate(closed: Any, output: Any) -> tuple[Program, list[Array]]:
    """The program of a closed jaxpr, and its data."""
    reader, (jaxpr, constants) = _Reader(), opened(closed)
    known = dict(zip(jaxpr.constvars, constants, strict=True))
    run = reader.block(closed, folding.fold(jaxpr, known))
    # If a custom rule could not be traced alone, the pullback of the whole function identifies it.
    if not reader.has_all_rules:
        count, shapes = len(reader.data), [*reader.data, *(v.aval for v in jaxpr.invars)]
        try:
            reader.key.append(
                _pullback_key(lambda v: run(Data(v[:count]), v[count:]), shapes, count, 0)
            )
        except _Untraceable as error:
            logging.getLogger("jaspal").info("A function compiles at every call: %s", error)
            reader.key.append(_ByIdentity(run))
    key = *reader.key, jax.tree.structure(output), jax.sharding.get_abstract_mesh()
    if (program := _programs.get(key)) is None:
        program = _programs[key] = Program(closed, run, output)
    # The rules of an earlier trace may read data that have changed since.
    program.run = run
    return program, reader.data
