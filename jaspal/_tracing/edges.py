"""Whether a traced function may have singular points, where it or its derivative is undefined.

An example is x·log x at 0. The answer is yes, unless every primitive that is applied to a value
that depends on the inputs is known to be defined everywhere.
"""

from collections.abc import Sequence

from jax.extend import core

from jaspal._tracing import degree, kinks

_DEFINED_EVERYWHERE = degree.LINEAR | frozenset(
    """abs and atan bcoo_dot_general conv_general_dilated cos cosh dot_general eq erf exp expm1 ge
    gt is_finite le logistic lt max min mul ne not or reduce_max reduce_min reduce_prod sin sinh
    square stop_gradient tanh""".split()  # noqa: SIM905
)
_WITH_COMPLEX_POLES = frozenset(("atan", "log1p", "logistic", "tanh"))
_CALLS = frozenset(("jit", "scan", "cond", "checkpoint", "remat2"))


def _is_square(eqn: core.JaxprEqn) -> bool:
    if eqn.primitive.name == "pow":
        return bool(getattr(eqn.invars[1], "val", None) == 2)
    return eqn.primitive.name == "square" or eqn.params.get("y") == 2


def are_possible(jaxpr: core.Jaxpr, inputs: Sequence[object]) -> bool:
    """Whether the jaxpr may have singular points as a function of these input variables."""
    nonnegative = set[object]()
    for eqn, depends in kinks.dependent_equations(jaxpr, inputs):
        name = eqn.primitive.name
        if name in _WITH_COMPLEX_POLES and eqn.outvars[0].aval.dtype.kind == "c":  # type: ignore[attr-defined]
            return True
        if name == "exp" or _is_square(eqn):
            nonnegative.update(eqn.outvars)
        elif name in _CALLS:
            if any(are_possible(*part) for part in kinks.bodies(eqn, depends)):
                return True
        elif not (
            name in _DEFINED_EVERYWHERE
            or (name == "div" and not depends[1])
            or (name == "integer_pow" and eqn.params["y"] >= 0)
            or (name == "log1p" and eqn.invars[0] in nonnegative)
        ):
            return True
    return False
