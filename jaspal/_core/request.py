"""The checked arguments of `solve`."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._backend import xp
from jaspal._backend.tree import Tree
from jaspal._core.options import Options
from jaspal._core.solution import Counts, Steps
from jaspal._core.status import Status
from jaspal._core.tolerances import Tolerances
from jaspal._problem.problem import Problem

UNLIMITED = xp.count(2**30)  # an iteration count that stands for no limit
# The statuses of a solution whose multipliers are fit for a warm start.
RESUMABLE = Status.SOLVED, Status.MAX_ITERATIONS, Status.TIME_LIMIT, Status.STOPPED


class Request(NamedTuple):
    """The input of one stage of a solve: the problem, the settings and the start."""

    problem: Problem
    options: Options
    tolerances: Tolerances
    budget: Array  # the most iterations allowed, over all stages
    history: Array  # a row for each outer iteration, or no rows if none are to be recorded
    x: Tree
    p: Tree  # the initial multipliers of `A`, `constraints` and `penalties`
    # AS-PAL's step sizes in the warm start: 0 if that solve had none, and NaN for a cold start.
    steps: Steps
    cause: Array | None  # the `Cause` with which the warm start ended, or None without one
    work_done: Counts | None = None  # the work that earlier stages of this solve have done

    @property
    def counts(self) -> Counts:
        return self.work_done or Counts(xp.ZERO, xp.ZERO, xp.ZERO)

    def start(self) -> tuple[Array, Array, Array]:
        """The initial x and p as flat vectors, and whether they are a warm start.

        The multipliers of a failed solve may have diverged, so they are replaced by 0.
        """
        x, p = self.problem.variables.flatten(self.x), self.problem.rows.flatten(self.p)
        if self.cause is None:
            return x, p, xp.NO
        is_resumable = (self.cause // 10 == np.array(RESUMABLE, np.int32)).any()
        return x, xp.where(is_resumable, p, 0), is_resumable & ~xp.isnan(self.steps.lam)

    def handover(self, x: Array, p: Array, work_done: Counts, history: Array) -> "Request":
        """The request for the next stage of the solve: a cold start from the flat x and p."""
        x, p, nan = self.problem.variables.unflatten(x), self.problem.rows.unflatten(p), p.sum()
        steps = Steps(*[xp.like(np.nan, nan)] * 3)
        return self._replace(
            x=x, p=p, steps=steps, cause=None, work_done=work_done, history=history
        )
