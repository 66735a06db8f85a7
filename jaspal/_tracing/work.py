"""A rough estimate of the time that a traced function takes beyond that of reading its data.

The unit is the time for one matrix entry in a dense product.
"""

import math
from collections.abc import Sequence

from jax.extend import core

from jaspal._tracing import kinks

INDEXED_ENTRY_COST = 10  # for each entry that is gathered or scattered
SCAN_ITERATION_COST = 100  # the overhead of one iteration
MULTIPLICATION_COST = 0.25  # for each multiplication in a product of two matrices


def _size(v: core.Var | core.Literal) -> int:
    return math.prod(getattr(v.aval, "shape", ()))


def _of_operation(eqn: core.JaxprEqn, depends: list[bool]) -> float:
    name = eqn.primitive.name
    if name == "gather":
        return INDEXED_ENTRY_COST * _size(eqn.outvars[0])
    if name.startswith("scatter"):
        return INDEXED_ENTRY_COST * _size(eqn.invars[2])
    inner = sum(of(*body) for body in kinks.bodies(eqn, depends))
    return eqn.params["length"] * (SCAN_ITERATION_COST + inner) if name == "scan" else inner


def of(jaxpr: core.Jaxpr, inputs: Sequence[object]) -> float:
    """The cost of the gathers, scatters and scans that depend on these inputs."""
    return sum(
        _of_operation(eqn, depends) for eqn, depends in kinks.dependent_equations(jaxpr, inputs)
    )


def _of_product(eqn: core.JaxprEqn, depends: list[bool]) -> float:
    if eqn.primitive.name == "dot_general":
        shape = eqn.invars[0].aval.shape  # type: ignore[attr-defined]
        terms = math.prod(shape[k] for k in eqn.params["dimension_numbers"][0][0])
        multiplications, entries = terms * _size(eqn.outvars[0]), max(map(_size, eqn.invars))
        return max(multiplications - entries, 0) * MULTIPLICATION_COST
    inner = sum(of_products(*body) for body in kinks.bodies(eqn, depends))
    return eqn.params["length"] * inner if eqn.primitive.name == "scan" else inner


def of_products(jaxpr: core.Jaxpr, inputs: Sequence[object]) -> float:
    """The cost of the products of two matrices that depend on these inputs, as in a network."""
    return sum(
        _of_product(eqn, depends) for eqn, depends in kinks.dependent_equations(jaxpr, inputs)
    )


def decomposes(jaxpr: core.Jaxpr, inputs: Sequence[object]) -> bool:
    """Whether the jaxpr factorises a square matrix that depends on these inputs."""
    return any(
        eqn.primitive.name in ("cholesky", "eigh", "lu")
        or any(decomposes(*body) for body in kinks.bodies(eqn, depends))
        for eqn, depends in kinks.dependent_equations(jaxpr, inputs)
    )
