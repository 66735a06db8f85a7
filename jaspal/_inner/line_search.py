"""The length of a barrier step on a problem that is not a QP.

A trial passes if it lowers the barrier's Lagrangian plus an exact penalty, with a weight for each
row as Powell (1978) chose them. It also passes if it lowers either the violation or the barrier
function at little cost to the other, as under a filter, which lets full steps through near curved
rows.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaspal._base import flow, xp
from jaspal._inner.barrier import Iterate
from jaspal._inner.newton_system import System
from jaspal._problem.intervals import Intervals
from jaspal._problem.linearisation import Values

TRIALS = 24
ARMIJO = 0.05  # the part of the step's curvature by which the merit must fall
SMALL = 1e-4  # a violation that is no reason to take or to refuse a step


class Merit(NamedTuple):
    terms: Intervals
    system: System
    mu: Array
    penalties: Array
    weight: Array  # of f

    def __call__(self, at: Iterate, along: Iterate, values: Values, t: Array) -> tuple[Array, ...]:
        """The barrier function, what the rows add to it, their violation, and the slope of f."""
        terms, n, softness = self.terms, self.system.n, self.system.equations.softness
        s = at.s + t * along.s
        costs = xp.where(terms.paired, -self.mu * xp.log(s), 0)
        costs = costs if terms.weight is None else costs + terms.weight[None] * s
        r = (values.v - (at.inner + t * along.inner))[n:]
        soft, hard = (
            xp.where(softness[n:] > 0, r * r / softness[n:], 0),
            xp.where(softness[n:] > 0, 0, r),
        )
        cost, penalty, rows, square, slope = xp.totals(
            costs[0] + costs[1],
            soft,
            at.y[n:] * hard + self.penalties[n:] * abs(hard),
            (hard / self.system.metric.sizes[n:]) ** 2,
            values.gradient * along.inner[:n],
        )
        value = self.weight * values.f + cost + penalty / 2 + 0 * slope
        return value, rows, xp.sqrt(square), self.weight * slope


class Found(NamedTuple):
    t: Array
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
    """From the `longest` step, unless that is 0. `noise` is the rounding error of the merit."""
    value, rows, violation, slope = merit(at, along, here, 0 * longest)
    unit, noise = merit.system.metric.unit, noise + 10 * xp.eps(value) * abs(value)

    def trial(last: Found) -> Found:
        t = last.t / xp.where(last.trials == 0, 1, xp.where(last.trials < 8, 2, xp.like(5, value)))
        new, new_rows, left, new_slope = merit(at, along, evaluate(t), t)
        fall = value - new - ARMIJO * t * xp.maximum(curvature, 0)
        passed = fall + (rows - new_rows) + noise >= 0
        # Where f is too coarse to tell, its slope shows an overshoot (Hager and Zhang, 2005).
        passed |= (new + new_rows == value + rows) & (new_slope - slope <= 1.5 * abs(curvature))
        passed |= (fall > noise) & (left <= xp.maximum(2 * violation, SMALL))
        closer = (violation > SMALL) & (left <= (1 - t / 100) * violation)
        passed |= closer & (new <= value + 10 * t * (unit * violation + abs(rows)))
        finite = xp.isfinite(new + left)
        passed &= finite & (left <= xp.maximum(2 * violation, 1))
        return Found(t, passed, last.trials + 1, last.undefined | ~finite)

    def going(last: Found) -> Array:
        return ~last.passed & (last.trials < TRIALS) & (last.t > 0)

    end = flow.loop(going, trial, Found(longest, xp.NO, xp.ZERO, xp.NO))
    return end._replace(t=xp.where(end.passed, end.t, 0))
