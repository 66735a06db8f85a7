"""Problems that were written elsewhere, solved with the defaults and beside a peer."""

import argparse
import functools
import importlib.util
import multiprocessing
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaspal
from benchmarks import cutest, cutest_large, report, sdplib, variants
from benchmarks.problems import outside, textbook
from benchmarks.problems.outside import QP
from benchmarks.solvers import usual

SETS = (
    "maros",
    "maros-large",
    "nonconvex-qp",
    "multistart",
    "textbook",
    "cutest",
    "cutest-nonlinear",
    "cutest-large",
    "sdplib",
)
TRACED = "maros", "nonconvex-qp", "cutest", "cutest-nonlinear"
SECONDS = 60
STARTS = 64
GAP = 1e-4


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sets", nargs="*", metavar="SET", help="the same as --set")
    parser.add_argument("--data", type=Path, metavar="DIR", help="holds the sets' files")
    parser.add_argument("--set", choices=SETS, action="append")
    parser.add_argument("--name", help="only the problem of this name")
    parser.add_argument(
        "--jit", action="store_true", help="solve under jax.jit, with no time limit"
    )
    parser.add_argument("--repeated", action="store_true", help=f"CUTEst: {variants.REPEATED}")
    parser.add_argument("--csv", type=Path, metavar="FILE", help="append to it, and resume")
    sdplib.configure(parser.add_argument_group("SDPLIB"))


def _ipopt(qp: QP) -> tuple[Any, float]:
    if importlib.util.find_spec("casadi") is None:
        return np.full(len(qp.c), np.nan), np.nan
    from benchmarks.solvers import ipopt

    solver = ipopt.build(qp.Q, qp.c, qp.A, False, max_wall_time=SECONDS)
    bounds = dict(zip(("lbx", "ubx", "lbg", "ubg"), (*qp.bounds, *qp.rows), strict=True))
    out, seconds = report.timed(lambda: solver(x0=qp.start(), **bounds))
    return out["x"].full().ravel(), seconds


def _timed_piqp(qp: QP) -> tuple[Any, float]:
    return report.warm(lambda: usual.piqp(qp))


@functools.cache
def _worker() -> Any:
    return multiprocessing.get_context("spawn").Pool(1)


def _piqp(qp: QP) -> tuple[Any, float]:
    """In a process of its own, since it has no time limit."""
    if importlib.util.find_spec("piqp") is None:
        return np.full(len(qp.c), np.nan), np.nan
    try:
        return _worker().apply_async(_timed_piqp, (qp,)).get(SECONDS)
    except multiprocessing.TimeoutError:
        _worker().terminate()
        _worker.cache_clear()
        return np.full(len(qp.c), np.nan), SECONDS


def starts(qp: QP) -> Any:
    """Uniform within the bounds, or within 10 of the origin where there is none."""
    lower = np.where(np.isfinite(qp.bounds[0]), qp.bounds[0], qp.start() - 10)
    upper = np.where(np.isfinite(qp.bounds[1]), qp.bounds[1], qp.start() + 10)
    return np.random.default_rng(0).uniform(lower, upper, (STARTS, len(qp.c)))


def _run_qp(name: str, qp: QP, jit: bool, sheet: report.Sheet) -> None:
    convex = name.startswith("maros")
    if name == "multistart":
        many = functools.partial(jaspal.multistart, qp.f(), starts(qp), **qp.arguments())
        solution: jaspal.Solution
        solution, seconds = report.timed(many)
        first, peer, peer_seconds = seconds, np.full(len(qp.c), np.nan), np.nan
    else:
        solve = cutest.call(qp.f(), qp.start(), qp.arguments(), jit)
        solution, first = report.timed(solve)
        solution, seconds = report.warm(solve) if first < 10 or jit else (solution, first)
        peer, peer_seconds = (_piqp if convex else _ipopt)(qp)
    x = np.asarray(solution.x)

    def is_right(x: Any) -> bool:
        return qp.is_feasible(x) and (abs(qp.gap(x)) if convex else qp.gap(x)) <= GAP

    sheet.add(
        set=name,
        name=qp.name,
        status=jaspal.Status(int(solution.status)).name,
        right=is_right(x),
        stationary=qp.is_feasible(x)
        and qp.stationarity(x, np.asarray(solution.multipliers)) < 1e-5,
        gap=qp.gap(x),
        iterations=int(solution.iterations),
        compile_seconds=max(first - seconds, 0.0),
        seconds=seconds,
        peer_right=is_right(peer) if np.isfinite(peer_seconds) else "",
        peer_seconds=peer_seconds if np.isfinite(peer_seconds) else "",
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


def _run_qps(name: str, options: argparse.Namespace, done: set[str], sheet: report.Sheet) -> None:
    data, only = options.data or Path(), options.name
    folder = data / ("nonconvex-qp" if name == "multistart" else name)
    if not (folder / "reference.csv").is_file():
        raise SystemExit(f"{folder}/reference.csv is missing: pass its parent as --data")
    for qp in (outside.maros if name.startswith("maros") else outside.nonconvex)(folder, only):
        if qp.name not in done:
            _run_qp(name, qp, options.jit, sheet)


def _mean(runs: list[dict[str, Any]], who: str) -> float:
    """Geometric and shifted by 10 ms. A failure counts as the time limit."""
    right = [str(r[who + "right"]) == "True" and (who or r["status"] == "SOLVED") for r in runs]
    seconds = np.where(list(map(bool, right)), [float(r[who + "seconds"]) for r in runs], SECONDS)
    return report.geometric_mean(seconds + 0.01) - 0.01


def run(options: argparse.Namespace) -> None:
    sheet, data = report.Sheet(options.csv, resume=True), options.data or Path()
    if unknown := set(options.sets) - set(SETS):
        raise SystemExit(f"{min(unknown)} is not one of the sets: {', '.join(SETS)}")
    names = [*(options.set or ()), *options.sets] or (TRACED if options.jit else SETS)
    for name in names:
        done = {record["name"] for record in sheet.records if record["set"] == name}
        if name == "textbook":
            _run_textbook(options.name)
            continue
        if name == "sdplib":  # Its columns differ, so beside other sets it has its own file.
            path = options.csv
            if path and len(names) > 1:
                path = path.with_stem(f"{path.stem}-sdplib")
            sdplib.run(data / name, options, report.Sheet(path, resume=True))
            continue
        if name == "cutest-large":
            cutest_large.run(options, done, sheet)
        elif name.startswith("cutest"):
            cutest.run(data / "cutest.csv", name == "cutest", options, done, sheet)
        else:
            _run_qps(name, options, done, sheet)
        runs = [record for record in sheet.records if record["set"] == name]
        solved = [run for run in runs if run["status"] == "SOLVED"]
        summary = {
            "set": name,
            "problems": len(runs),
            "solved": len(solved),
            "solved_and_stationary": sum(str(run["stationary"]) == "True" for run in solved),
            "at_the_optimum": sum(str(run["right"]) == "True" for run in runs),
            "peer_at_the_optimum": sum(str(run["peer_right"]) == "True" for run in runs) or "",
        }
        if name.startswith("maros") or name == "cutest-large":
            judged = "right" if name.startswith("maros") else "stationary"
            summary["solved_but_wrong"] = sum(str(run[judged]) != "True" for run in solved)
        if runs and all(run["peer_seconds"] != "" for run in runs):
            summary["seconds"], summary["peer_seconds"] = _mean(runs, ""), _mean(runs, "peer_")
        report.show(summary)
        report.say()
