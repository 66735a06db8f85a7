"""The time of a traced function beyond that of reading its data: a guess from its operations.

The unit is the time of one entry of a dense product.
"""

import math
from collections.abc import Sequence

from jax.extend import core

from jaspal._base import kinks

INDEXED = 10  # an entry that is gathered or scattered
TRIP = 100  # of a loop


def _size(v: core.Var | core.Literal) -> int:
    return math.prod(getattr(v.aval, "shape", ()))


def _of_operation(eqn: core.JaxprEqn, moves: list[bool]) -> float:
    name = eqn.primitive.name
    if name == "gather":
        return INDEXED * _size(eqn.outvars[0])
    if name.startswith("scatter"):
        return INDEXED * _size(eqn.invars[2])
    inner = sum(of(*body) for body in kinks.bodies(eqn, moves))
    return eqn.params["length"] * (TRIP + inner) if name == "scan" else inner


def of(jaxpr: core.Jaxpr, inputs: Sequence[object]) -> float:
    return sum(_of_operation(eqn, moves) for eqn, moves in kinks.moved(jaxpr, inputs))


def decomposes(jaxpr: core.Jaxpr, inputs: Sequence[object]) -> bool:
    """Whether it factorises a square matrix that depends on these inputs."""
    return any(
        eqn.primitive.name in ("cholesky", "eigh", "lu")
        or any(decomposes(*body) for body in kinks.bodies(eqn, moves))
        for eqn, moves in kinks.moved(jaxpr, inputs)
    )
