"""Convert between the user's problem and the form that the solver and the derivative rules see.

A kink is a point where abs, max, min or a norm is not differentiable. The `epigraph` form replaces
such an operation by a new variable t, with linking constraints ("links") such as t ≥ x and t ≥ −x
for |x|. Its variables are (x, t), and its penalty multipliers are (the user's, those of the links).

A folded concave penalty (MCP, SCAD) is solved as an l1 term, with its concave part moved into f. So
its multipliers differ from the user's by the slope of that concave part.

A complex leaf of x or of the multipliers is, for the solver, a real leaf with a last axis of length
2 (see `complex_unknowns`).
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaspal._backend import host_calls, pairs, tree, xp
from jaspal._backend.tree import Layout, Tree
from jaspal._core.options import Options
from jaspal._core.solution import Solution
from jaspal._derivatives import failures
from jaspal._problem.objectives import Objective
from jaspal._problem.problem import Problem
from jaspal._reformulate import complex_unknowns, epigraph, folded_penalties, norm_marks
from jaspal._reformulate.epigraph import Epigraph
from jaspal._tracing import kinks
from jaspal._tracing.closure import Closure


@jax.jit
def _heights(heights: Closure, layout: Layout, x: Tree) -> Array:
    """The starting value of t: the values at x of the operations that t replaces."""
    return xp.finite_part(lax.stop_gradient(heights(layout.flatten(x))))


@host_calls.jit
def _value(f: Objective, smooth: Objective, layout: Layout, z: Tree, value: Array) -> Array:
    """The objective value with the user's f in place of the epigraph form's `smooth` objective.

    The two differ at z = (x, t) until t equals the operations that it replaces. The correction is
    constant under differentiation.
    """
    flat = layout.flatten(z)
    f, smooth, flat = lax.stop_gradient((f, smooth, flat))
    return value + xp.finite_part(f(flat[: len(flat) - len(z[1])]) - smooth(flat))


@jax.jit
def _unshifted(problem: Problem, x: Tree, penalty_multipliers: Tree, solved: Array) -> Tree:
    """The user's penalty multipliers: the solver's, plus the slopes of the concave parts."""
    return failures.call(
        lambda inputs: folded_penalties.shifted(*inputs, 1),
        solved,
        (problem, x, penalty_multipliers),
    )


class Translation(NamedTuple):
    """A problem with its epigraph form, and the conversions of points between the two."""

    given: Problem  # the problem before the epigraph reformulation
    epigraph_form: Epigraph | None  # None if that reformulation does not apply

    @classmethod
    def of(cls, problem: Problem, options: Options, smoothing: ArrayLike = 0) -> "Translation":
        """The translation of a problem. With `Options.paper` no epigraph form is used.

        Norms are kept if the derivatives are smoothed, which needs polyhedral terms. They are also
        kept beside a nonconvex h, whose search for a lower point works best without constraints.
        """
        is_exact = not tree.is_traced(smoothing) and np.array_equal(smoothing, 0)
        norms = (
            is_exact and problem.h.is_convex and any(map(norm_marks.has_roots, problem.programs()))
        )
        has_kinks = norms or problem.kinks & (kinks.ABS | kinks.MAX)
        return cls(
            problem, epigraph.of(problem, norms) if has_kinks and not options._constants else None
        )

    @property
    def problem(self) -> Problem:
        """The problem that the solver sees."""
        return (
            self.epigraph_form.problem
            if self.epigraph_form and self.epigraph_form.problem
            else self.given
        )

    def point(self, x: Tree, p: Tree, earlier: Solution | None) -> tuple[Tree, Tree]:
        """The user's point x and multipliers p, as a start for the solver's problem.

        The multipliers of the links come from the `earlier` solution if it has them, and are zero
        otherwise.
        """
        x, p = pairs.to_real(x), complex_unknowns.solver_multipliers(self.given, p)
        if earlier:
            p = *p[:2], folded_penalties.shifted(self.given, x, p[2], -1)
        if not (self.epigraph_form and self.epigraph_form.heights):
            return x, p
        links, dtype = earlier._links if earlier else None, self.given.variables.dtype
        if links is None or np.shape(links) != (self.epigraph_form.links,):
            links = np.zeros(self.epigraph_form.links, dtype)  # type: ignore[assignment]
        t = _heights(self.epigraph_form.heights, self.given.variables, x)
        return (x, t), (*p[:2], (p[2], xp.cast(links, dtype)))

    def to_solver(self, solution: Solution) -> Solution:
        """A user's solution in the solver's form, in the fields that the derivative rules read."""
        x, p = self.point(solution.x, solution._all_multipliers, solution)
        further = {"constraint_multipliers": p[1], "penalty_multipliers": p[2]}
        return dataclasses.replace(solution, x=x, residual=x, multipliers=p[0], **further)

    def to_user(self, solution: Solution) -> Solution:
        """A solution of the solver's problem as a solution of the user's problem."""
        solution = self._with_concave_slopes(self._without_epigraph(solution))
        return complex_unknowns.to_user(self.given, solution)

    def _with_concave_slopes(self, solution: Solution) -> Solution:
        """Add the slopes of the concave parts of MCP and SCAD to the penalty multipliers."""
        if self.given.folded is None:
            return solution
        penalty_multipliers = _unshifted(
            self.given, solution.x, solution.penalty_multipliers, solution.success
        )
        return dataclasses.replace(solution, penalty_multipliers=penalty_multipliers)

    def _without_epigraph(self, solution: Solution) -> Solution:
        """Remove t from a solution, and move the multipliers of the links to `_links`."""
        if self.epigraph_form is None:
            return solution
        if self.epigraph_form.problem is None:
            # No operation was replaced, but `_links` still gets its shape, because a `scan` may
            # carry this solution into a solve that has links.
            links = np.zeros(self.epigraph_form.links, self.given.variables.dtype)
            return dataclasses.replace(solution, _links=jax.device_put(links))
        (penalty_multipliers, links) = solution.penalty_multipliers
        lifted = self.epigraph_form.problem
        return dataclasses.replace(
            solution,
            x=solution.x[0],
            residual=solution.residual[0],
            value=_value(
                self.epigraph_form.f, lifted.f, lifted.variables, solution.x, solution.value
            ),
            penalty_multipliers=penalty_multipliers,
            _links=lax.stop_gradient(links),
        )
