"""The operations of a traced function that are not smooth, and those that bounds can replace.

A maximum that only costs can become a variable that lies above each of its pieces. That holds if
it reaches the result through linear operations and other maxima alone, and with the right sign.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaspal._base import degree, folding

Values: TypeAlias = Sequence[Array]
Rule: TypeAlias = Callable[[core.JaxprEqn, Values], Values | None]

ABS, MAX, NORM = 1, 2, 4
SENSES = {"abs": 1, "max": 1, "reduce_max": 1, "relu": 1, "min": -1, "reduce_min": -1}
_KINDS = dict.fromkeys((*SENSES, "clamp", "cummax", "cummin", "sort", "top_k"), MAX)
_KINDS |= {"abs": ABS, "sign": ABS, "sqrt": NORM, "svd": NORM}
_ORDERS = frozenset(("lt", "le", "gt", "ge", "argmax", "argmin"))
_SCALINGS = frozenset(("mul", "div", "dot_general"))


def name(eqn: core.JaxprEqn) -> str:
    if eqn.primitive.name != "custom_jvp_call":
        return eqn.primitive.name
    body = eqn.params["call_jaxpr"]
    origin = getattr(body, "jaxpr", body).debug_info
    is_relu = origin.func_name.startswith("relu") and "jax" in (origin.func_filename or "")
    return {"relu": "relu", "relu6": "clamp"}.get(origin.func_name if is_relu else "", "custom")


def variables(atoms: Sequence[object]) -> list[object]:
    return [v for v in atoms if not isinstance(v, core.Literal)]


def _moving(jaxpr: core.Jaxpr, inputs: Sequence[object]) -> set[object]:
    """The variables that depend on these inputs."""
    found = set(inputs)
    for eqn in jaxpr.eqns:
        if found.intersection(variables(eqn.invars)):
            found.update(eqn.outvars)
    return found


def moved(
    jaxpr: core.Jaxpr, inputs: Sequence[object]
) -> Iterator[tuple[core.JaxprEqn, list[bool]]]:
    """The operations that depend on these inputs, each with which of its own do."""
    known = _moving(jaxpr, inputs)
    for eqn in jaxpr.eqns:
        if any(moves := [not isinstance(v, core.Literal) and v in known for v in eqn.invars]):
            yield eqn, moves


def bodies(eqn: core.JaxprEqn, moves: list[bool]) -> Iterator[tuple[core.Jaxpr, Sequence[object]]]:
    """Those within an operation, each with the inputs that may move."""
    for inner in core.jaxprs_in_params(eqn.params):
        pairs = zip(inner.invars, moves, strict=False)
        yield inner, [v for v, m in pairs if m] if eqn.primitive.name == "jit" else inner.invars


def kinds(jaxpr: core.Jaxpr, inputs: Sequence[object]) -> int:
    """Of the operations that act on what depends on these inputs, as bits.

    A function with a custom derivative is taken to be smooth.
    """
    found = 0
    for eqn, moves in moved(jaxpr, inputs):
        found |= MAX if name(eqn) in _ORDERS else _KINDS.get(name(eqn), 0)
        if not eqn.primitive.name.startswith("custom_"):
            for body in bodies(eqn, moves):
                found |= kinds(*body)
    return found


class Graph:
    """A function of one array, whose calls of `jit` are already inlined."""

    def __init__(self, function: Callable[[Array], Array], x: jax.ShapeDtypeStruct) -> None:
        closed = jax.make_jaxpr(lambda x: function(x))(x)
        self.jaxpr: core.Jaxpr = getattr(closed, "jaxpr", closed)
        self.constants = dict(zip(self.jaxpr.constvars, closed.consts, strict=True))
        self.moving = _moving(self.jaxpr, self.jaxpr.invars)
        self.kinks = [] if self.jaxpr.effects else list(self._replaceable())[::-1]

    def moves(self, v: object) -> bool:
        return not isinstance(v, core.Literal) and v in self.moving

    def _keeps_order(self, eqn: core.JaxprEqn) -> bool:
        """Whether each result rises or falls with each entry that moves, whatever x is."""
        if name(eqn) in SENSES:
            return name(eqn) != "abs"
        inputs = list(filter(self.moves, eqn.invars))
        real = all(jnp.issubdtype(v.aval.dtype, jnp.floating) for v in inputs)  # type: ignore[attr-defined]
        known = name(eqn) in _SCALINGS or name(eqn) in degree.LINEAR
        return known and real and degree.of_operation(eqn, list(map(self.moves, eqn.invars))) == 1

    def _replaceable(self) -> Iterator[core.JaxprEqn]:
        used, spoilt = set(variables(self.jaxpr.outvars)), set[object]()
        for eqn in reversed(self.jaxpr.eqns):
            if not (used.intersection(eqn.outvars) and any(map(self.moves, eqn.outvars))):
                continue
            used.update(variables(eqn.invars))
            is_clean = spoilt.isdisjoint(eqn.outvars)
            if not (is_clean and self._keeps_order(eqn)):
                spoilt.update(variables(eqn.invars))
            real = all(jnp.issubdtype(v.aval.dtype, jnp.floating) for v in eqn.invars)  # type: ignore[attr-defined]
            if is_clean and real and name(eqn) in SENSES:
                yield eqn

    def run(
        self,
        x: Array,
        wanted: Sequence[object],
        known: dict[object, Array],
        rule: Rule | None = None,
    ) -> list[Array]:
        """The wanted values, from those that are known. A rule may stand in for an operation."""
        values = self.constants | {self.jaxpr.invars[0]: x} | known
        needed, steps = set(variables(wanted)), []
        for eqn in reversed(self.jaxpr.eqns):
            if any(v in needed and v not in values for v in eqn.outvars):
                needed.update(variables(eqn.invars))
                steps.append(eqn)

        def read(v: object) -> Array:
            return v.val if isinstance(v, core.Literal) else values[v]

        for eqn in reversed(steps):
            inputs = list(map(read, eqn.invars))
            outputs = rule and rule(eqn, inputs)
            outputs = outputs or folding.apply(eqn.primitive, eqn.params, eqn.ctx, inputs)
            values |= zip(eqn.outvars, outputs, strict=True)
        return list(map(read, wanted))

    def paths(self, x: Array, weights: Array, signed: bool) -> list[Array]:
        """How many lead from each entry of each kink to the result, or the sum of their signs."""
        places = {eqn.outvars[0]: k for k, eqn in enumerate(self.kinks)}

        def count(probes: list[Array], eqn: core.JaxprEqn, inputs: Values) -> Values | None:
            if not (self.moves(eqn.outvars[0]) if eqn.outvars else False):
                return None
            if eqn.outvars[0] in places:
                probe = probes[places[eqn.outvars[0]]]
                if name(eqn).startswith("reduce"):
                    return [probe + inputs[0].sum(eqn.params["axes"])]
                return [functools.reduce(operator.add, inputs[: 2 * (name(eqn) != "abs")], probe)]
            if name(eqn) in _SCALINGS:
                pairs = zip(eqn.invars, inputs, strict=True)
                unit = jnp.sign if signed else lambda c: abs(jnp.sign(c))
                inputs = [value if self.moves(v) else unit(value) for v, value in pairs]
                return folding.apply(eqn.primitive, eqn.params, eqn.ctx, inputs)
            if not signed and name(eqn) in ("neg", "sub"):
                return [functools.reduce(operator.add, inputs)]
            return None

        def result(probes: list[Array]) -> Array:
            return self.run(x, self.jaxpr.outvars, {}, functools.partial(count, probes))[0]

        return jax.vjp(result, [jnp.zeros(*shape(eqn)) for eqn in self.kinks])[1](weights)[0]


def shape(eqn: core.JaxprEqn) -> tuple[tuple[int, ...], jnp.dtype]:
    aval = eqn.outvars[0].aval
    return aval.shape, aval.dtype  # type: ignore[attr-defined]


def gaps(eqn: core.JaxprEqn, inputs: Values, t: Array) -> list[Array]:
    """How far t is beyond each piece of the kink."""
    axes, kind = eqn.params.get("axes", ()), name(eqn)
    pieces = [*inputs, *([-inputs[0]] if kind == "abs" else [0 * t] if kind == "relu" else [])]
    t = jnp.expand_dims(t, axes)
    return [t - piece if SENSES[kind] > 0 else piece - t for piece in pieces]
