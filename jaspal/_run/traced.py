"""The driver that JAX can trace: the plan of a solve as one program, with no host call."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaspal._aspal import restarts
from jaspal._aspal import traced as aspal
from jaspal._backend import xp
from jaspal._backend.xla import batches
from jaspal._core.request import UNLIMITED, Request
from jaspal._core.solution import Solution
from jaspal._interior import traced as interior
from jaspal._linalg.kkt import Solver
from jaspal._plan.plans import Plan
from jaspal._problem import intervals
from jaspal._problem.problem import Problem
from jaspal._run import starts
from jaspal._small_qp import batch, conic
from jaspal._working_set import traced as working
from jaspal._working_set.choice import Working


def run(request: Request, plan: Plan, sets: Working | None = None) -> Solution:
    """Run the plan, after the working-set method if `sets` is given."""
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
    """Try working sets, and call `_run` with the other arguments if they do not succeed."""
    known, handover = working.solve(request, sets)
    return batches.when(
        ~known.success, lambda _: _run(handover, sparse, solver, wait, waits), known
    )


@functools.partial(jax.jit, static_argnums=4)
def _run(
    request: Request, sparse: Problem | None, solver: Solver | None, wait: Array, waits: bool
) -> Solution:
    """Run AS-PAL, the interior method, or the first and then the second.

    `solver` is the KKT solver of the interior method, and `sparse` the problem in sparse form if
    that solver needs it. `wait` is `Plan.wait`, and `waits` says statically whether it is positive,
    so that AS-PAL is compiled only if it runs.
    """
    request = request._replace(problem=request.problem.prepared())
    if request.problem.has_singular_points:
        request = starts.defined(starts.off_zero_norms(request))[0]
    request = starts.off_kinks(request)

    def interior_method(request: Request) -> Solution:
        assert solver is not None
        return interior.solve(request._replace(problem=sparse or request.problem), solver)

    is_small_qp = not waits and batch.applies(request)
    if is_small_qp and not intervals.is_polyhedral(request.problem):
        return interior_method(conic.warmed(request))
    if is_small_qp and sparse is None:
        known = batch.attempt(request)
        # Where a batch iterates together, the solved problems also enter the interior method. They
        # get no iterations, so that they do not prolong it.
        rest = request._replace(budget=xp.where(known.success, xp.ZERO, request.budget))
        return batches.when(~known.success, lambda _: interior_method(rest), known)
    if not waits:
        return interior_method(request)
    end = aspal.solve(request, wait)
    solution = jax.tree.map(jnp.asarray, restarts.result(request.problem, end, end.best))
    if solver is None:
        return solution
    needs_fallback = restarts.needs_fallback(request, end)
    handover = restarts.handover(request, end)
    return batches.when(needs_fallback, lambda _: interior_method(handover), solution)
