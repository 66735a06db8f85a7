"""The checked arguments of `solve`."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._base import kinks, xp
from jaspal._base.tree import Tree
from jaspal._method.options import Options
from jaspal._method.state import Counts, Steps
from jaspal._problem.problem import Problem
from jaspal._verdict.status import Status
from jaspal._verdict.tolerances import Tolerances

UNLIMITED = xp.count(2**30)
RESUMABLE = Status.SOLVED, Status.MAX_ITERATIONS, Status.TIME_LIMIT, Status.STOPPED


class Request(NamedTuple):
    problem: Problem
    options: Options
    tolerances: Tolerances
    budget: Array  # of iterations
    history: Array  # a row for each outer iteration, if any are to be recorded
    x: Tree
    p: Tree
    steps: Steps  # of the solve that this one resumes, or NaN; 0 if that had none
    cause: Array | None  # with which that ended, if there was one
    spent: Counts | None = None  # by an earlier stage of this solve

    @property
    def counts(self) -> Counts:
        return self.spent or Counts(xp.ZERO, xp.ZERO, xp.ZERO)

    def origin(self) -> tuple[Array, Array, Array]:
        """The flat x and p, and whether they are a warm start.

        After a failure the multipliers have run wild, and are chosen afresh.
        """
        x, p = self.problem.variables.flatten(self.x), self.problem.rows.flatten(self.p)
        if self.cause is None:
            # On a kink the gradient can vanish where there is no minimum.
            if self.spent is None and self.problem.kinks & (kinks.ABS | kinks.MAX):
                x = self.problem.beside(self.problem.h.project(x), xp.eps(x) ** 0.5) + 0 * x
            return x, p, xp.NO
        sane = (self.cause // 10 == np.array(RESUMABLE, np.int32)).any()
        return x, xp.where(sane, p, 0), sane & ~xp.isnan(self.steps.lam)

    def onward(self, x: Array, p: Array, spent: Counts, history: Array) -> "Request":
        """The next stage of the solve, from this flat point."""
        x, p, nan = self.problem.variables.unflatten(x), self.problem.rows.unflatten(p), p.sum()
        steps = Steps(*[xp.like(np.nan, nan)] * 3)
        return self._replace(x=x, p=p, steps=steps, cause=None, spent=spent, history=history)
