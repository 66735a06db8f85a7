"""Ordinary jobs beside the tool that their user would otherwise pick.

A job is right if it ends SOLVED, at most 1e-4 above the peer's objective, with a violation of at
most 1e-5. Times are of warm solves.
"""

import argparse
import functools
from pathlib import Path

import jax
import numpy as np

import jaspal
from benchmarks import report, variants
from benchmarks.judge import flat
from benchmarks.problems.jobs import FURTHER, JOBS, Job

SECONDS = 60


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--job", choices=JOBS | FURTHER, action="append")
    parser.add_argument("--time-limit", type=float, default=SECONDS, metavar="S")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeated", action="store_true", help=variants.REPEATED)
    parser.add_argument("--csv", type=Path, metavar="FILE")


def _run(name: str, job: Job, limit: float, repeated: bool, sheet: report.Sheet) -> None:
    solve = functools.partial(job.solve, tol=1e-6, time_limit=limit)
    first = report.timed(solve)[1]
    first += variants.compile_repeated(solve) if repeated else 0
    solution, seconds = report.warm(solve)
    answer, peer_seconds = report.timed(job.by_peer)
    if peer_seconds < SECONDS:  # much of that may have been imports or compilation
        answer, peer_seconds = report.warm(job.by_peer)
    x, wanted = flat(solution.x), job.objective(answer)
    gap = float((job.objective(x) - wanted) / abs(wanted))
    sheet.add(
        job=name,
        status=jaspal.Status(int(solution.status)).name,
        right=bool(solution.success) and gap <= 1e-4 and job.violation(x) <= 1e-5,
        gap=gap,
        compile_seconds=max(first - seconds, 0.0),
        seconds=seconds,
        peer=job.peer,
        peer_seconds=peer_seconds,
        ratio=peer_seconds / seconds,
    )


def run(options: argparse.Namespace) -> None:
    sheet = report.Sheet(options.csv)
    for name in options.job or JOBS:
        job = (JOBS | FURTHER)[name](np.random.default_rng(options.seed))
        _run(name, job, options.time_limit, options.repeated, sheet)
        jax.clear_caches()
    ratios = [record["ratio"] for record in sheet.records]
    right = sum(record["right"] for record in sheet.records)
    mean = report.geometric_mean(ratios)
    report.show({"jobs": len(ratios), "right": right, "ratio": mean, "least": min(ratios)})
