"""A CVXPY problem solved by jaspal or by Clarabel, and timed with CVXPY's own work."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp

from benchmarks import report
from jaspal.cvxpy import Solver

SOLVERS = "jaspal", "clarabel"
LONG = 30  # seconds. A first call that takes longer is not repeated.
CLAIMS = cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED


class Run(NamedTuple):
    status: str  # in CVXPY's words
    iterations: int
    first_seconds: float
    seconds: float


def solve(problem: cp.Problem, solver: str, time_limit: float | None) -> tuple[str, int]:
    """The status and the iterations, from a cold start. The variables hold the answer."""
    limit = {} if time_limit is None else {"time_limit": time_limit}
    chosen = Solver() if solver == "jaspal" else cp.CLARABEL
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # The status says so.
        try:
            problem.solve(solver=chosen, warm_start=False, **limit)
        except cp.SolverError:
            for variable in problem.variables():
                variable.value = None
            return cp.SOLVER_ERROR, 0
    return problem.status, problem.solver_stats.num_iters


def timed(call: Callable[[], tuple[str, int]]) -> Run:
    """A call that fails or is long is made once, and its time then stands for both."""
    (status, iterations), first = report.timed(call)
    if first > LONG or status in (cp.USER_LIMIT, cp.SOLVER_ERROR):
        return Run(status, iterations, first, first)
    (status, iterations), seconds = report.warm(call, 2)
    return Run(status, iterations, first, seconds)
