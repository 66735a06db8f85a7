"""What a Newton step asks of a linear solver, and what it gets."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

from jax import Array

from jaspal._base import xp
from jaspal._problem.curvature import Curvature

T = TypeVar("T")


class System(NamedTuple):
    """H·d = rhs for a generalised Hessian H, with d confined to a face."""

    H: Curvature
    free: Array  # the entries that may move
    tangent: Callable[[Array], Array] | None  # projects a batch on the face, if `free` does not
    x: Array  # the point at which H is taken


class Inverse(NamedTuple):
    apply: Callable[[Array], Array]  # gives NaN if no shift was enough
    shift: Array  # added to H where it is not positive definite, and otherwise 0
    curvature: Array  # ‖|H|·|x|‖/‖x‖, which sets the rounding error of the gradient


class Direction(NamedTuple):
    d: Array
    shift: Array  # as in `Inverse`
    curvature: Array
    products: Array = xp.ZERO  # with H


class Solver(Protocol):
    """One that factorises. `matrix_free` serves where there is none."""

    @property
    def capacity(self) -> int:
        """The most free entries that it takes."""

    def cost(self, count: Array) -> Array:
        """Of a system with so many free entries, in the time of one entry of a dense product."""

    def using(
        self, system: System, first_shift: Array, use: Callable[[Inverse], T], otherwise: T
    ) -> T:
        """`use` of the inverse, which may be skipped for `otherwise` if no entry is free.

        A shift is `first_shift` or a multiple of it.
        """
