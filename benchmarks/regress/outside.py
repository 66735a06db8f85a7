"""One problem of an outside set: how it is found, solved and graded."""

import csv
import functools
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import jaspal
from benchmarks import cutest_large, sdplib
from benchmarks.cutest import GAP, SECONDS, call
from benchmarks.outside import starts
from benchmarks.problems import cutest, outside, sdpa, textbook
from benchmarks.problems.outside import QP
from benchmarks.regress.results import Grade, Outcome
from benchmarks.regress.workers import cpu_limit
from benchmarks.solvers import conic
from jaspal import Status
from jaspal._cli import mps

JIT_SECONDS = 60  # The manual's counts under jit have no time limit.
ALLOWANCE = 2  # times the manual's limits, since two workers slow each other and machines differ


def lines(path: Path) -> list[dict[str, str]]:
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def _solve(solve: Callable[[], jaspal.Solution], seconds: float) -> jaspal.Solution:
    jax.clear_caches()  # Each problem pays for its own compilation, and frees that of the last.
    with cpu_limit(ALLOWANCE * seconds):
        return jax.block_until_ready(solve())


def _solve_either(problem: QP | cutest.Program, jit: bool) -> jaspal.Solution:
    f, x0 = (
        (problem.f(), problem.start()) if isinstance(problem, QP) else (problem.f, problem.start)
    )
    return _solve(call(f, x0, problem.arguments(), jit, None), JIT_SECONDS if jit else SECONDS)


def outcome(grade: Grade, solution: jaspal.Solution, note: str = "") -> Outcome:
    status = Status(int(solution.status)).name
    return Outcome(grade, f"{status} after {int(solution.iterations)} iterations{note}")


def without_success(solution: jaspal.Solution) -> Grade:
    """The grade of any status but SOLVED, on a problem with linear rows that has a minimum."""
    is_false = int(solution.status) in (Status.INFEASIBLE, Status.UNBOUNDED)
    return Grade.WRONG if is_false else Grade.MISSED


def grade_qp(qp: QP, solution: jaspal.Solution, convex: bool) -> Outcome:
    x, p = np.asarray(solution.x), np.asarray(solution.multipliers)
    if not solution.success:
        grade = without_success(solution)
    elif not qp.is_feasible(x):
        grade = Grade.WRONG
    elif convex:
        grade = Grade.RIGHT if abs(qp.gap(x)) <= GAP else Grade.WRONG
    elif qp.stationarity(x, p) < 1e-5:
        grade = Grade.RIGHT if qp.gap(x) <= GAP else Grade.LOCAL
    else:
        grade = Grade.WRONG
    return outcome(grade, solution, f", gap {qp.gap(x):.1e}")


def convex_qp(folder: Path, name: str, jit: bool = False) -> Outcome:
    (qp,) = outside.maros(folder, name)
    return grade_qp(qp, _solve_either(qp, jit), convex=True)


def nonconvex_qp(folder: Path, name: str) -> Outcome:
    (qp,) = outside.nonconvex(folder, name)
    return grade_qp(qp, _solve_either(qp, jit=False), convex=False)


def multistart(folder: Path, name: str) -> Outcome:
    (qp,) = outside.nonconvex(folder, name)
    solve = functools.partial(jaspal.multistart, qp.f(), starts(qp), **qp.arguments())
    return grade_qp(qp, _solve(solve, JIT_SECONDS), convex=False)


def qps_file(folder: Path, name: str) -> Outcome:
    """The reference gives an optimum, or the word `unbounded`."""
    (optimum,) = (v["optimum"] for v in lines(folder / "reference.csv") if v["file"] == name)
    _, sense, Q, c, constant, A, rows, bounds = mps.read(folder / name)
    value = -np.inf if optimum == "unbounded" else sense * float(optimum)
    qp = QP(name, sense * Q, sense * c, sense * constant, A, rows, bounds, value)
    solution = _solve_either(qp, jit=False)
    if np.isfinite(value):
        return grade_qp(qp, solution, convex=True)
    if solution.status is Status.UNBOUNDED:
        return outcome(Grade.RIGHT, solution)
    return outcome(Grade.WRONG if solution.success else without_success(solution), solution)


def semidefinite(folder: Path, name: str) -> Outcome:
    sdp = sdpa.read(folder / f"{name}.dat-s")
    problem = sdp.problem()
    jax.clear_caches()
    with cpu_limit(ALLOWANCE * SECONDS):
        status, iterations = conic.solve(problem, "jaspal", None)
    verdict, gap, violation = sdplib.judge(
        sdp, sdplib.optima(folder)[name], status, problem.variables()[0].value
    )
    grade = {"right": Grade.RIGHT, "wrong": Grade.WRONG, "failed": Grade.MISSED}[verdict]
    errors = f"gap {gap:.1e}, violation {violation:.1e}"
    return Outcome(grade, f"{status} after {iterations} iterations, {errors}")


def small_cutest(path: Path, name: str, jit: bool = False) -> Outcome:
    (program,) = cutest.programs(path, lambda line: line["name"] == name)
    solution = _solve_either(program, jit)
    if not solution.success:  # With nonlinear rows, INFEASIBLE claims only a local minimum.
        return outcome(without_success(solution) if program.linear else Grade.MISSED, solution)
    x = np.asarray(solution.x)
    if (gap := program.gap(x)) <= GAP and program.is_feasible(x):
        grade = Grade.RIGHT
    else:
        grade = Grade.LOCAL if program.is_stationary(x) else Grade.WRONG
    return outcome(grade, solution, f", gap {gap:.1e}")


def large_cutest(name: str) -> Outcome:
    program = cutest_large.load(name)
    solve = call(program.f, program.start, program.arguments(), False, None)
    solution = _solve(solve, cutest_large.SECONDS)
    x, p = np.asarray(solution.x), np.asarray(solution.constraint_multipliers)
    found = cutest_large.residuals(program, x, p)
    if cutest_large.is_true(program, solution, found):
        grade = Grade.RIGHT
    else:
        grade = Grade.WRONG if solution.success else Grade.MISSED
    return outcome(grade, solution, f", residual {np.max(list(found.values())):.1e}")


def textbook_problem(name: str) -> Outcome:
    problem = textbook.PROBLEMS[name]
    solution = _solve(problem.solve, SECONDS)
    if not solution.success:
        return outcome(without_success(solution), solution)
    return outcome(Grade.RIGHT if problem.is_right(solution) else Grade.WRONG, solution)
