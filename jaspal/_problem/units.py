"""The scales of the variables, by Ruiz equilibration of the Hessian and the Jacobian's columns."""

from collections.abc import Callable

import numpy as np
from jax import Array

from jaspal._backend import flow, xp
from jaspal._problem.hessians import Magnitudes
from jaspal._problem.matrices import Matrix
from jaspal._problem.objectives import Local
from jaspal._problem.problem import Problem

MAX_ITERATIONS = 10  # the iteration limit of the equilibration
# Equilibration stops once the smallest column norm is this fraction of the largest, since further
# iterations would change little.
EVEN = 0.8
# The fraction that replaces `EVEN` if the norms are noisy estimates from random products.
NOISY_TARGET_RATIO = 1 / 64
# Unless the Hessian and the Jacobian are constant, the scales in use are replaced only if the ratio
# of two scales would change by more than 2 to this power.
RESCALE_THRESHOLD = 3
# At the starting point, nonlinear constraints may make a scale smaller than the curvature alone
# would make it by at most this factor.
MAX_SCALE_RATIO = 30
SMALL_ENTRY = 1e-3  # a scaled variable below this fraction of the largest counts as small


def equilibrate(
    H: Magnitudes,
    d: Array,
    target_ratio: float,
    column_norms: Callable[[Array, Array], Array] | None = None,
) -> tuple[Array, Array, Array]:
    """Ruiz's equilibration of |H|, starting from the scales d.

    The iteration stops when the smallest column norm is at least `target_ratio` times the largest.
    If given, `column_norms(d, norms)` replaces the relative column norms of the scaled H.

    Returns the new scales, the largest entry of each row of the scaled |H| divided by d² (an
    estimate of the curvature in each unscaled variable), and the number of iterations.
    """

    def sweep(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        d, _, _, iterations = state
        curvature = xp.finite_part(d * H.row_maxima(d))
        column = curvature / xp.positive_or_one(curvature.max())
        column = xp.positive_or_one(column if column_norms is None else column_norms(d, column))
        return d / xp.sqrt(column), curvature / d / d, column.min() < target_ratio, iterations + 1

    end = flow.loop(lambda s: s[2] & (s[3] < MAX_ITERATIONS), sweep, (d, d, xp.YES, xp.ZERO))
    return end[0], end[1], end[3]


def _over_largest(v: Array) -> Array:
    return v / xp.positive_or_one(v.max())


def choose(problem: Problem, A: Matrix | None, at: Local, old: Array | None, first: Array) -> Array:
    """Choose the scales of the variables: powers of two with a geometric mean near 1.

    The variables of a term that is not separable share one scale. The curvature and the rows of A
    are normalised in each iteration, so the result does not depend on the scale of f or of a
    constraint.

    `A` is the Jacobian, or None if it is matrix-free. `old` holds the scales in use, if any, and
    `first` says whether `at` is the starting point of a solve.
    """
    old, constant = xp.full_like(at.x, 1) if old is None else old, problem.is_constant
    abs_A, abs_gradient = None if A is None else A.magnitudes(), xp.finite_part(abs(at.gradient))
    # The gradient scales a variable that has no curvature and occurs in no constraint. With a
    # matrix-free Jacobian any variable may occur in a constraint, so the gradient is not used.
    if A is None and problem.A.shape[0]:
        abs_gradient = 0 * abs_gradient

    def column_norms(d: Array, curvature: Array) -> Array:
        """Combine the column norms of the scaled Hessian with those of the scaled Jacobian."""
        in_constraints = 0 * d
        if abs_A is not None and abs_A.shape[0]:
            in_constraints = d * abs_A.transposed().row_maxima(
                1 / xp.positive_or_one(abs_A.row_maxima(d))
            )
        if constant:
            return xp.maximum(curvature, in_constraints)
        if not problem.A.is_affine:
            # The curvature of nonlinear constraints is unknown without their multipliers, so the
            # Jacobian's column norm stands in for it. A variable in tiny units may dominate a
            # constraint, which must not keep the scale of that variable tiny: hence the cap. After
            # the starting point there is no cap, since a tiny curvature there is accidental and
            # says nothing about the units.
            cap = xp.where(first, MAX_SCALE_RATIO**2 * curvature, np.inf)
            curvature = xp.clip(in_constraints, curvature, cap)
        fallback = xp.where(in_constraints > 0, in_constraints, _over_largest(d * abs_gradient))
        return xp.where(curvature > 0, curvature, fallback)

    target_ratio = EVEN if isinstance(at.hessian, Matrix) else NOISY_TARGET_RATIO
    d = equilibrate(at.hessian.magnitudes(), old, target_ratio, column_norms)[0]
    if not constant:
        # Where f happens to be flat, its curvature says nothing about the magnitude of a variable.
        # So the scale of a variable that would become small is limited: that scale may grow only as
        # much as the scales of the other variables do, or until the scaled variable is SMALL_ENTRY
        # times the largest.
        z = abs(at.x / d)
        relative_size = z / xp.positive_or_one(SMALL_ENTRY * z.max())
        usual = old * xp.where(relative_size >= 1, d / old, 0).max()
        d = xp.where(z == 0, d, xp.minimum(d, xp.maximum(relative_size * d, usual)))
    log_scales = problem.h.equalise_within_terms(xp.log2(d))
    change = log_scales - xp.log2(old)
    limit = 30 if xp.eps(d) > 1e-10 else 120
    exponent = xp.clip((log_scales - log_scales.mean()).round(), -limit, limit).astype(np.int32)
    # Build 2^exponent from the bits of a float32, since `exp2` is not exact.
    new = ((exponent + 127) << 23).view(np.float32).astype(d.dtype)
    return new if constant else xp.where(change.max() - change.min() > RESCALE_THRESHOLD, new, old)
