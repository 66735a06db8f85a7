"""A convex QP with bounds, solved by barrier steps on the host, to give the method a better start.

On degenerate and LP-like problems, steps on a face crawl. The barrier's point counts for nothing
until a leg of the method has begun there, and the verdict has judged it like any other.
"""

import numpy as np
from jax import Array

from jaspal._base import blas, xp
from jaspal._base.blas import Host
from jaspal._inner import barrier
from jaspal._inner.newton import Plan
from jaspal._linear import normal
from jaspal._linear.sparse import Ldl
from jaspal._problem.lagrangian import Model
from jaspal._problem.objectives import Form

TRIFLE = 5e6  # the cost of a factorisation, in dense entries, that is not worth avoiding
LIGHT = 200  # or in first-order steps, beside sparse rows, whose conditioning is seldom good
EARNED = 3  # otherwise first-order steps go first, for the cost of this many
FINER = 30  # than the tolerance, since putting x on its bounds disturbs the residuals
NEAR, USEFUL = 1e-6, 1e-3  # errors
PATIENCE, STEPS = 50, 300  # steps without progress, and in all


def wait(model: Model, plan: Plan | None, warm: bool) -> float:
    """The first-order steps after which barrier steps are due; infinite if they do not apply."""
    f, h, A, S, *_ = model.problem
    if plan is None or plan.solver is None or plan.capacity < plan.size:
        return np.inf
    if not (isinstance(f, Form) and h.bounds() and S.bounds()):
        return np.inf
    cost = int(plan.cost(xp.count(plan.size)))
    light = isinstance(plan.solver, Ldl) and A.shape[0] > 0 and cost <= LIGHT
    return EARNED * cost if warm or not (light or cost * plan.step_cost <= TRIFLE) else 0


class Interior:
    """`at` is the best iterate so far, if there is any. The work is in float64 and scaled."""

    def __init__(self, model: Model, plan: Plan, x: Array, tol: float) -> None:
        self.model, self.plan, self.target = model, plan, min(tol, NEAR) / FINER
        self.at: barrier.Iterate | None = None
        self.error, self.steps, self.idle = np.inf, 0, 0
        self.qp = self._program(x)
        self.now = self.qp and barrier.start(self.qp, x / self.d)
        self._review()

    def _program(self, x: Array) -> barrier.Program | None:
        (f, h, A, S, *_), scaling, solver = self.model.problem, self.model.scaling, self.plan.solver
        assert isinstance(f, Form)
        d = self.d = np.asarray(scaling.to_user(xp.full_like(x, 1)), float)
        w = self.w = np.sqrt(scaling.weights, dtype=float)
        equations: barrier.Equations
        if isinstance(solver, Ldl):
            equations, data, convex = solver.kkt, (f.Q.values, A.values), solver.convex  # type: ignore[union-attr]
        else:
            Q = f.Q.block(None)
            equations, data, convex = normal.Normal(), (Q, A.dense(x)), normal.is_convex(Q)
        if not convex:
            return None
        q, bend = d * f.c, d * f.Q.magnitudes().peaks(d)
        self.unit = float(max(bend.mean(), abs(q).max())) or 1.0
        self.bend = bend / self.unit
        equations.load(*data, np.concatenate([d, w]), 1 / self.unit)
        scale, pairs = np.concatenate([1 / d, w]), zip(h.bounds(), S.bounds(), strict=True)
        lower, upper = (np.concatenate(pair) * scale for pair in pairs)
        return barrier.Program(q / self.unit, equations, *barrier.sides(lower, upper))

    def _review(self) -> None:
        if self.qp is None or self.now is None:
            return
        self.residuals = barrier.residuals(self.qp, self.now)
        error, self.idle = max(self.residuals.error, self.residuals.doubt), self.idle + 1
        if error < self.error:
            self.at, self.error, self.idle = self.now, error, 0
        tired = self.idle > (PATIENCE if self.error > NEAR else 3) or self.steps >= STEPS
        if tired or error == 0 or not np.isfinite(error):
            self.now = None

    @property
    def ended(self) -> bool:
        return self.now is None

    @property
    def useful(self) -> bool:
        """Not if it lies so far along a ray that f there is mere rounding, in the user's dtype."""
        if self.qp is None or self.at is None:
            return False
        x, eps = self.at.x, np.finfo(self.model.problem.variables.dtype).eps
        terms = abs(blas.matmul(x, self.qp.at(x)[0])) + abs(blas.matmul(x, self.qp.q))
        return bool(self.error <= USEFUL and eps * blas.matmul(self.bend * x, x) <= terms / 100)

    def step(self) -> None:
        assert self.qp is not None and self.now is not None
        self.now, self.steps = barrier.step(self.qp, self.now, self.residuals), self.steps + 1
        self._review()

    def point(self) -> tuple[Host, Host]:
        """x and the multipliers, in the user's units and dtype."""
        assert self.qp is not None and self.at is not None
        (x, p, side), dtype = barrier.settled(self.qp, self.at), self.model.problem.variables.dtype
        lower, upper = self.model.problem.h.bounds()
        x = np.where(side > 0, lower, np.where(side < 0, upper, np.clip(x * self.d, lower, upper)))
        return x.astype(dtype), (p * self.w * self.unit).astype(dtype)
