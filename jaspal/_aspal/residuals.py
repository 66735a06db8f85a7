"""The multipliers and residuals of a point, in the user's units."""

import numpy as np
from jax import Array

from jaspal._aspal.lagrangian import Model
from jaspal._aspal.state import Method, Proposal, State
from jaspal._backend import flow, xp


def at(model: Model, method: Method, state: State, accepted: Array, moved: Array) -> Proposal:
    """The `Proposal` at the point of the inner solve if `moved`, or else at the prox centre."""
    (_, h, A, S, *_), scaling, (lam, c, _) = model.problem, model.scaling, state.steps
    y = flow.choose(moved, state.inner.point, state.at_centre)
    x, (value, gradient) = scaling.to_user(y.x), y.parts
    Ax = A(x)
    _, p, r, _ = model.augmentation(Ax, state.centre.p, c)
    JTp = A.pullback(x, p)
    smooth = gradient + JTp
    scaled = scaling.to_user(JTp)
    gg, pp, ss, yy = xp.dots((gradient, gradient), (JTp, JTp), (scaled, scaled), (y.x, y.x))

    # The prox yields a subgradient of h, with an error of ε‖x‖ divided by its step size. A
    # polyhedral h has a better subgradient: the one nearest to −(∇f + Jᵀp).
    s = scaling.from_user(y.u - y.gradient) / lam
    noise = xp.where(moved, xp.eps(x) * xp.sqrt(yy) * state.inner.L / lam, 0)
    nearest = h.subgradient(x, -smooth, s)
    if method.uses_nearest_subgradient:
        s, noise = nearest, xp.like(0, x) if h.polyhedral else noise
    else:
        s = flow.choose(moved, s, nearest)
    w = smooth + s if h.knows_subgradient() else xp.where(moved, smooth + s, np.inf)
    # A sum that rounds to zero proves nothing below the rounding error of its terms.
    noise = xp.maximum(noise, xp.eps(x) / 2 * xp.sqrt(xp.stack([pp, ss])))
    primal = xp.sqrt(abs(xp.matmul(r, scaling.weigh(r))))

    if h.is_set and S.is_set and not flow.is_known_true(gg > 0):
        # Where ∇f = 0 a feasible point needs no multipliers. Nonzero multipliers would leave a
        # rounding error in w, which no limit proportional to ‖∇f‖ would pass.
        without_multipliers = xp.full_like(p, 0), gradient, model.problem.violation(Ax), 0 * noise
        certificate = flow.choose(gg == 0, without_multipliers, (p, w, r, noise))
    else:
        certificate = p, w, r, noise
    h_value = y.nonsmooth / lam
    return Proposal(accepted, moved, x, p, *certificate, value, h_value, gradient, s, Ax, primal)
