"""The rules for λ and c in Sujanani and Monteiro's experiments.

They are steps 2 and 4 of AS-PAL, with the doubling of λ from the paper's Section 4. A cycle is a
series of outer iterations with the same c.
"""

from typing import NamedTuple

from jax import Array

from jaspal._aspal import adap_fista
from jaspal._aspal.adap_fista import SIGMA
from jaspal._aspal.lagrangian import Model
from jaspal._aspal.state import Goal, Proposal, State
from jaspal._backend import flow, tree, xp
from jaspal._core.solution import Steps
from jaspal._problem.objectives import Local

C_SIGMA = 2 * (1 - SIGMA) ** 2 / (1 - 2 * SIGMA)


class Memory(NamedTuple):
    halved: Array  # λ has been halved in this outer iteration
    starts_cycle: Array  # the next iteration is the first of its cycle, k̂
    first_lagrangian: Array  # L_c(z_k̂, p_{k̂−1})
    sum_lam: Array  # Σλᵢ after k̂
    sum_residuals: Array  # Σλᵢ‖wᵢ‖² after k̂


class Paper(tree.Node):
    """The paper's `Method`. λ doubles after an inner solve of at most `grow_within` trials."""

    _data = ("steps", "grow_within")
    inner = adap_fista.SOLVER
    uses_nearest_subgradient = False
    allows_slow_progress = True
    allows_heuristics = False
    first_gradients = 1

    def __init__(self, steps: Steps, grow_within: Array) -> None:
        self.steps, self.grow_within = steps, grow_within

    def first_steps(self, model: Model, at: Local) -> tuple[Steps, Memory]:
        return self.steps, Memory(xp.NO, xp.YES, *[xp.like(0, at.x)] * 3)

    def next_steps(
        self, model: Model, state: State, new: Proposal, goal: Goal
    ) -> tuple[Steps, Memory]:
        (lam, c, _), memory = state.steps, Memory(*state.schedule)
        before, after = (
            state.centre.weight * new.f + new.h + model.augmentation(new.Ax, p, c).value
            for p in (state.centre.p, new.next_p)
        )

        # Step 4, multiplied through by Σλᵢ: the cycle ends when L_c has stopped falling.
        sum_lam = xp.where(memory.starts_cycle, 0, memory.sum_lam + lam)
        sum_residuals = memory.sum_residuals + lam * xp.matmul(new.w, new.w)
        sum_residuals = xp.where(memory.starts_cycle, 0, sum_residuals)
        first = xp.where(memory.starts_cycle, before, memory.first_lagrangian)
        fall = first - after - xp.matmul(new.p, new.p) / (2 * c)
        bound = xp.maximum(sum_residuals, goal.limit**2 * sum_lam) / (2 * C_SIGMA)
        ends = ~memory.starts_cycle & (fall <= bound)

        grows = ~memory.halved & (xp.like(state.inner.trials, lam) <= self.grow_within)
        accepted = (
            Steps(xp.where(grows, 2 * lam, lam), xp.where(ends, 2 * c, c), state.inner.L),
            Memory(xp.NO, ends, first, sum_lam, sum_residuals),
        )
        # Step 2: try again with half the stepsize, from the same M₀.
        rejected = state.steps._replace(lam=lam / 2), memory._replace(halved=xp.YES)
        return flow.choose(new.accepted, accepted, rejected)

    def negligible(self, model: Model, lam: Array, goal: Goal) -> Array:
        return xp.like(0, lam)
