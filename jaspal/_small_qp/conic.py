"""A warm start for each problem in a batch of small convex QPs with cones.

Douglas–Rachford steps are cheap for a whole batch; see `splitting`. From their result the interior
method usually needs only a few active-set steps, and no barrier step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaspal._backend import xp
from jaspal._core.request import Request
from jaspal._core.solution import Steps
from jaspal._core.status import Cause
from jaspal._small_qp import splitting
from jaspal._small_qp.splitting import Splitting

MAX_STEPS = 300  # about the cost of a few barrier steps
# The steps end when all but this fraction of the batch are near their solutions. The others are
# left to the interior method, which works only on unfinished problems.
STRAGGLERS = 0.1
# A relative residual is near below this multiple of √tol, from where one Newton step suffices.
# Above FAR, a start is of no use.
NEAR, FAR = 0.03, 1e-2
BALANCE_EVERY, LAST_BALANCE = 10, 50  # ρ changes at every tenth step, up to this one
MAX_CHANGE = 10  # the most that ρ changes by at once
BATCH = "conic batch"  # the name of the batch axis


class _State(NamedTuple):
    zeta: Array
    y: Array  # prox(ζ)
    divisor: Array  # of ρ
    residual: Array  # the relative length of the last step
    steps: Array


def _estimate(request: Request) -> tuple[Array, Array, Array]:
    """x and p after the Douglas–Rachford steps, and whether they are of use."""
    problem, near = request.problem, NEAR * jnp.sqrt(request.tolerances.relative)
    shared = splitting.precompute(problem)
    first, is_linear = Splitting(problem, shared), ~shared.Q.any()

    def step(now: _State) -> _State:
        split = first.with_rho_over(now.divisor)
        zeta = split.step(now.zeta, now.y)
        y = split.prox(zeta)
        move, primal, dual = xp.norms(zeta - now.zeta, y, zeta - y)
        # With a linear objective any ρ has the same matrix, so ρ may balance y and the multipliers.
        is_due = is_linear & (now.steps % BALANCE_EVERY == 0) & (now.steps <= LAST_BALANCE)
        change = jnp.clip(
            xp.positive_or_one(xp.finite_part(primal / dual)), 1 / MAX_CHANGE, MAX_CHANGE
        )
        change = jnp.where(is_due, change, 1)
        residual = move / xp.positive_or_one(primal + dual)
        return _State(y + change * (zeta - y), y, now.divisor * change, residual, now.steps + 1)

    def goes_on(now: _State) -> Array:
        unfinished = lax.pmean(xp.like((now.residual > near) & shared.convex, near), BATCH)
        return (unfinished > STRAGGLERS) & (now.steps < MAX_STEPS)

    zero, one = jnp.zeros_like(first.offset), xp.like(1, near)
    zeta, y, divisor, residual, _ = lax.while_loop(
        goes_on, step, _State(zero, zero, one, one, xp.ZERO)
    )
    split, (m, n) = first.with_rho_over(divisor), problem.A.shape
    x = shared.scaling.to_user(split.variables(zeta, y) if problem.h.is_zero else y[:n])
    p = split.rho * split.w * (zeta - y)[len(y) - m :]
    # The interior method reads the active set from p, so the slope of an l1 term must be exact.
    p = problem.S.subgradient(split.set_point(zeta[len(y) - m :]), p, p)
    return x, p, shared.convex & (residual < FAR)


@jax.custom_batching.custom_vmap
def _in_a_batch(request: Request) -> tuple[Array, Array, Array]:
    """The cold start. Under `vmap` the rule `_batched` runs instead, and makes an estimate."""
    return jax.tree.map(jnp.asarray, request.start())


@_in_a_batch.def_vmap
def _batched(
    _: int, is_batched: list[Request], request: Request
) -> tuple[tuple[Array, Array, Array], tuple[bool, bool, bool]]:
    axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
    return jax.vmap(_estimate, axes, axis_name=BATCH)(request), (True, True, True)


def warmed(request: Request) -> Request:
    """The request with a warm start, if it has none and is one of a batch."""
    if request.cause is not None:
        return request
    (x, p, is_useful), (x0, p0, _), problem = _in_a_batch(request), request.start(), request.problem
    is_useful &= xp.isfinite(x0).all() & (request.budget >= MAX_STEPS)
    zero = xp.like(0, x)
    return request._replace(
        x=problem.variables.unflatten(jnp.where(is_useful, x, x0)),
        p=problem.rows.unflatten(jnp.where(is_useful, p, p0)),
        steps=Steps.of_barrier(zero)._replace(lam=jnp.where(is_useful, zero, np.nan)),
        cause=xp.count(Cause.SOLVED),
    )
