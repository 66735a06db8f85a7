"""What the outer iteration reads and writes, and the protocol of the rules that steer it."""

from typing import NamedTuple, Protocol

from jax import Array

from jaspal._inner.newton import Pace, Plan
from jaspal._inner.subproblem import Iterate, Point, Solver
from jaspal._problem.lagrangian import Model
from jaspal._problem.objectives import Local


class Steps(NamedTuple):
    """The step sizes, for the scaled problem."""

    lam: Array  # λ, the prox stepsize
    c: Array  # the penalty
    L: Array  # the first curvature estimate of the next inner solve


class Centre(NamedTuple):
    """What defines a subproblem, besides the steps."""

    z: Array  # the prox centre, scaled
    p: Array
    weight: Array  # of f: 1, or 0 when only a feasible point is wanted
    negligible: Array  # a residual that need not be reduced


class Counts(NamedTuple):
    iterations: Array
    gradients: Array
    outer: Array


class State(NamedTuple):
    centre: Centre
    steps: Steps
    at_centre: Point  # its parts, like those of every point, are f and ∇f
    inner: Iterate
    plan: Plan | None  # for Newton steps, if there are any
    pace: Pace
    schedule: tuple[Array, ...]  # the memory of the rules for λ and c
    counts: Counts  # without the inner solve under way


class Proposal(NamedTuple):
    """The point that an inner solve led to, with w ∈ ∇f(x) + ∂h(x) + Aᵀp, in the user's units."""

    accepted: Array  # it passed step 2
    moved: Array  # it is not the old centre
    x: Array
    next_p: Array  # p + c·r
    p: Array  # the same, unless the point needs no multipliers
    w: Array
    r: Array  # the violation
    noise: Array  # the rounding error of ‖w‖, in the user's and in the scaled variables
    f: Array
    h: Array
    gradient: Array  # of f
    s: Array  # the subgradient of h within w
    Ax: Array
    primal: Array  # ‖r‖, in the metric of the rows


class Goal(NamedTuple):
    """What is still wanted of the iterates."""

    unstationary: Array
    infeasible: Array
    limit: Array  # on ‖w‖, in the scaled variables


class Method(Protocol):
    """The paper's method or the default. It is a pytree, and no other code asks which."""

    @property
    def inner(self) -> Solver: ...

    @property
    def sharpens(self) -> bool:
        """Whether w takes the subgradient that cancels the most, in place of the prox's."""

    @property
    def patient(self) -> bool:
        """Whether a long run of slow steps is its nature, and no sign of a stall."""

    @property
    def explores(self) -> bool:
        """Whether it may go on from other points than its own, if they are lower."""

    @property
    def first_gradients(self) -> int:
        """How many the start takes."""

    def first_steps(self, model: Model, at: Local) -> tuple[Steps, tuple[Array, ...]]:
        """λ, c and L, with the memory of the schedule, at the start."""

    def next_steps(
        self, model: Model, state: State, new: Proposal, goal: Goal
    ) -> tuple[Steps, tuple[Array, ...]]:
        """The same after an inner solve has ended, whether it was accepted or not."""

    def negligible(self, model: Model, lam: Array, goal: Goal) -> Array:
        """A residual u that ends an inner solve, whatever the relative-error test says."""
