"""The limits of the second-order check, set for each variable by that variable's own terms.

This is the test of `entrywise`, adapted to first-order steps, which have no factorisation from
which to compute the floors.
"""

import numpy as np
from jax import Array

from jaspal._aspal.certify.local_model import ActiveSet, LocalModel
from jaspal._backend import xp
from jaspal._core import entrywise, tolerances
from jaspal._core.closeness import STEP_FACTOR
from jaspal._core.entrywise import Residual
from jaspal._core.tolerances import ROUNDING, Tolerances
from jaspal._problem.matrices import Matrix


def rounding(local: LocalModel) -> Array:
    """A bound on the rounding error of each entry of the gradient, from its own terms alone."""
    terms = local.model.scaling.to_user(
        local.hessian_terms + local.objective_terms + local.constraint_terms
    )
    return ROUNDING * xp.eps(terms) * terms


def on_step(local: LocalModel, tol: Tolerances, allowance: float) -> Array:
    """How far a Newton step may move each scaled variable.

    The limit is a fraction of the variable, plus a floor for variables that may be 0. The floor is
    a negligible fraction of the norm of x. It is capped by the same fraction of the variables that
    the Hessian couples to this one (counted up to 1 in the user's units), plus their roundoff,
    plus the `allowance` times a floor for variables that are coupled to none.
    """
    scaling = local.model.scaling
    negligible = tolerances.negligible_fraction(tol)
    ones = xp.full_like(local.z, 1)
    neighbours = scaling.to_user(local.hessian_terms) / local.metric
    h, S = local.model.problem.h, local.model.problem.S
    if not h.polyhedral:  # the prox couples all the variables of such a term
        in_term = h.equalise_within_terms(abs(local.z), lambda v: xp.sqrt((v * v).mean()))
        neighbours = xp.maximum(neighbours, in_term)
    if not (S.separable or S.is_set):  # so does the prox of such a penalty, through its rows
        neighbours = xp.maximum(neighbours, xp.sqrt((local.z * local.z).mean()))
    own = negligible * xp.minimum(neighbours, scaling.from_user(ones))
    own += scaling.from_user(
        allowance * tol.relative * tolerances.default_magnitude(local.z) * ones
    )
    own = len(ones) ** 0.5 * own + rounding(local) / local.metric
    floors = xp.minimum(negligible * local.z_norm / xp.sqrt(local.metric), own)
    # If all of x vanishes there is no magnitude to compare with, so a fixed tiny distance serves.
    floors += scaling.from_user(tol.relative**2 * xp.eps(local.z) ** 0.5 * ones)
    return STEP_FACTOR * tol.relative * abs(local.z) + floors


def on_decrease(local: LocalModel, tol: Tolerances, far: Array) -> Array:
    """The decrease that is negligible beside the terms of the variables in the mask `far`.

    These are the variables that the step moves by more than their limits.
    """
    slopes = local.model.scaling.to_user(local.objective_terms)
    slopes = entrywise.reference_gradient(slopes, slopes, xp.full_like(slopes, 1))
    value_terms, quadratic_terms = xp.totals(
        xp.where(far, slopes * abs(local.z), 0),
        xp.where(far, local.metric * local.z * local.z, 0),
    )
    return tol.relative * value_terms + ROUNDING * xp.eps(local.z) * quadratic_terms


def _row_terms(local: LocalModel, v: Array) -> Array:
    """An estimate of |J|·|v|, which is exact if the Jacobian J is a stored matrix."""
    if isinstance(local.A, Matrix):
        return local.A.magnitudes()(abs(v))
    return abs(local.A(v * xp.pseudorandom(v, 3))) + abs(local.A(v * xp.pseudorandom(v, 4)))


def _through_multipliers(local: LocalModel, active: ActiveSet, errors: Array) -> Array:
    """How errors in the scaled gradient reach other variables, through shared constraints."""
    scaling = local.model.scaling
    p = xp.where(active.binding, scaling.weights * _row_terms(local, scaling.to_user(errors)), 0)
    if isinstance(local.A, Matrix):
        return scaling.to_user(local.A.magnitudes().adjoint(p))
    first, second = (abs(local.A.adjoint(p * xp.pseudorandom(p, seed))) for seed in (3, 4))
    return scaling.to_user(first + second)


