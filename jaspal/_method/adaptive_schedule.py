"""The default rules for λ and c, which start from a probe and then correct themselves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaspal import _tree
from jaspal._method.inner.subproblem import AT_ROUNDING
from jaspal._method.state import Report, Steps
from jaspal._problem.lagrangian import Model
from jaspal._tree import Tree

FIRST_STEPSIZE = 4  # λ₁ times the curvature
FIRST_PENALTY = 3  # c₁ over the curvature
SLOW = 0.5  # a residual lags if an iteration leaves more of it than this
CHEAP = 3  # a subproblem of this many trials cost less than the iteration around it
RUSHED = 9  # after one of this many, c may rise tenfold


class Memory(NamedTuple):
    dual: Array  # the residuals of the last accepted step
    primal: Array


def begin(model: Model, z: Tree, gradient: Tree, r: Tree) -> tuple[Steps, Memory]:
    """First steps from the size of the curvature, given ∇f and the violation r at z."""
    problem, scaling = model
    e = problem.h._along_domain(_tree.scatter(z))
    g = problem.h._along_domain(scaling.to_user(gradient))
    ee, zz, gg = _tree.dots((e, e), (z, z), (g, g))
    length = jnp.sqrt(jnp.maximum(zz, _tree.dot(r, scaling.weigh(r))))
    length = jnp.maximum(length, 1)

    delta = _tree.eps(z) ** (1 / 3) * length
    probe = scaling.to_user(optax.tree.add_scale(z, delta / jnp.sqrt(ee), e))
    change = scaling.to_user(optax.tree.sub(problem.value_and_gradient(probe)[1], gradient))
    change = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0), change)
    curvature = _tree.norm(problem.h._along_domain(change)) / delta

    # A linear objective has only its slope to give a scale.
    scale = jnp.maximum(curvature, 1e-3 * jnp.sqrt(gg) / length)
    scale = jnp.where((scale > 0) & jnp.isfinite(scale), scale, 1)
    lam, c = FIRST_STEPSIZE / scale, FIRST_PENALTY * scale
    inf = jnp.full_like(scale, jnp.inf)
    return Steps(lam, c, 1 + lam * (scale + c)), Memory(inf, inf)


def update(steps: Steps, memory: Memory, report: Report) -> tuple[Steps, Memory]:
    """Grow the step whose residual lags, and shrink one that is far ahead of the other.

    An outer iteration is a proximal step on (z, p) with steps (λ, c), and an inner solve costs
    about √(λc) trials. That work is best spent when the two blocks move equally far in the
    metric of the steps: √λ‖w‖ for z, and √c‖r‖ for p.
    """
    lam, c, _ = steps
    unstationary = report.candidate.stationarity_error > 1
    infeasible = report.candidate.feasibility_error > 1
    balance = (report.primal * jnp.sqrt(c)) / (report.dual * jnp.sqrt(lam))

    slow_primal = report.primal > SLOW * memory.primal
    raise_c = infeasible & slow_primal & ((balance > 0.6) | ~unstationary)
    lower_c = unstationary & (report.primal > 0) & (balance < 0.05)
    slow_dual = (report.dual > SLOW * memory.dual) | (report.inner.trials <= CHEAP)
    raise_lam = unstationary & slow_dual & ((balance < 2.5) | ~infeasible)
    lower_lam = infeasible & ~unstationary & (balance > 100)

    for_c = jnp.where(raise_c, 2.5, jnp.where(lower_c, 0.5, 1))
    for_lam = jnp.where(raise_lam, 3, jnp.where(lower_lam, 0.5, 1))
    # When only feasibility is missing and steps are cheap, c goes straight toward what it needs.
    rush = infeasible & ~unstationary & (report.inner.trials <= RUSHED)
    for_c = jnp.where(rush, jnp.clip(report.candidate.feasibility_error, 2.5, 10), for_c)
    for_c = jnp.where(report.accepted, for_c, 1).astype(c.dtype)
    for_lam = jnp.where(report.accepted, for_lam, 0.25).astype(c.dtype)

    # L falls only as steps are taken, and too large an L would end every solve at once.
    L = 1 + (report.inner.L - 1) * for_lam * jnp.sqrt(for_c)
    L = jnp.maximum(jnp.where(report.inner.outcome == AT_ROUNDING, L / 4, L), 1)
    memory = _tree.where(report.accepted, Memory(report.dual, report.primal), memory)
    return Steps(lam * for_lam, c * for_c, L), memory
