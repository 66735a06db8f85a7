"""The scales of the variables, by Ruiz equilibration of the Hessian and the Jacobian's columns."""

import numpy as np
from jax import Array

from jaspal._backend import flow, xp
from jaspal._problem import ruiz
from jaspal._problem.matrices import Matrix
from jaspal._problem.objectives import Local
from jaspal._problem.problem import Problem

# Equilibration stops once the smallest column norm is this fraction of the largest, since further
# iterations would change little.
EVEN = 0.8
# Unless the Hessian and the Jacobian are constant, the scales in use are replaced only if the ratio
# of two scales would change by more than 2 to this power.
RESCALE_THRESHOLD = 3
# At the starting point, nonlinear constraints may make a scale smaller than the curvature alone
# would make it by at most this factor.
MAX_SCALE_RATIO = 30
# If all rows are alike, the entries of a random product are normal. The base-2 logarithms of their
# magnitudes then lie 1.24 from their mean on average, and the largest about 3 above it. These
# limits allow a little more.
EVEN_SPREAD, EVEN_PEAK = 2, 7
SMALL_ENTRY = 1e-3  # a scaled variable below this fraction of the largest counts as small


def even_if_noisy(count: int) -> float:
    """The fraction that replaces `EVEN` for this many norms that come from random products.

    Each is a mean of four magnitudes, so by chance the least of n is about n^(−¼) of the others.
    """
    return float(min(1 / 64, count**-0.25 / 10))


def looks_even(product: Array) -> Array:
    """Whether the product of a Hessian with a random vector suggests that its rows are alike."""
    largest = xp.largest(product)
    logarithms = xp.log2(abs(product) / xp.positive_or_one(largest) + xp.eps(product))
    mean = logarithms.mean()
    return (abs(logarithms - mean).mean() < EVEN_SPREAD) & (mean > -EVEN_PEAK)


def choose(
    problem: Problem, A: Matrix | None, at: Local, old: Array | None, first: Array, is_even: Array
) -> Array:
    """Choose the scales of the variables: powers of two with a geometric mean near 1.

    The variables of a term that is not separable share one scale. The curvature and the rows of A
    are normalised in each iteration, so the result does not depend on the scale of f or of a
    constraint.

    `A` is the Jacobian, or None if it is matrix-free. `old` holds the scales in use, if any, and
    `first` says whether `at` is the starting point of a solve. With `is_even` the scales are kept.
    """
    old, constant = xp.full_like(at.x, 1) if old is None else old, problem.is_constant
    if flow.is_known_true(is_even):
        return old
    jacobian_norms = ruiz.jacobian_norms(None if A is None else A.magnitudes())
    abs_gradient = xp.finite_part(abs(at.gradient))
    # The gradient scales a variable that has no curvature and occurs in no constraint. With a
    # matrix-free Jacobian any variable may occur in a constraint, so the gradient is not used.
    if A is None and problem.A.shape[0]:
        abs_gradient = 0 * abs_gradient

    def column_norms(d: Array, curvature: Array) -> Array:
        """Combine the column norms of the scaled Hessian with those of the scaled Jacobian."""
        in_constraints = jacobian_norms(d)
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
        fallback = xp.where(in_constraints > 0, in_constraints, ruiz.over_largest(d * abs_gradient))
        return xp.where(curvature > 0, curvature, fallback)

    even = EVEN if isinstance(at.hessian, Matrix) else even_if_noisy(len(old))
    sweeps = xp.where(is_even, xp.ZERO, ruiz.MAX_SWEEPS)
    end = ruiz.equilibrate(at.hessian.magnitudes(), old, even, column_norms, sweeps)
    # If random estimates were even in the first sweep, their differences are mostly noise.
    d = end.after if isinstance(at.hessian, Matrix) else xp.where(end.sweeps > 1, end.after, old)
    if not constant:
        d = ruiz.with_limited_growth(d, old, at.x, SMALL_ENTRY * abs(at.x / d).max())
    log_scales = problem.h.equalise_within_terms(xp.log2(d))
    change = log_scales - xp.log2(old)
    limit = 120 if xp.is_double(d) else 30
    exponent = xp.clip((log_scales - log_scales.mean()).round(), -limit, limit).astype(np.int32)
    # Build 2^exponent from the bits of a float32, since `exp2` is not exact.
    new = ((exponent + 127) << 23).view(np.float32).astype(d.dtype)
    return new if constant else xp.where(change.max() - change.min() > RESCALE_THRESHOLD, new, old)
