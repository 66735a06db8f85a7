"""The state of the outer iteration, and the protocol of the rules that choose λ and c."""

from typing import NamedTuple, Protocol

from jax import Array

from jaspal._aspal.lagrangian import Model
from jaspal._aspal.newton.newton_step import NewtonSchedule, Plan
from jaspal._aspal.subproblem import Iterate, Point, Solver
from jaspal._core.solution import Counts, Steps
from jaspal._problem.objectives import Local


class Centre(NamedTuple):
    """What defines a subproblem, besides the step sizes λ and c."""

    z: Array  # the prox centre, scaled
    p: Array  # the multipliers
    weight: Array  # the weight of f: 1, or 0 when only a feasible point is wanted
    negligible: Array  # a norm of the residual u at which the inner solve may end


class State(NamedTuple):
    """The state of the outer iteration, including the inner solve in progress."""

    centre: Centre
    steps: Steps
    at_centre: Point  # ψ at the prox centre; as for every point, `parts` holds f and ∇f
    inner: Iterate
    plan: Plan | None  # None if there are no Newton steps
    newton_schedule: NewtonSchedule  # when to attempt the next Newton step
    schedule: tuple[Array, ...]  # the memory of the rules for λ and c
    counts: Counts  # the totals, without the inner solve in progress


class Proposal(NamedTuple):
    """The point that an inner solve led to, with w ∈ ∇f(x) + ∂h(x) + Aᵀp, in the user's units."""

    accepted: Array  # the point passed the descent test of step 2
    moved: Array  # the point is not the old prox centre
    x: Array
    next_p: Array  # p + c·r
    p: Array  # equal to `next_p`, or 0 where ∇f = 0 and the point needs no multipliers
    w: Array
    r: Array  # the violation
    noise: Array  # the rounding error of ‖w‖, in the user's and in the scaled variables
    f: Array
    h: Array
    gradient: Array  # ∇f
    s: Array  # the subgradient of h within w
    Ax: Array
    primal: Array  # ‖r‖, weighted by W


class Goal(NamedTuple):
    """Which parts of the termination test the iterates have yet to pass."""

    unstationary: Array
    infeasible: Array
    limit: Array  # the limit on ‖w‖, in the scaled variables


class Method(Protocol):
    """The paper's variant of AS-PAL or the default one, as a pytree.

    Other code uses only this protocol, and never asks which variant it has.
    """

    @property
    def inner(self) -> Solver: ...

    @property
    def uses_nearest_subgradient(self) -> bool:
        """Whether w uses the subgradient of h that makes ‖w‖ least, not the one from the prox."""

    @property
    def allows_slow_progress(self) -> bool:
        """Whether a long series of slow iterations is normal, and so no sign of a stall."""

    @property
    def allows_heuristics(self) -> bool:
        """Whether the solver may depart from the method's own iterates.

        It may then restart from a lower point, such as one beyond a saddle, and use an inexact
        prox.
        """

    @property
    def first_gradients(self) -> int:
        """The number of gradient evaluations that the start takes."""

    def first_steps(self, model: Model, at: Local) -> tuple[Steps, tuple[Array, ...]]:
        """The first λ, c and L, and the first memory of the schedule."""

    def next_steps(
        self, model: Model, state: State, new: Proposal, goal: Goal
    ) -> tuple[Steps, tuple[Array, ...]]:
        """The next λ, c, L and memory, after an inner solve that was accepted or rejected."""

    def negligible(self, model: Model, lam: Array, goal: Goal) -> Array:
        """A residual u that ends an inner solve, whatever the relative-error test says."""
