"""The driver that JAX can trace: the plan of a solve as one program, with no host call."""

import jax
import jax.numpy as jnp

from jaspal._base import batches, xp
from jaspal._drivers.interior import batch
from jaspal._drivers.interior import traced as interior
from jaspal._drivers.proximal import restarts
from jaspal._drivers.proximal import traced as proximal
from jaspal._drivers.request import UNLIMITED, Request
from jaspal._drivers.solution import Solution
from jaspal._method import plans


@jax.jit
def run(request: Request) -> Solution:
    request = request._replace(problem=request.problem.prepared())
    _, solver, wait = plans.choose(request.problem, request.options, None)
    if solver is not None and not wait and batch.applies(request):
        known = batch.attempt(request)
        # In step, the members that are solved come along, and must not hold up the rest.
        rest = request._replace(budget=xp.where(known.success, xp.ZERO, request.budget))
        return batches.when(~known.success, lambda _: interior.solve(rest, solver), known)
    if solver is not None and not wait:
        return interior.solve(request, solver)
    end = proximal.solve(request, xp.count(min(wait, UNLIMITED)))
    solution = jax.tree.map(jnp.asarray, restarts.result(request.problem, end, end.watch.best))
    if solver is None:
        return solution
    mendable, onward = restarts.is_mendable(request, end), restarts.onward(request, end)
    return batches.when(mendable, lambda _: interior.solve(onward, solver), solution)
