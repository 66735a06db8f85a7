"""A proposal scored against the tolerances, and the checks for invalid input at the start."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._aspal import residual_test
from jaspal._aspal.lagrangian import Model
from jaspal._aspal.state import Proposal
from jaspal._backend import flow, xp
from jaspal._core import tolerances
from jaspal._core.status import RUNNING, Cause
from jaspal._core.tolerances import Tolerances
from jaspal._problem.blocks import Stacked


class Candidate(NamedTuple):
    """A point with its multipliers and residuals, in the user's units."""

    x: Array
    multipliers: Array
    residual: Array
    value: Array
    stationarity: Array
    feasibility: Array
    scaled_stationarity: Array  # ‖w‖ in the scaled variables
    length: Array  # ‖x‖
    stationarity_error: Array  # ‖w‖ divided by its limit, so that at most 1 passes
    feasibility_error: Array  # the violation divided by its limit
    limit: Array  # the limit on `scaled_stationarity`
    acceptable: Array  # the residuals pass the looser test, for a solve that can get no further

    @property
    def error(self) -> Array:
        return xp.maximum(self.stationarity_error, self.feasibility_error)


def blank(x: Array, p: Array) -> Candidate:
    """A point of which nothing is known."""
    nan, inf = xp.like(np.nan, x), xp.like(np.inf, x)
    return Candidate(x, p, xp.full_like(x, np.nan), nan, nan, nan, nan, nan, inf, inf, nan, xp.NO)


def score(model: Model, tol: Tolerances, new: Proposal, stationarity_cap: Array) -> Candidate:
    """Compare the residuals with their limits.

    The limit on the scaled ‖w‖ is at most `stationarity_cap`.
    """
    limits = residual_test.stationarity_limits(tol, model, new.x, new.p, new.gradient, new.s)
    caps = xp.stack([xp.like(np.inf, stationarity_cap), stationarity_cap])
    target, acceptable_limit = xp.minimum(limits.target, caps), xp.minimum(limits.acceptable, caps)
    value, (residual, (length, _)) = new.f + new.h, residual_test.sizes(model, new.w, new.x)
    if not model.problem.S.is_set:
        value += model.problem.penalty(new.Ax)
    known = xp.isfinite(value + acceptable_limit[0])
    upper_bound = xp.where(known, xp.maximum(residual, new.noise), np.nan)
    infeasible = residual_test.feasibility_error(tol, model.at(new.x).scaling, new.x, new.Ax, new.r)
    scale = model.scaling.scale
    return Candidate(
        new.x,
        new.p,
        new.w,
        value,
        stationarity=residual[0],
        feasibility=xp.norm(new.r),
        scaled_stationarity=residual[1],
        length=length,
        stationarity_error=tolerances.ratio(upper_bound, target).max(),
        feasibility_error=infeasible,
        limit=xp.minimum(target[0] * (1 if scale is None else scale.min()), target[1]),
        acceptable=(upper_bound <= acceptable_limit).all() & (infeasible <= 1),
    )


def input_fault(model: Model, x0: Array, x: Array, p: Array, f: Array, gradient: Array) -> Array:
    """The `Cause` that names what is invalid in the input, or else RUNNING.

    x is the starting point `x0`, projected on the domain of h.
    """

    def not_finite(*vectors: Array) -> list[Array]:
        return [xp.isnan(total) for total in xp.dots(*((v - v, v) for v in vectors))]

    invalid, empty = model.problem.faults()
    bad_start, bad_projection, bad_gradient = not_finite(x0, x, gradient)
    A, norms = model.problem.A, model.scaling.row_norms
    bad_multipliers, bad_rows = not_finite(p, norms + A(x) if isinstance(A, Stacked) else norms)
    return flow.first(
        (bad_start | bad_multipliers, Cause.BAD_START),
        (invalid, Cause.BAD_TERM),
        (empty, Cause.EMPTY_SET),
        (bad_projection, Cause.BAD_TERM),
        (bad_rows, Cause.BAD_ROWS),
        (~xp.isfinite(f), Cause.BAD_VALUE),
        (bad_gradient, Cause.BAD_GRADIENT),
        otherwise=RUNNING,
    )
