"""A point with its multipliers and residuals, in the user's units."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._aspal.lagrangian import Model
from jaspal._backend import flow, xp
from jaspal._core import tolerances


class Evaluated(NamedTuple):
    """A point in the domain of h, with the values and derivatives of f and h there."""

    x: Array
    f: Array
    gradient: Array
    h: Array
    s: Array  # the subgradient of h that the prox yielded, if the point is `from_prox`
    from_prox: Array
    prox_step: Array  # the step of that prox, in the scaled variables


class Circumstances(NamedTuple):
    """How the iterations reached a point."""

    accepted: Array  # the subproblem has not failed
    moved: Array  # the point is new
    at_start: Array  # the run has taken no step
    stuck: Array  # roundoff or a kink keeps the subproblem from being solved
    undefined: Array  # a trial has met NaN or infinity since the last termination test
    is_productive: Array  # the work counts as progress, even if the residuals have not fallen


class Proposal(NamedTuple):
    """A point with w ∈ ∇f(x) + ∂h(x) + Aᵀp."""

    how: Circumstances
    x: Array
    next_p: Array  # p + c·r
    p: Array  # equal to `next_p`, or 0 where ∇f = 0 and the point needs no multipliers
    w: Array
    r: Array  # the violation
    noise: Array  # the rounding error of ‖w‖, in the user's and in the scaled variables
    f: Array
    h: Array
    gradient: Array  # ∇f
    s: Array  # the subgradient of h within w
    Ax: Array
    primal: Array  # ‖r‖, weighted by W


def _prox_noise(model: Model, point: Evaluated) -> Array:
    """The rounding error of the subgradient that a prox yields: ε‖x‖ over the step of the prox.

    An entry that a projection leaves as it is has no error. A penalty, however, may have a slope
    that the error hides. That matters where x is huge beside the variables that set the limit on
    ‖w‖, as when x diverges under a barrier. So the error counts for more if the terms of w are
    nearly orthogonal to x.
    """
    scaling, eps = model.scaling, xp.eps(point.x)
    y = abs(scaling.from_user(point.x))
    if model.problem.h.is_set or not model.problem.h.is_convex:
        return eps * xp.norm(xp.where(point.s == 0, 0, y)) / point.prox_step
    terms = scaling.to_user(abs(point.gradient) + abs(point.s))
    yy, tt, ty = xp.dots((y, y), (terms, terms), (terms, y))
    factor = tolerances.ratio(eps**0.25 * xp.sqrt(yy) * xp.sqrt(tt), ty + eps**2 * xp.sqrt(yy * tt))
    return eps * xp.sqrt(yy) / point.prox_step * xp.maximum(factor, 1)


def at(
    model: Model, point: Evaluated, p: Array, c: Array, how: Circumstances, nearest: bool
) -> Proposal:
    """Step 3 of AS-PAL, for a subproblem with the multipliers p and the penalty parameter c.

    With `nearest`, h contributes the subgradient that makes ‖w‖ least, if it can find that one.
    """
    (_, h, A, S, *_), scaling, x, gradient = model.problem, model.scaling, point.x, point.gradient
    Ax = A(x)
    _, p, r, _ = model.augmentation(Ax, p, c)
    JTp = A.pullback(x, p)
    smooth, scaled = gradient + JTp, scaling.to_user(JTp)
    gg, pp, ss = xp.dots((gradient, gradient), (JTp, JTp), (scaled, scaled))

    is_exact = nearest and h.has_exact_subgradients
    from_prox = xp.NO if is_exact else point.from_prox
    s = h.subgradient(x, -smooth, point.s)
    s = s if nearest else flow.choose(from_prox, point.s, s)
    noise = xp.like(0, x) if is_exact else xp.where(from_prox, _prox_noise(model, point), 0)
    w = smooth + s if h.knows_subgradient() else xp.where(from_prox, smooth + s, np.inf)
    # A sum that rounds to zero proves nothing below the rounding error of its terms.
    noise = xp.maximum(noise, xp.eps(x) / 2 * xp.sqrt(xp.stack([pp, ss])))
    primal = xp.sqrt(abs(xp.matmul(r, scaling.weigh(r))))

    if h.is_flat and S.is_set and not flow.is_known_true(gg > 0):
        # Where ∇f = 0 a feasible point needs no multipliers. Nonzero multipliers would leave a
        # rounding error in w, which no limit proportional to ‖∇f‖ would pass.
        without_multipliers = xp.full_like(p, 0), gradient, model.problem.violation(Ax), 0 * noise
        certificate = flow.choose(gg == 0, without_multipliers, (p, w, r, noise))
    else:
        certificate = p, w, r, noise
    return Proposal(how, x, p, *certificate, point.f, point.h, gradient, s, Ax, primal)
