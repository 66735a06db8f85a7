"""Directional derivatives in only those leaves of a pytree whose tangent is not a symbolic zero."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaspal._backend import tree

T = TypeVar("T")
U = TypeVar("U")


def perturbed(tangents: object) -> dict[int, Array]:
    """The tangents that are not known to be zero, by the position of their leaf."""
    return {
        k: tangent
        for k, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }


def along(inputs: T, tangents: T, function: Callable[[T], U]) -> U:
    """The directional derivative of `function` at the inputs, along the tangents."""
    (leaves, structure), nonzero = tree.flatten(inputs), perturbed(tangents)

    def call(values: dict[int, Array]) -> U:
        return function(structure.unflatten([values.get(k, v) for k, v in enumerate(leaves)]))

    derivative: U = jax.jvp(call, ({k: leaves[k] for k in nonzero},), (nonzero,))[1]
    return derivative
