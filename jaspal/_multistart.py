"""Many starts, and the best of their solutions."""

import dataclasses
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaspal import _auxiliary
from jaspal._base import tree
from jaspal._base.kinds import Objective
from jaspal._base.tree import Tree
from jaspal._drivers.solution import Solution
from jaspal._kinked import Translation
from jaspal._method import plans
from jaspal._method.options import Options
from jaspal._problem import arguments
from jaspal._problem.kept import Kept
from jaspal._solve import attach, smoothing_of, solve


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class MultistartSolution(Solution):
    """The best `Solution`; it is member `index` of the batch `solutions`."""

    index: Array
    solutions: Solution


@jax.jit
def _best(solutions: Solution) -> tuple[Array, Solution]:
    """The lowest solved member, or else the one with the least residuals."""
    residuals = jnp.nan_to_num(solutions.stationarity + solutions.feasibility, nan=jnp.inf)
    values = jnp.where(solutions.success, solutions.value, jnp.inf)
    index = jnp.argmin(jnp.where(jnp.any(solutions.success), values, residuals))
    return index, jax.tree.map(lambda leaf: leaf[index], solutions)


def multistart(
    f: Objective, starts: Tree, *, chunk_size: int | None = None, **keywords: Any
) -> MultistartSolution:
    """Solve from each of a batch of starts, and return the best solved result.

    Args:
        f: the objective, as for `solve`.
        starts: like `x0`, with a leading axis over the starts in every leaf.
        chunk_size: solve this many at a time, to bound the memory. By default, all at once.
        **keywords: the other arguments of `solve`, as they are allowed under `vmap`.

    Returns:
        The solved member of lowest value; if there is none, its status says why. The field
        `solutions` holds every member.
    """
    kept = Kept.of(starts)
    starts = arguments.variables(kept.remove(starts), "starts")
    counts = {leaf.shape[:1] for leaf in jax.tree.leaves(starts)}
    if len(counts) != 1 or counts == {()}:
        raise ValueError("`starts` must have a leading axis of one length in every leaf")
    (count,) = counts.pop()
    if chunk_size is not None and not (isinstance(chunk_size, int) and chunk_size > 0):
        raise ValueError(f"`chunk_size` must be a positive integer, not {chunk_size!r}")

    def one(x0: Tree) -> Solution:
        solution = solve(f, kept.restore(x0), **keywords)
        return dataclasses.replace(solution, x=kept.remove(solution.x))

    batch, size = jax.vmap(one), min(chunk_size or count, count)
    if size == count:
        solutions = batch(starts)
    else:
        # The last chunk wraps round, so that every chunk has one shape and one compilation.
        places = (np.arange(first, first + size) % count for first in range(0, count, size))
        chunks = [batch(jax.tree.map(operator.itemgetter(at), starts)) for at in places]
        solutions = jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:count], *chunks)

    # The derivative is attached anew to the best alone, so no failed member can spoil it.
    index, best = _best(lax.stop_gradient(solutions))
    if tree.is_traced(solutions):
        stated = arguments.Stated(
            **{k: keywords[k] for k in arguments.Stated._fields & keywords.keys()}
        )
        options = keywords.get("options") or Options()
        value = _auxiliary.value_only(f) if keywords.get("has_aux") else f
        form = Translation.of(arguments.build(value, best.x, stated, kept), options)
        plan = plans.choose(form.problem, options, None)
        kappa = smoothing_of(keywords.get("smoothing", 0), form.problem)
        found = form.back(attach(plan, form.forth(best), kappa))
        aux = _auxiliary.aux(f, best.x, stated.args, kept)(found.x) if value is not f else None
        best = dataclasses.replace(found, residual=best.residual, aux=aux)
    best, solutions = (dataclasses.replace(s, x=kept.restore(s.x)) for s in (best, solutions))
    return MultistartSolution(**vars(best), index=index, solutions=solutions)
