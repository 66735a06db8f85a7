"""Solve from many starting points, and return the best solution."""

import dataclasses
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaspal import _arguments, _sharding
from jaspal._backend import tree
from jaspal._backend.kinds import Objective
from jaspal._backend.tree import Tree
from jaspal._core.options import Options
from jaspal._core.solution import Solution
from jaspal._plan import plans
from jaspal._problem.kept import Kept
from jaspal._solve import attach, smoothing_of, solve
from jaspal._statement import Built, Statement
from jaspal._translation import Translation


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class MultistartSolution(Solution):
    """The best `Solution` of `multistart`, together with the solutions from all the starts.

    It has every field of a `Solution`, and two more.

    Attributes:
        index: the position of the best solution among the starts.
        solutions: a batched `Solution`, whose fields have a leading axis over the starts.
    """

    index: Array
    solutions: Solution


@jax.jit
def _best(solutions: Solution) -> tuple[Array, Solution]:
    """The index and solution of the lowest solved value, or else of the least residuals."""
    residuals = jnp.nan_to_num(solutions.stationarity + solutions.feasibility, nan=jnp.inf)
    values = jnp.where(solutions.success, solutions.value, jnp.inf)
    index = jnp.argmin(jnp.where(jnp.any(solutions.success), values, residuals))
    return index, jax.tree.map(lambda leaf: leaf[index], solutions)


def _differentiable(x: Tree, built: Built, given: tuple[Solution, Options, ArrayLike]) -> Solution:
    """The best solution, whose point is x, with its derivative rules attached."""
    (problem, aux), (best, options, smoothing) = built, given
    translation = Translation.of(problem, options, smoothing)
    plan = plans.choose(translation.problem, options, None)
    kappa = smoothing_of(smoothing, translation.problem)
    found = translation.to_user(
        attach(plan, translation.to_solver(dataclasses.replace(best, x=x)), kappa)
    )
    return dataclasses.replace(found, residual=best.residual, aux=aux(found) if aux else None)


def multistart(
    f: Objective, starts: Tree, *, chunk_size: int | None = None, **keywords: Any
) -> MultistartSolution:
    """Solve from each of a batch of starting points, and return the best solution.

    The solves run under `jax.vmap`. The call can be differentiated, and the derivative is that of
    the best solution, so a start that fails does not affect it.

    Args:
        f: the objective, as for `solve`.
        starts: a pytree like `x0`, with a leading axis over the starts in every array.
        chunk_size: the number of starts to solve at a time, to limit the memory used. By default
            all are solved at once.
        **keywords: the other arguments of `solve`, except `time_limit`, `progress` and
            `callback`, which do not work under `vmap`.

    Returns:
        A `MultistartSolution`. It is the solved result with the lowest `value`. If no start was
        solved, it is the result with the least sum of `stationarity` and `feasibility`, and its
        `status` says why it failed. Its field `solutions` holds the results of all the starts.

    Raises:
        ValueError: the arrays in `starts` do not share a leading axis, or `chunk_size` is not a
            positive integer. The errors of `solve` are raised too.
    """
    kept = Kept.of(starts)
    starts = _arguments.variables(kept.remove(starts), "starts")
    counts = {leaf.shape[:1] for leaf in jax.tree.leaves(starts)}
    if len(counts) != 1 or counts == {()}:
        raise ValueError("`starts` must have a leading axis of one length in every leaf")
    (count,) = counts.pop()
    if chunk_size is not None and not (isinstance(chunk_size, int) and chunk_size > 0):
        raise ValueError(f"`chunk_size` must be a positive integer, not {chunk_size!r}")

    def solve_one(x0: Tree) -> Solution:
        solution = solve(f, kept.restore(x0), **keywords)
        return dataclasses.replace(solution, x=kept.remove(solution.x))

    batch, size = jax.vmap(solve_one), min(chunk_size or count, count)
    if size == count:
        solutions = batch(starts)
    else:
        # The last chunk wraps round, so that every chunk has one shape and one compilation.
        indices = (np.arange(first, first + size) % count for first in range(0, count, size))
        chunks = [batch(jax.tree.map(operator.itemgetter(at), starts)) for at in indices]
        solutions = jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:count], *chunks)

    # The derivative is attached to the best solution alone, so no failed start can make it NaN.
    index, best = _best(lax.stop_gradient(solutions))
    if tree.is_traced(solutions):
        stated = _arguments.ProblemArguments(
            **{k: keywords[k] for k in _arguments.ProblemArguments._fields & keywords.keys()}
        )
        statement = Statement(f, stated, kept, keywords.get("has_aux", False))
        settings = keywords.get("options") or Options(), keywords.get("smoothing", 0)
        point, best = best.x, dataclasses.replace(best, x=None, aux=None)
        best = _sharding.solve(_differentiable, point, statement, (best, *settings))
    best, solutions = (dataclasses.replace(s, x=kept.restore(s.x)) for s in (best, solutions))
    return MultistartSolution(**vars(best), index=index, solutions=solutions)
