"""A SciPy problem in jaspal's terms, and the solves that end on the user's own functions."""

import dataclasses
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaspal import prox
from jaspal._base import xp
from jaspal._base.blas import Host
from jaspal._base.tree import Tree
from jaspal._drivers.solution import Solution
from jaspal._method.options import number
from jaspal._scipy import constraints as rows
from jaspal._scipy.differences import Domain
from jaspal._scipy.functions import Function
from jaspal._scipy.host import Given
from jaspal._solve import solve
from jaspal._verdict.status import Cause, Status

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

SHORTENINGS = 3  # of the differences, after which a solve is not a success
IDLE = 3  # outer iterations without progress, at the level of their rounding


def _stalled(solution: Solution) -> Solution:
    return dataclasses.replace(solution, success=xp.NO, _cause=xp.count(Cause.STALLED))


class Program:
    def __init__(self, x0: Host, objective: Given, bounds: Tree, constraints: Tree) -> None:
        box = rows.bounds(bounds, len(x0))
        self.h = None if box is None else prox.Box(*box)
        self.domain = Domain(x0, *(box or np.full((2, len(x0)), [[-np.inf], [np.inf]])))
        self.f = Function(self.domain, objective)
        if self.f.size != 1:
            raise ValueError(f"`fun` must return a scalar, but returns {self.f.size} numbers")
        self.blocks = rows.read(constraints, self.domain, objective.steps)
        self.earlier = 0  # outer iterations of the solves before this one
        self.began = time.perf_counter()

    @property
    def functions(self) -> list[Function]:
        stated = (block.function for block in self.blocks if len(block.lower))
        return [self.f, *(function for function in stated if isinstance(function, Function))]

    def _confirm(self, solution: Solution, quickly: bool = False) -> bool:
        x = np.array(solution.x)
        return not [function for function in self.functions if not function.confirm(x, quickly)]

    def _once(
        self, x0: Host, watch: Callable[[Solution], bool] | None, keywords: dict[str, Tree]
    ) -> Solution | None:
        """Nothing, if a trace has proved to be another function."""
        agrees, lowest, idle = True, np.inf, 0
        watches_noise = "stationarity_tol" not in keywords

        def callback(solution: Solution) -> bool:
            nonlocal agrees, lowest, idle
            agrees = self._confirm(solution, quickly=True)
            if not agrees or self.domain.error is not None or (watch and watch(solution)):
                return True
            progress = float(solution.stationarity) < lowest / 2
            lowest = float(solution.stationarity) if progress else lowest
            idle = idle + 1 if watches_noise and not progress and self._noise(solution) else 0
            return idle >= IDLE

        watched = watch or any(function.host.given.jac is None for function in self.functions)
        solution = solve(
            lambda x: self.f(x)[0],
            x0,
            h=self.h,
            constraints=[block.stated() for block in self.blocks if len(block.lower)] or None,
            callback=callback if watched else None,
            **keywords,
        )
        if self.domain.error is not None:
            raise self.domain.error
        if idle >= IDLE and solution.status == Status.STOPPED:
            solution = _stalled(solution)
        return solution if agrees and self._confirm(solution) else None

    def solve(
        self, x0: Host, watch: Callable[[Solution], bool] | None, **keywords: Tree
    ) -> Solution:
        began, seconds = time.perf_counter(), keywords.get("time_limit")
        if isinstance(keywords.get("warm_start"), Solution):
            keywords["warm_start"] = self._resuming(keywords["warm_start"])

        def attempt(**changes: Tree) -> Solution:
            while True:
                if seconds is not None:
                    left = number(seconds, "time_limit", 0, True) - (time.perf_counter() - began)
                    changes["time_limit"] = max(left, 0)
                if solution := self._once(x0, watch, keywords | changes):
                    return solution

        def after(old: Solution, **changes: Tree) -> Solution:
            # A warm start keeps the multipliers of a solve that was stopped, not of a stall.
            self.earlier += int(old.outer_iterations)
            stopped = dataclasses.replace(old, _cause=xp.count(Cause.STOPPED))
            return attempt(warm_start=stopped, **changes)

        self._shorten(self.domain.start)
        solution, shortenings = attempt(), 0
        while solution.status in (Status.SOLVED, Status.STALLED) and self._shorten(solution.x):
            if (shortenings := shortenings + 1) > SHORTENINGS:
                return _stalled(solution)
            solution = after(solution)
        relative = solution.status == Status.STALLED and "stationarity_tol" not in keywords
        if relative and (noise := self._noise(solution)):  # differences can show no more
            again = after(solution, stationarity_tol=noise)
            solution = again if not again.success or self._noise(again) else solution
        return solution

    def _shorten(self, x: Host) -> bool:
        hosts = [function.host for function in self.functions if function.trace is None]
        with np.errstate(all="ignore"):
            return sum(host.shorten_steps(np.array(x)) for host in hosts) > 0

    def _resuming(self, old: Solution) -> Solution:
        """A solution whose multipliers are those of one `A` that holds all the rows."""
        if old.constraint_multipliers is not None or not np.size(old.multipliers):
            return old
        sizes = [len(block.lower) for block in self.blocks if len(block.lower)]
        v = np.split(np.asarray(old.multipliers), np.cumsum(sizes))
        return dataclasses.replace(old, multipliers=np.zeros(0), constraint_multipliers=v[:-1])

    def _multipliers(self, solution: Solution) -> list[Host]:
        found = iter(solution.constraint_multipliers or [])
        return [np.array(next(found) if len(block.lower) else []) for block in self.blocks]

    def _noise(self, solution: Solution) -> float:
        """The rounding error that differences leave in the stationarity; 0 if that is larger."""
        x, residual = np.array(solution.x), np.asarray(solution.residual)
        pairs = zip(self.blocks, self._multipliers(solution), strict=True)
        weighted = [(self.f, np.ones(1)), *((block.function, p) for block, p in pairs if len(p))]
        hosts = [(f.host, p) for f, p in weighted if isinstance(f, Function) and f.trace is None]
        with np.errstate(all="ignore"):
            noise = sum((abs(p) @ host.noise(x) for host, p in hosts), 0 * x)
        # Also in the units of each variable, or the noise of a small one would excuse the others.
        scales = 1, self.domain.sizes(x), np.maximum(abs(x), 1)
        within = all(np.linalg.norm(d * residual) <= np.linalg.norm(d * noise) for d in scales)
        return float(np.linalg.norm(noise)) if within else 0

    def result(self, solution: Solution) -> "OptimizeResult":
        from scipy.optimize import OptimizeResult

        x, v, host = np.array(solution.x), self._multipliers(solution), self.f.host
        evaluations, traced = int(solution.gradient_evaluations), self.f.trace is not None
        with np.errstate(all="ignore"):
            gradient, value = self.f.gradient(x), float(host.value(x)[0])
            constraints = [block.at(x) for block in self.blocks]
        # As in SciPy, the test of a start that is the answer counts as an iteration.
        count = max(self.earlier + int(solution.outer_iterations), int(solution.success))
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
            multipliers=rows.multipliers(self.blocks, v),
            v=v,
        )
