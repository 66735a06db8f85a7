"""The default rules for λ and c: estimate both from the curvature of f, then adapt them."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._aspal import fista
from jaspal._aspal.lagrangian import Model
from jaspal._aspal.state import Goal, Proposal, State
from jaspal._aspal.subproblem import AT_ROUNDING
from jaspal._backend import flow, tree, xp
from jaspal._core.solution import Steps
from jaspal._problem.objectives import Local

FIRST_STEPSIZE = 4  # the first λ is this number divided by the curvature
FIRST_PENALTY = 3  # the first c is this number times the curvature
SLOW = 0.5  # a residual falls slowly if an outer iteration leaves more than this fraction of it
# A subproblem is cheap if it takes at most this many trials, which cost less than the rest of an
# outer iteration, or costs at most this many small factorised Newton steps.
CHEAP_TRIALS, CHEAP_NEWTON_STEPS = 3, 2
FAST_GROWTH = 5  # the factor by which λ or c grows after a cheap subproblem
WORSE = 2  # a violation this many times the largest so far raises c, whatever the balance
LOW_BALANCE = 0.05  # below this balance (see `next_steps`) c is far too large for λ, and shrinks

RAISE_C_BALANCE = 0.6  # while w fails its test, c grows only above this balance
RAISE_LAM_BALANCE = 2.5  # while r fails its test, λ grows only below this balance


class Memory(NamedTuple):
    """The residuals with which the next outer iteration is compared."""

    dual: Array  # the scaled ‖w‖ of the last accepted iteration
    primal: Array  # the weighted ‖r‖ of the last accepted iteration
    worst: Array  # the largest weighted ‖r‖ so far


class Adaptive(tree.Node):
    """The default `Method`."""

    inner = fista.SOLVER
    uses_nearest_subgradient = True
    allows_slow_progress = False
    allows_heuristics = True
    first_gradients = 2

    def first_steps(self, model: Model, at: Local) -> tuple[Steps, Memory]:
        """Choose λ and c from the curvature of f along a random direction in the domain of h."""
        problem, scaling, along = model.problem, model.scaling, model.problem.h.along_domain
        x, z, r = at.x, scaling.from_user(at.x), problem.violation(problem.A(at.x))
        e, g = along(xp.pseudorandom(z)), along(scaling.to_user(at.gradient))
        product = along(xp.finite_part(scaling.to_user(at.hessian(scaling.to_user(e)))))
        ee, zz, gg, bb = xp.dots((e, e), (z, z), (g, g), (product, product))
        rr = abs(xp.matmul(r, scaling.weigh(r)))
        length = xp.sqrt(xp.maximum(xp.maximum(zz, rr), 1))
        curvature = xp.sqrt(bb / xp.positive_or_one(ee))

        # A linear objective has no curvature, so its gradient gives the scale. With nonlinear
        # constraints the penalty must outweigh that gradient from the start, or x moves far from
        # the feasible set.
        share = 1e-3 if problem.A.is_affine else 1
        scale = xp.maximum(curvature, share * xp.sqrt(gg) / length)
        scale = xp.positive_or_one(xp.finite_part(scale))
        lam, c, inf = FIRST_STEPSIZE / scale, FIRST_PENALTY * scale, xp.like(np.inf, x)
        return Steps(lam, c, 1 + lam * (scale + c)), Memory(inf, inf, xp.sqrt(rr))

    def next_steps(
        self, model: Model, state: State, new: Proposal, goal: Goal
    ) -> tuple[Steps, Memory]:
        """Raise λ if w falls slowly, raise c if r does, and lower a c that is far too large.

        An outer iteration is a proximal step on (z, p) with step sizes (λ, c), and an inner solve
        costs about √(λc) trials. That work is best spent when z and p move equally far in the
        metric of the step sizes: √λ‖w‖ for z, and √c‖r‖ for p. The balance is the second of these
        distances divided by the first.
        """
        (lam, c, _), old, inner = state.steps, Memory(*state.schedule), state.inner
        dual = xp.norm(model.scaling.to_user(new.w))
        now = Memory(dual, new.primal, xp.maximum(old.worst, new.primal))
        balance = now.primal / now.dual * xp.sqrt(c / lam)
        unstationary, infeasible = goal.unstationary, goal.infeasible

        cheap = inner.trials <= CHEAP_TRIALS
        if state.plan is not None:
            cheap_as_newton = (inner.trials <= CHEAP_NEWTON_STEPS * state.plan.least_cost) & bool(
                state.plan.solver
            )
            cheap |= cheap_as_newton | (
                state.newton_schedule.newton_first & state.plan.preconditioned
            )
        # c grows more cautiously in the first iterations: a small penalty lets a nonconvex problem
        # reach a better local minimum.
        c_grows_fast = (inner.trials <= CHEAP_TRIALS) | (cheap & (state.counts.outer > 1))
        slow_primal, slow_dual = now.primal > SLOW * old.primal, now.dual > SLOW * old.dual
        raise_c = (
            infeasible
            & (slow_primal | c_grows_fast)
            & ((balance > RAISE_C_BALANCE) | ~unstationary)
        )
        # If f is concave away from the feasible set, too small a penalty lets x diverge while the
        # two residuals stay in balance.
        raise_c |= infeasible & (now.primal > WORSE * old.worst)
        lower_c = unstationary & (now.primal > 0) & (balance < LOW_BALANCE)
        raise_lam = (
            unstationary & (slow_dual | cheap) & ((balance < RAISE_LAM_BALANCE) | ~infeasible)
        )
        # Once L exceeds 1/ε the prox term is lost in roundoff, so a larger λ changes nothing.
        prox_is_roundoff = (inner.outcome == AT_ROUNDING) & (inner.L * xp.eps(c) > 1)
        lower_c, raise_lam = lower_c & ~prox_is_roundoff, raise_lam & ~prox_is_roundoff

        one = xp.like(1, c)
        for_c = xp.where(
            raise_c, xp.where(c_grows_fast, FAST_GROWTH, 2.5 * one), xp.where(lower_c, 0.5, one)
        )
        for_lam = xp.where(raise_lam, xp.where(cheap, FAST_GROWTH, 3 * one), one)
        for_c, for_lam = flow.choose(new.accepted, (for_c, for_lam), (one, one / 4))

        # L falls only as steps are taken. Too large an L would inflate the estimate of roundoff,
        # and so end every inner solve at once.
        L = 1 + (inner.L - 1) * for_lam * xp.sqrt(for_c)
        L = xp.maximum(xp.where(inner.outcome == AT_ROUNDING, L / 4, L), 1)
        return Steps(lam * for_lam, c * for_c, L), flow.choose(new.accepted, now, old)

    def negligible(self, model: Model, lam: Array, goal: Goal) -> Array:
        """A residual u so small that the point passes the relative-error test or step 3.

        Let ρ be the limit on ‖w‖. If ‖u‖ ≤ λρ·σ/(1 + σ) and yet ‖u‖ > σ‖y − z‖, then ‖w‖ ≤ (‖u‖ +
        ‖y − z‖)/λ < ρ. Solving on would only refine a point that is stationary already.
        """
        sigma = self.inner.sigma
        return sigma / (1 + sigma) * lam * goal.limit