def feasibility_error(
    local: LocalModel, tol: Tolerances, step_limits: Array, allowance: float
) -> Array:
    """The largest ratio of a constraint's violation to its limit, at the tolerance √tol.

    The limit includes the `allowance` times the rounding error of all of x.
    """
    S = local.model.problem.S
    scaling = local.model.scaling
    x = local.at.x
    fraction = xp.sqrt(tol.relative)
    if not len(local.p):
        return xp.like(0, x)

    limits = _row_terms(local, scaling.to_user(step_limits)) / (
        STEP_FACTOR * fraction
    ) + fraction * abs(local.Ax)
    if not S.separable:  # a projection spreads its error over all constraints of its set
        limits = xp.maximum(limits, S.max_over_coupled_rows(limits))
    elif S.is_set:  # a nonzero bound gives a constraint a magnitude, however small x is
        whole = allowance * ROUNDING * xp.eps(x) * xp.norm(local.z) / xp.sqrt(scaling.weights)
        own = fraction * (_row_terms(local, x) + abs(local.Ax)) + whole
        limits = xp.where(local.Ax == local.r, limits, xp.minimum(limits, own))
    return xp.where(tol.feasibility < 0, tolerances.ratio(abs(local.r), limits).max(), 0)


def stationarity_error(
    local: LocalModel,
    active: ActiveSet,
    tol: Tolerances,
    w: Array,
    step_limits: Array,
    lenient: Array,
) -> Array:
    """The largest ratio of an entry of w to its limit, at the tolerance √tol.

    The result is infinite if roundoff in Jᵀp hides the gradient of f, so that the test is void.
    """
    problem, scaling, eps = local.model.problem, local.model.scaling, xp.eps(w)
    w, slopes, constraint_terms, s = map(
        scaling.to_user, (w, local.objective_terms, local.constraint_terms, active.s)
    )
    fraction, free = xp.sqrt(tol.relative), xp.like(active.free, w)
    curvature_terms = local.curvatures * step_limits / (STEP_FACTOR * tol.relative)
    # The multipliers are only as accurate as the gradient on the free variables allows.
    gradient_norm, accuracy = xp.norm(free * slopes), tolerances.negligible_fraction(tol)
    floors = fraction * curvature_terms + rounding(local)
    # If f is not quadratic, one entry of its gradient may by chance be far below all others.
    if not problem.is_quadratic:
        accuracy = xp.where(lenient, tol.relative, accuracy)
        floors += xp.where(lenient, ROUNDING * eps * gradient_norm, 0)
        # Where f is also flat, the error of the multipliers is all that is left in w.
        if len(local.p):
            errors = free * (accuracy * curvature_terms + rounding(local))
            floors += xp.minimum(constraint_terms, _through_multipliers(local, active, errors))
    floors += accuracy * xp.minimum(constraint_terms, gradient_norm)
    if not problem.h.polyhedral:  # the prox mixes the entries of such a term
        floors += fraction * problem.h.equalise_within_terms(
            abs(s), lambda v: xp.sqrt((v * v).mean())
        )
    gradient_terms = slopes + local.curvatures * xp.largest(local.z)
    residual = Residual(
        w, entrywise.reference_gradient(slopes, gradient_terms, xp.full_like(w, 1)), floors
    )

    # With nonlinear constraints the curvatures contain the multipliers, and are left out.
    gradient_terms = gradient_terms if problem.A.is_affine else slopes
    resolved = entrywise.gradient_is_above_roundoff(
        tol, free * w, free * constraint_terms, free * gradient_terms
    )
    if problem.is_quadratic and problem.h.polyhedral and problem.S.separable:
        movable = active.free | (abs(s) <= ROUNDING * eps * constraint_terms)
        costs = xp.where(local.curvatures == 0, slopes, 0)
        resolved &= ~entrywise.cost_is_below_roundoff(
            tol, costs, constraint_terms, movable, active.binding
        )
    return xp.where(resolved, residual.excess(fraction).max(), np.inf)
