"""A SciPy problem in jaspal's terms, and the sequence of solves that gives its result.

One call of `minimize` may take several solves. A solve is repeated if the trace of a function turns
out to differ from the user's function, and is continued if the finite-difference steps turn out to
be too long. So the result holds for the user's own functions.
"""

import dataclasses
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaspal import prox
from jaspal._backend import xp
from jaspal._backend.blas import Host
from jaspal._backend.tree import Tree
from jaspal._core.options import number
from jaspal._core.solution import Solution
from jaspal._core.status import Cause, Status
from jaspal._scipy import bridge
from jaspal._scipy import constraints as scipy_constraints
from jaspal._scipy.differences import Domain
from jaspal._scipy.functions import Function
from jaspal._scipy.host import UserFunction
from jaspal._solve import solve

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# How many times a solve is continued with shorter finite-difference steps. If the steps are still
# too long after that, the derivatives cannot be trusted, and the result is reported as stalled. A
# larger limit costs more solves where no step is short enough.
MAX_SHORTENINGS = 3
# A solve has stalled after this many consecutive outer iterations without progress, in which the
# stationarity residual is within the rounding error of the finite differences. A larger limit
# spends more evaluations on that error, and a smaller one may end a solve that could still improve.
MAX_STALLED_ITERATIONS = 3
# An outer iteration makes progress if it reduces the stationarity by more than this factor since
# the last progress. The margin keeps a fluctuation from rounding from counting as progress.
PROGRESS_FACTOR = 2


def _stalled(solution: Solution) -> Solution:
    """The same solution, marked as stalled."""
    return dataclasses.replace(solution, success=xp.NO, _cause=xp.count(Cause.STALLED))


