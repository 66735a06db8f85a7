"""jaspal as one of CVXPY's conic solvers."""

import time
from typing import ClassVar, NamedTuple

import cvxpy.settings as settings
import jax
import numpy as np
import scipy.sparse
from cvxpy.constraints import SOC, ExpCone, PowCone3D, SvecPSD
from cvxpy.reductions import solution as cvxpy_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.psd_utils import TriangleKind

from jaspal._backend import xp
from jaspal._backend.blas import Host
from jaspal._backend.tree import Tree
from jaspal._core.solution import Solution
from jaspal._core.status import Status
from jaspal._problem.quadratic import Quadratic
from jaspal._solve import solve
from jaspal.cvxpy import _conic

# The keywords of `jaspal.solve` that both `Solver` and `layer` accept.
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
    """What `solve_via_data` hands to `invert`."""

    solution: Solution
    x: Host
    duals: Host
    seconds: float


def _shapes(solution: Solution) -> Tree:
    """The shapes of x and of the multipliers, which a warm start must match."""
    return jax.tree.map(np.shape, (solution.x, solution.constraint_multipliers))


def _certificate(duals: Host, b: Host) -> Host:
    """The dual variables as a certificate of infeasibility, scaled so that ⟨b, duals⟩ = −1.

    A constraint with an infinite b gets a zero. If ⟨b, duals⟩ is not negative, nothing is scaled.
    """
    finite = np.isfinite(b)
    gap = -(b[finite] @ duals[finite])
    return np.where(finite, duals, 0) / (gap if gap > 0 else 1)


class Solver(ConicSolver):  # type: ignore[misc]
    """jaspal as a CVXPY solver: call `problem.solve(solver=jaspal.cvxpy.Solver())`.

    The solver takes a linear or quadratic objective, with linear constraints and second-order,
    semidefinite, exponential and three-dimensional power cones. It computes in float64, whatever
    JAX's setting.

    These keywords of `problem.solve` are passed to `jaspal.solve`: `tol`, `stationarity_tol`,
    `feasibility_tol`, `max_iterations`, `time_limit`, `options`, `progress`, `callback`, `history`
    and `verbose`. An unknown option raises a `TypeError`. With CVXPY's `warm_start`, a solve starts
    from the last solution of the same problem, if the shapes still match.

    After a solve, `problem.solver_stats.extra_stats` is the `jaspal.Solution`. The status is
    `optimal`, `infeasible` or `unbounded`, or `user_limit` if a limit or the callback ended the
    solve. Any other outcome is reported to CVXPY as a solver error.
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
        """All instances are equal: CVXPY reuses a compilation and warm start only if they are."""
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> str:
        """The name under which CVXPY reports the solver."""
        return NAME

    def import_solver(self) -> None:
        """Do nothing, since jaspal is already imported."""

    def supports_quad_obj(self) -> bool:
        """Tell CVXPY to pass a quadratic objective as it is, and not as a cone."""
        return True

    def cite(self, data: dict[str, Tree]) -> str:
        """The BibTeX entry of the AS-PAL paper."""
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
        """Minimise ½xᵀPx + cᵀx subject to b − Ax in the cones, from CVXPY's `data`."""
        options = {key: value for key, value in solver_opts.items() if key != "use_quad_obj"}
        if unknown := set(options) - set(OPTIONS):
            raise TypeError(f"jaspal has no option `{min(unknown)}`; it takes {', '.join(OPTIONS)}")
        c, b, dims, began = data[settings.C], data[settings.B], data[self.DIMS], time.perf_counter()
        # `_conic` expects Ax + b, so A is negated. A constraint that an infinite b makes
        # unsatisfiable becomes 0·x − 1, which is as infeasible but has finite data.
        unsatisfiable = _conic.unsatisfiable(dims, b)
        A = scipy.sparse.diags_array(np.where(unsatisfiable, 0.0, -1.0)) @ data[settings.A]
        b = xp.where(unsatisfiable, -1.0, b)
        # Append the row of zeros that the padding index −1 selects.
        A = scipy.sparse.vstack([A, scipy.sparse.csr_array((1, len(c)))], "csr")
        P, n = data.get(settings.P), len(c)
        if not n:  # A solve needs a variable, so add one that has no effect.
            P, c, A = None, np.zeros(1), scipy.sparse.csr_array((A.shape[0], 1))
        f = Quadratic(scipy.sparse.csr_array((len(c), len(c))) if P is None else P, c)
        constraints, cache = _conic.constraints(dims, lambda rows: A[rows], b), solver_cache or {}

        last = cache.get(NAME) if warm_start else None
        if last and _shapes(last) == (c.shape, [(g.rows.size,) for g in _conic.groups(dims)]):
            options["warm_start"] = last
        with jax.enable_x64(True):
            solution = solve(
                f, np.zeros(len(c)), constraints=constraints, verbose=verbose, **options
            )
            if verbose:
                print(solution)
            solution = jax.tree.map(np.asarray, solution)
        if solver_cache is not None and STATUSES.get(solution.status) in settings.SOLUTION_PRESENT:
            solver_cache[NAME] = solution
        duals = _conic.duals(dims, solution.constraint_multipliers, len(b))
        if solution.status == Status.INFEASIBLE:
            duals = _certificate(duals, b)
        x = _conic.within_domain(dims, A, b, solution.x) if solution.success else solution.x
        return _Result(solution, np.array(x[:n]), duals, time.perf_counter() - began)

    def invert(self, result: _Result, inverse_data: dict[str, Tree]) -> cvxpy_solution.Solution:
        """Convert the result of `solve_via_data` to CVXPY's status, values and dual variables."""
        (solution, x, duals, seconds), zero = result, inverse_data[self.DIMS].zero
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
            return cvxpy_solution.failure_solution(status, statistics, certificate)
        value = float(solution.value) + inverse_data[settings.OFFSET]
        point = {inverse_data[self.VAR_ID]: x}
        return cvxpy_solution.Solution(status, value, point, by_constraint, statistics)
