"""The SDPLIB part of `outside`: each file through CVXPY, by jaspal and by Clarabel.

The folder holds `NAME.dat-s` and a `reference.csv` with the columns `name` and `optimum`. The
optimum is `inf` for an infeasible problem and `-inf` for an unbounded one.
"""

import argparse
import csv
import functools
from decimal import Decimal
from pathlib import Path

import cvxpy as cp
import jax
import numpy as np

from benchmarks import report
from benchmarks.problems import sdpa
from benchmarks.problems.instance import Vector
from benchmarks.solvers import conic

TOLERANCE = 1e-5  # relative, for the objective and for the least eigenvalue of the slack
VERDICTS = "right", "wrong", "failed"
PREFIXES = {"jaspal": "", "clarabel": "peer_"}


def configure(parser: argparse._ArgumentGroup) -> None:
    parser.add_argument("--solver", choices=conic.SOLVERS, help="only this one")
    parser.add_argument("--time-limit", type=float, default=60, help="seconds for each solve")


def optima(folder: Path) -> dict[str, Decimal]:
    """As decimals, which keep the number of printed digits."""
    with (folder / "reference.csv").open(newline="", encoding="utf-8-sig") as file:
        return {line["name"]: Decimal(line["optimum"]) for line in csv.DictReader(file)}


def judge(
    sdp: sdpa.SDP, optimum: Decimal, status: str, x: Vector | None
) -> tuple[str, float, float]:
    """The verdict, the relative gap and the violation.

    A status that CVXPY marks as inaccurate claims nothing, so it is right or failed.
    """
    gap = violation = np.nan
    if optimum.is_infinite():
        right = status.startswith(cp.INFEASIBLE if optimum > 0 else cp.UNBOUNDED)
    elif x is None or not np.isfinite(x).all():
        right = False
    else:
        size, last_digit = max(1, abs(float(optimum))), int(optimum.as_tuple().exponent)
        rounding = 10.0**last_digit / 2 if last_digit < 0 else 0  # A whole number is exact.
        gap, violation = float(sdp.c @ x - float(optimum)) / size, sdp.violation(x)
        is_near = abs(gap) <= TOLERANCE + rounding / size and violation <= TOLERANCE
        right = is_near and status.startswith(cp.OPTIMAL)
    return "right" if right else "wrong" if status in conic.CLAIMS else "failed", gap, violation


def _record(sdp: sdpa.SDP, optimum: Decimal, solver: str, time_limit: float) -> dict[str, object]:
    problem = sdp.problem()
    run = conic.timed(functools.partial(conic.solve, problem, solver, time_limit))
    verdict, gap, violation = judge(sdp, optimum, run.status, problem.variables()[0].value)
    record = {"verdict": verdict, **run._asdict(), "gap": gap, "violation": violation}
    return {PREFIXES[solver] + key: value for key, value in record.items()}


def run(folder: Path, options: argparse.Namespace, sheet: report.Sheet) -> None:
    if options.jit:
        raise SystemExit("sdplib is solved through CVXPY, which cannot run under --jit")
    if not (folder / "reference.csv").is_file():
        raise SystemExit(f"{folder}/reference.csv is missing: pass its parent as --data")
    solvers = [options.solver] if options.solver else conic.SOLVERS
    done = {record["name"] for record in sheet.records if record["set"] == "sdplib"}
    for name, optimum in optima(folder).items():
        if name in done or options.name not in (None, name):
            continue
        try:
            sdp = sdpa.read(folder / f"{name}.dat-s")
        except (OSError, ValueError) as error:
            raise SystemExit(str(error)) from None
        record: dict[str, object] = {"set": "sdplib", "name": name}
        for solver in solvers:
            record |= _record(sdp, optimum, solver, options.time_limit)
        sheet.add(**record)
        jax.clear_caches()  # every problem has its own shape
    for solver in solvers:
        verdicts = [record.get(PREFIXES[solver] + "verdict") for record in sheet.records]
        report.show({"set": "sdplib", "solver": solver} | {v: verdicts.count(v) for v in VERDICTS})
    report.say()
