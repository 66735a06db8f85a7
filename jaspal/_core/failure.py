"""When both methods take a solve to have stalled, diverged, or proved that it has no solution.

The thresholds come from experience. For a stall, a stricter value ends a hopeless solve sooner, and
risks ending a solve that is only slow.

A kink is a point where abs, max, min or a norm is not differentiable. Steps along a kink can make
tiny gains without end, so if a function has kinks, a decrease counts as progress only above a fixed
fraction of the value, and an iteration that is stuck counts as several idle ones.
"""

import numpy as np
from jax import Array

from jaspal._backend import xp
from jaspal._problem.problem import Problem

MAX_IDLE = 50  # the iterations without progress that make a stall
PROGRESS = 0.7  # an error makes progress if it falls to this fraction of its record
# With kinks, the least relative decrease that counts: in one iteration, and in one inner trial.
LEAST_DECREASE_WITH_KINKS, LEAST_TRIAL_DECREASE_WITH_KINKS = 1e-4, 1e-6
OVERFLOW_POWER = 0.4  # below this power of the largest float, the square of a number is finite
# Above this power of ε, the allowance for roundoff could hide a real violation.
FEASIBLE_SIZE_POWER = -0.5
# A problem counts as unbounded only if f still falls at a feasible point this far away. A longer
# distance protects distant minimisers, but leaves fewer correct digits.
RAY_LENGTH_FLOAT64, RAY_LENGTH_FLOAT32 = 1e14, 1e9
# Multipliers prove that no feasible point lies within some radius, in typical magnitudes of x. A
# radius above the first of these limits is beyond what the precision resolves. The lower two apply
# at a minimum of the violation. Higher limits are safer, but leave more problems to stall.
RADIUS_POWER, RADIUS_IF_STATIONARY, RADIUS_IF_ACCURATE = -0.75, 300, 10


def least_decrease(problem: Problem, eps: float) -> float:
    """The least relative decrease of f that counts as progress."""
    return float(max(eps**0.5, LEAST_DECREASE_WITH_KINKS if problem.kinks else 0))


def overflows(size: Array) -> Array:
    """Whether a size is NaN, or so large that its square may soon overflow."""
    return ~(size < float(np.finfo(size.dtype).max) ** OVERFLOW_POWER)


def can_prove_feasibility(size: Array) -> Array:
    """Whether a point of this size that passes the test shows the constraints to be feasible."""
    return size < xp.eps(size) ** FEASIBLE_SIZE_POWER


def ray_length(x: Array) -> float:
    return RAY_LENGTH_FLOAT64 if xp.is_double(x) else RAY_LENGTH_FLOAT32


def proves_infeasibility(radius: Array, stationary: Array, accurate: Array) -> Array:
    """Whether the radius is a proof.

    `stationary` says that the point minimises the violation, and `accurate` that the multipliers
    are also as accurate as the method can make them.
    """
    proof = (stationary & (radius > RADIUS_IF_STATIONARY)) | (
        radius > xp.eps(radius) ** RADIUS_POWER
    )
    return proof | (accurate & (radius > RADIUS_IF_ACCURATE))
