"""A proposal scored against the tolerances, and the faults that leave nothing to score."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._base import flow, xp
from jaspal._method.state import Proposal
from jaspal._problem.blocks import Stacked
from jaspal._problem.lagrangian import Model
from jaspal._verdict import tolerances
from jaspal._verdict.status import RUNNING, Cause
from jaspal._verdict.tolerances import Tolerances


class Candidate(NamedTuple):
    """A point with its certificate, in the user's units."""

    x: Array
    multipliers: Array
    residual: Array
    value: Array
    stationarity: Array
    feasibility: Array
    slope: Array  # the stationarity in the scaled variables
    length: Array  # ‖x‖
    stationarity_error: Array  # each error is a residual over its limit
    feasibility_error: Array
    limit: Array  # on the slope
    acceptable: Array  # its residuals pass, if the solver can get no further

    @property
    def error(self) -> Array:
        return xp.maximum(self.stationarity_error, self.feasibility_error)


def blank(x: Array, p: Array) -> Candidate:
    """A point of which nothing is known."""
    nan, inf = xp.like(np.nan, x), xp.like(np.inf, x)
    return Candidate(x, p, xp.full_like(x, np.nan), nan, nan, nan, nan, nan, inf, inf, nan, xp.NO)


def score(model: Model, tol: Tolerances, new: Proposal, ceiling: Array) -> Candidate:
    """No relative limit on the `slope` is higher than `ceiling`."""
    limits = tolerances.stationarity_limits(tol, model, new.x, new.p, new.gradient, new.s)
    ceilings = xp.stack([xp.like(np.inf, ceiling), ceiling])
    aim, settle = xp.minimum(limits.aim, ceilings), xp.minimum(limits.settle, ceilings)
    value, (residual, (length, _)) = new.f + new.h, tolerances.sizes(model, new.w, new.x)
    if not model.problem.S.is_set:
        value += model.problem.penalty(new.Ax)
    known = xp.isfinite(value + settle[0])
    certain = xp.where(known, xp.maximum(residual, new.noise), np.nan)
    infeasible = tolerances.feasibility_error(tol, model.at(new.x).scaling, new.x, new.Ax, new.r)
    scale = model.scaling.scale
    return Candidate(
        new.x,
        new.p,
        new.w,
        value,
        stationarity=residual[0],
        feasibility=xp.norm(new.r),
        slope=residual[1],
        length=length,
        stationarity_error=tolerances.ratio(certain, aim).max(),
        feasibility_error=infeasible,
        limit=xp.minimum(aim[0] * (1 if scale is None else scale.min()), aim[1]),
        acceptable=(certain <= settle).all() & (infeasible <= 1),
    )


def input_fault(model: Model, x0: Array, x: Array, p: Array, f: Array, gradient: Array) -> Array:
    """What is wrong with the numbers before any step; x is `x0` moved into the domain."""

    def broken(*vectors: Array) -> list[Array]:
        return [xp.isnan(total) for total in xp.dots(*((v - v, v) for v in vectors))]

    invalid, empty = model.problem.faults()
    bad_start, bad_projection, bad_gradient = broken(x0, x, gradient)
    A, norms = model.problem.A, model.scaling.row_norms
    bad_multipliers, bad_rows = broken(p, norms + A(x) if isinstance(A, Stacked) else norms)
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
