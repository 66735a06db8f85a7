"""A proposal scored against the tolerances, and the faults that leave nothing to score."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._base import flow, xp
from jaspal._method.state import Proposal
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
    length: Array  # ‖x‖
    stationarity_error: Array  # each error is a residual over its limit
    feasibility_error: Array
    limit: Array  # on the stationarity
    acceptable: Array  # solved, if the solver can get no further

    @property
    def error(self) -> Array:
        return xp.maximum(self.stationarity_error, self.feasibility_error)


def blank(x: Array, p: Array) -> Candidate:
    """A point of which nothing is known."""
    nan, inf = xp.like(np.nan, x), xp.like(np.inf, x)
    return Candidate(x, p, xp.full_like(x, np.nan), nan, nan, nan, nan, inf, inf, nan, xp.NO)


def score(model: Model, tol: Tolerances, new: Proposal, ceiling: Array) -> Candidate:
    """No limit on the stationarity is higher than `ceiling`."""
    limits = tolerances.stationarity_limits(tol, model.problem, new.x, new.gradient, new.s, new.w)
    aim, settle = xp.minimum(limits.aim, ceiling), xp.minimum(limits.settle, ceiling)
    value, (stationarity, length) = new.f + new.h, xp.norms(new.w, new.x)
    certain = xp.where(xp.isfinite(value + settle), xp.maximum(stationarity, new.noise), np.nan)
    infeasible = tolerances.feasibility_error(tol, model.scaling.row_norms, length, new.Ax, new.r)
    errors = tolerances.ratio(certain, aim), infeasible
    acceptable = (certain <= settle) & (infeasible <= 1)
    return Candidate(
        new.x, new.p, new.w, value, stationarity, xp.norm(new.r), length, *errors, aim, acceptable
    )


def input_fault(model: Model, x0: Array, x: Array, p: Array, f: Array, gradient: Array) -> Array:
    """What is wrong with the numbers before any step; x is `x0` moved into the domain."""

    def broken(*vectors: Array) -> list[Array]:
        return [xp.isnan(total) for total in xp.dots(*((v - v, v) for v in vectors))]

    invalid, empty = model.problem.faults()
    bad_start, bad_projection, bad_gradient = broken(x0, x, gradient)
    bad_multipliers, bad_rows = broken(p, model.scaling.row_norms)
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
