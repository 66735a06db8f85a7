"""`models.max_cut` and `models.semidefinite`: time and memory, beside SCS and a loop on spheres.

Each of several problems runs in a new process, so that its peak memory is its own. An answer is
right if its factor is feasible, and its value is within the tolerance of a bound that the judge has
recomputed from the multipliers. jaspal's own bound may not be better than the judge's.
"""

import argparse
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
import scipy.sparse as sp

from benchmarks import report
from benchmarks.problems import semidefinite as problems
from benchmarks.problems.instance import Vector
from benchmarks.problems.semidefinite import Program
from benchmarks.solvers import semidefinite as peers
from jaspal import Solution, Status, models

Result = TypeVar("Result", models.MaxCut, models.Semidefinite)
Record = dict[str, Any]

TOL, LOOSE_TOL, LOOSE_FROM = 1e-5, 1e-4, 100_000  # the loose one is for graphs of this many nodes
ROUNDING = 1e-10  # of the judge's own bound, relative
GOEMANS_WILLIAMSON = 0.878
REPEATED_SECONDS = 60  # a longer call is mostly not compilation, and is not repeated
MAX_SCS_ORDER, MAX_LOOP_ORDER = 1024, 20_000

PROGRAMS: dict[str, Callable[[int], Program]] = {
    "hypercube": problems.hypercube,
    "paley": problems.paley,
    "completion": problems.completion,
}
ORDERS = {
    "random": (100, 1000, 10_000, 100_000),
    "hypercube": (32, 1024, 32_768),
    "paley": (13, 101, 401),
    "completion": (300, 1000, 10_000),
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--data", type=Path, metavar="DIR", help="a folder that holds gset/G*.txt")
    parser.add_argument(
        "--problem",
        action="append",
        help=f"a graph of Gset such as G1, or FAMILY-ORDER with one of {', '.join(ORDERS)}",
    )
    parser.add_argument("--no-scs", action="store_true", help="leave SCS out")
    parser.add_argument("--time-limit", type=float, default=300, help="seconds for each solve")
    parser.add_argument("--csv", type=Path, metavar="FILE")


def _timed(call: Callable[[], Result]) -> tuple[Result, Record]:
    result, first = report.timed(call)
    megabytes = round(report.peak_megabytes())
    seconds = report.warm(call, 1)[1] if first < REPEATED_SECONDS else first
    return result, {"first_seconds": first, "seconds": seconds, "megabytes": megabytes}


def judged(program: Program, solution: Solution, y: Vector, bound: float, tol: float) -> Record:
    """The judge's findings on a factor, its multipliers and the lower bound claimed from them."""
    Y = np.asarray(solution.x, float)
    value, recomputed = float(np.vdot(Y, program.cost(Y))), program.bound(y)
    gap, violation = abs(value - bound) / abs(value), program.violation(Y)
    is_valid = bound <= recomputed + ROUNDING * abs(value) and not bound > program.optimum
    return {
        "order": program.size,
        "status": Status(int(solution.status)).name,
        "right": bool(solution.success) and is_valid and gap <= tol and violation <= tol,
        "objective": value,
        "gap": gap,
        "rank": Y.shape[1],
        "iterations": int(solution.iterations),
    }


def max_cut(W: sp.csr_array, time_limit: float) -> tuple[Program, Record]:
    tol, program = LOOSE_TOL if W.shape[0] >= LOOSE_FROM else TOL, problems.cut_relaxation(W)
    result, costs = _timed(lambda: models.max_cut(W, tol=tol, time_limit=time_limit))
    record = judged(program, result.solution, np.asarray(result.multipliers), -result.bound, tol)
    sides, edges = np.asarray(result.sides), sp.triu(W).tocoo()
    cut = float(edges.data[sides[edges.row] != sides[edges.col]].sum())
    is_heavy = cut >= GOEMANS_WILLIAMSON * result.bound or W.min() < 0
    record["right"] &= bool(is_heavy and np.isclose(cut, result.cut, rtol=ROUNDING))
    return program, record | costs | {"cut_over_bound": cut / result.bound}


def semidefinite(program: Program, time_limit: float) -> Record:
    objective, rows, b, size, trace, *_ = program
    result, costs = _timed(
        lambda: models.semidefinite(
            objective, rows, b, size=size, trace=trace, time_limit=time_limit
        )
    )
    record = judged(program, result.solution, np.asarray(result.multipliers), result.bound, TOL)
    return record | costs | {"cut_over_bound": ""}


def measure(name: str, options: argparse.Namespace) -> Record:
    """Solve, judge and race one problem."""
    jax.config.update("jax_enable_x64", True)
    family, _, order = name.partition("-")
    ratios: Record = {"loop": "", "scs": ""}
    if family in PROGRAMS:
        program = PROGRAMS[family](int(order))
        record = semidefinite(program, options.time_limit)
        optimum = program.optimum
    else:
        path = None if order else options.data / "gset" / f"{name}.txt"
        W = problems.read_gset(path) if path else problems.random_graph(int(order))
        program, record = max_cut(W, options.time_limit)
        optimum = record["objective"]  # the error of a feasible value is far below its gap
        if program.size <= MAX_LOOP_ORDER:
            ratios["loop"] = peers.loop_seconds(W, -optimum, TOL) / record["seconds"]
    if program.size <= MAX_SCS_ORDER and not options.no_scs and report.is_installed("scs"):
        ratios["scs"] = (
            peers.scs_seconds(program, optimum, TOL, options.time_limit) / record["seconds"]
        )
    return {"problem": name} | record | ratios


def _names(options: argparse.Namespace) -> list[str]:
    files = (options.data / "gset").glob("G*.txt") if options.data else ()
    gset = sorted((path.stem for path in files), key=lambda name: (len(name), name))
    if options.data and not gset:
        raise SystemExit(f"{options.data} holds no gset/G*.txt")
    for name in options.problem or ():
        family, _, order = name.partition("-")
        if name not in gset and not (family in ORDERS and order.isdigit()):
            raise SystemExit(f"{name} is neither FAMILY-ORDER nor a graph in --data")
    generated = [f"{family}-{order}" for family, orders in ORDERS.items() for order in orders]
    return options.problem or gset + generated


def run(options: argparse.Namespace) -> None:
    sheet, context = report.Sheet(options.csv), multiprocessing.get_context("spawn")
    names = _names(options)
    for name in names:
        if len(names) == 1:  # as in a worker of `regress`, which may start no process
            sheet.add(**measure(name, options))
            continue
        with ProcessPoolExecutor(1, context) as process:
            sheet.add(**process.submit(measure, name, options).result())
    if not all(record["right"] for record in sheet.records):
        raise SystemExit("some answers are not right")
