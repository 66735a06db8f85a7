"""The nonsmooth primitives of a traced function, and helpers that follow dependence in a jaxpr.

A kink is a point where abs, max, min or a norm is not differentiable.
"""

import os
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path

import jax
from jax.extend import core

from jaspal._backend import jaxprs

ABS, MAX, NORM = 1, 2, 4  # the kinds of kink, as bit flags
# +1 for an operation that is a maximum of linear pieces, and −1 for one that is a minimum.
MAX_OR_MIN_SIGN = {"abs": 1, "max": 1, "reduce_max": 1, "relu": 1, "min": -1, "reduce_min": -1}
_KINDS = dict.fromkeys((*MAX_OR_MIN_SIGN, "clamp", "cummax", "cummin", "sort", "top_k"), MAX)
_KINDS |= {"abs": ABS, "sign": ABS, "sqrt": NORM, "hypot": NORM, "svd": NORM}
_COMPARISONS = frozenset(("lt", "le", "gt", "ge", "argmax", "argmin"))
# The functions of JAX that have a `custom_jvp`, each with the name that it has here.
_CUSTOM = {"relu": "relu", "relu6": "clamp", "hypot": "hypot"}
_JAX = f"{Path(jax.__file__).parent}{os.sep}"


def _name_in_jax(body: object) -> str:
    """The name of the function of a jaxpr, or "" for a user's, whose `relu` may be anything."""
    origin = jaxprs.opened(body)[0].debug_info
    return origin.func_name if (origin.func_filename or "").startswith(_JAX) else ""


def name(eqn: core.JaxprEqn) -> str:
    """The name of an equation's primitive. A `custom_jvp` is named by `_CUSTOM`, or is "custom"."""
    kind = eqn.primitive.name
    if kind == "jit" and eqn.params["name"] == "hypot":
        # Older versions of JAX have no `custom_jvp` in `hypot`, so the call itself gets the name.
        body = eqn.params["jaxpr"]
        is_plain = _name_in_jax(body) and "custom_jvp_call" not in jaxprs.operations(body)
        return "hypot" if is_plain else kind
    if kind != "custom_jvp_call":
        return kind
    return _CUSTOM.get(_name_in_jax(eqn.params["call_jaxpr"]), "custom")


def is_modulus(eqn: core.JaxprEqn) -> bool:
    """Whether an equation is `abs` of a complex array."""
    return eqn.primitive.name == "abs" and eqn.invars[0].aval.dtype.kind == "c"  # type: ignore[attr-defined]


def parameters(eqn: core.JaxprEqn) -> Hashable:
    """A key for the parameters of an equation. If one is unhashable, no other key is equal."""
    try:
        hash(items := tuple(eqn.params.items()))
    except TypeError:
        return id(eqn)
    return items


def variables(atoms: Sequence[object]) -> list[object]:
    return [v for v in atoms if not isinstance(v, core.Literal)]


def dependent_variables(jaxpr: core.Jaxpr, inputs: Sequence[object]) -> set[object]:
    """The variables that depend on these inputs."""
    found = set(inputs)
    for eqn in jaxpr.eqns:
        if found.intersection(variables(eqn.invars)):
            found.update(eqn.outvars)
    return found


def dependent_equations(
    jaxpr: core.Jaxpr, inputs: Sequence[object]
) -> Iterator[tuple[core.JaxprEqn, list[bool]]]:
    """The equations that depend on `inputs`, each with a flag for each operand that does."""
    known = dependent_variables(jaxpr, inputs)
    for eqn in jaxpr.eqns:
        if any(depends := [not isinstance(v, core.Literal) and v in known for v in eqn.invars]):
            yield eqn, depends


def bodies(
    eqn: core.JaxprEqn, depends: list[bool]
) -> Iterator[tuple[core.Jaxpr, Sequence[object]]]:
    """The sub-jaxprs of an equation, each with its input variables that may be dependent.

    `depends` flags the dependent operands. Except for `jit`, every input of a sub-jaxpr counts.
    """
    for inner in core.jaxprs_in_params(eqn.params):
        pairs = zip(inner.invars, depends, strict=False)
        yield inner, [v for v, m in pairs if m] if eqn.primitive.name == "jit" else inner.invars


def has_modulus(jaxpr: core.Jaxpr, inputs: Sequence[object]) -> bool:
    """Whether the jaxpr takes the modulus of a complex array that depends on `inputs`."""
    return any(
        is_modulus(eqn) or any(has_modulus(*body) for body in bodies(eqn, depends))
        for eqn, depends in dependent_equations(jaxpr, inputs)
    )


def kinds(jaxpr: core.Jaxpr, inputs: Sequence[object]) -> int:
    """The kinds of kink that the jaxpr may have as a function of `inputs`, as bit flags.

    A function with a custom derivative is taken to be smooth, unless `_CUSTOM` lists it. The
    modulus of a complex number is a norm.
    """
    found = 0
    for eqn, depends in dependent_equations(jaxpr, inputs):
        kind = MAX if name(eqn) in _COMPARISONS else _KINDS.get(name(eqn), 0)
        found |= NORM if is_modulus(eqn) else kind
        if not eqn.primitive.name.startswith("custom_"):
            for body in bodies(eqn, depends):
                found |= kinds(*body)
    return found
