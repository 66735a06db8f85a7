"""The degree of a traced function as a polynomial in some of its inputs, read from its jaxpr.

The degree is an upper bound. It is infinite if there is an effect, or a primitive that is not
listed here. So a function that is found affine or quadratic is so everywhere, which no number of
evaluations could show. For a complex array, the degree is that in the real and imaginary parts.
"""

import math
from typing import Any

from jax import numpy as jnp
from jax.extend import core

from jaspal._backend.jaxprs import scan_layout

LINEAR = frozenset(
    """add add_any broadcast_in_dim concatenate copy cumsum dynamic_slice dynamic_update_slice
    gather neg pad reduce_sum reshape reshard rev scatter scatter-add select_n sharding_constraint
    slice split split_in_pieces squeeze stack sub tile transpose unstack
    convert_element_type join_pieces complex conj fft imag real""".split()  # noqa: SIM905
)
_PRODUCTS = frozenset(("mul", "dot_general", "conv_general_dilated", "bcoo_dot_general"))


def _of_scan(eqn: Any, inputs: list[float]) -> list[float]:
    """The degrees of a `scan`'s results: infinite unless those of the carry stop growing."""
    body = getattr(eqn.params["jaxpr"], "jaxpr", eqn.params["jaxpr"])
    end, carried = scan_layout(eqn, body)
    for _ in range(carried + 2):
        outputs = of(body, inputs)
        carry = list(map(max, inputs[end - carried : end], outputs))
        if carry == inputs[end - carried : end]:
            return carry + outputs[carried:]
        inputs = inputs[: end - carried] + carry + inputs[end:]
    return [math.inf] * len(eqn.outvars)


def of_operation(eqn: Any, inputs: list[float]) -> float:
    """The degree of an equation's result, given the degrees of its inputs."""
    name = eqn.primitive.name
    if not jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.inexact):
        return math.inf
    if name == "scatter" and eqn.params["update_jaxpr"] is not None:  # x.at[i].apply(function)
        return math.inf
    if name in LINEAR or (name == "div" and inputs[1] == 0):
        return max(inputs)
    if name in _PRODUCTS:
        return sum(inputs)
    power = eqn.params.get("y") if name == "integer_pow" else None
    if name == "square" or (name == "pow" and getattr(eqn.invars[1], "val", None) == 2):
        power = 2
    return inputs[0] * power if power and power > 0 else math.inf


def of(closed: Any, inputs: list[float]) -> list[float]:
    """The degree of each output of a jaxpr, given the degrees of its inputs."""
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(v: object) -> float:
        return 0 if isinstance(v, core.Literal) else known.get(v, 0)

    for eqn in jaxpr.eqns:
        degrees = list(map(read, eqn.invars))
        if eqn.effects:  # a value written to a `Ref` may be read by any later equation
            return [math.inf] * len(jaxpr.outvars)
        if not (any(degrees) and eqn.outvars):
            continue
        if eqn.primitive.name == "jit":
            found = of(eqn.params["jaxpr"], degrees)
        elif eqn.primitive.name == "scan":
            found = _of_scan(eqn, degrees)
        else:
            found = [of_operation(eqn, degrees)] * len(eqn.outvars)
        known.update(zip(eqn.outvars, found, strict=True))
    return list(map(read, jaxpr.outvars))
