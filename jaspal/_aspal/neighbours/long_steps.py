"""Prox-gradient steps that are so long that they leave the active manifold."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._aspal.neighbours.surroundings import Surroundings
from jaspal._backend import flow, xp

MAX_DOUBLINGS = 24
FARTHEST = 100  # the steps end at this multiple of the norm of the point, unless that is 0


class Found(NamedTuple):
    z: Array
    value: Array  # the augmented Lagrangian at z, or ∞ if no step has left the manifold


class _State(NamedTuple):
    best: Found
    step: Array
    doublings: Array
    goes_on: Array


def best(around: Surroundings, s: Array) -> Found:
    """Double the step until the prox leaves the manifold, and go on while the value falls.

    s is the subgradient of h that makes the point stationary, in the scaled variables. It stands in
    for minus the gradient, so a short step returns the point itself.
    """
    z, eps = around.z, xp.eps(s)
    length, slope = xp.norms(z, s)

    def attempt(now: _State) -> _State:
        y = around.model.prox(z + now.step * s, now.step)[0]
        has_left = xp.norm(y - z) > eps**0.5 * (length + now.step * slope / FARTHEST)

        def value(_: Array) -> Array:
            values = around.evaluate(y)
            return values.smooth + values.h

        new = Found(y, flow.when(has_left, value, now.best.value))
        is_far = (length > 0) & (now.step * slope > FARTHEST * length)
        goes_on = (new.value <= now.best.value) & ~is_far & (now.doublings < MAX_DOUBLINGS)
        lowest = flow.choose(new.value < now.best.value, new, now.best)
        return _State(lowest, 2 * now.step, now.doublings + 1, goes_on)

    # The steps are powers of two, so that a slightly different estimate tries the same ones.
    first = xp.exp2(xp.log2(around.step / 4).round())
    start = _State(Found(z, xp.like(np.inf, z)), first, xp.ZERO, xp.YES)
    return flow.loop(lambda now: now.goes_on, attempt, start).best
