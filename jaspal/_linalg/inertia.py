"""Inertia correction: shift the diagonal of a matrix until its factorisation succeeds."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jax import Array

from jaspal._backend import flow, xp

F = TypeVar("F")

CHOLESKY_ATTEMPTS = 5  # the most factorisations that `cholesky` makes


def correct(
    factorise: Callable[[Array, Array], tuple[F, Array]],
    raised: Callable[[Array], Array],
    blank: F,
    shift: Array,
    max_attempts: Array | int,
) -> tuple[F, Array, Array]:
    """The last factor, whether its inertia is correct, and its shift.

    `factorise(shift, is_retry)` gives the first two. The first attempt uses the given `shift`, and
    each further attempt a `raised` one. `blank` has the shapes of a factor.
    """

    def attempt(state: tuple[F, Array, Array, Array]) -> tuple[F, Array, Array, Array]:
        _, _, shift, count = state
        shift = xp.where(count > 0, raised(shift), shift)
        return *factorise(shift, count > 0), shift, count + 1

    start = blank, xp.NO, shift, xp.ZERO
    return flow.loop(lambda state: ~state[1] & (state[3] < max_attempts), attempt, start)[:3]


def cholesky(H: Array, first_shift: Array) -> tuple[Array, Array]:
    """The Cholesky factor of H + shift·I, and the shift. The factor is NaN if no shift worked.

    The shifts tried are 0, `first_shift`, and then each ten times the last.
    """

    def factorise(shift: Array, _: Array) -> tuple[Array, Array]:
        lower = xp.cholesky(xp.add_to_diagonal(H.copy(), shift))
        return lower, ~xp.isnan(lower[-1, -1])

    def raised(shift: Array) -> Array:
        return xp.where(shift == 0, first_shift, 10 * shift)

    blank = xp.broadcast_to(H[-1, -1] * np.nan, H.shape)
    lower, _, shift = correct(factorise, raised, blank, xp.like(0, H), CHOLESKY_ATTEMPTS)
    return lower, shift
