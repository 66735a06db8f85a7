"""What the rest of AS-PAL asks of the paper's variant and of the default one.

Other code uses only these protocols, and never asks which variant it has.
"""

from typing import NamedTuple, Protocol, Self, TypeVar

from jax import Array

from jaspal._aspal.candidate import Candidate
from jaspal._aspal.lagrangian import Model
from jaspal._aspal.newton.newton_step import Pacing, Plan
from jaspal._aspal.proposal import Proposal
from jaspal._core.solution import Counts, Steps
from jaspal._core.tolerances import Tolerances
from jaspal._problem.objectives import Local


class Start(NamedTuple):
    """What a run begins with."""

    at: Local  # a point in the domain of h, with the value and derivatives of f there
    p: Array
    weight: Array  # the weight of f: 1, or 0 when only a feasible point is wanted
    steps: Steps  # those of an earlier run or solve, or NaN
    steps_may_not_suit: Array  # they come from another solve, or from a run that made no progress
    factor: Array  # the fraction of their limits that the residuals must reach
    curvature: Array  # the typical curvature of f, in the scaled variables
    counts: Counts
    pacing: Pacing
    factorises: bool  # Newton steps by a factorisation are planned
    held: Array | None  # see `neighbours.trials.Trial`; None if h is convex
    is_trial_run: Array


class Limits(NamedTuple):
    """When `Variant.work` must return, even if no termination test is due."""

    iterations: Array  # the limit on `Counts.iterations`
    effort: Array
    outer: Array  # the limit on `Counts.outer`


class State(Protocol):
    @property
    def steps(self) -> Steps: ...

    @property
    def counts(self) -> Counts:
        """The totals of the solve so far."""

    @property
    def pacing(self) -> Pacing: ...

    @property
    def effort(self) -> Array:
        """The work of the solve so far, in first-order steps."""

    @property
    def is_due(self) -> Array:
        """Whether the termination test must be applied before any more work."""

    def after_search(self, iterations: Array) -> Self:
        """The state after a search for a certificate has taken this many iterations."""


S = TypeVar("S", bound=State)


class Variant(Protocol[S]):
    """A variant of AS-PAL, as a pytree."""

    @property
    def allows_heuristics(self) -> bool:
        """Whether a run may restart from a lower point, such as one beyond a saddle."""

    def start(self, model: Model, start: Start) -> S: ...

    def work(self, model: Model, tol: Tolerances, plan: Plan | None, state: S, limits: Limits) -> S:
        """Iterate until the termination test is due, or a limit is reached.

        Where a limit interrupts the work changes no iterate.
        """

    def propose(self, model: Model, state: S) -> Proposal:
        """The point to which the termination test applies, with its multipliers and residuals."""

    def advance(self, model: Model, state: S, new: Proposal, now: Candidate, factor: Array) -> S:
        """Prepare to go on after the test, whose result for the proposal `new` is `now`."""
