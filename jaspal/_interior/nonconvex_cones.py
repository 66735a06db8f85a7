"""The barrier parameter and the step length for a nonconvex problem with cones.

Only near the central path does the scaling of a cone have the curvature of its boundary, which may
be what makes a point a minimum. So once a step has needed a shift, the steps stay well clear of the
boundary and μ falls slowly. μ does not fall at all while the shift is large beside the scaled gap.
A smaller shift may be due to the scaling's own error.
"""

from jax import Array

from jaspal._backend import xp
from jaspal._interior.newton_system import System

BOUNDARY = 0.7  # the fraction-to-the-boundary parameter
SIGMA = 0.2  # the least fraction of μ that a step keeps
GAP_PER_RESIDUAL = 0.3  # with a shift, the scaled gap is raised to this multiple of the residual
MAX_MU_GROWTH = 10  # the most that one step raises μ by, since it overshoots by as much
# μ does not fall while the shift and the residual exceed these multiples of the scaled gap.
SHIFT_PER_GAP, CENTRED_RESIDUAL = 0.3, 1e-3


def least_mu(
    system: System, mean: Array, degree: Array, is_nonconvex: Array, max_gap: float
) -> Array:
    """The least μ for the next step, where the duality gap is `mean` times `degree`.

    The scaled gap is raised to at most `max_gap`.
    """
    objective_scale, shifted = system.metric.objective_scale, system.is_shifted
    residual = xp.minimum(xp.maximum(system.slope, system.violation), 1)
    gap = xp.minimum(GAP_PER_RESIDUAL * residual, max_gap)
    raised = xp.minimum(gap * objective_scale / xp.positive_or_one(degree), MAX_MU_GROWTH * mean)
    scaled_gap = mean * degree / objective_scale
    stays = shifted & (system.inverse.shift > SHIFT_PER_GAP * scaled_gap)
    stays &= residual > CENTRED_RESIDUAL * scaled_gap
    least = xp.where(stays, mean, xp.where(is_nonconvex | shifted, SIGMA * mean, 0))
    return xp.maximum(least, xp.where(shifted, raised, 0))
