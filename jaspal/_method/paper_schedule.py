"""The rules for λ and c of Sujanani and Monteiro: steps 2 and 4 of AS-PAL, and the
doubling of λ from their Section 4."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaspal import _tree
from jaspal._method.inner.adap_fista import SIGMA
from jaspal._method.options import Constants
from jaspal._method.state import Report, Steps

C_SIGMA = 2 * (1 - SIGMA) ** 2 / (1 - 2 * SIGMA)


class Memory(NamedTuple):
    grow_within: Array
    halved: Array  # in this outer iteration
    opening: Array  # the next iteration is the first of its cycle, k̂
    first_lagrangian: Array  # L_c(z_k̂, p_{k̂−1})
    sum_lam: Array  # Σλᵢ after k̂
    sum_residuals: Array  # Σλᵢ‖wᵢ‖² after k̂


def begin(constants: Constants, like: Array) -> tuple[Steps, Memory]:
    lam, c, L, grow_within = (jnp.asarray(value, like.dtype) for value in constants)
    zero = jnp.zeros_like(like)
    return Steps(lam, c, L), Memory(grow_within, jnp.array(False), jnp.array(True), *[zero] * 3)


def update(steps: Steps, memory: Memory, report: Report) -> tuple[Steps, Memory]:
    lam, c, _ = steps

    # Step 4, multiplied through by Σλᵢ: the cycle ends when L_c has stopped falling.
    sum_lam = jnp.where(memory.opening, 0, memory.sum_lam + lam)
    sum_residuals = jnp.where(memory.opening, 0, memory.sum_residuals + lam * report.dual**2)
    first = jnp.where(memory.opening, report.lagrangian_before, memory.first_lagrangian)
    p = report.candidate.multipliers
    fall = first - report.lagrangian_after - _tree.dot(p, p) / (2 * c)
    bound = jnp.maximum(sum_residuals, report.candidate.limit**2 * sum_lam) / (2 * C_SIGMA)
    ends = ~memory.opening & (fall <= bound)

    grows = ~memory.halved & (report.inner.trials.astype(lam.dtype) <= memory.grow_within)
    accepted = (
        Steps(jnp.where(grows, 2 * lam, lam), jnp.where(ends, 2 * c, c), report.inner.L),
        Memory(memory.grow_within, jnp.array(False), ends, first, sum_lam, sum_residuals),
    )
    # Step 2: try again with half the stepsize, from the same M₀.
    rejected = steps._replace(lam=lam / 2), memory._replace(halved=jnp.array(True))
    return _tree.where(report.accepted, accepted, rejected)
