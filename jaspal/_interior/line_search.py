"""The line search of a barrier step, on a problem that is not a QP.

A trial is accepted if it lowers the barrier's Lagrangian plus an exact penalty, with a weight for
each constraint as Powell (1978) chose them. A trial is also accepted if it lowers either the
violation or the barrier function at little cost to the other, as under a filter. That lets full
steps through near nonlinear constraints.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaspal._backend import flow, xp
from jaspal._interior import cone_barrier
from jaspal._interior.barrier import Iterate
from jaspal._interior.newton_system import System
from jaspal._problem.intervals import Intervals
from jaspal._problem.linearisation import Values

TRIALS = 24  # the most step lengths that one search tries
ARMIJO = 0.05  # the part of the step's curvature by which the merit must fall
SMALL = 1e-4  # a violation that is no reason to take or to refuse a step


class Merit(NamedTuple):
    """The merit function along a barrier step."""

    terms: Intervals
    system: System
    mu: Array
    penalties: Array  # the weight of each constraint's violation
    weight: Array  # the weight of f: 1, or 0 in a restoration

    def __call__(self, at: Iterate, along: Iterate, values: Values, t: Array) -> tuple[Array, ...]:
        """The barrier function, the constraints' terms, their violation, and the slope of f."""
        terms, n, inverse_penalty = self.terms, self.system.n, self.system.equations.inverse_penalty
        s = at.s + t * along.s
        costs = xp.where(
            terms.has_slack, -self.mu * self.system.metric.weights[None] * xp.log(s), 0
        )
        costs = costs if terms.weight is None else costs + terms.weight[None] * s
        r = (values.v - (at.inner + t * along.inner))[n:]
        soft = xp.where(inverse_penalty[n:] > 0, r * r / inverse_penalty[n:], 0)
        hard = xp.where(inverse_penalty[n:] > 0, 0, r)
        cost, penalty, constraint_terms, square, slope = xp.totals(
            costs[0] + costs[1],
            soft,
            at.y[n:] * hard + self.penalties[n:] * abs(hard),
            (hard / self.system.metric.sizes[n:]) ** 2,
            values.gradient * along.inner[:n],
        )
        if terms.cones is not None:
            pairs = cone_barrier.moved(at.pairs, along.pairs, t)
            cost += cone_barrier.merit(terms.cones, pairs, self.mu * self.system.metric.weights)
        value = self.weight * values.f + cost + penalty / 2 + 0 * slope
        return value, constraint_terms, xp.sqrt(square), self.weight * slope


class Found(NamedTuple):
    t: Array  # the step length, or 0 if no trial was accepted
    passed: Array
    trials: Array
    undefined: Array  # a trial met NaN or infinity


def search(
    merit: Merit,
    at: Iterate,
    along: Iterate,
    here: Values,
    evaluate: Callable[[Array], Values],
    longest: Array,
    curvature: Array,
    noise: Array,
) -> Found:
    """Backtrack from the `longest` step, unless it is 0. `noise` is the merit's roundoff."""
    value, constraint_terms, violation, slope = merit(at, along, here, 0 * longest)
    objective_scale = merit.system.metric.objective_scale
    noise = noise + 10 * xp.eps(value) * abs(value)

    def trial(last: Found) -> Found:
        t = last.t / xp.where(last.trials == 0, 1, xp.where(last.trials < 8, 2, xp.like(5, value)))
        new, new_constraint_terms, new_violation, new_slope = merit(at, along, evaluate(t), t)
        fall = value - new - ARMIJO * t * xp.maximum(curvature, 0)
        passed = fall + (constraint_terms - new_constraint_terms) + noise >= 0
        # Where roundoff hides the change in f, the slope shows an overshoot (Hager and Zhang,
        # 2005).
        passed |= (new + new_constraint_terms == value + constraint_terms) & (
            new_slope - slope <= 1.5 * abs(curvature)
        )
        passed |= (fall > noise) & (new_violation <= xp.maximum(2 * violation, SMALL))
        closer = (violation > SMALL) & (new_violation <= (1 - t / 100) * violation)
        passed |= closer & (
            new <= value + 10 * t * (objective_scale * violation + abs(constraint_terms))
        )
        finite = xp.isfinite(new + new_violation)
        passed &= finite & (new_violation <= xp.maximum(2 * violation, 1))
        return Found(t, passed, last.trials + 1, last.undefined | ~finite)

    def going(last: Found) -> Array:
        return ~last.passed & (last.trials < TRIALS) & (last.t > 0)

    end = flow.loop(going, trial, Found(longest, xp.NO, xp.ZERO, xp.NO))
    return end._replace(t=xp.where(end.passed, end.t, 0))
