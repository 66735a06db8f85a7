"""Small helpers for reading and evaluating a jaxpr."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
from jax import Array
from jax.extend import core

from jaspal._backend.tree import Tree

Read: TypeAlias = Callable[[Tree], Tree]  # gives the value of a variable or a literal of a jaxpr


def apply(
    primitive: core.Primitive, params: Mapping[str, object], context: Any, inputs: Sequence[Array]
) -> Sequence[Array]:
    """Bind a primitive in the context of its equation (`eqn.ctx`). The results are a sequence."""
    with context.manager:
        out = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return out if primitive.multiple_results else [out]


def opened(jaxpr: Any) -> tuple[Any, Sequence[Array]]:
    """The open jaxpr and the constants of a jaxpr that may or may not be closed."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def operations(closed: Any) -> frozenset[str]:
    """The names of the primitives in a jaxpr and its sub-jaxprs, at any depth."""
    jaxpr = opened(closed)[0]
    own = frozenset(eqn.primitive.name for eqn in jaxpr.eqns)
    return own.union(*map(operations, core.subjaxprs(jaxpr)))


def scan_layout(eqn: Any, body: Any) -> tuple[int, int]:
    """For a `scan` equation, the number of its inputs that are not scanned over, and of carries.

    The inputs are the constants, the carries, and then the arrays that are scanned over. Only those
    arrays, and the stacked outputs, have a different shape inside the body.
    """
    end, carried = (
        sum(a.aval.shape == b.aval.shape for a, b in zip(*pair, strict=True))
        for pair in ((eqn.invars, body.invars), (eqn.outvars, body.outvars))
    )
    return end, carried


def evaluate(
    closed: Tree, inputs: Sequence[Tree], step: Callable[[core.JaxprEqn, Read], Sequence[Tree]]
) -> list[Tree]:
    """Evaluate a jaxpr, with `step(eqn, read)` for the results of each equation."""
    jaxpr, constants = opened(closed)
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs), strict=True))

    def read(v: Tree) -> Tree:
        return v.val if isinstance(v, core.Literal) else values[v]

    for eqn in jaxpr.eqns:
        values |= zip(eqn.outvars, step(eqn, read), strict=True)
    return list(map(read, jaxpr.outvars))


def rewritten(closed: Tree, run: Callable[[Tree, Sequence[Tree]], list[Tree]]) -> Tree:
    """The jaxpr of `run(closed, inputs)`, which is open or closed as the given jaxpr is."""
    shapes = (v.aval for v in opened(closed)[0].invars)
    new = jax.make_jaxpr(lambda *inputs: run(closed, inputs))(*shapes)
    return new if isinstance(new, type(closed)) else new.jaxpr
