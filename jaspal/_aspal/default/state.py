"""The state of the flat loop. Vectors are in the scaled variables."""

from typing import NamedTuple

from jax import Array

from jaspal._aspal.default import quasi_newton
from jaspal._aspal.newton.newton_step import Pacing
from jaspal._aspal.subproblem import Carries, Centre
from jaspal._core.solution import Counts, Steps


class Point(NamedTuple):
    """A point with the value and derivatives of Φ there."""

    x: Array
    value: Array
    h: Array  # the part of the value that comes from h
    gradient: Array  # of the smooth part of Φ
    # With quasi-Newton steps, the gradient mapping. With spectral steps, the gradient plus the
    # subgradient of h that the prox yielded. Either is 0 at a minimum.
    residual: Array
    multipliers: Array  # p + cWr


class Sizes(NamedTuple):
    """The norms at a point that the rules read."""

    residual: Array  # of `Point.residual`
    u: Array  # of the residual of the subproblem, which is w + (x − z)/λ
    distance: Array  # ‖x − z‖
    length: Array  # ‖x‖
    user_length: Array  # ‖x‖ in the user's units
    violation: Array  # ‖r‖, weighted by W
    # Estimates of the residuals over their limits, so that at most 1 passes; see `Estimates`.
    stationarity_error: Array
    feasibility_error: Array


class Search(NamedTuple):
    """The state of the line search from the last accepted point."""

    d: Array  # the quasi-Newton direction; a trial is near x − t·d
    t: Array
    predicted: Array  # ⟨d, residual⟩, which is about twice the decrease of Φ that is left
    reference: Array  # a running mean of Φ, which a trial must not exceed
    theta: Array  # the reciprocal of the curvature along the last step
    lipschitz: Array  # the largest recent curvature
    set_curvature: Array  # the curvature that the boundary of the domain of h adds


class Progress(NamedTuple):
    """What the current subproblem has taken and achieved."""

    trials: Array
    idle: Array  # the trials since the value or the residual last set a record
    lowest: Array  # the least value of Φ
    first: Array  # the norm of the residual before the first trial
    least: Array  # the norm of the residual when it last set a record
    milestone: Array  # the norm of the residual when an outer iteration was last counted
    has_newton_step: Array  # a Newton step has been attempted
    by_newton: Array  # a Newton step has minimised Φ on its active set


class Estimates(NamedTuple):
    """What the loop knows of the termination test, which is too costly to apply in each pass.

    The loop estimates the two errors from a few norms, and asks for the test when they pass. If
    the test fails, its result corrects the estimates.
    """

    curvature: Array  # the typical curvature of f
    stationarity_factor: Array  # the factors that correct the estimates
    feasibility_factor: Array
    # The test also looks for infeasibility, unboundedness and a stall. So it is due as well when
    # c, ‖x‖ or the count of updates exceeds one of these values.
    penalty: Array
    length: Array
    updates: Array


class Loop(NamedTuple):
    """All that a pass reads and writes."""

    point: Point  # the last accepted point
    sizes: Sizes
    search: Search
    memory: quasi_newton.Memory  # kept from one subproblem to the next
    carry: Carries
    centre: Centre
    lam: Array
    c: Array
    least_c: Array  # c shrinks only above this value
    centre_violation: Array  # `Sizes.violation` at the prox centre
    centre_length: Array  # ‖z‖
    progress: Progress
    estimates: Estimates
    counts: Counts
    updates: Array  # the subproblems that have ended so far
    outcome: Array  # how the subproblem has ended, or RUNNING
    is_spectral: Array  # the steps are spectral, and the memory is still empty
    must_reevaluate: Array  # Φ or x has changed, so the next pass evaluates x and takes no step
    is_due: Array  # the termination test is due
    undefined: Array  # a trial has met NaN or infinity since the last termination test
    awaits_trial: Array  # none since the start or the last test, so the next prox is exact
    # In a trial run of `neighbours.search` the support is fixed until the first termination test.
    is_support_fixed: Array
    held: Array | None  # the entries that are then held at 0; None if h has no supports


class State(NamedTuple):
    loop: Loop
    pacing: Pacing
    at_start: Array  # no pass has been made

    @property
    def steps(self) -> Steps:
        loop = self.loop
        return Steps(loop.lam, loop.c, 1 + loop.lam * loop.search.lipschitz)

    @property
    def counts(self) -> Counts:
        return self.loop.counts

    @property
    def effort(self) -> Array:
        return self.loop.counts.iterations + self.pacing.work

    @property
    def is_due(self) -> Array:
        return self.loop.is_due

    def after_search(self, iterations: Array) -> "State":
        """Newton steps come next: they give a more accurate direction for a search for a ray."""
        counts = self.counts._replace(iterations=self.counts.iterations + iterations)
        pacing = self.pacing._replace(leads=self.pacing.leads | (iterations > 0))
        return self._replace(loop=self.loop._replace(counts=counts), pacing=pacing)
