"""What a Newton step asks of a linear solver, and what it gets."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from jax import Array


class System(NamedTuple):
    """H·d = rhs for a generalised Hessian H, with d confined to a face."""

    free: Array  # the entries that may move
    tangent: Callable[[Array], Array] | None  # projects a batch on the face, if `free` does not
    block: Callable[[Array | None, Array], Array]  # H between chosen entries, so many in use
    rhs: Array
    x: Array  # the point at which H is taken


class Answer(NamedTuple):
    d: Array  # NaN if no shift was enough
    shift: Array  # added to H where it is not positive definite, and otherwise 0
    curvature: Array  # ‖|H|·|x|‖/‖x‖, which sets the rounding error of the gradient


class Solver(Protocol):
    @property
    def capacity(self) -> int:
        """The most free entries that it takes."""

    def cost(self, count: Array) -> Array:
        """Of a system with so many free entries, in the time of one entry of a dense product."""

    def solve(self, system: System, first_shift: Array) -> Answer:
        """A shift is `first_shift` or a multiple of it."""
