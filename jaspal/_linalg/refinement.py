"""Iterative refinement by generalised conjugate residuals (Eisenstat, Elman and Schultz, 1983).

The residuals are preconditioned with the factorisation, so they estimate the error of the solution.
An error along a direction whose curvature is too small for the regularised factors to resolve then
gets its true weight, and one more iteration removes it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaspal._backend import flow, xp
from jaspal._backend.blas import Host

PASSES = 8  # the most iterations of refinement after the first solve


class _Refinement(NamedTuple):
    d: Array  # the solution so far, divided by `units`
    error: Array  # the preconditioned residual of d, which estimates the error of d
    size: Array  # the norm of `error`
    tolerance: Array  # the value of `size` at which to stop
    directions: Array  # the search directions so far, one in each row
    images: Array  # the preconditioned matrix times each direction; these rows are orthonormal
    iterations: Array


def solve(
    apply: Callable[[Array], Array],
    solve_unrefined: Callable[[Array], Array],
    b: Array,
    units: Array,
    relative_tolerance: Array,
    absolute_tolerance: Array,
) -> tuple[Array, Array]:
    """Solve apply(d) = b. Returns d, and an estimate of the norm of its error divided by `units`.

    `solve_unrefined` solves approximately, with the factors. Refinement stops when the estimated
    error is at most `relative_tolerance` times the norm of the first solution, or at most
    `absolute_tolerance`, both measured in `units`.
    """

    def first(state: _Refinement, image: Array) -> _Refinement:
        size = xp.norm(image)
        return state._replace(
            error=image,
            size=size,
            tolerance=xp.maximum(relative_tolerance * size, absolute_tolerance),
        )

    def later(state: _Refinement, image: Array) -> _Refinement:
        filled = slice(None if xp.in_jax(image) else state.iterations - 1)
        overlaps = xp.matmul(state.images[filled], image)
        image = image - xp.matmul(overlaps, state.images[filled])
        direction = state.error - xp.matmul(overlaps, state.directions[filled])
        square, along = xp.dots((image, image), (image, state.error))
        length = xp.where(square > 0, 1 / xp.sqrt(square), 0)
        t, slot = along * length * length, xp.maximum(state.iterations - 1, 0)
        error = state.error - t * image
        directions = xp.put(state.directions, slot, length * direction)
        images = xp.put(state.images, slot, length * image)
        return _Refinement(
            state.d + t * direction,
            error,
            xp.norm(error),
            state.tolerance,
            directions,
            images,
            state.iterations,
        )

    def step(state: _Refinement) -> _Refinement:
        begun = state.iterations > 0
        # The residual is recomputed in each iteration, since in a recurrence the rounding error of
        # the factors would accumulate.
        residual = flow.cheap_cond(
            begun, lambda: b - apply((state.d + state.error) * units), lambda: b
        )
        residual = solve_unrefined(residual) / units
        new = flow.cheap_cond(
            begun, lambda: later(state, state.error - residual), lambda: first(state, residual)
        )
        return new._replace(iterations=state.iterations + 1)

    zeros, inf = xp.full_like(b, 0), xp.like(np.inf, b)
    # On the host, only rows that have been written are read, so they need no initial value.
    allocate: Host = jnp.zeros if xp.in_jax(b) else np.empty
    directions, images = (allocate((PASSES, len(b)), b.dtype) for _ in range(2))
    start = _Refinement(zeros, zeros, inf, xp.like(0, b), directions, images, xp.ZERO)
    end = flow.loop(
        lambda state: (state.size > state.tolerance) & (state.iterations <= PASSES), step, start
    )
    return (end.d + end.error) * units, end.size
