"""Decide whether a suspicious problem is infeasible or unbounded.

Every stage minimises the violation of the rows.

- RAY starts very far along the last step. If that leads to a far point that is feasible
  and much lower, the problem has a ray of descent.
- SEEK looks for a feasible point, or a certificate that there is none.
- REFINE sharpens a certificate that rounding has blurred.
- POLISH follows a certificate, and finds the least violation in the user's units.

If there is a ray but SEEK is too slow, the main method starts again and pursues feasibility
alone, which its Newton steps reach on badly conditioned rows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaspal import _tree
from jaspal._method import anchor, outer, stopping, violation, watch
from jaspal._method.inner import restarted
from jaspal._method.inner.subproblem import Iterate, Point, Subproblem
from jaspal._method.state import Settings, State
from jaspal._method.status import Cause
from jaspal._problem.lagrangian import Model
from jaspal._tree import Tree

RAY, SEEK, REFINE, POLISH, DONE = range(5)
STEPS_PER_TEST = 10
SHORT, LONG = 500, 20_000  # budgets of a stage, in prox evaluations


class Search(NamedTuple):
    stage: Array
    inner: Iterate
    base: Tree  # where the stage began
    spent: Array  # prox evaluations in earlier stages
    ray: Array  # the findings so far
    feasible: Array
    infeasible: Array


def _weights(model: Model, stage: Array) -> Tree:
    norms = model.scaling.row_norms
    even = 1 / jnp.maximum(_tree.largest(norms), 1e-15) ** 2
    weights = model.scaling.weights
    if model.scaling.scale is None and model.problem.S._separable:  # the paper's are all 1
        weights = jax.tree.map(lambda norm: 1 / jnp.where(norm > 0, norm, 1) ** 2, norms)
    return jax.tree.map(lambda weight: jnp.where(stage == POLISH, even, weight), weights)


def _violation(model: Model, stage: Array, base: Tree) -> Subproblem:
    return violation.subproblem(model, _weights(model, stage), base, stage == REFINE)


def _enter(model: Model, stage: Array, y: Tree) -> Iterate:
    sub, one = _violation(model, stage, y), jnp.ones((), _tree.dtype(y))
    y, zero = sub.prox(_tree.where(stage == REFINE, optax.tree.zeros_like(y), y), one)
    value, gradient = sub.smooth(y)
    return restarted.begin(Point(y, value, zero, gradient, gradient), one)


def _ray_length(x: Tree) -> Array:
    return jnp.maximum(1e14 if _tree.eps(x) < 1e-10 else 1e9, 100 * _tree.norm(x))


def begin(model: Model, state: State) -> Search:
    x, move, escaping = state.last.x, state.watch.move, state.watch.escaping
    far = optax.tree.add_scale(x, _ray_length(x) / _tree.norm(move), move)
    stage, no = jnp.where(escaping, RAY, SEEK).astype(jnp.int32), jnp.array(False)
    y = model.scaling.from_user(_tree.where(escaping, far, x))
    return Search(stage, _enter(model, stage, y), y, jnp.int32(0), no, state.watch.feasible, no)


def _falls_far(model: Model, state: State, far: Tree, violated: Array) -> Array:
    """Whether `far` is still far, and lower by a fair part of what the last step promised."""
    problem, x = model.problem, state.last.x
    distance = _tree.norm(optax.tree.sub(far, x))
    value, gradient = problem.value_and_gradient(far)
    value += problem.h._value(far)
    # What is left of the violation, or of rounding, must not be the reason for the fall.
    excuse = 10 * _tree.norm(gradient) * (violated + _tree.eps(x) * distance)
    bound = state.last.value - 0.01 * state.last.stationarity * distance
    falls = (value == -jnp.inf) | (value + excuse < bound)
    return falls & (distance > _ray_length(x) / 100)


def _step(model: Model, settings: Settings, state: State, search: Search) -> Search:
    """A few steps on the violation, then the tests of the current stage."""
    (problem, scaling), stage = model, search.stage
    sub = _violation(model, stage, search.base)
    allowed = settings.max_iterations - outer.iterations(state) - search.spent
    last = jnp.minimum(search.inner.trials + STEPS_PER_TEST, allowed)
    last = jnp.where(stage == DONE, 0, last)
    inner = lax.while_loop(
        lambda inner: inner.trials < last, lambda inner: restarted.step(sub, inner), search.inner
    )
    inner = inner._replace(L=jnp.maximum(inner.L, 1e-3))

    x = scaling.to_user(inner.point.x)
    Ax, violated = problem.rows(x), jnp.sqrt(2 * inner.point.value)
    error = stopping.feasibility_error(
        settings.tolerances, scaling.row_norms, x, Ax, problem.violation(Ax)
    )
    proof, minimal, real = violation.verdict(model, inner, search.base, stage == REFINE)
    final = (state.watch.fallback != Cause.RUNNING) | (stage == POLISH)
    if settings.is_paper:  # the paper's method cannot take the search over
        final |= search.ray
    # A missed ray costs little: x goes on growing, and the next search starts nearer to it.
    budget = jnp.where(stage == RAY, SHORT, jnp.clip(outer.effort(state) // 2, SHORT, LONG))
    budget = jnp.where(final, LONG, budget)
    over = minimal | (inner.trials >= jnp.minimum(budget, allowed))

    on_ray = (stage == RAY) & (violated <= _tree.eps(x) ** 0.75 * _tree.norm(inner.point.x))
    ray = search.ray | lax.cond(
        on_ray, lambda: _falls_far(model, state, x, violated), lambda: jnp.array(False)
    )
    feasible = search.feasible | ((stage == SEEK) & (error <= 1))
    infeasible = search.infeasible | (((stage == SEEK) | (stage == REFINE)) & proof & ~feasible)
    polished = _tree.norm(inner.point.u) <= _tree.eps(x) ** (2 / 3) * violated

    after_ray = jnp.where(ray & ~feasible, SEEK, jnp.where(on_ray | over, DONE, RAY))
    after_seek = jnp.where(infeasible, POLISH, jnp.where(feasible | over, DONE, stage))
    blurred = (stage == SEEK) & (after_seek == DONE) & minimal & real & ~feasible
    after_seek = jnp.where(blurred & violation.can_refine(model), REFINE, after_seek)
    after_polish = jnp.where(polished | over, DONE, POLISH)
    new = jnp.where(stage == RAY, after_ray, jnp.where(stage < POLISH, after_seek, after_polish))
    new = new.astype(jnp.int32)

    # After a ray the search starts again from the origin, where rounding hides less.
    y = _tree.where(stage == RAY, optax.tree.zeros_like(x), inner.point.x)
    y = _tree.where(stage == REFINE, search.base, y)
    enters = (new != stage) & (new != DONE)
    spent = search.spent + jnp.where(enters, inner.trials, 0)
    inner = lax.cond(enters, lambda: _enter(model, new, y), lambda: inner)
    return Search(new, inner, _tree.where(enters, y, search.base), spent, ray, feasible, infeasible)


def effort(search: Search) -> Array:
    return search.spent + search.inner.trials


def advance(model: Model, settings: Settings, state: State, search: Search, limit: Any) -> Search:
    """Run until the search is done or its `effort` reaches `limit`."""
    return lax.while_loop(
        lambda search: (search.stage != DONE) & (effort(search) < limit),
        lambda search: _step(model, settings, state, search),
        search,
    )


def conclude(model: Model, state: State, search: Search) -> State:
    """The state with the verdict of the search, if it has one."""
    problem = model.problem
    x = model.scaling.to_user(search.inner.point.x)
    Ax, adjoint = problem.rows_and_adjoint(x)
    r = problem.violation(Ax)
    value, gradient = problem.value_and_gradient(x)
    smooth = optax.tree.add(gradient, adjoint(r))
    known = optax.tree.full_like(x, 0 if problem.h._knows_subgradient() else jnp.inf)
    w = optax.tree.add(smooth, problem.h._subgradient(x, optax.tree.scale(-1, smooth), known))
    least = state.last._replace(
        x=x,
        multipliers=r,
        residual=w,
        value=value + problem.h._value(x),
        stationarity=_tree.norm(w),
        feasibility=_tree.norm(r),
    )

    unbounded = search.ray & search.feasible
    cause = watch.first(
        (search.infeasible, Cause.INFEASIBLE),
        (unbounded, Cause.UNBOUNDED),
        (search.stage == DONE, state.watch.fallback),
    )
    state = state._replace(
        best=_tree.where(search.infeasible, least, _tree.where(unbounded, state.last, state.best)),
        counts=state.counts._replace(iterations=state.counts.iterations + effort(search)),
        watch=state.watch._replace(suspicious=jnp.array(False), feasible=search.feasible),
        cause=cause,
    )
    if state.anchor is None:
        return state
    undecided = search.ray & ~search.feasible & ~search.infeasible
    again = anchor.restart(state, state.anchor.steps)
    watching = again.watch._replace(ray=jnp.array(True), penalty=state.anchor.steps.c)
    return _tree.where(undecided, again._replace(watch=watching), state)
