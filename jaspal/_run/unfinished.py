"""The solution of a call whose time has run out before its programs were compiled.

It holds what is known without a further compilation. A number that is not known is NaN.
"""

import contextlib
import dataclasses
from collections.abc import Iterable
from typing import TypeAlias

import jax
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, Sharding

from jaspal._backend import clock, host_calls, xp
from jaspal._backend.tree import Tree
from jaspal._core import host
from jaspal._core.request import Request
from jaspal._core.solution import Solution, Steps
from jaspal._core.status import RUNNING, Cause

Evaluated: TypeAlias = tuple[Tree, Array, Array]  # a point, its value and its feasibility


def _evaluated(request: Request) -> Evaluated:
    problem = request.problem
    x = problem.h.project(problem.variables.flatten(request.x))
    Ax = problem.A(x)
    value = problem.f.value_and_gradient(x)[0] + problem.h.value(x) + problem.penalty(Ax)
    return problem.variables.unflatten(x), value, xp.norm(problem.violation(Ax))


_evaluated_on_device = host_calls.jit(_evaluated)


def blank(request: Request) -> Solution:
    """A `Solution` at the start, with NaN for its value and residuals."""
    nan = xp.cast(np.nan, request.problem.variables.dtype)
    p, of_constraints, of_penalties = request.p
    return Solution(
        request.x,
        p,
        nan,
        jax.tree.map(lambda leaf: np.broadcast_to(nan, leaf.shape), request.x),
        nan,
        nan,
        xp.NO,
        *request.counts,
        RUNNING,
        Steps(*request.steps),
        request.history if len(request.history) else None,
        constraint_multipliers=of_constraints,
        penalty_multipliers=of_penalties,
    )


def start(request: Request) -> Solution:
    """A `Solution` at the start, with its value and feasibility if time allows."""
    solution = blank(request)
    with contextlib.suppress(clock.OutOfTime), np.errstate(all="ignore"):
        on_host = host.runs_in_numpy(request)
        found = _evaluated(host.views(request)) if on_host else _evaluated_on_device(request)
        x, value, feasibility = found
        solution = dataclasses.replace(solution, x=x, value=value, feasibility=feasibility)
    return solution


def result(request: Request, known: Iterable[Solution], halt: Array) -> Solution:
    """The best solution that is known, from the latest stage that has one or else from the start.

    `known` holds the best point of each stage in NumPy, with the latest stage first. If the latest
    stage has decided the outcome of the whole solve, its cause stands. Otherwise the cause is
    `halt`, or TIME_LIMIT if `halt` is RUNNING.
    """
    for age, solution in enumerate(known):
        is_final = age == 0 and solution._cause != RUNNING
        if is_final or not np.isnan(float(solution.value)):
            break
    else:
        solution, is_final = host.views(start(request)), False
    if not is_final:
        cause = xp.count(Cause.TIME_LIMIT) if halt == RUNNING else halt
        solution = dataclasses.replace(solution, _cause=cause, success=xp.NO)
    return _placed(jax.tree.map(np.array, solution), request)


def _placed(solution: Solution, request: Request) -> Solution:
    """The solution on the devices of the request.

    x and the residual are sharded like the start, and the other fields are replicated.
    """

    def sharding(leaf: object) -> Sharding | None:
        return leaf.sharding if isinstance(leaf, Array) and leaf.committed else None

    given = list(filter(None, map(sharding, jax.tree.leaves(request))))
    meshes = (each.mesh for each in given if isinstance(each, NamedSharding))
    replicated = next(
        (NamedSharding(mesh, jax.P()) for mesh in meshes), given[0] if given else None
    )

    def like_start(point: Tree) -> Tree:
        return jax.tree.map(
            lambda v, x: jax.device_put(v, sharding(x) or replicated), point, request.x
        )

    rest = jax.device_put(dataclasses.replace(solution, x=None, residual=None), replicated)
    return dataclasses.replace(
        rest, x=like_start(solution.x), residual=like_start(solution.residual)
    )
