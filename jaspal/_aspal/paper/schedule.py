"""The rules for λ and c in Sujanani and Monteiro's experiments.

They are steps 2 and 4 of AS-PAL, with the doubling of λ from the paper's Section 4. A cycle is a
series of outer iterations with the same c.
"""

from typing import NamedTuple

from jax import Array

from jaspal._aspal.lagrangian import Model
from jaspal._aspal.paper.adap_fista import SIGMA
from jaspal._aspal.proposal import Proposal
from jaspal._aspal.subproblem import Centre
from jaspal._backend import flow, xp
from jaspal._core.solution import Steps

C_SIGMA = 2 * (1 - SIGMA) ** 2 / (1 - 2 * SIGMA)


class Memory(NamedTuple):
    halved: Array  # λ has been halved in this outer iteration
    starts_cycle: Array  # the next iteration is the first of its cycle, k̂
    first_lagrangian: Array  # L_c(z_k̂, p_{k̂−1})
    sum_lam: Array  # Σλᵢ after k̂
    sum_residuals: Array  # Σλᵢ‖wᵢ‖² after k̂


def begin(zero: Array) -> Memory:
    return Memory(xp.NO, xp.YES, zero, zero, zero)


def next_steps(
    model: Model,
    centre: Centre,
    steps: Steps,
    memory: Memory,
    new: Proposal,
    limit: Array,
    was_short: Array,
    L: Array,
) -> tuple[Steps, Memory]:
    """The next λ, c and L, after an inner solve that was accepted or rejected.

    `limit` is the limit on ‖w‖. `was_short` says that the inner solve took few trials, and L is its
    last estimate of the curvature.
    """
    lam, c, _ = steps
    before, after = (
        centre.weight * new.f + new.h + model.augmentation(new.Ax, p, c).value
        for p in (centre.p, new.next_p)
    )

    # Step 4, multiplied through by Σλᵢ: the cycle ends when L_c has stopped falling.
    sum_lam = xp.where(memory.starts_cycle, 0, memory.sum_lam + lam)
    sum_residuals = memory.sum_residuals + lam * xp.matmul(new.w, new.w)
    sum_residuals = xp.where(memory.starts_cycle, 0, sum_residuals)
    first = xp.where(memory.starts_cycle, before, memory.first_lagrangian)
    fall = first - after - xp.matmul(new.p, new.p) / (2 * c)
    bound = xp.maximum(sum_residuals, limit**2 * sum_lam) / (2 * C_SIGMA)
    ends = ~memory.starts_cycle & (fall <= bound)

    grows = ~memory.halved & was_short
    accepted = (
        Steps(xp.where(grows, 2 * lam, lam), xp.where(ends, 2 * c, c), L),
        Memory(xp.NO, ends, first, sum_lam, sum_residuals),
    )
    # Step 2: try again with half the stepsize, from the same M₀.
    rejected = steps._replace(lam=lam / 2), memory._replace(halved=xp.YES)
    return flow.choose(new.how.accepted, accepted, rejected)
