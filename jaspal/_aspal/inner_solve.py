"""The prox subproblem of an outer iteration, and its solution by the inner solvers.

ψ_s = λ(L_c(·, p) − h) + ½‖· − z‖² and ψ_n = λh, in the scaled variables.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaspal._aspal import fista
from jaspal._aspal.lagrangian import Model
from jaspal._aspal.newton import (
    eigenbasis,
    matrix_free,
    newton_step,
    preconditioners,
    proximal_newton,
)
from jaspal._aspal.newton.curvature import Curvature
from jaspal._aspal.newton.newton_step import NewtonSchedule, SecondOrder
from jaspal._aspal.newton.preconditioners import Kind
from jaspal._aspal.newton.projected_search import Polyhedral
from jaspal._aspal.newton.system import Direction, System
from jaspal._aspal.state import Centre, Method, State
from jaspal._aspal.subproblem import FAILED, RUNNING, Carries, Iterate, Point, Subproblem
from jaspal._backend import flow, xp
from jaspal._backend.compiled import compiled, compiled_loop
from jaspal._core import failure
from jaspal._core.solution import Steps
from jaspal._problem import hessians
from jaspal._problem.problem import Problem

# While there is no progress, one trial in this many uses an exact prox, since the inexact prox may
# be the cause.
EXACT_PROX_PERIOD = 10


def _subproblem(model: Model, method: Method, centre: Centre, steps: Steps) -> Subproblem:
    (f, h, A, *_), scaling, (lam, c, _) = model.problem, model.scaling, steps

    def smooth(y: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        x, move = scaling.to_user(y), y - centre.z
        value, gradient = f.value_and_gradient(x)
        added = model.augmentation(A(x), centre.p, c)
        psi = lam * (centre.weight * value + added.value) + xp.matmul(move, move) / 2
        slope = centre.weight * gradient + A.pullback(x, added.multipliers)
        return psi, move + lam * scaling.to_user(slope), (value, gradient)

    def prox(v: Array, step: Array, carry: Carries) -> tuple[Array, Array, Carries]:
        steps = scaling.to_user(scaling.to_user(lam * step))
        x, value, carry = h.prox(scaling.to_user(v), steps, carry)
        return scaling.from_user(x), lam * value, carry

    min_decrease = failure.LEAST_TRIAL_DECREASE_WITH_KINKS if model.problem.kinks else 0.0
    return Subproblem(smooth, prox, centre.z, method.inner.sigma, centre.negligible, min_decrease)


def _polyhedral(model: Model, lam: Array) -> Polyhedral:
    """The operations on a polyhedral ψ_n, in the scaled variables."""
    h, scaling = model.problem.h, model.scaling

    def subgradient(y: Array, target: Array) -> Array:
        target = scaling.from_user(target) * (1 / lam)
        return lam * scaling.to_user(h.subgradient(scaling.to_user(y), target, target))

    return Polyhedral(
        lambda y: h.free(scaling.to_user(y)),
        subgradient,
        lambda y: lam * h.value(scaling.to_user(y)),
    )


def _system(model: Model, centre: Centre, steps: Steps, at: Point, free: Array) -> System:
    """The Newton system of ψ_s, whose Hessian is λ(∇²f + c·AᵀWA over active constraints) + I."""
    problem, scaling, (lam, c, _) = model.problem, model.scaling, steps
    (_, h, A, S, *_), x, p = problem, scaling.to_user(at.x), centre.p
    binding: Array | Callable[[Array], Array] | None = None
    if not (S.is_point and A.is_affine):
        Ax, step = A(x), 1 / (c * scaling.weights)
        _, p, _, v = model.augmentation(Ax, centre.p, c)
        if not S.is_point:
            binding = ~S.free(v) if S.separable else S.normal_part(Ax + centre.p * step, step)
    hessian, weight = problem.hessian(x, p, centre.weight)
    J = problem.jacobian(x)
    H = Curvature(model, hessian, lam * weight, J, lam * c, binding, xp.like(1, x))
    # The projection is weighted by |x|, not uniformly, so that the large curvature of tiny entries
    # does not mix with the other entries.
    tangent = (
        None
        if h.separable or not h.polyhedral
        else functools.partial(
            h.project_on_active_set, xp.where(free, abs(x) + xp.like(x == 0, x), 0)
        )
    )
    return System(H, free, tangent, at.x)


@compiled
def _matrix_free(
    data: tuple[Model, Method], centre: Centre, steps: Steps, at: Point, L: Array, budget: Array
) -> tuple[Direction, Array]:
    """A matrix-free Newton direction d and, if h is not polyhedral, the product H·d."""
    (h, scaling), x = (data[0].problem.h, data[0].scaling), at.x
    free = h.free(scaling.to_user(x)) if h.polyhedral else xp.full_like(x, True, bool)
    H = _system(data[0], centre, steps, at, free).H
    H = H._replace(hessian=hessians.linearised(H.hessian))
    problem, normal = H.model.problem, None
    if _has_proximal_newton(problem):
        return _proximal_newton(H, steps.lam, at, L)
    if not h.polyhedral:
        forward = scaling.to_user(x + (at.u - at.gradient) / L)
        normal = h.normal_part(forward, scaling.to_user(scaling.to_user(steps.lam / L)))
    kind, sizes = preconditioners.choose(problem), xp.full_like(x, 1)
    probes = xp.count(eigenbasis.PRODUCTS if kind is Kind.EIGENBASIS else 0)
    if kind in (Kind.NYSTROM, Kind.DIAGONAL):
        sizes, probes = matrix_free.diagonal(H, free, x)
    weights = xp.where(free, 1 / sizes, 0)
    preconditioner = preconditioners.build(kind, H, free, weights, normal, L)
    if normal is None:
        equations = matrix_free.on_free_variables(H, h, weights, preconditioner)
    else:
        equations = matrix_free.through_prox(H, normal, L, sizes, preconditioner)
    along = matrix_free.direction(equations, -at.u, sizes, xp.where(free, x, 0), budget)
    cost = probes + along.products * (1 if h.polyhedral else 2)
    return along._replace(products=cost), x[:0] if h.polyhedral else H(along.d)


def _has_proximal_newton(problem: Problem) -> bool:
    h, has_eigenbasis = problem.h, preconditioners.choose(problem) is Kind.EIGENBASIS
    return has_eigenbasis and h.separable and not (h.is_zero or problem.A.shape[0])


def _proximal_newton(H: Curvature, lam: Array, at: Point, L: Array) -> tuple[Direction, Array]:
    """A proximal Newton direction d, and H·d. An ADMM sweep costs about a third of a product."""
    (h, scaling), fitted = (H.model.problem.h, H.model.scaling), eigenbasis.fit(H, at.x)
    gradient, s = scaling.from_user(at.gradient), scaling.from_user(at.u - at.gradient)
    d, sweeps = proximal_newton.direction(
        fitted, lambda v, step: h.prox(v, lam * step)[0], scaling.to_user(at.x), gradient, s
    )
    cost = eigenbasis.PRODUCTS + sweeps // 3
    return Direction(scaling.from_user(d), 0 * L, L, cost), scaling.to_user(fitted(d))


class _Descent(NamedTuple):
    """The state of the compiled loop of first-order steps."""

    centre: Centre
    steps: Steps
    inner: Iterate
    last: Array  # the count of trials at which to pause
    budget: Array


def _step(data: tuple[Model, Method], now: _Descent) -> _Descent:
    """One trial. Its prox may be inexact, but a solve ends only on a point from an exact prox."""
    (model, method), old = data, now.inner
    h, sub = model.problem.h, _subproblem(model, method, now.centre, now.steps)
    if not any(old.carry):
        return now._replace(inner=method.inner.step(sub, old))
    inexact = ~old.ending & (old.trials + 1 < now.budget) & method.allows_heuristics
    if method.allows_heuristics:
        inexact &= (fista.Memory(*old.memory).idle + 1) % EXACT_PROX_PERIOD != 0
    new = method.inner.step(sub, old._replace(carry=h.allow_inexact(old.carry, inexact)))
    exact = xp.where(new.steps > old.steps, h.was_exact(new.carry), old.exact)
    outcome = xp.where(exact | (new.outcome == FAILED), new.outcome, RUNNING)
    ending = ~exact & ((new.outcome != RUNNING) | (old.ending & (new.steps == old.steps)))
    return now._replace(inner=new._replace(exact=exact, ending=ending, outcome=outcome))


def _is_descending(now: _Descent) -> Array:
    return (now.inner.outcome == RUNNING) & (now.inner.trials < now.last)


_descend = compiled_loop(_is_descending, _step)


def solve(model: Model, method: Method, state: State, budget: Array, pause: Array) -> State:
    """Go on with the inner solve, until it ends or has made `budget` trials.

    The function also returns after `pause` more first-order steps, or Newton steps that cost as
    much. Where it pauses changes no iterate.
    """
    centre, steps, plan = state.centre, state.steps, state.plan
    end = state.inner.trials + state.newton_schedule.work + pause

    def descend(inner: Iterate, last: Array) -> Iterate:
        return _descend(
            (model.on_device(), method), _Descent(centre, steps, inner, last, budget)
        ).inner

    def going(pair: tuple[Iterate, NewtonSchedule]) -> Array:
        inner, schedule = pair
        return (inner.outcome == RUNNING) & (inner.trials < xp.minimum(budget, end - schedule.work))

    def until_newton_step(pair: tuple[Iterate, NewtonSchedule]) -> tuple[Iterate, NewtonSchedule]:
        """Take first-order steps until a Newton step is due, and then take the Newton step."""
        assert plan is not None
        old, schedule = pair
        last = xp.minimum(xp.minimum(budget, end - schedule.work), old.trials + schedule.wait)
        inner = old if flow.is_known_true(last <= old.trials) else descend(old, last)
        wait, running = schedule.wait - (inner.trials - old.trials), inner.outcome == RUNNING
        schedule = schedule._replace(
            wait=wait, newton_first=schedule.newton_first & (running | (plan.solver is None))
        )
        # Under `vmap` the problems that have ended run this code too, and must not delay the rest.
        due = going(pair) & running & (wait <= 0) & (inner.trials < budget)
        return flow.when(due, attempt, (inner, schedule))

    def attempt(pair: tuple[Iterate, NewtonSchedule]) -> tuple[Iterate, NewtonSchedule]:
        assert plan is not None
        is_polyhedral = model.problem.h.polyhedral and not _has_proximal_newton(model.problem)
        second_order = SecondOrder(
            _polyhedral(model, steps.lam) if is_polyhedral else None,
            functools.partial(_system, model, centre, steps),
            lambda *rest: _matrix_free((model.on_device(), method), centre, steps, *rest),
        )
        return newton_step.attempt(
            _subproblem(model, method, centre, steps), second_order, plan, *pair, budget
        )

    pair = state.inner, state.newton_schedule
    if flow.is_known_true(~going(pair)):
        return state
    if plan is None:
        return state._replace(
            inner=descend(state.inner, xp.minimum(budget, end - state.newton_schedule.work))
        )
    inner, schedule = flow.loop(going, until_newton_step, pair)
    return state._replace(inner=inner, newton_schedule=schedule)
