"""A start where a derivative is undefined, as that of a norm at 0, gives way to one beside it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaspal._base import xp
from jaspal._drivers.request import Request
from jaspal._verdict.status import Cause

UNDEFINED = np.array([Cause.BAD_ROWS, Cause.BAD_VALUE, Cause.BAD_GRADIENT], np.int32)
PART = 0.01  # of the way to a point `nearby`


@jax.jit
def defined(request: Request) -> tuple[Request, Array]:
    """Also whether the start has moved."""
    problem = request.problem
    x = problem.h.project(given := problem.variables.flatten(request.x))

    def is_finite(x: Array) -> Array:
        (value, gradient), rows = problem.f.value_and_gradient(x), problem.A(x)
        pull = problem.A.pull(x, xp.full_like(rows, 1))
        return xp.isfinite(value + sum(xp.totals(0 * gradient, 0 * rows, 0 * pull)))

    beside = problem.beside(x, PART)
    here, there = jax.vmap(is_finite)(jnp.stack([x, beside]))
    moves = ~here & there & xp.isfinite(given).all()
    return request._replace(x=problem.variables.unflatten(xp.where(moves, beside, given))), moves
