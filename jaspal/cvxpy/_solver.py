"""jaspal as one of CVXPY's conic solvers."""

import time
from typing import ClassVar, NamedTuple

import cvxpy.settings as settings
import jax
import numpy as np
import scipy.sparse
from cvxpy.constraints import SOC, ExpCone, PowCone3D, SvecPSD
from cvxpy.reductions import solution as answers
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.psd_utils import TriangleKind

from jaspal._base.blas import Host
from jaspal._base.tree import Tree
from jaspal._drivers.solution import Solution
from jaspal._problem.quadratic import Quadratic
from jaspal._solve import solve
from jaspal._verdict.status import Status
from jaspal.cvxpy import _conic

SHARED_OPTIONS = "tol", "stationarity_tol", "feasibility_tol", "max_iterations", "options"
OPTIONS = *SHARED_OPTIONS, "time_limit", "progress", "callback", "history"
STATUSES = {
    Status.SOLVED: settings.OPTIMAL,
    Status.INFEASIBLE: settings.INFEASIBLE,
    Status.UNBOUNDED: settings.UNBOUNDED,
    Status.MAX_ITERATIONS: settings.USER_LIMIT,
    Status.TIME_LIMIT: settings.USER_LIMIT,
    Status.STOPPED: settings.USER_LIMIT,
}
NAME = "JASPAL"


class _Result(NamedTuple):
    solution: Solution
    duals: Host
    seconds: float


def _shapes(solution: Solution) -> Tree:
    return jax.tree.map(np.shape, (solution.x, solution.constraint_multipliers))


class Solver(ConicSolver):  # type: ignore[misc]
    """For `problem.solve(solver=Solver())`, which works in float64 whatever JAX's setting.

    Further keywords of `problem.solve` go to `jaspal.solve`: `tol`, `stationarity_tol`,
    `feasibility_tol`, `max_iterations`, `time_limit`, `options`, `progress`, `callback` and
    `history`. `problem.solver_stats.extra_stats` is the `Solution`.
    """

    SUPPORTED_CONSTRAINTS: ClassVar = [
        *ConicSolver.SUPPORTED_CONSTRAINTS,
        SOC,
        SvecPSD,
        ExpCone,
        PowCone3D,
    ]
    PSD_TRIANGLE_KIND, PSD_SQRT2_SCALING = TriangleKind.UPPER, True
    EXP_CONE_ORDER: ClassVar = [0, 1, 2]

    def __eq__(self, other: object) -> bool:
        """CVXPY keeps its compilation, and the warm start, only for an equal solver."""
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> str:
        return NAME

    def import_solver(self) -> None:
        """It is imported already."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: dict[str, Tree]) -> str:
        return (
            "@article{aspal,\n  author = {Sujanani, Arnesh and Monteiro, Renato D. C.},\n"
            "  title = {An adaptive superfast inexact proximal augmented {L}agrangian method for "
            "smooth nonconvex composite optimization problems},\n"
            "  journal = {Journal of Scientific Computing},\n  year = {2023},\n"
            "  doi = {10.1007/s10915-023-02350-y}\n}"
        )

    def solve_via_data(
        self,
        data: dict[str, Tree],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Tree],
        solver_cache: dict[str, Solution] | None = None,
    ) -> _Result:
        options = {key: value for key, value in solver_opts.items() if key != "use_quad_obj"}
        if unknown := set(options) - set(OPTIONS):
            raise TypeError(f"jaspal has no option `{min(unknown)}`; it takes {', '.join(OPTIONS)}")
        c, b, dims, began = data[settings.C], data[settings.B], data[self.DIMS], time.perf_counter()
        A = scipy.sparse.vstack([-data[settings.A], scipy.sparse.csr_array((1, len(c)))], "csr")
        f = Quadratic(data.get(settings.P, scipy.sparse.csr_array((len(c), len(c)))), c)
        held, cache = _conic.constraints(dims, lambda rows: A[rows], b), solver_cache or {}

        last = cache.get(NAME) if warm_start else None
        if last and _shapes(last) == (c.shape, [(g.rows.size,) for g in _conic.groups(dims)]):
            options["warm_start"] = last
        with jax.enable_x64(True):
            solution = solve(f, np.zeros(len(c)), constraints=held, verbose=verbose, **options)
            if verbose:
                print(solution)
            solution = jax.tree.map(np.asarray, solution)
        if solver_cache is not None and STATUSES.get(solution.status) in settings.SOLUTION_PRESENT:
            solver_cache[NAME] = solution
        duals = _conic.duals(dims, solution.constraint_multipliers, len(b))
        if solution.status == Status.INFEASIBLE and b @ duals < 0:
            duals /= -(b @ duals)
        return _Result(solution, duals, time.perf_counter() - began)

    def invert(self, result: _Result, inverse_data: dict[str, Tree]) -> answers.Solution:
        (solution, duals, seconds), zero = result, inverse_data[self.DIMS].zero
        status = STATUSES.get(Status(int(solution.status)), settings.SOLVER_ERROR)
        statistics = {
            settings.SOLVE_TIME: seconds,
            settings.NUM_ITERS: int(solution.iterations),
            settings.EXTRA_STATS: solution,
        }
        by_constraint: dict[int, Host] = {}
        for part, kind in ((duals[:zero], self.EQ_CONSTR), (duals[zero:], self.NEQ_CONSTR)):
            by_constraint |= utilities.get_dual_values(
                part, utilities.extract_dual_value, inverse_data[kind]
            )
        if status not in settings.SOLUTION_PRESENT:
            certificate = by_constraint if status == settings.INFEASIBLE else {}
            return answers.failure_solution(status, statistics, certificate)
        value = float(solution.value) + inverse_data[settings.OFFSET]
        point = {inverse_data[self.VAR_ID]: np.array(solution.x)}
        return answers.Solution(status, value, point, by_constraint, statistics)
