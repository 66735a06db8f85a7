"""Compute once the large matrices that a function derives from its data alone.

In `-X @ w` or `(X - mean) @ w` the matrix would be formed anew at each evaluation, which costs ten
times the product. Only operands of products are taken, since XLA stores those whole in any case.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from jax import Array, lax
from jax.extend import core

LARGE = 50_000  # entries


def apply(
    primitive: core.Primitive, params: Mapping[str, object], context: Any, inputs: Sequence[Array]
) -> Sequence[Array]:
    with context.manager:
        out = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return out if primitive.multiple_results else [out]


def _variables(eqn: core.JaxprEqn) -> list[object]:
    return [v for v in eqn.invars if not isinstance(v, core.Literal)]


def fold(jaxpr: core.Jaxpr, known: dict[object, Array]) -> dict[object, Array]:
    """The values of those variables of the jaxpr, given the values of some of its inputs."""
    makers: dict[object, core.JaxprEqn] = {}
    wanted = []
    for eqn in jaxpr.eqns:
        if not eqn.effects and all(v in known or v in makers for v in _variables(eqn)):
            makers |= dict.fromkeys(eqn.outvars, eqn)
        elif eqn.primitive is lax.dot_general_p:
            for v in _variables(eqn):
                while v in makers and makers[v].primitive is lax.transpose_p:  # which is free
                    v = makers[v].invars[0]
                if v in makers and v.aval.size >= LARGE:  # type: ignore[attr-defined]
                    wanted.append(v)

    needed, steps, values = set(wanted), [], dict(known)
    for eqn in reversed(jaxpr.eqns if wanted else []):
        if needed.intersection(eqn.outvars):
            needed.update(_variables(eqn))
            steps.append(eqn)
    for eqn in reversed(steps):
        inputs = [v.val if isinstance(v, core.Literal) else values[v] for v in eqn.invars]
        values |= zip(eqn.outvars, apply(eqn.primitive, eqn.params, eqn.ctx, inputs), strict=True)
    return {v: values[v] for v in wanted}
