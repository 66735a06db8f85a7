"""Constant folding of the large matrices that a function derives from its data alone.

In `-X @ w` or `(X - mean) @ w` the matrix would be formed anew at each evaluation, which costs ten
times the product. Only operands of `dot_general` are folded, since XLA stores those whole in any
case.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from jaspal._backend import undefined
from jaspal._backend.jaxprs import apply

LARGE = 50_000  # the least number of entries of a matrix that is folded


def _variables(eqn: core.JaxprEqn) -> list[object]:
    return [v for v in eqn.invars if not isinstance(v, core.Literal)]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _masked(function: Callable[[list[Array]], Array], inputs: list[Array]) -> Array:
    """`function(inputs)`, a matrix. If it is not finite, a zero cotangent still pulls back to zero.

    The solve with such a matrix fails. A loss may mask that failure, and 0·NaN must then not reach
    the gradient of data that the failed solve shares with other solves.
    """
    return function(inputs)


@partial(_masked.defjvp, symbolic_zeros=True)
def _masked_jvp(
    function: Callable[[list[Array]], Array],
    primals: tuple[list[Array]],
    tangents: tuple[list[Array]],
) -> tuple[Array, Array]:
    (inputs,), matrix = primals, _masked(function, *primals)
    is_finite = jnp.isfinite(matrix).all()
    nonzero = {
        k: tangent
        for k, tangent in enumerate(tangents[0])
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }
    tangent_out = jax.jvp(
        lambda changed: function([changed.get(k, v) for k, v in enumerate(inputs)]),
        ({k: inputs[k] for k in nonzero},),
        ({k: jnp.where(is_finite, t, 0) for k, t in nonzero.items()},),
    )[1]
    return matrix, undefined.unless(
        is_finite, tangent_out, list(nonzero.values())
    ) if nonzero else tangent_out


def _evaluate(jaxpr: core.Jaxpr, known: dict[object, Array], matrix: object) -> Array:
    """The value of the variable `matrix`, from only the equations that it depends on."""
    needed, steps = {matrix}, []
    for eqn in reversed(jaxpr.eqns):
        if needed.intersection(eqn.outvars):
            needed.update(_variables(eqn))
            steps.append(eqn)
    sources = [v for v in known if v in needed]

    def function(data: list[Array]) -> Array:
        values = dict(zip(sources, data, strict=True))
        for eqn in reversed(steps):
            inputs = [v.val if isinstance(v, core.Literal) else values[v] for v in eqn.invars]
            outputs = apply(eqn.primitive, eqn.params, eqn.ctx, inputs)
            values |= zip(eqn.outvars, outputs, strict=True)
        return values[matrix]

    data = [known[v] for v in sources]
    is_traced = any(isinstance(v, jax.core.Tracer) for v in data)
    is_inexact = jnp.issubdtype(matrix.aval.dtype, jnp.inexact)  # type: ignore[attr-defined]
    return _masked(function, data) if is_traced and is_inexact else function(data)


def fold(jaxpr: core.Jaxpr, known: dict[object, Array]) -> dict[object, Array]:
    """The large operands of products that depend only on the `known` variables, with values."""
    producers: dict[object, core.JaxprEqn] = {}
    wanted = []
    for eqn in jaxpr.eqns:
        if not eqn.effects and all(v in known or v in producers for v in _variables(eqn)):
            producers |= dict.fromkeys(eqn.outvars, eqn)
        elif eqn.primitive is lax.dot_general_p:
            for v in _variables(eqn):
                while v in producers and producers[v].primitive is lax.transpose_p:  # costs nothing
                    v = producers[v].invars[0]
                if v in producers and v.aval.size >= LARGE:  # type: ignore[attr-defined]
                    wanted.append(v)
    return {v: _evaluate(jaxpr, known, v) for v in dict.fromkeys(wanted)}
