"""The default method, whose λ and c start from a probe and then correct themselves."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._base import flow, tree, xp
from jaspal._inner import restarted
from jaspal._inner.subproblem import AT_ROUNDING
from jaspal._method.state import Goal, Proposal, State, Steps
from jaspal._problem.lagrangian import Model
from jaspal._problem.objectives import Local

FIRST_STEPSIZE = 4  # λ₁ times the curvature
FIRST_PENALTY = 3  # c₁ over the curvature
SLOW = 0.5  # a residual lags if an iteration leaves more of it than this
CHEAP = 3  # a subproblem of this many trials cost less than the iteration around it
BRISK = 2  # or as much as this many small Newton steps, where their cost is known
LEAP = 5  # the growth of a step after such a subproblem
WORSE = 2  # a violation this many times the highest so far raises c, whatever the balance
LOW_BALANCE = 0.05  # below it c is far ahead of λ, and shrinks


class Memory(NamedTuple):
    dual: Array  # the residuals of the last accepted step
    primal: Array
    worst: Array  # the highest violation so far


class Adaptive(tree.Node):
    inner = restarted.SOLVER
    sharpens, patient, explores, first_gradients = True, False, True, 2

    def first_steps(self, model: Model, at: Local) -> tuple[Steps, Memory]:
        """From the size of the curvature along the domain of h."""
        problem, scaling, along = model.problem, model.scaling, model.problem.h.along_domain
        x, z, r = at.x, scaling.from_user(at.x), problem.violation(problem.A(at.x))
        e, g = along(xp.scatter(z)), along(scaling.to_user(at.gradient))
        bent = along(xp.finite_part(scaling.to_user(at.hessian(scaling.to_user(e)))))
        ee, zz, gg, bb = xp.dots((e, e), (z, z), (g, g), (bent, bent))
        rr = abs(xp.matmul(r, scaling.weigh(r)))
        length, curvature = (
            xp.sqrt(xp.maximum(xp.maximum(zz, rr), 1)),
            xp.sqrt(bb / xp.positive_or_one(ee)),
        )

        # A linear objective has only its slope to give a scale.
        # Nonlinear rows must be stiff beside it from the first, or x leaves them far behind.
        share = 1e-3 if problem.A.is_affine else 1
        scale = xp.maximum(curvature, share * xp.sqrt(gg) / length)
        scale = xp.positive_or_one(xp.finite_part(scale))
        lam, c, inf = FIRST_STEPSIZE / scale, FIRST_PENALTY * scale, xp.like(np.inf, x)
        return Steps(lam, c, 1 + lam * (scale + c)), Memory(inf, inf, xp.sqrt(rr))

    def next_steps(
        self, model: Model, state: State, new: Proposal, goal: Goal
    ) -> tuple[Steps, Memory]:
        """Grow the step whose residual lags, and shrink a c that is far ahead.

        An outer iteration is a proximal step on (z, p) with steps (λ, c), and an inner solve
        costs about √(λc) trials. That work is best spent when the two blocks move equally far
        in the metric of the steps: √λ‖w‖ for z, and √c‖r‖ for p.
        """
        (lam, c, _), old, inner = state.steps, Memory(*state.schedule), state.inner
        dual = xp.norm(model.scaling.to_user(new.w))
        now = Memory(dual, new.primal, xp.maximum(old.worst, new.primal))
        balance = now.primal / now.dual * xp.sqrt(c / lam)
        unstationary, infeasible = goal.unstationary, goal.infeasible

        cheap = inner.trials <= CHEAP
        if state.plan is not None:
            brisk = (inner.trials <= BRISK * state.plan.least_cost) & bool(state.plan.solver)
            cheap |= brisk | (state.pace.decisive & state.plan.deflated)
        # A penalty that is soft at first lets a nonconvex problem find a better basin.
        c_leaps = (inner.trials <= CHEAP) | (cheap & (state.counts.outer > 1))
        slow_primal, slow_dual = now.primal > SLOW * old.primal, now.dual > SLOW * old.dual
        raise_c = infeasible & (slow_primal | c_leaps) & ((balance > 0.6) | ~unstationary)
        # Where f is concave off the rows, too soft a one lets x run away with both in balance.
        raise_c |= infeasible & (now.primal > WORSE * old.worst)
        lower_c = unstationary & (now.primal > 0) & (balance < LOW_BALANCE)
        raise_lam = unstationary & (slow_dual | cheap) & ((balance < 2.5) | ~infeasible)
        # By now the prox term is lost in rounding, so a longer step changes nothing.
        futile = (inner.outcome == AT_ROUNDING) & (inner.L * xp.eps(c) > 1)
        lower_c, raise_lam = lower_c & ~futile, raise_lam & ~futile

        one = xp.like(1, c)
        for_c = xp.where(raise_c, xp.where(c_leaps, LEAP, 2.5 * one), xp.where(lower_c, 0.5, one))
        for_lam = xp.where(raise_lam, xp.where(cheap, LEAP, 3 * one), one)
        for_c, for_lam = flow.choose(new.accepted, (for_c, for_lam), (one, one / 4))

        # L falls only as steps are taken, and too large an L would end every solve at once.
        L = 1 + (inner.L - 1) * for_lam * xp.sqrt(for_c)
        L = xp.maximum(xp.where(inner.outcome == AT_ROUNDING, L / 4, L), 1)
        return Steps(lam * for_lam, c * for_c, L), flow.choose(new.accepted, now, old)

    def negligible(self, model: Model, lam: Array, goal: Goal) -> Array:
        """So small that the point passes either the relative-error test or step 3.

        If ‖u‖ ≤ λρ·σ/(1 + σ) and yet ‖u‖ > σ‖y − z‖, then ‖w‖ ≤ (‖u‖ + ‖y − z‖)/λ < ρ. Solving
        on would only polish a point that is stationary already.
        """
        sigma = self.inner.sigma
        return sigma / (1 + sigma) * lam * goal.limit
