"""The KKT residuals of a point, and the test of their norms that precedes `termination`."""

from typing import NamedTuple

from jax import Array

from jaspal._backend import xp
from jaspal._core import tolerances
from jaspal._core.tolerances import Tolerances
from jaspal._interior.metric import Metric
from jaspal._problem.intervals import Intervals
from jaspal._problem.linearisation import Matrices

# Once the duality gap is closed, an acceptable point may be as far from complementarity as its
# limit over tol to this power, which is halfway to the √tol of the other acceptable tests.
EXCESS_POWER = 0.25


class Residuals(NamedTuple):
    p: Array  # a subgradient for each entry of v
    w: Array  # the gradient of the Lagrangian
    r: Array  # the violation of each entry of v
    w_terms: Array  # the magnitude of the terms of w, including `hessian_terms`
    jacobian_terms: Array  # |J|ᵀ|y|, the magnitude of the constraints' terms in w
    hessian_terms: Array  # |H||x|, the change in the gradient per relative change in x
    row_terms: Array  # the size of the terms of v
    stationarity: Array
    feasibility: Array
    stationarity_error: Array  # each error is a residual over its limit
    feasibility_error: Array
    acceptable: Array  # the residuals pass the looser test for a solve that has stalled
    separation: Array  # the scaled distance within which p proves that no point is feasible
    rounding: Array  # the rounding error of the objective's value


def feasibility_tolerance(tol: Tolerances, metric: Metric, v: Array, row_terms: Array) -> Array:
    """The violation that the relative test allows each constraint, given the size of its terms."""
    norms, scaled = metric.scales.norms, metric.lengths * metric.scales.scales
    return tolerances.feasibility_limit(tol, v, metric.extent, norms, scaled, row_terms)


def residuals(
    tol: Tolerances,
    terms: Intervals,
    local: Matrices,
    metric: Metric,
    v: Array,
    gradient: Array,
    y: Array,
    y_terms: Array,
    inverse_penalty: Array,
    has_closed_gap: Array,
) -> Residuals:
    """The residuals with the constraints' multipliers from y, and the best ones for the bounds.

    `y_terms` is the size of the terms of each multiplier. Any cones must be `pinned`.
    """
    n, eps, fine = len(gradient), xp.eps(v), tolerances.negligible_fraction(tol)
    x, sizes, smooth_gradient = v[:n], metric.sizes[:n], gradient + local.J.adjoint(y[n:])
    s = terms.subgradient(v, xp.pad(-smooth_gradient, len(v)))[:n]
    p, w = xp.concatenate([s, y[n:]]), smooth_gradient + s
    r = v - terms.nearest(v, p)

    jacobian_terms = local.abs_J.adjoint(y_terms[n:])
    w_terms = abs(gradient) + jacobian_terms + abs(s)
    # Where x vanishes nothing has a size, so a fixed tiny distance serves.
    hessian_terms = local.weight * local.abs_H(xp.where(metric.vanishes, sizes, abs(x)))
    # The gradients of penalties may cancel one another, so all terms then count as the reference. A
    # gradient entry that an active bound balances must not loosen the limit.
    reference = xp.where(inverse_penalty.any() | terms.has_costs, w_terms, abs(gradient))
    reference = xp.where((x == terms.lower[:n]) | (x == terms.upper[:n]), 0, reference)
    change = xp.where(metric.vanishes, tol.relative, fine)
    limit, loose_limit = tolerances.stationarity_limits(
        tol, reference, abs(gradient), w_terms, hessian_terms, change
    )

    row_terms, violation = terms.row_terms(local.abs_pushforward(x)), r - inverse_penalty * p
    scale = sizes / metric.weights[:n] / metric.objective_scale
    allowed = feasibility_tolerance(tol, metric, v, row_terms)
    vectors = w, limit, loose_limit, w * scale, limit * scale, loose_limit * scale
    infeasible, *squares, rr, dual_square, normal, gap, quadratic_terms = xp.reductions(
        (tolerances.ratio(abs(violation), allowed),),
        (
            *(u * u for u in vectors),
            r * r,
            (smooth_gradient - gradient) ** 2,
            (abs(w - gradient) + eps * jacobian_terms) * sizes,
            p * r,
            hessian_terms * abs(x),
        ),
    )
    size, limit_norm, loose_norm, scaled, scaled_limit, scaled_loose = map(xp.sqrt, squares)
    # A sum that rounds to zero proves nothing below the rounding error of its terms.
    safe_norm = xp.maximum(size, eps / 2 * xp.sqrt(dual_square))
    error = xp.maximum(
        tolerances.ratio(safe_norm, limit_norm), tolerances.ratio(scaled, scaled_limit)
    )
    acceptable = (safe_norm <= loose_norm) & (scaled <= scaled_loose)

    absolute, feasibility = tol.stationarity >= 0, xp.sqrt(rr)
    error = xp.where(absolute, tolerances.ratio(safe_norm, tol.stationarity), error)
    infeasible = xp.where(
        tol.feasibility >= 0, tolerances.ratio(feasibility, tol.feasibility), infeasible
    )
    is_feasible = infeasible <= 1
    if terms.cones is not None:
        is_near = infeasible * tol.relative**EXCESS_POWER <= 1
        is_feasible |= has_closed_gap & is_near & (tol.feasibility < 0)
    acceptable = ((error <= 1) | (acceptable & ~absolute)) & is_feasible
    entries = p, w, violation, w_terms + hessian_terms, jacobian_terms, hessian_terms, row_terms
    norms = size, feasibility, error, infeasible
    return Residuals(*entries, *norms, acceptable, gap / normal, eps * quadratic_terms)
