"""The second-order check: whether a point with small residuals is close to a local minimum.

Small residuals prove little. The direction of largest curvature, or a direction that the
constraints forbid, sets the limit on the norm of the residuals for all other directions. So the
check has two stages.

- STEP requires that each entry of the stationarity residual w be small relative to its own terms,
  and that the Newton step on the active set be short in every variable; see `limits`. Bounds and
  constraints whose multipliers change sign in that step are dropped from the active set, those that
  block the step at once are added, and the step is computed again.
- CURVATURE looks for a direction of negative curvature, with the weakly active bounds and
  constraints (those with a multiplier near 0) dropped from the active set. If the direction
  violates some of them, they are made active again and the search is repeated.

Either stage may propose a better point, which counts only if an evaluation of f confirms it.

A "tiny step" is the part of a Newton step that is found by solving on after the residual of the
Newton equations has fallen below the rounding error of w.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._aspal.candidate import Candidate
from jaspal._aspal.certify import active_sets, confirmation, limits, local_model, newton_equations
from jaspal._aspal.certify.local_model import ActiveSet, LocalModel
from jaspal._aspal.certify.newton_equations import NewtonSolution, SolveSettings
from jaspal._aspal.lagrangian import Model
from jaspal._aspal.newton import eigenbasis
from jaspal._aspal.newton.newton_step import Plan
from jaspal._aspal.setup import step_cost
from jaspal._backend import flow, xp
from jaspal._core import closeness, tolerances
from jaspal._core.closeness import STEP_FACTOR
from jaspal._core.solution import Counts
from jaspal._core.tolerances import ROUNDING, Tolerances
from jaspal._problem import intervals
from jaspal._problem.objectives import QuadraticForm

STEP, CURVATURE, DONE = map(xp.count, range(3))
MAX_ACTIVE_SETS = 4  # the most active sets that one stage tries
SHORTEST = 64  # the largest factor by which the line search may shorten a tiny step
LARGE_MATRIX = 100_000  # entries from which the decomposition for a spectral term is expensive
LONG_SOLVE = 200  # iterations after which a few more such decompositions add little
FEW_VARIABLES = 200  # up to this size, a full run of conjugate gradients costs next to nothing
# A step that leaves more than this fraction of the squared violation has not reduced it. A lower
# value rejects more points, each at the cost of a restart.
VIOLATION_LEFT = 0.8
# A predicted decrease above this fraction of |f| would remove much of what is left of f, as near a
# minimum value of 0, and is no evidence that roundoff has shortened the step.
LARGE_DECREASE = 0.1
ROUNDOFF_MARGIN = 10  # a relative change in z below this many ε is taken for roundoff
UNLIKELY_COMPONENT = 0.003  # a random vector has a smaller one in a given direction once in 200
HIDDEN_DECREASE_POWER = 1.5  # on a compact manifold, tol to this power of f may stay unexamined
MODEL_ERROR = 100  # the error of the quadratic model, in units of the squared residual
# The work of a solve, in cost units, from which a plain call compiles its conjugate gradients.
LONG_WORK = 5e6
# Two floors in `limits` do not come from a variable's own terms, and so hide a part of the problem
# that is as small as the rounding error of the rest. Newton steps can solve such a part of a small
# problem, so its floors are multiplied by this factor.
SMALL_PROBLEM_ALLOWANCE = 1e-6
EXTENSION = 6  # the factor on the budget of STEP if conjugate gradients will converge within it
CHEAP_FACTORISATION = 1000  # first-order steps that a factorisation may cost after any solve
LINEAR_TERM_MARGIN = 100  # the allowance for roundoff stays this far below the linear term of f


class CheckSettings(NamedTuple):
    """What the caller asks of the second-order check."""

    wanted: Array  # whether to run the check at all
    effort: Array  # the work of the solve so far, in first-order steps
    max_products: Array  # the number of Hessian products that there is time for
    penalty: Array  # the last penalty parameter c of the method
    check_curvature: Array = xp.NO  # whether to run the CURVATURE stage too
    # The method can do little more, so a long step passes if it predicts little decrease.
    lenient: Array = xp.NO
    check_tiny_steps: Array = xp.NO  # a tiny step is tried, however little decrease it predicts
    # An earlier tiny step proved real, so the prediction of a tiny step rejects the point even if
    # roundoff keeps f from confirming the decrease.
    trust_tiny_steps: Array = xp.NO
    # No point has failed the check yet, so the penalty parameter may still be too small.
    is_first: Array = xp.NO
    checked_effort: Array = xp.ZERO  # the effort at the last check, whose Newton step was taken


class Report(NamedTuple):
    """The result of the second-order check."""

    close: Array  # the point passed the STEP stage
    error: Array  # the Newton step divided by its limit
    saddle: Array  # f decreases along a direction of negative curvature
    tiny_step_confirmed: Array  # an evaluation of f has confirmed a tiny step
    moved: Array  # a better point was found
    x: Array  # that point, or else the point that was checked
    p: Array  # the multipliers for x
    products: Array  # the number of Hessian products used
    cut_short: Array  # the limit `CheckSettings.max_products` ended a linear solve early


class _CheckState(NamedTuple):
    """The state of the check between two solves of the Newton equations."""

    stage: Array
    changes: Array  # how often this stage has changed the active set
    active: ActiveSet
    direct: Array  # conjugate gradients did not converge, so factorise even if that is costly
    report: Report


def _error(local: LocalModel, limit: Array, d: Array, r: Array) -> Array:
    """The larger of two ratios: the step d over its limit, and the violation r over that limit.

    The first ratio is the root mean square over the variables.
    """
    scaling = local.model.scaling
    violated = tolerances.ratio(xp.largest(xp.sqrt(scaling.weights) * r), xp.norm(limit))
    return xp.maximum(xp.norm(tolerances.ratio(abs(d), limit)) / len(d) ** 0.5, violated)


def _violation_remains(local: LocalModel, before: Array, after: Array) -> Array:
    """Whether a step leaves most of a violation that is above roundoff.

    In that case the feasible set may be any distance away.
    """
    weights = local.model.scaling.weights
    old, new = xp.dots((before, weights * before), (after, weights * after))
    return (new > VIOLATION_LEFT * old) & (old > (ROUNDING * xp.eps(old) * xp.norm(local.z)) ** 2)


def _violation_matters(local: LocalModel, tol: Tolerances) -> Array:
    """Whether a small violation may hide a large error in the objective.

    With penalties alone there is a bound on that error: the gap in the subgradient inequality.
    """
    S = local.model.problem.S
    if S.has_sets:
        return xp.YES
    gap = S.value(local.Ax) - S.value(local.Ax - local.r) - xp.matmul(local.p, local.r)
    magnitude = xp.minimum(abs(local.value), S.value(local.Ax))
    return ~(gap <= tol.relative * magnitude) | (S.project(local.Ax) != local.Ax).any()


def _above_roundoff(local: LocalModel, rhs: Array) -> tuple[Array, Array]:
    """The right side and its rounding error, with the entries that are only roundoff set to 0.

    This serves when some entry of w is far from converged. The rounding error of a large part of
    the problem would otherwise end the linear solve before it finds the step of a small part.
    """
    bound = limits.rounding(local)
    kept = abs(rhs) > bound
    return xp.where(kept, rhs, 0), xp.where(kept, bound / ROUNDING, 0)


def _tolerable_decrease(local: LocalModel, tol: Tolerances) -> Array:
    """`closeness.tolerable_decrease`, where terms of magnitude `z_norm`² may cancel in f."""
    f, (x, _, gradient, _) = local.model.problem.f, local.at
    rounding = xp.eps(x) * local.z_norm * local.z_norm
    cancels = xp.NO if isinstance(f, QuadraticForm) else abs(local.value) <= rounding
    decrease = closeness.tolerable_decrease(
        tol, local.value, xp.matmul(abs(gradient), abs(x)), rounding, cancels, xp.norm(x)
    )
    if not isinstance(f, QuadraticForm):
        return decrease
    # The linear term of a quadratic form tells a minimum from a point far along a ray.
    linear = abs(xp.matmul(f.c, x))
    rounding = xp.where(linear > 0, xp.minimum(rounding, linear / LINEAR_TERM_MARGIN), rounding)
    return xp.maximum(decrease, rounding)


def _linear_term_is_roundoff(local: LocalModel) -> Array:
    """Whether the rounding error of xᵀQx exceeds the linear term of a quadratic f.

    A point far along a ray of descent then looks like a minimum.
    """
    if (
        not isinstance(f := local.model.problem.f, QuadraticForm)
        or local.model.problem.h.is_bounded
    ):
        return xp.NO
    cx, cc, xx = xp.dots((f.c, local.at.x), (f.c, f.c), (local.at.x, local.at.x))
    eps = xp.eps(f.c)
    has_linear_term = cx * cx > eps * cc * xx
    return has_linear_term & (eps * local.z_norm * local.z_norm > abs(cx) + abs(local.value))


def wants_curvature_check(model: Model, counts: Counts) -> Array:
    """Whether to look for a direction of negative curvature.

    A linear program has none. The search is also skipped if a few decompositions of a large matrix
    would cost much of the solve.
    """
    problem = model.problem
    if problem.is_linear and problem.h.is_convex:
        return xp.NO
    if problem.h.has_large_spectral_term and problem.variables.size > LARGE_MATRIX:
        return (counts.iterations <= 1) | (counts.iterations > LONG_SOLVE)
    return xp.YES


def _is_polyhedral_qp(local: LocalModel) -> bool:
    problem = local.model.problem
    return problem.is_quadratic and intervals.is_polyhedral(problem)


def _budget(local: LocalModel, settings: CheckSettings, seeks_curvature: Array) -> Array:
    """The number of Hessian products for one linear solve.

    CURVATURE may cost a twentieth of the solve so far. STEP may cost half of it for a QP, and
    otherwise a quarter of the work since the last Newton step of a check.
    """
    n, h = len(local.z), local.model.problem.h
    # `share` is the cost of one Hessian product, in first-order steps.
    share = 1 if h.has_exact_subgradients else 12 if h.has_large_spectral_term else 2
    share = max(share, 4) if eigenbasis.is_worthwhile(local.model.problem) else share
    least = 2 * n + 10 if n <= FEW_VARIABLES else 24 // share
    for_curvature = xp.maximum(settings.effort // (20 * share), least)
    unchecked = xp.maximum(settings.effort - settings.checked_effort, settings.effort >> 2)
    for_step = settings.effort // 2 if _is_polyhedral_qp(local) else unchecked // (4 * share)
    for_step = xp.maximum(for_step, 4 * least)
    return xp.minimum(xp.where(seeks_curvature, for_curvature, for_step), min(20 * n + 100, 2**27))


def _enough(local: LocalModel, tol: Tolerances, rhs: Array, seeks_curvature: Array) -> Array:
    """The residual, in the norm of the metric, at which a linear solve may end above roundoff.

    A random right side has entries of about 1, and conjugate gradients cannot reduce its component
    along a direction of negative curvature. So once far less than 1 is left, a large problem most
    likely has no such direction.

    In general the Newton step has no such limit, since any residual above roundoff can hide a long
    step. On a compact manifold no step is longer than x, so a residual hides a decrease of at most
    its product with x. There a large solve may end once that is far below the tolerance. A small
    one goes on until the residual is about the square of the first, which is the error of the
    model. Beyond that, a rotation that leaves f unchanged would look like a long Newton step.
    """
    h, is_large = local.model.problem.h, len(local.z) > FEW_VARIABLES
    for_step = xp.like(0, rhs)
    if h.is_bounded and not h.is_convex:
        terms = xp.matmul(abs(local.at.gradient), abs(local.at.x))
        share = tol.relative**HIDDEN_DECREASE_POWER
        decrease = xp.minimum(MODEL_ERROR * xp.matmul(rhs, rhs / local.metric), share * terms)
        if is_large:
            decrease = xp.maximum(decrease, share * xp.minimum(abs(local.value), terms))
        for_step = decrease / xp.positive_or_one(local.z_norm)
    return xp.where(seeks_curvature, UNLIKELY_COMPONENT * is_large, for_step)


def _stationarity_failures(
    tol: Tolerances, residual_error: Array, seeks_curvature: Array
) -> tuple[Array, Array]:
    """Whether the entrywise residuals fail their test, and whether they are far from converged.

    `residual_error` is relative to limits of √tol. The second test uses STEP_FACTOR·tol.
    """
    fails = ~seeks_curvature & (residual_error > 1)
    unconverged = ~seeks_curvature & (residual_error > STEP_FACTOR * xp.sqrt(tol.relative))
    return fails, unconverged


def _passes_lenient_test(
    local: LocalModel,
    tol: Tolerances,
    found: NewtonSolution,
    limit: Array,
    error: Array,
    tolerable: Array,
) -> Array:
    """Whether the Newton step is within √tol, or else predicts a negligible decrease."""
    negligible = found.decrease <= xp.minimum(
        tolerable, limits.on_decrease(local, tol, abs(found.step) > limit)
    )
    return closeness.is_within_sqrt_tol(tol, error) | (negligible & xp.isfinite(error))


def _rejects_on_prediction(
    local: LocalModel,
    tol: Tolerances,
    settings: CheckSettings,
    found: NewtonSolution,
    line: confirmation.Line,
    tiny_error: Array,
    notable: Array,
) -> Array:
    """Whether a tiny step rejects the point although no evaluation of f has confirmed the step.

    The step must be long and predict a notable decrease. Roundoff may have shortened it, so a short
    step counts too if the decrease is above the tolerance and is not a large part of f.
    """
    fraction = found.last_decrease / abs(local.value)
    matters = ~closeness.is_within_sqrt_tol(tol, tiny_error) & (found.last_decrease > notable)
    return (
        settings.trust_tiny_steps
        & line.is_tiny
        & (matters | ((tol.relative < fraction) & (fraction < LARGE_DECREASE)))
    )


def _next_active_set(
    local: LocalModel,
    active: ActiveSet,
    weak_sides: tuple[Array, Array],
    found: NewtonSolution,
    p: Array,
    seeks_curvature: Array,
) -> ActiveSet:
    """The active set as corrected by the direction just found, and by its multipliers p."""

    def after_step() -> ActiveSet:
        dropped = active_sets.drop_wrong_signs(local, active, found.step, p)
        return active_sets.add_blocking(local, dropped, found.last / SHORTEST)

    if flow.is_known_true(seeks_curvature & (found.last_decrease < 0)):
        return active
    return flow.cheap_cond(
        seeks_curvature,
        lambda: active_sets.add_violated(local, active, weak_sides, found.last),
        after_step,
    )


def check_point(
    model: Model, tol: Tolerances, plan: Plan | None, point: Candidate, settings: CheckSettings
) -> Report:
    """Run the stages that `settings` and the tolerances call for.

    An absolute stationarity tolerance replaces the STEP stage.
    """
    solver = None if plan is None else plan.solver
    local, initial = local_model.about(model, point, settings.penalty)
    models = local.for_factorisation(), local
    is_long = flow.is_known_true(settings.effort > int(LONG_WORK / step_cost(model.problem)))
    is_long &= len(point.x) > FEW_VARIABLES
    scaling = model.scaling
    eps = xp.eps(point.x)
    weak_sides = active_sets.feasible_sides(local, initial)
    strongly_active = active_sets.drop_weakly_active(initial, weak_sides)
    notable = tol.relative * abs(local.value) + (ROUNDOFF_MARGIN * eps * local.z_norm) ** 2
    tolerable = _tolerable_decrease(local, tol)
    linear_term_is_roundoff = _linear_term_is_roundoff(local) & ~settings.is_first
    allowance = SMALL_PROBLEM_ALLOWANCE if len(point.x) <= FEW_VARIABLES else 1
    limit = limits.on_step(local, tol, allowance)
    residual_error = limits.stationarity_error(
        local, initial, tol, point.residual, limit, settings.lenient
    )
    residual_error = xp.maximum(
        residual_error, limits.feasibility_error(local, tol, limit, allowance)
    )

    may_be_far = settings.is_first & _violation_matters(local, tol)
    # If conjugate gradients do not converge, a factorisation may cost this much.
    most_cost = (
        xp.count(2**30)
        if _is_polyhedral_qp(local)
        else xp.maximum(settings.effort >> 1, CHEAP_FACTORISATION)
    )

    def can_factorise(active: ActiveSet, effort: Array) -> Array:
        if plan is None or solver is None:
            return xp.NO
        count = active.free.sum(dtype=np.int32)
        cheap = plan.cost(count) <= xp.maximum(effort, 2 * plan.least_cost)
        return xp.YES if len(point.x) <= FEW_VARIABLES // 2 else cheap & (count <= plan.capacity)

    def try_active_set(now: _CheckState) -> _CheckState:
        active, seeks_curvature, old = now.active, now.stage == CURVATURE, now.report
        direct = can_factorise(active, xp.where(now.direct, most_cost, settings.effort >> 4))
        local = models[1]._replace(c=xp.where(direct, *(each.c for each in models)))
        ignored = xp.where(seeks_curvature | (tol.feasibility >= 0), local.r, 0)
        w = local.gradient(local.multipliers(active, local.r - ignored)) + active.s
        rhs = xp.where(
            seeks_curvature,
            xp.pseudorandom(local.z, 1) * xp.sqrt(local.metric),
            -scaling.to_user(w),
        )
        fails, unconverged = _stationarity_failures(tol, residual_error, seeks_curvature)
        rhs, roundoff = flow.cheap_cond(
            unconverged, lambda: _above_roundoff(local, rhs), lambda: (rhs, local.roundoff)
        )
        budget = _budget(local, settings, seeks_curvature)
        left = settings.max_products - old.products
        least = xp.where(direct, 0, notable)
        solve_settings = SolveSettings(
            rhs,
            seeks_curvature,
            least,
            direct,
            xp.minimum(budget, left),
            xp.where(direct, 0, _enough(local, tol, rhs, seeks_curvature)),
            xp.minimum(xp.where(seeks_curvature | direct, budget, EXTENSION * budget), left),
        )
        found = newton_equations.run(
            local._replace(roundoff=roundoff), active, solver, solve_settings, is_long
        )

        error = _error(local, limit, found.step, local.r - ignored)
        passes_leniently = _passes_lenient_test(local, tol, found, limit, error, tolerable)
        tolerated = passes_leniently & settings.lenient & ~fails
        error = xp.where(fails, xp.maximum(error, residual_error), error)
        change = local.r - ignored + local.curvature(active, 0 * error).rows(found.step)
        violation_remains = _violation_remains(local, local.r - ignored, change) & may_be_far
        too_long = ~seeks_curvature & ((~(error <= 1) & ~tolerated) | violation_remains)
        refactorise = (
            ~seeks_curvature & ~found.finished & ~direct & can_factorise(active, most_cost)
        )
        # A tiny step that is k times its limit is still too long when shortened by k, so the line
        # search may shorten it that far.
        tiny_error = _error(local, limit, found.last, 0 * ignored)
        least = xp.where(settings.check_tiny_steps, 0, notable)
        least = least + found.last_decrease / xp.minimum(tiny_error, SHORTEST)
        line = confirmation.line(local, found, too_long, seeks_curvature, least)
        y, t = confirmation.follow(
            local, line, w, ignored, ~refactorise & (too_long | (line.decrease > 0))
        )
        p, moved = local.multipliers(active, change), t != 0

        after = _next_active_set(local, active, weak_sides, found, p, seeks_curvature)
        rejected = _rejects_on_prediction(local, tol, settings, found, line, tiny_error, notable)
        ends = (
            too_long | moved | ((rejected | linear_term_is_roundoff) & ~seeks_curvature)
        ) & ~refactorise
        repeats = ~ends & active_sets.differ(active, after) & (now.changes + 1 < MAX_ACTIVE_SETS)
        repeats &= ~refactorise & (~seeks_curvature | (found.last_decrease >= 0))
        # The factorisation for STEP may have shown already that the reduced Hessian is positive
        # definite, on the active set that CURVATURE would use.
        convex = found.definite & ~active_sets.differ(active, strongly_active)
        stage = flow.first(
            (refactorise | repeats, now.stage),
            (ends | seeks_curvature | ~settings.check_curvature | convex, DONE),
            otherwise=CURVATURE,
        )
        report = Report(
            close=seeks_curvature | ~ends,
            error=xp.where(
                seeks_curvature, old.error, xp.where(ends & ~too_long, tiny_error, error)
            ),
            saddle=seeks_curvature & moved,
            tiny_step_confirmed=moved & line.is_tiny,
            moved=moved,
            x=y,
            p=xp.where(too_long & (t == 1), p, local.p),
            products=old.products + found.products,
            cut_short=old.cut_short | ((found.products >= left) & ~found.finished),
        )
        active = flow.choose(
            stage != now.stage, strongly_active, flow.choose(repeats, after, active)
        )
        changes = xp.where(stage != now.stage, xp.ZERO, now.changes + xp.count(repeats))
        return _CheckState(stage, changes, active, now.direct | refactorise, report)

    stage = flow.first(
        (~settings.wanted, DONE),
        (tol.stationarity < 0, STEP),
        (settings.check_curvature, CURVATURE),
        otherwise=DONE,
    )
    active = flow.choose(stage == CURVATURE, strongly_active, initial)
    start = _CheckState(stage, xp.ZERO, active, xp.NO, passed(point))
    return flow.loop(lambda now: now.stage != DONE, try_active_set, start).report


def passed(point: Candidate) -> Report:
    """The report for a point that passes, or that needs no check."""
    return Report(
        xp.YES, xp.like(0, point.x), xp.NO, xp.NO, xp.NO, point.x, point.multipliers, xp.ZERO, xp.NO
    )
