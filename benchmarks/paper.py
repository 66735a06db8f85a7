"""The paper's tables: its instances, solved by jaspal and by the methods it compares with."""

import argparse
import functools
from pathlib import Path
from typing import Any

import jaspal
from benchmarks import baselines, paper_summary, report
from benchmarks.judge import judge
from benchmarks.problems import completion, published
from benchmarks.problems.instance import Instance
from benchmarks.problems.published import Row

METHODS = ("ASL", "default", *baselines.METHODS)

# Seconds per run of jaspal, of RQP, of IPL and of the other baselines, by table. They keep
# `--method all` under two hours on each of two cores, and favour RQP, to which the paper's
# ratios refer.
TIME_LIMITS = {
    ("box_qp", 1e-5): (120, 8, 8, 8),
    ("simplex_qp", 1e-4): (120, 25, 15, 2),
    ("simplex_qp", 1e-6): (120, 120, 15, 2),
    ("qsdp", 1e-5): (120, 90, 20, 2),
    ("qsdp", 1e-6): (120, 300, 20, 2),
    ("sparse_pca", 1e-5): (60, 50, 25, 2),
    ("matrix_completion", 1e-3): (900, 300, 300, 300),
}
# At 1e-6 RQP takes minutes a row, so only every fourth row gives it that long.
SAMPLED_TOLERANCE, SAMPLED_EVERY, UNSAMPLED_SECONDS = 1e-6, 4, 5


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--problem", choices=published.PROBLEMS, action="append")
    parser.add_argument("--row", type=int, action="append", metavar="N", help="counted from 1")
    parser.add_argument(
        "--method", choices=(*METHODS, "all"), action="append", help="ASL and default if not given"
    )
    parser.add_argument("--data", type=Path, metavar="DIR", help="holds movielens/ratings.csv")
    parser.add_argument(
        "--csv", type=Path, metavar="FILE", help="append to it, and skip the runs that it holds"
    )
    parser.add_argument("--time-limit", type=float, metavar="S", help="for every run")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the time ratios")


def _methods(options: argparse.Namespace, row: Row) -> list[str]:
    """With `all`, the methods that the paper used in this row's table."""
    wanted = options.method or ["ASL", "default"]
    if "all" in wanted:
        return [name for name in METHODS if row.cells.get(f"{name}_iterations", "default")]
    return [name for name in wanted if baselines.applies(name, row.problem)]


def _time_limit(row: Row, method: str) -> float:
    if method == "RQP" and row.tolerance == SAMPLED_TOLERANCE and row.number % SAMPLED_EVERY:
        return UNSAMPLED_SECONDS
    column = {"ASL": 0, "default": 0, "RQP": 1, "IPL": 2}.get(method, 3)
    return TIME_LIMITS[row.problem, row.tolerance][column]


def _run(method: str, instance: Instance, limit: float) -> tuple[Any, str, float, float]:
    """The result, its status, and the seconds to compile and to solve."""
    if method in baselines.METHODS:
        solve = functools.partial(baselines.solve, method, instance)
        first = report.timed(lambda: solve(0.0))[1]
        result, seconds = report.timed(lambda: solve(limit))
        return result, result.status, first, seconds
    call = instance.solver(options=instance.paper if method == "ASL" else None)
    first = report.timed(lambda: call(max_iterations=1))[1]
    solution, seconds = report.timed(lambda: call(time_limit=limit))
    return solution, jaspal.Status(int(solution.status)).name, first, seconds


def _rows(options: argparse.Namespace, problem: str) -> list[Row]:
    rows, numbers = published.rows(problem), options.row
    if problem == "matrix_completion":
        if completion.find_ratings(options.data) is None:
            report.say(
                "No MovieLens ratings found: matrix completion uses a small generated matrix"
            )
        elif "all" in (options.method or ()):
            numbers = numbers or published.COMPLETION_ROWS
    return [row for row in rows if not numbers or row.number in numbers]


def run(options: argparse.Namespace) -> None:
    rows = [row for name in options.problem or published.PROBLEMS for row in _rows(options, name)]
    runs = [(row, method) for row in rows for method in _methods(options, row)]
    if not runs:
        raise SystemExit("nothing to run: there is no such row, or the method does not apply to it")
    sheet = report.Sheet(options.csv, resume=True)
    done = {(old["problem"], int(old["row"]), old["method"]) for old in sheet.records}
    built: tuple[Row, Instance] | None = None
    for count, (row, method) in enumerate(runs, 1):
        if (row.problem, row.number, method) in done:
            continue
        report.note(f"[{count}/{len(runs)}] {row.problem} row {row.number}, {method}")
        if built is None or built[0] is not row:
            built = row, row.instance(options.data)
        limit = _time_limit(row, method) if options.time_limit is None else options.time_limit
        result, status, first, seconds = _run(method, built[1], limit)
        peak = report.peak_megabytes()
        verdict = judge(built[1], result.x, result.multipliers)
        column = "ASL" if method == "default" else method
        sheet.add(
            problem=row.problem,
            row=row.number,
            tolerance=row.tolerance,
            parameters=row.parameters(),
            method=method,
            status=status,
            verified=verdict.passed,
            iterations=int(result.iterations),
            published_iterations=row.cells[f"{column}_iterations"],
            objective=verdict.objective,
            published_objective=row.cells["ASL_objective"],
            stationarity=verdict.stationarity,
            feasibility=verdict.feasibility,
            compile_seconds=first,
            solve_seconds=seconds,
            published_seconds=row.cells[f"{column}_seconds"],
            time_limit=limit,
            process_megabytes=round(peak),
        )
    paper_summary.summarise(sheet.records, options.plot)
