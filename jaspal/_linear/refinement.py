"""Iterative refinement by generalised conjugate residuals (Eisenstat, Elman and Schultz, 1983).

The residuals pass through the factors. So a direction that is too soft for those gets its true
weight, and one more pass removes it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaspal._base import flow, xp
from jaspal._base.blas import Host

PASSES = 8


class _Refinement(NamedTuple):
    d: Array
    error: Array  # the residual of d, through the factors
    size: Array  # of the error
    enough: Array
    moves: Array
    images: Array  # of the moves, and orthonormal
    passes: Array


def solve(
    apply: Callable[[Array], Array],
    rough: Callable[[Array], Array],
    b: Array,
    units: Array,
    part: Array,
    least: Array,
) -> tuple[Array, Array]:
    """The d with apply(d) = b, and an estimate of its error in these units.

    It stops when that is this `part` of d, or is `least`.
    """

    def first(now: _Refinement, image: Array) -> _Refinement:
        size = xp.norm(image)
        return now._replace(error=image, size=size, enough=xp.maximum(part * size, least))

    def later(now: _Refinement, image: Array) -> _Refinement:
        known = slice(None if xp.in_jax(image) else now.passes - 1)
        overlaps = xp.matmul(now.images[known], image)
        image, move = (
            image - xp.matmul(overlaps, now.images[known]),
            now.error - xp.matmul(overlaps, now.moves[known]),
        )
        square, along = xp.dots((image, image), (image, now.error))
        length = xp.where(square > 0, 1 / xp.sqrt(square), 0)
        t, slot = along * length * length, xp.maximum(now.passes - 1, 0)
        error = now.error - t * image
        moves, images = (
            xp.put(now.moves, slot, length * move),
            xp.put(now.images, slot, length * image),
        )
        return _Refinement(
            now.d + t * move, error, xp.norm(error), now.enough, moves, images, now.passes
        )

    def step(now: _Refinement) -> _Refinement:
        begun = now.passes > 0
        # A true residual each time, since the rounding of the factors would build up in a
        # recurrence.
        left = flow.either(begun, lambda: b - apply((now.d + now.error) * units), lambda: b)
        left = rough(left) / units
        new = flow.either(begun, lambda: later(now, now.error - left), lambda: first(now, left))
        return new._replace(passes=now.passes + 1)

    zeros, inf = xp.full_like(b, 0), xp.like(np.inf, b)
    blank: Host = jnp.zeros if xp.in_jax(b) else np.empty  # the host reads only what it wrote
    moves, images = (blank((PASSES, len(b)), b.dtype) for _ in range(2))
    start = _Refinement(zeros, zeros, inf, xp.like(0, b), moves, images, xp.ZERO)
    end = flow.loop(lambda now: (now.size > now.enough) & (now.passes <= PASSES), step, start)
    return (end.d + end.error) * units, end.size
