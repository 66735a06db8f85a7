"""The componentwise termination test, which compares each residual with its own terms.

A norm of the residuals is compared with the size of the whole problem, so a huge cost or a huge
variable lets any smaller part pass unsolved. Here each residual is compared with its own terms:

    |wᵢ| ≤ t·|∂f/∂xᵢ| + floorᵢ      for each entry of the gradient of the Lagrangian,
    |rⱼ| ≤ t·(|J|·|x|)ⱼ + floorⱼ    for the violation of each constraint.

Without the floors, a point that passes is an exact KKT point of a problem in which each partial
derivative of f and each coefficient of a constraint has changed by at most the fraction t (Oettli
and Prager, 1964). That statement holds in any units, and for each part of a problem on its own.

The floors serve entries whose terms all vanish at the solution. Each method computes them from the
rounding errors that can reach the entry, and never from a norm of the whole problem.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._backend import xp
from jaspal._core import tolerances
from jaspal._core.tolerances import Tolerances


class Residual(NamedTuple):
    """A vector of residuals, with the two parts of the limit of each."""

    values: Array
    terms: Array  # the magnitude of the terms that each value is compared with
    floors: Array  # the part of each limit that does not shrink with the fraction t

    def excess(self, fraction: Array) -> Array:
        """Each residual divided by its limit, for t = `fraction`. At most 1 passes."""
        return tolerances.ratio(abs(self.values), fraction * self.terms + self.floors)


def error(tol: Tolerances, w: Residual, r: Residual, fraction: Array) -> Array:
    """The largest residual divided by its limit, over stationarity (w) and feasibility (r).

    If the user gave an absolute tolerance for one of the two, that one is left out of this test.
    """
    stationarity, feasibility = xp.maxima(w.excess(fraction), r.excess(fraction))
    return xp.maximum(
        xp.where(tol.stationarity < 0, stationarity, 0),
        xp.where(tol.feasibility < 0, feasibility, 0),
    )


def reference_gradient(slopes: Array, gradient_terms: Array, scales: Array) -> Array:
    """`slopes`, the magnitudes |∂f/∂xᵢ|, with a substitute for each that is 0.

    A variable that f ignores, like a slack, has no gradient term to compare its residual with. It
    takes the smallest of the `gradient_terms` of the other variables, since a residual that is
    small beside that is small for every part of the problem. Multiplying by `scales` puts the terms
    of different variables in the same units.
    """
    smallest = xp.where(slopes > 0, gradient_terms * scales, np.inf).min()
    return xp.where(slopes > 0, slopes, xp.finite_part(smallest) / scales)


def gradient_is_above_roundoff(
    tol: Tolerances, w: Array, multiplier_terms: Array, gradient_terms: Array
) -> Array:
    """Whether the gradient of f can still be resolved beside the terms of Jᵀy.

    w is the stationarity residual, `multiplier_terms` the size of the terms of Jᵀy, and
    `gradient_terms` the size of the terms of ∇f, all in the same scaled units.

    Multipliers may be huge and cancel: beside a huge cost on a variable at its bound, or where the
    gradients of the constraints are dependent. The floors grow with the multipliers, so the floors
    must not be what lets w pass, and the rounding error of Jᵀy must not hide the gradient of f on
    the free variables.
    """
    residual, multiplier_term, gradient_term = xp.maxima(abs(w), multiplier_terms, gradient_terms)
    fraction = xp.sqrt(tol.relative)
    is_clear = residual + xp.eps(multiplier_term) * multiplier_term <= fraction * gradient_term
    return (fraction * multiplier_term <= gradient_term) | is_clear | (gradient_term == 0)


def cost_is_below_roundoff(
    tol: Tolerances, costs: Array, multiplier_terms: Array, movable: Array, active_rows: Array
) -> Array:
    """Whether the solution may depend on a linear cost that the rounding error of Jᵀy hides.

    `movable` marks the variables that are free or have a negligible bound multiplier. If there are
    no more of them than active constraints, the constraints alone determine them.
    """
    hidden = (costs > 0) & (xp.eps(costs) * multiplier_terms > xp.sqrt(tol.relative) * costs)
    return (hidden & movable).any() & (movable.sum() > active_rows.sum())
