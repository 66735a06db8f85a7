"""Problems that were written elsewhere, solved with the defaults and beside IPOPT."""

import argparse
import functools
import importlib.util
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaspal
from benchmarks import cutest, report
from benchmarks.problems import outside, textbook
from benchmarks.problems.outside import QP

SETS = ("maros", "nonconvex-qp", "multistart", "textbook", "cutest")
SECONDS = 60
STARTS = 64
GAP = 1e-4


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--data", type=Path, metavar="DIR", help="holds the sets' files")
    parser.add_argument("--set", choices=SETS, action="append")
    parser.add_argument("--name", help="only the problem of this name")
    parser.add_argument("--csv", type=Path, metavar="FILE", help="append to it, and resume")


def _ipopt(qp: QP) -> tuple[Any, float]:
    if importlib.util.find_spec("casadi") is None:
        return np.full(len(qp.c), np.nan), np.nan
    from benchmarks.solvers import ipopt

    solver = ipopt.build(qp.Q, qp.c, qp.A, False, max_wall_time=SECONDS)
    bounds = dict(zip(("lbx", "ubx", "lbg", "ubg"), (*qp.bounds, *qp.rows), strict=True))
    out, seconds = report.timed(lambda: solver(x0=qp.start(), **bounds))
    return out["x"].full().ravel(), seconds


def _starts(qp: QP) -> Any:
    """Uniform within the bounds, or within 10 of the origin where there is none."""
    lower = np.where(np.isfinite(qp.bounds[0]), qp.bounds[0], qp.start() - 10)
    upper = np.where(np.isfinite(qp.bounds[1]), qp.bounds[1], qp.start() + 10)
    return np.random.default_rng(0).uniform(lower, upper, (STARTS, len(qp.c)))


def _run_qp(name: str, qp: QP, sheet: report.Sheet) -> None:
    solve: Any
    if name == "multistart":
        solve, compiling = functools.partial(jaspal.multistart, qp.f(), _starts(qp)), 0.0
        peer, peer_seconds = np.full(len(qp.c), np.nan), np.nan
    else:
        solve = functools.partial(jaspal.solve, qp.f(), qp.start())
        compiling = report.timed(lambda: solve(**qp.arguments(), max_iterations=1))[1]
        solve = functools.partial(solve, time_limit=max(0, SECONDS - compiling))
        peer, peer_seconds = _ipopt(qp)
    solution, seconds = report.timed(lambda: solve(**qp.arguments()))
    x = np.asarray(solution.x)

    def is_right(x: Any) -> bool:
        return qp.is_feasible(x) and (abs(qp.gap(x)) if name == "maros" else qp.gap(x)) <= GAP

    sheet.add(
        set=name,
        name=qp.name,
        status=solution.status.name,
        right=is_right(x),
        stationary=qp.is_feasible(x)
        and qp.stationarity(x, np.asarray(solution.multipliers)) < 1e-5,
        gap=qp.gap(x),
        iterations=int(solution.iterations),
        compile_seconds=compiling,
        seconds=seconds,
        ipopt_right=is_right(peer) if np.isfinite(peer_seconds) else "",
        ipopt_seconds=peer_seconds if np.isfinite(peer_seconds) else "",
    )
    jax.clear_caches()  # every problem has its own shape


def _run_textbook(only: str | None) -> None:
    right = []
    for name, problem in textbook.PROBLEMS.items():
        if only in (None, name):
            solution = problem.solve(time_limit=SECONDS)
            right.append(bool(solution.success) and problem.is_right(solution))
            status, value = jaspal.Status(int(solution.status)).name, float(solution.value)
            record = {"name": name, "status": status, "right": right[-1], "objective": value}
            report.show(record | {"iterations": int(solution.iterations)})
    report.say(f"textbook: {sum(right)} of {len(right)} solved at the known optimum\n")


def _run_qps(name: str, data: Path, only: str | None, done: set[str], sheet: report.Sheet) -> None:
    folder = data / ("maros" if name == "maros" else "nonconvex-qp")
    if not (folder / "reference.csv").is_file():
        raise SystemExit(f"{folder}/reference.csv is missing: pass its parent as --data")
    for qp in (outside.maros if name == "maros" else outside.nonconvex)(folder, only):
        if qp.name not in done:
            _run_qp(name, qp, sheet)


def run(options: argparse.Namespace) -> None:
    sheet, data = report.Sheet(options.csv, resume=True), options.data or Path()
    for name in options.set or SETS:
        done = {record["name"] for record in sheet.records if record["set"] == name}
        if name == "textbook":
            _run_textbook(options.name)
            continue
        if name.startswith("cutest"):
            cutest.run(data / "cutest.csv", name == "cutest", options.name, done, sheet)
        else:
            _run_qps(name, data, options.name, done, sheet)
        runs = [record for record in sheet.records if record["set"] == name]
        solved = [run for run in runs if run["status"] == "SOLVED"]
        summary = {
            "set": name,
            "problems": len(runs),
            "solved": len(solved),
            "solved_and_stationary": sum(str(run["stationary"]) == "True" for run in solved),
            "at_the_optimum": sum(str(run["right"]) == "True" for run in runs),
            "ipopt_at_the_optimum": sum(str(run["ipopt_right"]) == "True" for run in runs) or "",
        }
        if name == "maros":
            summary["solved_but_off_by_1e-2"] = sum(abs(float(run["gap"])) > 1e-2 for run in solved)
        report.show(summary)
        report.say()
