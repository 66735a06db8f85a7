"""Small helpers for reading and evaluating a jaxpr."""

from collections.abc import Mapping, Sequence
from typing import Any

from jax import Array
from jax.extend import core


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
