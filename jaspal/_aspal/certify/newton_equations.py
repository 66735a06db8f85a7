"""Solve the Newton equations of a `LocalModel`, down to the rounding error of their right side.

The solver is conjugate gradients, preconditioned by a regularised factorisation or by the diagonal.
Its iterates grow in length, so the first one whose residual reaches roundoff is about the shortest
such step. That makes a singular Hessian harmless. The iteration also stops at a direction whose
curvature is not positive.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaspal._aspal.certify.local_model import ActiveSet, LocalModel
from jaspal._aspal.newton import matrix_free, preconditioners
from jaspal._aspal.newton.curvature import Curvature
from jaspal._aspal.newton.matrix_free import Equations
from jaspal._aspal.newton.preconditioners import Kind
from jaspal._aspal.newton.system import Inverse, Solver, System
from jaspal._backend import flow, host_calls, xp
from jaspal._core import host
from jaspal._linalg import conjugate
from jaspal._linalg.conjugate import Conjugate
from jaspal._problem import hessians
from jaspal.prox import _geometry
from jaspal.prox._geometry import Manifolds

# A budget of Hessian products from which the Nyström preconditioner repays its set-up.
LONG_RUN = 150
# The least factors by which a solve that ends above roundoff cuts the residual.
MIN_REDUCTION_FOR_CURVATURE, MIN_REDUCTION_FOR_STEP = 100, 4
MAX_STEP_RATIO = 10  # a step this many times as long as x is too long, and is refined no further


class SolveSettings(NamedTuple):
    """The right side of the equations, and how to solve them."""

    rhs: Array
    seeks_curvature: Array  # only a direction of negative curvature is wanted
    # A decrease that is worth seeking even below the rounding error of the right side.
    notable: Array
    direct: Array  # whether to precondition by a factorisation
    budget: Array  # the most Hessian products
    # A residual, in the norm of the metric, at which the solve may end above roundoff.
    enough: Array
    # The solve may go on beyond `budget` up to this many products, as long as its mean rate of
    # convergence would reach roundoff by then.
    longest: Array


class NewtonSolution(NamedTuple):
    """What conjugate gradients have found."""

    step: Array  # the first iterate whose residual reached roundoff, or else the last iterate
    decrease: Array  # the decrease that the model predicts for `step`
    last: Array  # the last iterate, or the last search direction if negative curvature is sought
    # The decrease predicted for `last`; for a direction, minus half its curvature.
    last_decrease: Array
    finished: Array  # the solve reached roundoff, nonpositive curvature or a very long step
    far_too_long: Array  # the step is far longer than x
    definite: Array  # the factorisation has shown that the matrix is positive definite
    products: Array  # the number of Hessian products used


def _diagonal(local: LocalModel) -> Array:
    return local.metric + local.c if len(local.p) else local.metric


def _on_free_variables(
    local: LocalModel, active: ActiveSet, H: Curvature, inverse: Inverse | None, kind: Kind
) -> Equations:
    """The equations for a polyhedral h, preconditioned by the `inverse`, or else by this `kind`."""
    h, diagonal = local.model.problem.h, _diagonal(local)
    weights, inverse_diagonal = (xp.where(active.free, 1 / v, 0) for v in (local.metric, diagonal))
    preconditioner = preconditioners.build(kind, H, inverse_diagonal)
    approximate = matrix_free.on_free_variables(H, h, inverse_diagonal, preconditioner).precondition

    def precondition(r: Array) -> Array:
        basic = approximate(r)
        if inverse is None:
            return basic
        exact = inverse.apply(r)
        return xp.where(xp.isnan(exact), basic, exact)

    return matrix_free.on_free_variables(H, h, weights)._replace(precondition=precondition)


def _through_prox(
    local: LocalModel, active: ActiveSet, H: Curvature, seeks_curvature: Array
) -> Equations:
    """The equations for any other h, whose curvature comes from the derivative of its prox."""
    h, scaling = local.model.problem.h, local.model.scaling
    diagonal = xp.exp2(h.equalise_within_terms(xp.log2(_diagonal(local))))
    step = scaling.to_user(scaling.to_user(1 / diagonal))
    if local.manifolds is None:
        normal = h.normal_part(local.at.x + step * active.s, step)
    else:
        tangent, others = local.manifolds.tangent, local.manifolds.others
        fraction = _geometry.regular_fraction(others, step, -active.s, local.at.x)
        diagonal, step = diagonal / fraction, step * fraction
        of_others = others.normal_part(local.at.x + step * active.s, step)

        def normal(v: Array) -> Array:
            return v - tangent(v) + of_others(v)

    kind = preconditioners.choose(local.model.problem)
    preconditioner = preconditioners.build(kind, H, 1 / diagonal)
    basic = matrix_free.through_prox(H, normal, diagonal, _diagonal(local), preconditioner)
    # A random direction may point out of a cone, but then its opposite does not.
    return basic._replace(
        restrict=lambda r: basic.restrict(r) + xp.where(seeks_curvature, basic.restrict(-r) / 2, 0)
    )


def _on_manifolds(local: LocalModel, manifolds: Manifolds, H: Curvature) -> Equations:
    """The equations on the tangent space, for an h whose terms all describe their manifolds.

    The projection commutes with the scaling, since a term has one scale unless it only has a mask.
    """
    tangent, diagonal = manifolds.tangent, _diagonal(local)
    return Equations(lambda v: tangent(H(v)), tangent, lambda v: v, lambda r: tangent(r / diagonal))


def _has_finite_differences(local: LocalModel) -> bool:
    if local.manifolds is None:
        return not local.model.problem.h.polyhedral
    return not local.manifolds.others.is_zero


class _Run(NamedTuple):
    now: Conjugate
    step: Array
    decrease: Array
    residual: Array
    finished: Array
    far_too_long: Array


def _iterate(
    local: LocalModel, active: ActiveSet, equations: Equations, settings: SolveSettings
) -> NewtonSolution:
    """Run conjugate gradients on the equations."""
    rhs, root, eps = equations.restrict(settings.rhs), xp.sqrt(local.metric), xp.eps(local.z)
    first, roundoff = xp.norms(rhs / root, xp.where(active.free, local.roundoff / root, 0))
    # Finite differences of a prox have only half the digits. Half the digits also suffice to find a
    # direction of negative curvature.
    half_precision = settings.seeks_curvature | _has_finite_differences(local)
    roundoff = xp.where(settings.seeks_curvature, 0, roundoff) + first * xp.where(
        half_precision, 30 * eps**0.5, xp.like(eps, first)
    )
    least = xp.clip(
        settings.notable / xp.positive_or_one(local.z_norm), eps**0.5 * roundoff, roundoff
    )
    least = xp.where(half_precision, roundoff, least)
    enough = xp.where(
        settings.seeks_curvature,
        first / MIN_REDUCTION_FOR_CURVATURE,
        first / MIN_REDUCTION_FOR_STEP,
    )
    enough = xp.minimum(settings.enough, enough)
    least, roundoff = xp.maximum(least, enough), xp.maximum(roundoff, enough)

    def going(run: _Run) -> Array:
        convex = (run.now.curvature > 0) & ~run.far_too_long
        steps = run.now.steps
        used = xp.like(steps, first) / xp.like(settings.longest, first)
        is_on_course = xp.log2(first / run.residual) > used * xp.log2(first / roundoff)
        is_on_course &= (steps < settings.longest) & ~run.finished
        return convex & (run.residual > least) & ((steps < settings.budget) | is_on_course)

    def advance(run: _Run) -> _Run:
        now = conjugate.step(equations.product, equations.precondition, local.metric, run.now)
        residual, length = xp.norms(now.r / root, now.d * root)
        step, decrease = flow.choose(run.finished, (run.step, run.decrease), (now.d, now.gain))
        far_too_long = ~settings.seeks_curvature & (length > MAX_STEP_RATIO * local.z_norm)
        return _Run(
            now, step, decrease, residual, run.finished | (residual <= roundoff), far_too_long
        )

    start = conjugate.begin(rhs)
    end = flow.loop(
        going, advance, _Run(start, start.d, start.gain, first, first <= roundoff, xp.NO)
    )
    now, finished = end.now, end.finished | end.far_too_long | (end.now.curvature <= 0)
    last = flow.choose(settings.seeks_curvature, (now.p, -now.curvature / 2), (now.d, now.gain))
    step = equations.extend(end.step)
    last = equations.extend(last[0]), last[1]
    return NewtonSolution(step, end.decrease, *last, finished, end.far_too_long, xp.NO, now.steps)


def _damping(local: LocalModel) -> Array:
    eps = xp.eps(local.z)
    return eps**0.6 * local.metric + (30 * eps * local.c if len(local.p) else 0)


def _operator(local: LocalModel, active: ActiveSet, settings: SolveSettings) -> Curvature:
    return local.curvature(active, xp.where(settings.seeks_curvature, _damping(local), 0))


def _without_factor(
    kind: Kind, local: LocalModel, active: ActiveSet, settings: SolveSettings
) -> NewtonSolution:
    H = _operator(local, active, settings)
    if xp.in_jax(local.z):
        H = H._replace(hessian=hessians.linearised(H.hessian))
    H = H._replace(manifolds=local.manifolds)
    if local.model.problem.h.polyhedral:
        equations = _on_free_variables(local, active, H, None, kind)
    elif local.manifolds is not None and local.manifolds.others.is_zero:
        equations = _on_manifolds(local, local.manifolds, H)
    else:
        equations = _through_prox(local, active, H, settings.seeks_curvature)
    return _iterate(local, active, equations, settings)


@functools.cache
def _compiled(kind: Kind) -> Callable[[LocalModel, ActiveSet, SolveSettings], NewtonSolution]:
    return host_calls.jit(functools.partial(_without_factor, kind))


def run(
    local: LocalModel,
    active: ActiveSet,
    solver: Solver | None,
    settings: SolveSettings,
    is_long: bool,
) -> NewtonSolution:
    """Solve on this active set, with a factorisation if `settings.direct` and there is a solver.

    `is_long` says that the work so far is enough to repay a compilation.
    """
    h, kind = local.model.problem.h, preconditioners.choose(local.model.problem)
    # The Nyström preconditioner repays its set-up only in a long run of conjugate gradients.
    if kind is Kind.NYSTROM and (solver or flow.is_known_true(settings.budget < LONG_RUN)):
        kind = Kind.DIAGONAL

    def without_factor(_: NewtonSolution | None) -> NewtonSolution:
        if xp.in_jax(local.z) or not is_long:
            return _without_factor(kind, local, active, settings)
        model = local.model.on_device()
        return host.views(_compiled(kind)(local.with_model(model), active, settings))

    def by_factor(inverse: Inverse) -> NewtonSolution:
        definite = inverse.shift == 0
        budget = xp.where(settings.seeks_curvature & definite, xp.ZERO, settings.budget)
        H = _operator(local, active, settings)
        equations = _on_free_variables(local, active, H, inverse, kind)
        found = _iterate(local, active, equations, settings._replace(budget=budget))
        return found._replace(definite=definite)

    if solver is None or flow.is_known_true(~settings.direct):
        return without_factor(None)
    weights = xp.where(active.free, local.metric.min() / local.metric, 0)
    tangent = None if h.separable else lambda d: h.project_on_active_set(weights, d)
    system = System(
        local.curvature(active, _damping(local)), active.free & settings.direct, tangent, weights
    )
    zeros, zero = xp.full_like(weights, 0), xp.like(0, weights)
    empty = NewtonSolution(zeros, zero, zeros, zero, xp.YES, xp.NO, xp.YES, xp.ZERO)
    found = solver.using(system, 1e-3 * local.objective_scale, by_factor, empty)
    return flow.when(~settings.direct, without_factor, found)
