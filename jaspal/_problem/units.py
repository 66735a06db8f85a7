"""Scales for the variables that even out the curvature of f and the columns of A."""

from collections.abc import Callable

import numpy as np
from jax import Array

from jaspal._base import flow, xp
from jaspal._problem.hessians import Magnitudes
from jaspal._problem.matrices import Matrix
from jaspal._problem.objectives import Local
from jaspal._problem.problem import Problem

PASSES = 10
EVEN = 0.8  # the least column over the largest, when further passes would change little
ROUGHLY_EVEN = 1 / 64  # within the noise of random probes
SLACK = 3  # octaves by which a plain f's scales may be uneven before they are changed
FAINT = 1e-3


def equilibrate(
    H: Magnitudes, d: Array, even: float, blend: Callable[[Array, Array], Array] | None = None
) -> tuple[Array, Array, Array]:
    """Ruiz's iteration from the scales d. Also the row sizes of H, and the count of passes."""

    def sweep(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        d, _, _, passes = state
        curvature = xp.finite_part(d * H.peaks(d))
        column = curvature / xp.positive_or_one(curvature.max())
        column = xp.positive_or_one(column if blend is None else blend(d, column))
        return d / xp.sqrt(column), curvature / d / d, column.min() < even, passes + 1

    end = flow.loop(lambda s: s[2] & (s[3] < PASSES), sweep, (d, d, xp.YES, xp.ZERO))
    return end[0], end[1], end[3]


def _over_largest(v: Array) -> Array:
    return v / xp.positive_or_one(v.max())


def choose(problem: Problem, A: Matrix | None, at: Local, old: Array | None) -> Array:
    """Powers of two with a geometric mean near 1; one for each term that is not separable.

    The curvature and the rows of A are normalised in each pass, so the result does not depend on
    the scale of f or of a row.
    """
    old, constant = xp.full_like(at.x, 1) if old is None else old, problem.is_constant
    rows, slopes = None if A is None else A.magnitudes(), xp.finite_part(abs(at.gradient))
    if (
        A is None and problem.A.shape[0]
    ):  # rows that cannot be read may tie such a variable to others
        slopes = 0 * slopes

    def blend(d: Array, curvature: Array) -> Array:
        in_rows = 0 * d
        if rows is not None and rows.shape[0]:
            in_rows = d * rows.transposed().peaks(1 / xp.positive_or_one(rows.peaks(d)))
        if constant:
            return xp.maximum(curvature, in_rows)
        if not problem.A.is_affine:  # where the rows bend is not known without their multipliers
            curvature = xp.maximum(curvature, in_rows)
        otherwise = xp.where(in_rows > 0, in_rows, _over_largest(d * slopes))
        return xp.where(curvature > 0, curvature, otherwise)

    even = EVEN if isinstance(at.hessian, Matrix) else ROUGHLY_EVEN
    d = equilibrate(at.hessian.magnitudes(), old, even, blend)[0]
    if not constant:
        # Where f happens to be flat, its curvature says nothing of the size of a variable.
        z = abs(at.x / d)
        share = z / xp.positive_or_one(FAINT * z.max())
        usual = old * xp.where(share >= 1, d / old, 0).max()
        d = xp.where(z == 0, d, xp.minimum(d, xp.maximum(share * d, usual)))
    octaves = problem.h.even_out(xp.log2(d))
    change = octaves - xp.log2(old)
    limit = 30 if xp.eps(d) > 1e-10 else 120
    exponent = xp.clip((octaves - octaves.mean()).round(), -limit, limit).astype(np.int32)
    # 2^exponent from its bits, since `exp2` is not exact.
    new = ((exponent + 127) << 23).view(np.float32).astype(d.dtype)
    return new if constant else xp.where(change.max() - change.min() > SLACK, new, old)
