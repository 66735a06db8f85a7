"""One trial of the line search on Φ: a point, its evaluation, and the next direction.

Every trial point comes from the prox of h, so f is evaluated only in the domain of h.

- If the prox is cheap, L-BFGS acts on the gradient mapping (x − prox(x − γ∇Φ))/γ, as in PANOC
  (Stella, Themelis, Sopasakis and Patrinos, 2017). That costs a second prox.
- If the prox sorts or decomposes a matrix, each trial is at first a prox-gradient step with the
  spectral step size of Barzilai and Borwein (1988). L-BFGS takes over if those steps prove slow.
  The same holds for a term that chooses a support, since these long steps find a good one.

The line search accepts a trial below a running mean of Φ, so Φ may rise now and then. It follows
Zhang and Hager (2004), with fixed weights and with no margin of decrease.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array

from jaspal._aspal.default import quasi_newton
from jaspal._aspal.default.state import Loop, Point, Search, Sizes
from jaspal._aspal.lagrangian import Model
from jaspal._aspal.subproblem import Carries, value_noise
from jaspal._backend import flow, xp
from jaspal._core import tolerances
from jaspal._core.tolerances import Tolerances
from jaspal.prox import _geometry
from jaspal.prox._compose import Stack

T = TypeVar("T")

PAST_WEIGHT = 0.85  # the weight of the past in the running mean of Φ; Zhang and Hager's value
SHORTEST_QUASI_NEWTON = 0.2  # below this step length t, a trial is a prox-gradient step
# Where rounding errors hide the change of Φ, a trial may raise the residual by this factor.
RESIDUAL_RISE = 10
LIPSCHITZ_DECAY = 0.9  # the factor by which each step forgets the largest curvature
# While there is no progress, one trial in this many uses an exact prox, since the inexact prox may
# be the cause.
EXACT_PROX_PERIOD = 10


class Secant(NamedTuple):
    """The step s to a trial point, the change y of the residual, and their inner products."""

    s: Array
    y: Array
    ss: Array
    sy: Array
    yy: Array


class Trial(NamedTuple):
    point: Point
    sizes: Sizes
    secant: Secant
    set_curvature: Array
    carry: Carries


def starts_spectral(h: Stack) -> bool:
    return h.has_costly_prox or h.has_moves


def _either(model: Model, loop: Loop, spectral: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """`spectral()` if the steps are spectral. If they never are, there is no such branch."""
    if not starts_spectral(model.problem.h):
        return otherwise()
    return flow.cond(loop.is_spectral, spectral, otherwise)


def _short_step(h: Stack, loop: Loop) -> Array:
    """The step γ of the gradient mapping.

    On a curved set, a prox with a long step damps every move along the set. γ keeps that damping
    near 1%. In float32 it allows 14%, since the rounding error of the mapping grows as γ falls.

    For a nonconvex term γ is shorter still, so that the prox stays on the active manifold.
    """
    theta = loop.search.theta
    step = theta / (1 + theta * loop.search.set_curvature / xp.eps(theta) ** 0.125)
    if h.is_convex:
        return step
    return _geometry.on_nonconvex(h, xp.minimum(step, xp.eps(theta) ** 0.25 * theta), step)


def _on_fixed_support(h: Stack, loop: Loop, forward: Array, step: Array) -> tuple[Array, Array]:
    """The arguments of a prox that keeps the support, while a trial run has fixed the support.

    `L0` is constant on a support, so a negligible step gives its prox there.
    """
    if loop.held is None:
        return forward, step
    counts = [term._counts_nonzeros for term in h.terms]
    shortened = xp.where(loop.is_support_fixed, xp.eps(step) ** 2 * step, step)
    held = loop.is_support_fixed & loop.held
    return xp.where(held, 0, forward), _geometry.on_terms(h, counts, shortened, step)


def _next_point(model: Model, loop: Loop) -> tuple[Array, Array, Array, Carries]:
    """The trial point, with the value and a subgradient of h there, and the carry of the prox."""
    h, old, (d, t, predicted, _, theta, *_) = model.problem.h, loop.point, loop.search
    is_quasi_newton = (
        (t > SHORTEST_QUASI_NEWTON) & (predicted > 0) & (predicted < np.inf) & ~loop.is_spectral
    )
    is_quasi_newton &= ~loop.progress.by_newton  # only the active set is left to change
    if loop.held is not None:  # each subproblem begins with a step that may change the support
        is_quasi_newton &= loop.progress.trials > 0
    step = t * xp.where(is_quasi_newton, _short_step(h, loop), theta)
    # The prox maps x + step·s back to x if s is a subgradient, so the offset keeps the entries that
    # h holds in place, and leaves the move −t·d to the others.
    offset = step * (old.residual - old.gradient) if h.may_hold_entries else 0
    forward = xp.where(is_quasi_newton, old.x - t * d + offset, old.x - step * old.gradient)

    def stay() -> tuple[Array, Array, Array, Carries]:
        return old.x, old.h, old.residual - old.gradient, loop.carry

    def move() -> tuple[Array, Array, Array, Carries]:
        is_exact = loop.awaits_trial | ((loop.progress.idle + 1) % EXACT_PROX_PERIOD == 0)
        carry = h.allow_inexact(loop.carry, ~is_exact)
        x, value, carry = model.prox(*_on_fixed_support(h, loop, forward, step), carry)
        return x, value, (forward - x) * (1 / step), carry

    return (flow.cond if h.has_large_spectral_term else flow.cheap_cond)(
        loop.must_reevaluate, stay, move
    )


def _gradient_mapping(model: Model, loop: Loop, x: Array, gradient: Array, carry: Carries) -> Array:
    if (h := model.problem.h).is_zero:
        return gradient
    step = _short_step(h, loop)
    if loop.held is not None:
        gradient = xp.where(loop.is_support_fixed & loop.held, 0, gradient)
    if not h.is_convex:
        return model.gradient_mapping(x, gradient, step)[1]
    forward = x - step * gradient
    y = model.prox(forward, step, h.allow_inexact(carry, xp.YES))[0]
    return xp.where(y == forward, gradient, (x - y) * (1 / step))


def _feasibility(
    model: Model, tol: Tolerances, loop: Loop, Ax: Array, r: Array
) -> tuple[Array, Array]:
    """The weighted norm of the violation r, and an estimate of r over its limit."""
    scaling, sizes = model.scaling, loop.sizes
    if not len(r):
        return xp.like(0, r), xp.like(0, r)
    norms = scaling.row_norms
    scaled = xp.maximum(sizes.length, tolerances.default_magnitude(r)) / xp.sqrt(scaling.weights)
    limits = tolerances.feasibility_limit(
        tol, Ax, sizes.user_length, norms, scaled, sizes.user_length * norms
    )
    largest, weighted, squares = xp.in_one_pass(
        [tolerances.ratio(abs(r), limits)], [r * scaling.weigh(r), r * r]
    )
    absolute = tolerances.ratio(xp.sqrt(squares), tol.feasibility)
    return xp.sqrt(abs(weighted)), xp.where(tol.feasibility < 0, largest, absolute)


def _stationarity_limit(tol: Tolerances, loop: Loop, slope: Array, length: Array) -> Array:
    """An estimate of the limit on ‖w‖, where `slope` is the norm of ∇f on the free variables."""
    tiny = tol.relative * xp.eps(length) ** 0.5
    change = tolerances.negligible_fraction(tol) * length + tiny
    return tol.relative * slope + loop.estimates.curvature * change / 2


def evaluate(model: Model, tol: Tolerances, loop: Loop) -> Trial:
    """Choose the next trial point, and evaluate Φ there."""
    (f, h, A, *_), scaling, old, centre = model.problem, model.scaling, loop.point, loop.centre
    x, h_value, subgradient, carry = _next_point(model, loop)
    in_user_units = scaling.to_user(x)
    (f_value, f_gradient), Ax = f.value_and_gradient(in_user_units), A(in_user_units)
    added, f_gradient = model.augmentation(Ax, centre.p, loop.c), scaling.to_user(f_gradient)
    move = x - centre.z
    of_prox_term = move * (1 / loop.lam)
    gradient = centre.weight * f_gradient + of_prox_term
    if len(Ax):
        gradient += scaling.to_user(A.pullback(in_user_units, added.multipliers))

    s = x - old.x
    residual = _either(
        model,
        loop,
        lambda: gradient + subgradient,
        lambda: _gradient_mapping(model, loop, x, gradient, carry),
    )
    y = residual - old.residual
    y = xp.where(loop.is_spectral, gradient - old.gradient, y) if starts_spectral(h) else y
    y = xp.where(s != 0, y, 0) if h.may_hold_entries else y
    u = gradient + model.subgradient(x, -gradient) if h.polyhedral else residual
    on_free = xp.where(h.free(in_user_units), f_gradient, 0) if h.separable else f_gradient
    residual, y, u, on_free = xp.together(residual, y, u, on_free)
    w = u - of_prox_term
    vectors = residual, u, move, x, in_user_units, w, scaling.from_user(w), on_free
    *squares, ss, sy, yy, support = xp.in_one_pass(
        [], [*(v * v for v in (*vectors, s)), s * y, y * y, (residual - gradient) * x]
    )
    *norms, stationarity, user_stationarity, slope = map(xp.sqrt, squares)
    distance, length = norms[2:4]

    value = centre.weight * f_value + h_value + added.value + distance**2 / (2 * loop.lam)
    error = xp.where(
        tol.stationarity < 0,
        tolerances.ratio(stationarity, _stationarity_limit(tol, loop, slope, length)),
        tolerances.ratio(user_stationarity, tol.stationarity),
    )
    violation, infeasibility = _feasibility(model, tol, loop, Ax, added.r)
    errors = (
        error * loop.estimates.stationarity_factor,
        infeasibility * loop.estimates.feasibility_factor,
    )
    # On a sphere about the origin, the normal s adds the curvature ⟨s, x⟩/‖x‖².
    set_curvature = 0 * ss if h.polyhedral else xp.finite_part(abs(support - h_value) / length**2)
    return Trial(
        Point(x, value, h_value, gradient, residual, added.multipliers),
        Sizes(*norms, violation, *errors),  # type: ignore[call-arg]
        Secant(s, y, ss, sy, yy),
        set_curvature,
        carry,
    )


def noise(loop: Loop, value: Array) -> Array:
    """A bound on the rounding error of a difference of values of Φ near the last accepted point."""
    return value_noise(value, value, 1 / loop.search.theta, loop.sizes.length**2)


def is_finite(trial: Trial) -> Array:
    return xp.isfinite(trial.point.value + trial.sizes.residual + trial.sizes.u)


def is_low_enough(loop: Loop, trial: Trial) -> Array:
    """The test of the line search."""
    excess = trial.point.value - loop.search.reference
    is_hidden = excess <= noise(loop, loop.search.reference)
    is_hidden &= trial.sizes.residual <= RESIDUAL_RISE * loop.sizes.residual
    return is_finite(trial) & ((excess < 0) | is_hidden)


def _next_theta(loop: Loop, secant: Secant, has_curvature: Array) -> Array:
    """The step size for the curvature along an accepted step. Without curvature it doubles.

    L-BFGS takes the short step size of Barzilai and Borwein. Spectral steps take the long one,
    which a badly conditioned problem needs, in turn with the geometric mean of the two. The mean
    also follows a shortened step, since the long one overshoots where Φ is not convex.
    """
    is_long = (loop.counts.iterations % 2 == 0) & (loop.search.t == 1)
    spectral = xp.where(is_long, secant.ss / secant.sy, xp.sqrt(secant.ss / secant.yy))
    theta = xp.where(loop.is_spectral, spectral, secant.sy / secant.yy)
    return xp.minimum(
        xp.where(has_curvature, theta, 2 * loop.search.t * loop.search.theta), loop.lam
    )


def conclude(model: Model, loop: Loop, trial: Trial, accepted: Array) -> Loop:
    """Move to an accepted trial point and choose the next direction, or else shorten the step."""
    old, secant = loop.search, trial.secant
    point, sizes, set_curvature = flow.choose(
        accepted,
        (trial.point, trial.sizes, trial.set_curvature),
        (loop.point, loop.sizes, old.set_curvature),
    )
    moved = accepted & ~loop.must_reevaluate
    has_curvature = moved & (secant.sy > 0) & (secant.yy > 0)
    theta = xp.where(moved, _next_theta(loop, secant, has_curvature), old.theta)
    curvature = xp.where(has_curvature, secant.yy / secant.sy, 1 / theta)
    lipschitz = xp.where(
        moved, xp.maximum(curvature, LIPSCHITZ_DECAY * old.lipschitz), old.lipschitz
    )
    mean = PAST_WEIGHT * old.reference + (1 - PAST_WEIGHT) * point.value
    reference = xp.where(moved, xp.maximum(mean, point.value), old.reference)
    reference = xp.where(loop.must_reevaluate, point.value, reference)
    t = xp.where(accepted, 1, old.t / xp.where(old.t > SHORTEST_QUASI_NEWTON, 2, xp.like(4, theta)))

    def update() -> tuple[quasi_newton.Memory, Array, Array]:
        memory = loop.memory
        if not model.problem.h.is_convex:
            # The tangent space turns as x moves, so the pairs of a failed direction stay wrong.
            memory = quasi_newton.forget(memory, moved & (old.t <= SHORTEST_QUASI_NEWTON))
        memory = quasi_newton.remember(memory, secant.s, secant.y, secant.sy, has_curvature)
        free = point.residual != 0 if model.problem.h.may_hold_entries else None
        d = quasi_newton.direction(memory, point.residual, sizes.residual, theta, free)
        return memory, d, xp.in_one_pass([], [d * point.residual])[0]

    unchanged = loop.memory, old.d, theta * sizes.residual**2
    memory, d, predicted = _either(model, loop, lambda: unchanged, update)
    search = Search(d, t, predicted, reference, theta, lipschitz, set_curvature)
    return loop._replace(point=point, sizes=sizes, search=search, memory=memory, carry=trial.carry)
