"""Between the user's problem and its `epigraph` form, which the solver and the derivative see."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaspal._base import kinks, xp
from jaspal._base.closure import Closure
from jaspal._base.tree import Layout, Tree
from jaspal._drivers.solution import Solution
from jaspal._method.options import Options
from jaspal._problem import epigraph, unfolding
from jaspal._problem.epigraph import Epigraph
from jaspal._problem.objectives import Objective
from jaspal._problem.problem import Problem


@jax.jit
def _heights(heights: Closure, layout: Layout, x: Tree) -> Array:
    return xp.finite_part(lax.stop_gradient(heights(layout.flatten(x))))


@jax.jit
def _value(f: Objective, smooth: Objective, layout: Layout, z: Tree, value: Array) -> Array:
    """Until the links hold, t is not the value of its kink."""
    flat = layout.flatten(z)
    f, smooth, flat = lax.stop_gradient((f, smooth, flat))
    return value + xp.finite_part(f(flat[: len(flat) - len(z[1])]) - smooth(flat))


class Translation(NamedTuple):
    given: Problem
    form: Epigraph | None

    @classmethod
    def of(cls, problem: Problem, options: Options) -> "Translation":
        """The paper's method takes a problem as it is."""
        is_smooth = not problem.kinks & (kinks.ABS | kinks.MAX)
        return cls(problem, None if is_smooth or options._constants else epigraph.of(problem))

    @property
    def problem(self) -> Problem:
        return self.form.problem if self.form and self.form.problem else self.given

    def point(self, x: Tree, p: Tree, earlier: Solution | None) -> tuple[Tree, Tree]:
        """The multipliers of the links are those of the earlier solution, if it has them."""
        if earlier:
            p = *p[:2], unfolding.shifted(self.given, x, p[2], -1)
        if not (self.form and self.form.heights):
            return x, p
        links, dtype = earlier._links if earlier else None, self.given.variables.dtype
        if links is None or np.shape(links) != (self.form.links,):
            links = np.zeros(self.form.links, dtype)  # type: ignore[assignment]
        t = _heights(self.form.heights, self.given.variables, x)
        return (x, t), (*p[:2], (p[2], xp.cast(links, dtype)))

    def forth(self, solution: Solution) -> Solution:
        """As far as the derivative reads it."""
        x, p = self.point(solution.x, solution._all_multipliers, solution)
        return dataclasses.replace(solution, x=x, residual=x, penalty_multipliers=p[2])

    def back(self, solution: Solution) -> Solution:
        solution = self._without_heights(solution)
        added = unfolding.shifted(self.given, solution.x, solution.penalty_multipliers, 1)
        return dataclasses.replace(solution, penalty_multipliers=added)

    def _without_heights(self, solution: Solution) -> Solution:
        if self.form is None:
            return solution
        if self.form.problem is None:  # a `scan` may carry this into a solve that has links
            links = np.zeros(self.form.links, self.given.variables.dtype)
            return dataclasses.replace(solution, _links=jax.device_put(links))
        (added, links), lifted = solution.penalty_multipliers, self.form.problem
        return dataclasses.replace(
            solution,
            x=solution.x[0],
            residual=solution.residual[0],
            value=_value(self.given.f, lifted.f, lifted.variables, solution.x, solution.value),
            penalty_multipliers=added,
            _links=lax.stop_gradient(links),
        )
