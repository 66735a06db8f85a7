"""The residuals of a point, in the user's units."""

import jax.numpy as jnp
import optax
from jax import Array

from jaspal import _tree
from jaspal._method import stopping
from jaspal._method.state import Candidate, Settings, State
from jaspal._problem.lagrangian import Model, Penalty
from jaspal._tree import Tree


def blank(x: Tree, p: Tree) -> Candidate:
    """A point of which nothing is known."""
    nan, inf = (jnp.full((), value, _tree.dtype(x)) for value in (jnp.nan, jnp.inf))
    residual = optax.tree.full_like(x, jnp.nan)
    return Candidate(x, p, residual, nan, nan, nan, inf, inf, nan, jnp.array(False))


def certify(
    model: Model,
    settings: Settings,
    state: State,
    x: Tree,
    value: Array,
    gradient: Tree,
    penalty: Penalty,
    from_prox: Array,
) -> Candidate:
    """The candidate at x, which is the inner solve's point if `from_prox`, or else the start."""
    problem, scaling = model
    h, inner, lam = problem.h, state.inner, state.steps.lam
    p, r = penalty.multipliers, penalty.r

    # The prox yields a subgradient of h, with an error of ε‖x‖ over its step. A polyhedral
    # h has a better one, the nearest to cancelling the rest; the paper does not use it.
    s = scaling.from_user(
        optax.tree.scale(1 / lam, optax.tree.sub(inner.point.u, inner.point.gradient))
    )
    s = _tree.where(from_prox, s, optax.tree.zeros_like(s))
    noise = jnp.where(from_prox, _tree.eps(x) * _tree.norm(inner.point.x) * inner.L / lam, 0)
    smooth = optax.tree.add(gradient, penalty.gradient)
    nearest = h._subgradient(x, optax.tree.scale(-1, smooth), s)
    if settings.is_paper:
        s = _tree.where(from_prox, s, nearest)
    else:
        s, noise = nearest, 0 * noise if h._polyhedral else noise
    w = optax.tree.add(smooth, s)
    # A sum that rounds to zero proves nothing below the rounding error of its terms.
    noise = jnp.maximum(noise, _tree.eps(x) / 2 * _tree.norm(penalty.gradient))
    if not h._knows_subgradient():
        w = _tree.where(from_prox, w, optax.tree.full_like(w, jnp.inf))

    if h._is_set:
        # Where ∇f = 0 a feasible point needs no multipliers, and no multiple of ‖∇f‖ would
        # pass the rounding error in any others.
        flat = _tree.dot(gradient, gradient) == 0
        unforced = (optax.tree.zeros_like(p), gradient, problem.violation(penalty.Ax), 0 * noise)
        p, w, r, noise = _tree.where(flat, unforced, (p, w, r, noise))

    tolerances, stationarity = settings.tolerances, _tree.norm(w)
    aim, limit, _ = stopping.stationarity_limits(tolerances, problem, x, gradient, s, w)
    aim, limit = jnp.minimum(aim, state.watch.ceiling), jnp.minimum(limit, state.watch.ceiling)
    feasibility_error = stopping.feasibility_error(tolerances, scaling.row_norms, x, penalty.Ax, r)
    certain = jnp.where(jnp.isfinite(value + limit), jnp.maximum(stationarity, noise), jnp.nan)
    return Candidate(
        x,
        p,
        w,
        value,
        stationarity,
        _tree.norm(r),
        stopping.ratio(certain, aim),
        feasibility_error,
        aim,
        (certain <= limit) & (feasibility_error <= 1),
    )
