"""A proposal scored against the tolerances."""

import dataclasses

import jax
import numpy as np
from jax import Array

from jaspal._aspal.lagrangian import Model
from jaspal._aspal.proposal import Proposal
from jaspal._backend import xp
from jaspal._core import residual_test, tolerances
from jaspal._core.point import Certified
from jaspal._core.tolerances import Tolerances


@jax.tree_util.register_dataclass
@dataclasses.dataclass(eq=False)
class Candidate(Certified):
    scaled_stationarity: Array  # ‖w‖ in the scaled variables
    limit: Array  # the limit on `scaled_stationarity`
    length: Array  # ‖x‖
    probes: Array  # the gradients that were evaluated to set the limits


def blank(x: Array, p: Array) -> Candidate:
    return Candidate.unknown(x, p, *[xp.like(np.nan, x)] * 3, xp.ZERO)


def score(model: Model, tol: Tolerances, new: Proposal, stationarity_cap: Array) -> Candidate:
    """Compare the residuals with their limits.

    The limit on the scaled ‖w‖ is at most `stationarity_cap`.
    """
    problem, scaling, _ = model
    limits = residual_test.stationarity_limits(
        tol, problem, scaling, new.x, new.p, new.gradient, new.s
    )
    caps = xp.stack([xp.like(np.inf, stationarity_cap), stationarity_cap])
    target, acceptable_limit = xp.minimum(limits.target, caps), xp.minimum(limits.acceptable, caps)
    value, (residual, (length, _)) = new.f + new.h, residual_test.sizes(scaling, new.w, new.x)
    if not problem.S.is_set:
        value += problem.penalty(new.Ax)
    known = xp.isfinite(value + acceptable_limit[0])
    # A residual counts as at least its rounding error, so an impossible tolerance ends in a stall.
    upper_bound = xp.where(known, xp.maximum(residual, new.noise), np.nan)
    infeasible = residual_test.feasibility_error(tol, model.at(new.x).scaling, new.x, new.Ax, new.r)
    scale = scaling.scale
    return Candidate(
        new.x,
        new.p,
        new.w,
        value,
        stationarity=residual[0],
        feasibility=xp.norm(new.r),
        scaled_stationarity=residual[1],
        length=length,
        probes=residual_test.probes(problem) * xp.count(tol.stationarity < 0),
        stationarity_error=tolerances.ratio(upper_bound, target).max(),
        feasibility_error=infeasible,
        limit=xp.minimum(target[0] * (1 if scale is None else scale.min()), target[1]),
        acceptable=(upper_bound <= acceptable_limit).all() & (infeasible <= 1),
    )
