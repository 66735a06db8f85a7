"""The driver that JAX can trace: the plan of a solve as one program, with no host call."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaspal._base import batches, xp
from jaspal._drivers import starts
from jaspal._drivers.interior import batch
from jaspal._drivers.interior import traced as interior
from jaspal._drivers.proximal import restarts
from jaspal._drivers.proximal import traced as proximal
from jaspal._drivers.request import UNLIMITED, Request
from jaspal._drivers.solution import Solution
from jaspal._drivers.working import traced as working
from jaspal._linear.kkt import Solver
from jaspal._method.plans import Plan, Working
from jaspal._problem.problem import Problem


def run(request: Request, plan: Plan, sets: Working | None = None) -> Solution:
    sparse = plan.problem if plan.solver and plan.solver.is_sparse else None
    rest = sparse, plan.solver, xp.count(min(plan.wait, UNLIMITED)), plan.wait > 0
    return _run(request, *rest) if sets is None else _after_working_sets(sets, request, *rest)


@functools.partial(jax.jit, static_argnums=5)
def _after_working_sets(
    sets: Working,
    request: Request,
    sparse: Problem | None,
    solver: Solver | None,
    wait: Array,
    waits: bool,
) -> Solution:
    known, onward = working.solve(request, sets)
    return batches.when(~known.success, lambda _: _run(onward, sparse, solver, wait, waits), known)


@functools.partial(jax.jit, static_argnums=4)
def _run(
    request: Request, sparse: Problem | None, solver: Solver | None, wait: Array, waits: bool
) -> Solution:
    request = request._replace(problem=request.problem.prepared())
    if request.problem.has_edges:
        request = starts.defined(request)[0]

    def factorising(request: Request) -> Solution:
        assert solver is not None
        return interior.solve(request._replace(problem=sparse or request.problem), solver)

    if not waits and sparse is None and batch.applies(request):
        known = batch.attempt(request)
        # In step, the members that are solved come along, and must not hold up the rest.
        rest = request._replace(budget=xp.where(known.success, xp.ZERO, request.budget))
        return batches.when(~known.success, lambda _: factorising(rest), known)
    if not waits:
        return factorising(request)
    end = proximal.solve(request, wait)
    solution = jax.tree.map(jnp.asarray, restarts.result(request.problem, end, end.watch.best))
    if solver is None:
        return solution
    mendable, onward = restarts.is_mendable(request, end), restarts.onward(request, end)
    return batches.when(mendable, lambda _: factorising(onward), solution)