class Program:
    """The objective `f`, the bounds `h` and the constraint `blocks` of one call of `minimize`."""

    def __init__(self, x0: Host, objective: UserFunction, bounds: Tree, constraints: Tree) -> None:
        box = scipy_constraints.bounds(bounds, len(x0))
        self.h = None if box is None else prox.Box(*box)
        self.domain = Domain(x0, *(box or np.full((2, len(x0)), [[-np.inf], [np.inf]])))
        self.f = Function(self.domain, objective)
        if self.f.size != 1:
            raise ValueError(f"`fun` must return a scalar, but returns {self.f.size} numbers")
        self.blocks = scipy_constraints.read(constraints, self.domain, objective.steps)
        self.earlier_iterations = 0  # the outer iterations of the earlier solves
        self.began = time.perf_counter()

    @property
    def functions(self) -> list[Function]:
        """The objective, and the function of each nonempty constraint that is not a matrix."""
        candidates = (block.function for block in self.blocks if len(block.lower))
        return [self.f, *(function for function in candidates if isinstance(function, Function))]

    def _confirm_traces(self, solution: Solution, quickly: bool = False) -> bool:
        """Check every trace at `solution.x`, and discard each that is wrong. True if none is."""
        x = np.array(solution.x)
        return not [function for function in self.functions if not function.confirm(x, quickly)]

    def _solve_once(
        self, x0: Host, should_stop: Callable[[Solution], bool] | None, keywords: dict[str, Tree]
    ) -> Solution | None:
        """Run one solve. Return None if a trace turned out to differ from the user's function.

        `should_stop` is called after each outer iteration. Unless the user set `stationarity_tol`,
        the solve also ends, as stalled, once the stationarity stops improving at the level of the
        rounding error of the finite differences.
        """
        agrees, lowest, stalled_iterations = True, np.inf, 0
        detects_stall = "stationarity_tol" not in keywords

        def callback(solution: Solution) -> bool:
            nonlocal agrees, lowest, stalled_iterations
            agrees = self._confirm_traces(solution, quickly=True)
            if not agrees or (should_stop and should_stop(solution)):
                return True
            progress = float(solution.stationarity) < lowest / PROGRESS_FACTOR
            lowest = float(solution.stationarity) if progress else lowest
            stalled_iterations = (
                stalled_iterations + 1
                if detects_stall and not progress and self._roundoff_level(solution)
                else 0
            )
            return stalled_iterations >= MAX_STALLED_ITERATIONS

        needs_callback = should_stop or any(
            function.host.given.jac is None for function in self.functions
        )
        solution = bridge.run(
            lambda: solve(
                lambda x: self.f(x)[0],
                x0,
                h=self.h,
                constraints=[block.as_constraint() for block in self.blocks if len(block.lower)]
                or None,
                callback=bridge.shielded(callback) if needs_callback else None,
                **keywords,
            )
        )
        if stalled_iterations >= MAX_STALLED_ITERATIONS and solution.status == Status.STOPPED:
            solution = _stalled(solution)
        return solution if agrees and self._confirm_traces(solution) else None

    def solve(
        self, x0: Host, should_stop: Callable[[Solution], bool] | None, **keywords: Tree
    ) -> Solution:
        """Solve, and repeat or continue as needed. All the solves share one `time_limit`."""
        began, seconds = time.perf_counter(), keywords.get("time_limit")
        if isinstance(keywords.get("warm_start"), Solution):
            keywords["warm_start"] = self._split_multipliers(keywords["warm_start"])

        def attempt(**changes: Tree) -> Solution:
            """Solve with these changed keywords, and start again whenever a trace is discarded."""
            while True:
                if seconds is not None:
                    left = number(seconds, "time_limit", 0, True) - (time.perf_counter() - began)
                    changes["time_limit"] = max(left, 0)
                if solution := self._solve_once(x0, should_stop, keywords | changes):
                    return solution

        def resume(old: Solution, **changes: Tree) -> Solution:
            """Continue from the solution `old`, by a warm start."""
            self.earlier_iterations += int(old.outer_iterations)
            # A warm start keeps the multipliers of a stopped solve, but not of a stalled solve.
            stopped = dataclasses.replace(old, _cause=xp.count(Cause.STOPPED))
            return attempt(warm_start=stopped, **changes)

        self._shorten_steps(self.domain.start)
        solution, shortenings = attempt(), 0
        while solution.status in (Status.SOLVED, Status.STALLED) and self._shorten_steps(
            solution.x
        ):
            if (shortenings := shortenings + 1) > MAX_SHORTENINGS:
                return _stalled(solution)
            solution = resume(solution)
        relative = solution.status == Status.STALLED and "stationarity_tol" not in keywords
        if relative and (roundoff := self._roundoff_level(solution)):
            # Finite differences cannot resolve a smaller residual, so their rounding error becomes
            # the tolerance. A success counts only if it is also within the error at its own x.
            resumed = resume(solution, stationarity_tol=roundoff)
            solution = resumed if not resumed.success or self._roundoff_level(resumed) else solution
        return solution

    def _shorten_steps(self, x: Host) -> bool:
        """Shorten the finite-difference steps that are too long at x. Return whether any were."""
        hosts = [function.host for function in self.functions if function.trace is None]
        with np.errstate(all="ignore"):
            shortened = [host.shorten_steps(np.array(x)) for host in hosts]
        return any(shortened)

    def _split_multipliers(self, old: Solution) -> Solution:
        """Adapt a warm start that comes from a solve with all the constraints in one `A`.

        The single vector of multipliers is split into one vector for each constraint.
        """
        if old.constraint_multipliers is not None or not np.size(old.multipliers):
            return old
        sizes = [len(block.lower) for block in self.blocks if len(block.lower)]
        v = np.split(np.asarray(old.multipliers), np.cumsum(sizes))
        return dataclasses.replace(old, multipliers=np.zeros(0), constraint_multipliers=v[:-1])

    def _multipliers(self, solution: Solution) -> list[Host]:
        """The multipliers of each block, with an empty vector for an empty block."""
        found = iter(solution.constraint_multipliers or [])
        return [np.array(next(found) if len(block.lower) else []) for block in self.blocks]

    def _roundoff_level(self, solution: Solution) -> float:
        """The norm of the finite differences' rounding error in the stationarity residual.

        Returns 0 if the residual is larger than that error, so a nonzero result means that rounding
        error can explain the residual.
        """
        x, residual = np.array(solution.x), np.asarray(solution.residual)
        pairs = zip(self.blocks, self._multipliers(solution), strict=True)
        weighted = [(self.f, np.ones(1)), *((block.function, p) for block, p in pairs if len(p))]
        hosts = [(f.host, p) for f, p in weighted if isinstance(f, Function) and f.trace is None]
        with np.errstate(all="ignore"):
            roundoff = sum([abs(p) @ host.rounding_error(x) for host, p in hosts], 0 * x)
        # Compare also with each variable scaled by its magnitude. Otherwise the large error in the
        # derivative for a tiny variable would hide true residuals in the other variables.
        scales = 1, self.domain.magnitudes(x), np.maximum(abs(x), 1)
        within = all(np.linalg.norm(d * residual) <= np.linalg.norm(d * roundoff) for d in scales)
        return float(np.linalg.norm(roundoff)) if within else 0

    def result(self, solution: Solution) -> "OptimizeResult":
        """The solution as SciPy's `OptimizeResult`."""
        from scipy.optimize import OptimizeResult

        x, v, host = np.array(solution.x), self._multipliers(solution), self.f.host
        evaluations, traced = int(solution.gradient_evaluations), self.f.trace is not None
        with np.errstate(all="ignore"):
            gradient, value = self.f.gradient(x), float(host.value(x)[0])
            constraints = [block.at(x) for block in self.blocks]
        # As in SciPy, a start that is already a solution counts as one iteration.
        count = max(self.earlier_iterations + int(solution.outer_iterations), int(solution.success))
        return OptimizeResult(
            x=x,
            fun=value,
            jac=gradient,
            grad=gradient,
            lagrangian_grad=np.array(solution.residual),
            constr=constraints,
            success=bool(solution.success),
            status=int(solution.status),
            message=solution.message,
            nit=count,
            niter=count,
            execution_time=time.perf_counter() - self.began,
            nfev=evaluations if traced else host.calls,
            njev=evaluations if traced else host.jacobians,
            optimality=float(solution.stationarity),
            constr_violation=float(solution.feasibility),
            multipliers=scipy_constraints.multipliers(self.blocks, v),
            v=v,
        )
