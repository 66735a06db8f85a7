"""Perturbations of a start at which a derivative is undefined or misleading.

A kink is a point where abs, max, min or a norm is not differentiable.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaspal._backend import host_calls, tree, xp
from jaspal._backend.tree import Tree
from jaspal._core.request import Request
from jaspal._core.status import Cause
from jaspal._problem.problem import Problem
from jaspal._tracing import kinks, modes, zero_norms
from jaspal._tracing.closure import Closure

# The causes which say that a function or its derivative is not finite at the start.
UNDEFINED = np.array([Cause.BAD_ROWS, Cause.BAD_VALUE, Cause.BAD_GRADIENT], np.int32)
PERTURBATION = 0.01  # the length of a perturbation, as a fraction of the way to `Problem.nearby`


@host_calls.jit
def defined(request: Request) -> tuple[Request, Array]:
    """Move a start at which a function or a derivative is not finite, if all are finite nearby.

    Returns the request, and whether its start has moved.
    """
    problem = request.problem
    x = problem.h.project(given := problem.variables.flatten(request.x))

    def is_finite(x: Array) -> Array:
        (value, gradient), rows = problem.f.value_and_gradient(x), problem.A(x)
        constraint_term = problem.A.pullback(x, xp.full_like(rows, 1))
        return xp.isfinite(value + sum(xp.totals(0 * gradient, 0 * rows, 0 * constraint_term)))

    beside = problem.beside(x, PERTURBATION)
    here, there = jax.vmap(is_finite)(jnp.stack([x, beside]))
    moves = ~here & there & xp.isfinite(given).all()
    return request._replace(x=problem.variables.unflatten(xp.where(moves, beside, given))), moves


def off_zero_norms(request: Request) -> Request:
    """Move a cold start off a point where a norm within a function is 0.

    All the derivatives may vanish at such a point though it is no minimum, as those of −‖x‖³ do.
    Only the variables whose derivatives vanish there are moved, since the solver also takes the
    typical magnitudes of the variables from the start.
    """
    if request.cause is not None or not _with_norms(request.problem):
        return request
    is_at_zero = _is_at_zero(request.problem, request.x)
    if not (tree.is_traced(is_at_zero) or is_at_zero):
        return request
    return request._replace(x=_moved(request.problem, request.x))


def _with_norms(problem: Problem) -> list[Closure]:
    """The functions that contain a norm and can be differentiated in both modes."""
    x = jax.ShapeDtypeStruct((problem.variables.size,), problem.variables.dtype)
    functions = (f for f in problem.functions() if f.program.has_smooth_norms)
    return [f for f in functions if modes.of(f, x) is modes.Mode.BOTH]


@host_calls.jit
def _is_at_zero(problem: Problem, start: Tree) -> Array:
    """Whether a norm within one of the functions is 0 at the start."""
    x = problem.h.project(problem.variables.flatten(start))
    return jnp.stack([zero_norms.has_zero(f, x) for f in _with_norms(problem)]).any()


@host_calls.jit
def _moved(problem: Problem, start: Tree) -> Tree:
    """The start, perturbed in the variables whose derivatives a zero norm removes."""
    x = problem.h.project(given := problem.variables.flatten(start))
    beside = problem.beside(x, PERTURBATION)
    moves = jnp.stack(
        [zero_norms.vanishing_partials(f, x, beside) for f in _with_norms(problem)]
    ).any(0)
    return problem.variables.unflatten(xp.where(moves & xp.isfinite(given), beside, given))


def off_kinks(request: Request) -> Request:
    """Move a cold start slightly off a kink, where the gradient can vanish without a minimum.

    Only the variables whose partial derivatives jump are moved. In the others, a tiny number in
    place of 0 would suggest a tiny typical magnitude.
    """
    is_cold = request.cause is None and request.work_done is None
    # At 0, JAX gives a complex modulus the gradient 0. A square root gets NaN, for `defined`.
    programs = request.problem.programs()
    if not (is_cold and any(p.kinks & (kinks.ABS | kinks.MAX) or p.has_modulus for p in programs)):
        return request
    return request._replace(x=_across_jumps(request.problem, request.x))


@host_calls.jit
def _across_jumps(problem: Problem, start: Tree) -> Tree:
    """The start, perturbed in the variables whose partial derivatives are discontinuous there."""
    x = problem.h.project(given := problem.variables.flatten(start))
    beside = problem.beside(x, xp.eps(x) ** 0.5)

    def slopes(x: Array) -> Array:
        weights = xp.pseudorandom(jnp.zeros(problem.A.shape[0], x.dtype), 13)
        return jnp.stack([problem.f.value_and_gradient(x)[1], problem.A.pullback(x, weights)])

    here, there = jax.vmap(slopes)(jnp.stack([x, beside]))
    # A continuous derivative changes by about √ε of its terms. The terms may partly cancel, so the
    # looser ε^¼ is allowed.
    stays = (abs(there - here) <= xp.eps(x) ** 0.25 * abs(here)).all(0)
    return problem.variables.unflatten(xp.where(stays | ~xp.isfinite(given), given, beside))
