"""Whether a traced function may be differentiable at a point where one of its norms is 0.

A norm has a kink at 0, a point where it is not differentiable, but a later operation can remove the
kink, as in ‖v‖² or ‖v‖·v. The answer only decides which functions `zero_norms` examines at run
time, so it may err either way. A norm is a `hypot`, a complex modulus, or a root of an expression
made of products of x with itself.
"""

from jax.extend import core

from jaspal._tracing import kinks

# The stage of a value that depends on x. In increasing order: none of the following; made of
# products of x with itself; a norm with its kink; a function of a norm that may have no kink.
_OTHER, _SQUARES, _NORM, _MAYBE_SMOOTHED = range(4)
_PRODUCTS = frozenset(("mul", "dot_general"))
_POWERS = frozenset(("square", "integer_pow", "pow"))
# A norm that reaches the result through these alone has a kink at 0.
_PRESERVE_KINKS = frozenset(
    """add add_any broadcast_in_dim concatenate convert_element_type neg reduce_sum reshape squeeze
    stack sub""".split()  # noqa: SIM905
)


def _stage(eqn: core.JaxprEqn, stages: list[int | None]) -> int:
    """The stage of an equation's result, given the stages of its inputs (None for data)."""
    name, stage = kinks.name(eqn), max(k for k in stages if k is not None)
    if stage >= _NORM:
        has_literal = any(isinstance(v, core.Literal) for v in eqn.invars)
        return (
            stage if name in _PRESERVE_KINKS or (name == "mul" and has_literal) else _MAYBE_SMOOTHED
        )
    is_root = name == "sqrt" or (name == "pow" and getattr(eqn.invars[1], "val", None) != 2)
    if name == "hypot" or kinks.is_modulus(eqn) or (is_root and stage == _SQUARES):
        return _NORM if name != "pow" else _MAYBE_SMOOTHED
    if name in _POWERS or (name in _PRODUCTS and None not in stages):
        return _SQUARES
    return _OTHER if name == "add" and None in stages else stage  # as in 1 + x²


def _stages(jaxpr: core.Jaxpr, inputs: list[int | None]) -> list[int | None]:
    """The stages of a jaxpr's results, given those of its inputs (None for data)."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(v: core.Var | core.Literal) -> int | None:
        return None if isinstance(v, core.Literal) else known.get(v)

    for eqn in jaxpr.eqns:
        stages = list(map(read, eqn.invars))
        if not (dependent := [k for k in stages if k is not None]):
            continue
        bodies = list(core.jaxprs_in_params(eqn.params))
        if eqn.primitive.name in ("jit", "remat2"):
            known |= zip(eqn.outvars, _stages(bodies[0], stages), strict=True)
        elif eqn.primitive.name in ("scan", "while", "cond"):
            ends = [
                k or _OTHER for b in bodies for k in _stages(b, [max(dependent)] * len(b.invars))
            ]
            stage = max([*dependent, *ends])  # a later iteration of a loop may remove the kink
            known |= dict.fromkeys(eqn.outvars, _MAYBE_SMOOTHED if stage == _NORM else stage)
        else:
            known |= dict.fromkeys(eqn.outvars, _stage(eqn, stages))
    return list(map(read, jaxpr.outvars))


def may_be_smooth(jaxpr: core.Jaxpr) -> bool:
    return _MAYBE_SMOOTHED in _stages(jaxpr, [_OTHER] * len(jaxpr.invars))
