"""The outer iteration of AS-PAL (Sujanani and Monteiro, Section 2.2), as pure functions.

z is the prox centre, p the multipliers, λ (`lam`) the prox stepsize and c the penalty. A driver
calls `work` and `propose`, applies the termination test, and calls `advance`.
"""

from typing import NamedTuple

from jax import Array

from jaspal._aspal import proposal, subproblem
from jaspal._aspal.candidate import Candidate
from jaspal._aspal.lagrangian import Model
from jaspal._aspal.newton.newton_step import Pacing, Plan
from jaspal._aspal.paper import adap_fista, schedule
from jaspal._aspal.proposal import Circumstances, Evaluated, Proposal
from jaspal._aspal.subproblem import (
    AT_ROUNDING,
    RUNNING,
    SOLVED,
    UNSTARTED,
    Centre,
    Iterate,
    Point,
    value_noise,
)
from jaspal._aspal.variant import Limits, Start
from jaspal._backend import flow, tree, xp
from jaspal._backend.compiled import compiled_loop
from jaspal._core.solution import Counts, Steps
from jaspal._core.tolerances import Tolerances


class State(NamedTuple):
    """The state of the outer iteration, including the inner solve in progress."""

    centre: Centre
    steps: Steps
    at_centre: Point  # ψ at the prox centre; as for every point, `parts` holds f and ∇f
    inner: Iterate
    cycle: schedule.Memory
    before: Counts  # the totals before the inner solve in progress
    pacing: Pacing  # never changed, since this variant takes no Newton steps

    @property
    def counts(self) -> Counts:
        (iterations, gradients, outer), trials = self.before, self.inner.trials
        return Counts(iterations + trials, gradients + 2 * trials, outer)

    @property
    def effort(self) -> Array:
        return self.counts.iterations

    @property
    def is_due(self) -> Array:
        return self.inner.outcome != RUNNING

    def after_search(self, iterations: Array) -> "State":
        before = self.before._replace(iterations=self.before.iterations + iterations)
        return self._replace(before=before)


class _InnerSolve(NamedTuple):
    centre: Centre
    steps: Steps
    inner: Iterate
    last: Array  # the count of trials at which to pause


def _trial(model: Model, now: _InnerSolve) -> _InnerSolve:
    sub = subproblem.of(model, now.centre, now.steps, adap_fista.SIGMA)
    return now._replace(inner=adap_fista.step(sub, now.inner))


_minimise = compiled_loop(
    lambda now: (now.inner.outcome == RUNNING) & (now.inner.trials < now.last), _trial
)


class Paper(tree.Node):
    """The paper's `Variant`. λ doubles after an inner solve of at most `grow_within` trials."""

    _data = ("first_steps", "grow_within")
    allows_heuristics = False

    def __init__(self, first_steps: Steps, grow_within: Array) -> None:
        self.first_steps, self.grow_within = first_steps, grow_within

    def start(self, model: Model, start: Start) -> State:
        """Step 0. The first proposal is the starting point itself."""
        h, at = model.problem.h, start.at
        z, zero = model.scaling.from_user(at.x), xp.like(0, at.x)
        steps = flow.choose(xp.isnan(start.steps.lam), self.first_steps, start.steps)
        point = Point(z, zero, steps.lam * h.value(at.x), z, z, (at.value, at.gradient))
        inner = adap_fista.begin(point, steps.L, h.first_carry())._replace(outcome=UNSTARTED)
        counts = start.counts._replace(gradients=start.counts.gradients + 1)
        centre = Centre(z, start.p, start.weight)
        return State(centre, steps, point, inner, schedule.begin(zero), counts, start.pacing)

    def work(
        self, model: Model, tol: Tolerances, plan: Plan | None, state: State, limits: Limits
    ) -> State:
        """Step 1: minimise ψ = λ·L_c(·, p) + ½‖· − z‖² until u ∈ ∂ψ(y) has ‖u‖ ≤ σ‖y − z‖."""
        last = xp.minimum(limits.iterations, limits.effort) - state.before.iterations
        solve = _InnerSolve(state.centre, state.steps, state.inner, last)
        return state._replace(inner=_minimise(model.on_device(), solve).inner)

    def propose(self, model: Model, state: State) -> Proposal:
        """Step 2: accept y if ψ(z) − ψ(y) ≥ ⟨u, z − y⟩. Step 3: its multipliers and residuals."""
        inner, y, z, (lam, c, _) = state.inner, state.inner.point, state.at_centre, state.steps
        slope, yy = xp.dots((y.u, z.x - y.x), (y.x, y.x))
        descends = z.value - y.value + value_noise(z.value, y.value, inner.L, yy) >= slope
        accepted = ((inner.outcome == SOLVED) | (inner.outcome == AT_ROUNDING)) & descends
        # The point of an inner solve that was cut short is tested for termination like any other.
        moved = accepted | ((inner.outcome == RUNNING) & (inner.steps > 0))
        how = Circumstances(
            accepted,
            moved,
            at_start=inner.outcome == UNSTARTED,
            stuck=inner.outcome == AT_ROUNDING,
            undefined=inner.undefined,
            # A long series of slow iterations is normal for this variant, and no sign of a stall.
            is_productive=(inner.outcome == SOLVED) & (inner.trials > 1),
        )
        y, scaling = flow.choose(moved, y, z), model.scaling
        (f, gradient), s = y.parts, scaling.from_user(y.u - y.gradient) / lam
        point = Evaluated(
            scaling.to_user(y.x), f, gradient, y.nonsmooth / lam, s, moved, lam / inner.L
        )
        return proposal.at(model, point, state.centre.p, c, how, nearest=False)

    def advance(
        self, model: Model, state: State, new: Proposal, now: Candidate, factor: Array
    ) -> State:
        """Step 4: move z and p to an accepted proposal, adjust λ and c, and pose the next ψ."""
        inner, centre, accepted = state.inner, state.centre, new.how.accepted
        ended = (inner.outcome != RUNNING) & (inner.outcome != UNSTARTED)
        short = xp.like(inner.trials, new.f) <= self.grow_within
        adjusted = schedule.next_steps(
            model, centre, state.steps, state.cycle, new, now.limit * factor, short, inner.L
        )
        steps, cycle = flow.choose(ended, adjusted, (state.steps, state.cycle))
        z, p = model.scaling.from_user(new.x), flow.choose(accepted, new.next_p, centre.p)
        iterations, gradients, outer = state.counts
        counts = Counts(iterations, gradients + now.probes, outer + xp.count(accepted))

        (lam, c, L), weight = steps, centre.weight
        added = model.augmentation(new.Ax, p, c)
        value = lam * (weight * new.f + new.h + added.value)
        gradient = weight * new.gradient + model.problem.A.pullback(new.x, added.multipliers)
        gradient = lam * model.scaling.to_user(gradient)
        point = Point(z, value, lam * new.h, gradient, gradient, (new.f, new.gradient))
        inner = adap_fista.begin(point, L, inner.carry)
        return State(Centre(z, p, weight), steps, point, inner, cycle, counts, state.pacing)
