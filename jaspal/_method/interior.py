"""Barrier steps on the host, which give the method a better start.

They serve convex QPs and nonlinear programs. Where these are degenerate, or many bounds must change
one after another, steps on a face crawl. The barrier's point counts for nothing until a leg of the
method has begun there, and the verdict has judged it like any other.
"""

import numpy as np
from jax import Array

from jaspal._base import xp
from jaspal._base.blas import Host
from jaspal._inner import barrier, guarded_barrier
from jaspal._inner.newton import Plan
from jaspal._linear.sparse import Ldl
from jaspal._method import lifting
from jaspal._problem.lagrangian import Model

# Sparse or nonlinear rows are seldom well conditioned, so with them barrier steps come first, if a
# factorisation costs at most LIGHT first-order steps. A warm start goes first for WARM of them.
LIGHT, WARM = 500, 10
EARNED = 3  # otherwise the method goes first, for the cost of at least this many
RESORT, RUNS = 1000, 4  # first-order steps before they are a last resort, and how often
FINER = 30  # than the tolerance, since putting x on its bounds disturbs the residuals
NEAR, USEFUL = 1e-6, 1e-3  # errors
PATIENCE, STEPS = 50, 1000  # steps without progress, and in all


def wait(model: Model, plan: Plan | None, warm: bool, runs: int) -> float:
    """The first-order steps after which a run of barrier steps is due, after so many runs.

    A nonlinear program that defeats them from its start may yield from the method's point.
    """
    if plan is None or plan.solver is None or plan.capacity < plan.size:
        return np.inf
    if not lifting.applies(model, plan.solver):
        return np.inf
    problem, cost = model.problem, int(plan.cost(xp.count(plan.size)))
    is_quadratic = problem.f.is_quadratic and problem.A.is_affine
    if runs:
        return np.inf if is_quadratic or runs >= RUNS else RESORT * 2**runs + 10 * EARNED * cost
    awkward = (isinstance(plan.solver, Ldl) and problem.rows.size > 0) or not problem.A.is_affine
    if awkward and cost <= LIGHT:
        return WARM * cost if warm else 0
    return max(EARNED * cost, RESORT / 2) if is_quadratic else RESORT + 10 * EARNED * cost


class Interior:
    """`best` is the iterate of least `error` so far, with its residuals."""

    def __init__(self, model: Model, plan: Plan, x: Array, tol: float) -> None:
        assert plan.solver is not None
        self.lifted, self.target = lifting.Lifted(model, plan.solver, x), min(tol, NEAR) / FINER
        self.qp, self.rules = (
            self.lifted.program,
            barrier if self.lifted.constant else guarded_barrier,
        )
        self.error, self.lowest, self.steps, self.idle = np.inf, np.inf, 0, 0
        self.now = self.qp and self.rules.start(self.qp, self.lifted.inward(x))
        self._review()

    def _review(self) -> None:
        if self.qp is None or self.now is None:
            return
        self.residuals = barrier.residuals(self.qp, self.now)
        error, self.idle = max(self.residuals.error, self.residuals.doubt), self.idle + 1
        if error < self.error or not self.steps:
            self.best, self.error, self.idle = (self.now, self.residuals), error, 0
        if self.residuals.value < self.lowest and not self.lifted.constant:
            self.idle = 0  # along a curved valley only the value falls
        self.lowest = min(self.lowest, self.residuals.value - 1e-4 * abs(self.residuals.value))
        tired = (
            self.idle > (3 if self.error <= NEAR and self.lifted.constant else PATIENCE)
            or self.steps >= STEPS
        )
        if tired or error == 0 or np.isnan(error):
            self.now = None

    @property
    def ended(self) -> bool:
        return self.now is None

    @property
    def useful(self) -> bool:
        """Not if it lies along a ray, where the prox term alone holds x back."""
        if self.qp is None or not self.error <= USEFUL:
            return False
        at, left = self.best
        pulled = abs(at.x @ left.dual) > abs(left.value) / 10
        pulled &= abs(left.dual).max() > NEAR**1.5 * self.qp.slope > 0
        return not (pulled or self.lifted.is_rounding(at.x))

    @property
    def at_a_minimum(self) -> bool:
        """Whether it has converged with the inertia of one, and next to no shift."""
        return self.useful and (self.lifted.constant or self.best[0].rho < NEAR)

    def step(self) -> None:
        assert self.qp is not None and self.now is not None
        self.now, self.steps = self.rules.step(self.qp, self.now, self.residuals), self.steps + 1
        self._review()

    def point(self) -> tuple[Host, Host]:
        """x and the multipliers, in the user's units and dtype."""
        assert self.qp is not None
        return self.lifted.outward(*barrier.settled(self.qp, *self.best))
