"""The interface between a Newton step and a linear solver."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

from jax import Array

from jaspal._aspal.newton.curvature import Curvature
from jaspal._backend import xp

T = TypeVar("T")


class System(NamedTuple):
    """The system H·d = rhs for a generalised Hessian H, where d must keep the active set."""

    H: Curvature
    free: Array  # the entries that may move
    # Projects each of a batch of vectors on the directions that keep the active set; None if the
    # mask `free` says it all.
    tangent: Callable[[Array], Array] | None
    x: Array  # the point at which H is taken


class Inverse(NamedTuple):
    """A factorisation of the system, ready to apply."""

    # Solves the system; returns NaN if no shift made H positive definite.
    apply: Callable[[Array], Array]
    shift: Array  # the inertia correction added to the diagonal; 0 if H is positive definite
    curvature: Array  # ‖|H|·|x|‖/‖x‖, which sets the rounding error of the gradient


class Direction(NamedTuple):
    """A Newton direction, with what its computation has shown about H."""

    d: Array
    shift: Array  # positive if H has negative curvature, like `Inverse.shift`
    curvature: Array  # an estimate of `Inverse.curvature`
    products: Array = xp.ZERO  # the number of products with H that were used


class Solver(Protocol):
    """A direct linear solver. Without one, `matrix_free` computes the steps."""

    @property
    def capacity(self) -> int:
        """The largest number of free variables that the solver takes."""

    def cost(self, count: Array) -> Array:
        """The cost with `count` free variables, in the time of one entry of a dense product."""

    def using(
        self, system: System, first_shift: Array, use: Callable[[Inverse], T], otherwise: T
    ) -> T:
        """Factorise, and return `use(inverse)`. If no variable is free, it may return `otherwise`.

        An inertia correction is `first_shift` or a multiple of it.
        """
