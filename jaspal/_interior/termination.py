"""The termination test of an active-set iterate, from its residuals and its Newton step.

A point is solved if three things hold, each of them for every variable and constraint on its own.

1. Its residuals are small beside their own terms; see `entrywise`. So it is a KKT point of a
   nearby problem.
2. The Newton step is short, and leaves the multipliers their signs. Along a direction of little
   curvature a small residual can hide a long distance, and the step measures it. Where the
   solutions are not isolated the step may be long, provided that it gains nothing.
3. The factorisation needed no inertia correction, so the point is not a saddle point.

A solve that can get no further returns an acceptable point, which passes 1 and 2 with √tol in place
of tol. A "floor" is an absolute allowance for roundoff, added to a relative limit. The "gain" of a
step is the change of the Lagrangian that it predicts.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._backend import flow, xp
from jaspal._core import closeness, entrywise, tolerances
from jaspal._core.closeness import STEP_FACTOR
from jaspal._core.entrywise import Residual
from jaspal._core.tolerances import ROUNDING, Tolerances
from jaspal._interior.newton_system import Lengths, System
from jaspal._interior.optimality import Residuals
from jaspal._problem.intervals import Intervals

# The floors are the effect of one random perturbation, which may by chance be small in an entry. So
# the perturbation is this many times the rounding error.
SAFETY = 300
# A correction of size ε, computed with factors accurate to √ε, has an error of ε to this power.
LEAKAGE = 1.5
FLAT = 1.4  # a scaled curvature below this power of ε is roundoff, even after refinement
# The next margins come from experience. Each trades false successes against false stalls.
CLEARLY_NONZERO = 10  # a variable that exceeds this multiple of its step is not converging to 0
GRADIENT_ROUNDOFF = 10  # the roundoff of the Lagrangian's gradient, over ε times its terms
VALUE_ROUNDOFF = 4  # a value within this multiple of its rounding error has cancelled


class Trial(NamedTuple):
    """An active-set iterate, and the Newton step from it."""

    x: Array
    gradient: Array
    first_gradient: Array | None  # the gradient at the start of the solve; None for a QP
    slopes: Array  # the magnitude of the gradient, plus the weights of an l1 term
    value: Array
    value_terms: Array  # the size of the value without its constant
    free: Array  # the entries of v that are not active
    optimising: Array  # False in a restoration, which has a certificate of its own
    dx: Array
    step_error: Array  # the estimated error of the linear solve
    dropped: Array  # the active entries whose multipliers the step reverses
    previous_length: Array  # the length of the last active-set step
    terms: Intervals
    has_closed_gap: Array  # see `Evaluation.has_closed_gap`


class Outcome(NamedTuple):
    """The result of the termination test."""

    solved: Array
    acceptable: Array  # the point counts as solved if the solver can get no further
    distance: Array  # the largest ratio of a variable's step to its limit
    reliable: Array  # `distance` can be trusted as the distance to the solution
    imprecise: Array  # the curvature is so low that a short step could be due to roundoff


class _Entries(NamedTuple):
    """The result of testing each entry of the residuals on its own."""

    tight: Array  # the residuals pass with tol
    loose: Array  # the residuals pass with √tol
    x_floors: Array  # for each variable, a change that is negligible
    w_noise: Array  # for each entry of the Lagrangian's gradient, a negligible value


def _vanished(tol: Tolerances, system: System, at: Trial) -> Array | float:
    """A floor for a slope that decays without end, as that of exp(−x) does.

    The slope must have fallen by tol since the start, and must be too small to change the value.
    """
    if at.first_gradient is None:
        return 0.0
    metric, n = system.metric, len(at.x)
    unseen = ROUNDING * xp.eps(at.x) * (metric.unit_curvature * metric.sizes)[:n]
    return xp.fmin(tol.relative * abs(at.first_gradient), unseen)


def _entries(tol: Tolerances, found: Residuals, system: System, at: Trial) -> _Entries:
    """Test each entry of the residuals against its own terms, with floors for roundoff.

    Roundoff reaches an entry only through the Newton system, so one solve with that system gives
    the floors. The right side of the solve is a random perturbation of the size of each equation's
    rounding error. An unrelated part of the problem, however large, then adds nothing to a floor.
    """
    local, metric, n, eps = system.local, system.metric, len(at.x), xp.eps(at.x)
    sizes, fine = metric.sizes[:n], tolerances.negligible_fraction(tol)
    gradient_terms = at.slopes + found.jacobian_terms + found.hessian_terms
    terms = xp.concatenate([gradient_terms, found.row_terms[n:]])
    random = xp.pseudorandom(terms, 5)
    response = system.inverse.solve(SAFETY * eps * terms * (random + xp.sign(random)))

    zero = xp.minimum(fine * sizes, tol.relative * tolerances.default_magnitude(at.x))
    x_floors = xp.where(metric.vanishes, tol.relative * sizes, zero) + abs(response[:n])
    # A huge variable adds only its rounding to the floors of the variables that f ties to it.
    errors = x_floors + fine * xp.minimum(abs(at.x), 1) + ROUNDING * eps * abs(at.x)
    w_floors = local.abs_H(errors) + fine * local.abs_H.diagonal() * abs(at.x)
    w_floors = local.weight * w_floors + ROUNDING * eps * found.jacobian_terms

    curvature_terms, scales = local.weight * local.abs_H(sizes), sizes / metric.weights[:n]
    # A multiplier that should be 0 keeps the error with which the solve corrects the others.
    w_floors += eps**LEAKAGE * xp.largest(found.jacobian_terms * scales) / scales
    if at.first_gradient is not None:
        # Where f happens to be flat, w consists only of the roundoff of the multipliers.
        rounded = xp.minimum(found.jacobian_terms, local.abs_J.adjoint(abs(response[n:])))
        w_floors += xp.where(at.slopes <= xp.sqrt(tol.relative) * found.jacobian_terms, rounded, 0)
    w = Residual(
        found.w,
        entrywise.reference_gradient(at.slopes, at.slopes + curvature_terms, scales),
        w_floors,
    )
    r = Residual(found.r, found.row_terms, at.terms.coupled(local.abs_pushforward(x_floors)))
    vanished = _vanished(tol, system, at)
    tight = entrywise.error(tol, w, r, tol.relative)
    loose = entrywise.error(tol, w._replace(floors=w_floors + vanished), r, xp.sqrt(tol.relative))
    resolved = _is_resolved(tol, found, at, curvature_terms, scales) | (tol.stationarity >= 0)
    w_noise = GRADIENT_ROUNDOFF * eps * gradient_terms + vanished
    return _Entries(resolved & (tight <= 1), resolved & (loose <= 1), x_floors, w_noise)


def _is_resolved(
    tol: Tolerances, found: Residuals, at: Trial, curvature_terms: Array, scales: Array
) -> Array:
    """Whether this precision can tell the gradient of f from the roundoff of the multipliers."""
    n = len(at.x)
    # Unless the problem is a QP the multipliers are in the Hessian, which then says nothing of f.
    objective_terms = at.slopes + (
        curvature_terms if at.first_gradient is None else abs(at.first_gradient)
    )
    scales = xp.where(at.free[:n], scales, 0)
    resolved = entrywise.gradient_is_above_roundoff(
        tol, *(v * scales for v in (found.w, found.jacobian_terms, objective_terms))
    )
    if at.first_gradient is not None:
        return resolved
    movable = at.free[:n] | (abs(found.p[:n]) <= ROUNDING * xp.eps(at.x) * found.jacobian_terms)
    costs = xp.where(curvature_terms == 0, at.slopes, 0)
    return resolved & ~entrywise.cost_is_below_roundoff(
        tol, costs, found.jacobian_terms, movable, ~at.free[n:]
    )


def _step_limits(tol: Tolerances, system: System, at: Trial, floors: Array) -> Array:
    """How far the step may move each variable."""
    metric, x = system.metric, abs(at.x)
    sizes = metric.sizes[: len(x)]
    zero = xp.where(metric.vanishes, tol.relative, tolerances.negligible_fraction(tol)) * sizes
    if at.first_gradient is not None:
        # A variable that is small but clearly not 0, as under a logarithm, has a size of its own.
        is_small = (x > CLEARLY_NONZERO * abs(at.dx)) & ~metric.vanishes
        zero = xp.where(is_small, xp.minimum(zero, ROUNDING * xp.eps(x) * sizes), zero)
    return STEP_FACTOR * tol.relative * x + xp.minimum(zero, floors)


def _far_entries_gain_nothing(
    tol: Tolerances, found: Residuals, at: Trial, far: Array, w_noise: Array, stretch: Array
) -> Array:
    """Whether the variables that the step moves `far` gain nothing, by their own terms alone."""
    slope, noise, value_terms = xp.totals(
        *(
            xp.where(far, v, 0)
            for v in (found.w * at.dx, w_noise * abs(at.dx), abs(at.gradient * at.x))
        )
    )
    return (abs(slope) <= noise) | (abs(slope) * stretch <= tol.relative * value_terms)


def _is_near(tol: Tolerances, system: System, loose: Array, priced_violation: Array) -> Array:
    """Whether the step, which is `loose` times its limit, is short enough to be acceptable."""
    near = closeness.is_within_sqrt_tol(tol, loose)
    # Where no multipliers exist, as at a cusp, their estimates grow without limit and the step is
    # only a part of the distance. The violation times its multiplier shows the error in the value.
    return near & (
        (priced_violation <= STEP_FACTOR * tol.relative * system.metric.slope) | (loose <= 1)
    )


def _step_gains_nothing(
    tol: Tolerances,
    found: Residuals,
    system: System,
    lengths: Lengths,
    at: Trial,
    damping: Array,
    excess: Array,
    w_noise: Array,
) -> Array:
    """Whether the step gains nothing, both as a whole and in the variables that it moves far.

    Where the solutions are not isolated, the least slope gives an endless step. The gain is then
    taken to be that of a step as long as x.
    """
    stretch = xp.clip(1 / lengths.primal, 1, damping)
    cancels = abs(at.value) <= VALUE_ROUNDOFF * found.rounding
    no_gain = lengths.gain * stretch <= closeness.tolerable_decrease(
        tol, at.value, at.value_terms, found.rounding, cancels, system.metric.extent
    )
    stretch /= xp.maximum(lengths.primal, 1)
    return no_gain & (
        ~at.optimising | _far_entries_gain_nothing(tol, found, at, excess > 1, w_noise, stretch)
    )


def _is_ill_conditioned(tol: Tolerances, system: System, lengths: Lengths, at: Trial) -> Array:
    """Whether the curvature along the step is too low to locate the minimum in this precision.

    Along such a direction the roundoff of a fit moves its minimum by more than the step's limit.
    """
    diagonal_curvature = xp.matmul(system.local.abs_H.diagonal(), at.dx * at.dx)
    least = (xp.eps(at.x) / (STEP_FACTOR * tol.relative)) ** 2 * diagonal_curvature
    return (lengths.curvature < least) & (lengths.weighted_curvature > lengths.gain / 2)


def check(
    tol: Tolerances, found: Residuals, system: System, lengths: Lengths, at: Trial
) -> Outcome:
    """Apply the three conditions that the module's docstring lists."""
    metric, eps, unbounded = system.metric, xp.eps(at.x), xp.full_like(at.x, np.inf)
    entries = flow.when(
        found.acceptable & at.optimising,
        lambda _: _entries(tol, found, system, at),
        _Entries(xp.YES, xp.YES, unbounded, unbounded),
    )

    curvature = (
        lengths.weighted_curvature / xp.positive_or_one(lengths.square) / metric.objective_scale
    )
    # The regularisation ρ has shortened the step by this factor, which is large at low curvature.
    damping = 1 + system.rho / xp.maximum(abs(curvature), eps**FLAT)
    moves = abs(at.dx) * damping
    excess = moves / _step_limits(tol, system, at, entries.x_floors)
    # A move that roundoff explains is acceptable, if a variable of typical magnitude could make it.
    noise = xp.minimum(entries.x_floors, STEP_FACTOR * tol.relative * metric.sizes[: len(moves)])
    distance, loose, priced_violation = xp.maxima(
        excess, xp.where(moves <= noise, 0, excess), abs(found.p * found.r) / metric.weights
    )
    near = _is_near(tol, system, loose, priced_violation)
    no_gain = _step_gains_nothing(tol, found, system, lengths, at, damping, excess, entries.w_noise)
    flat = curvature <= xp.where(lengths.primal > 1, system.rho, eps**FLAT)

    short = (distance <= 1) & (at.step_error <= STEP_FACTOR * tol.relative)
    absolute, definite, drops = tol.stationarity >= 0, system.inverse.definite, at.dropped.any()
    close = ((short | (flat & no_gain)) & ~drops) | absolute
    small = (found.stationarity_error <= 1) & (found.feasibility_error <= 1) & entries.tight
    solved = small & close & definite & (system.inverse.shift == 0)
    is_excused = absolute if at.terms.cones is None else absolute | at.has_closed_gap
    acceptable = found.acceptable & entries.loose & (near | no_gain | is_excused) & definite

    # A step that drops entries from the active set measures the distance to the solution only if
    # the previous step, which dropped entries too, was short.
    reliable = ~drops | (at.previous_length <= tol.relative / 100)
    imprecise = _is_ill_conditioned(tol, system, lengths, at) & ~no_gain & ~near & ~absolute
    return Outcome(solved, acceptable, distance, reliable, imprecise & definite)
