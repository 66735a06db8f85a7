"""The multipliers and residuals of a point, in the user's units."""

import numpy as np
from jax import Array

from jaspal._base import flow, xp
from jaspal._method.state import Method, Proposal, State
from jaspal._problem.lagrangian import Model


def at(model: Model, method: Method, state: State, accepted: Array, moved: Array) -> Proposal:
    """At the point of the inner solve if `moved`, or else at the centre."""
    (_, h, A, S, *_), scaling, (lam, c, _) = model.problem, model.scaling, state.steps
    y = flow.choose(moved, state.inner.point, state.at_centre)
    x, (value, gradient) = scaling.to_user(y.x), y.parts
    Ax = A(x)
    _, p, r, _ = model.augmentation(Ax, state.centre.p, c)
    pull = A.pull(x, p)
    smooth = gradient + pull
    scaled = scaling.to_user(pull)
    gg, pp, ss, yy = xp.dots((gradient, gradient), (pull, pull), (scaled, scaled), (y.x, y.x))

    # The prox yields a subgradient of h, with an error of ε‖x‖ over its step. A polyhedral
    # h has a better one, the nearest to cancelling the rest.
    s = scaling.from_user(y.u - y.gradient) / lam
    noise = xp.where(moved, xp.eps(x) * xp.sqrt(yy) * state.inner.L / lam, 0)
    nearest = h.subgradient(x, -smooth, s)
    if method.sharpens:
        s, noise = nearest, xp.like(0, x) if h.polyhedral else noise
    else:
        s = flow.choose(moved, s, nearest)
    w = smooth + s if h.knows_subgradient() else xp.where(moved, smooth + s, np.inf)
    # A sum that rounds to zero proves nothing below the rounding error of its terms.
    noise = xp.maximum(noise, xp.eps(x) / 2 * xp.sqrt(xp.stack([pp, ss])))
    primal = xp.sqrt(abs(xp.matmul(r, scaling.weigh(r))))

    if h.is_set and S.is_set and not flow.surely(gg > 0):
        # Where ∇f = 0 a feasible point needs no multipliers, and no multiple of ‖∇f‖ would
        # pass the rounding error in any others.
        unforced = xp.full_like(p, 0), gradient, model.problem.violation(Ax), 0 * noise
        certificate = flow.choose(gg == 0, unforced, (p, w, r, noise))
    else:
        certificate = p, w, r, noise
    h_value = y.nonsmooth / lam
    return Proposal(accepted, moved, x, p, *certificate, value, h_value, gradient, s, Ax, primal)
