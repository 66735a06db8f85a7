"""Large problems known through gradients, beside the loops that their owners would write.

jaspal runs as a plain call with default options. The peer is the fastest of the job's calls whose
answer is right. An answer is right if its violation is at most 1e-5 and its objective is within
the job's slack of the best peer's, both judged in NumPy. Times are of warm calls.
"""

import argparse
import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaspal
from benchmarks import report
from benchmarks.problems.gradient_jobs import JOBS, Job

MAX_VIOLATION = 1e-5
SECONDS = 60
QUICK = 1  # the seconds below which a peer's first call may have been mostly compilation


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--job", choices=JOBS, action="append")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scale", type=float, default=1, help="a factor for the size of each job")
    parser.add_argument("--csv", type=Path, metavar="FILE")


def _judged(job: Job, x: Any) -> float:
    """The objective, or ∞ at a point that is infeasible or not finite."""
    x = jax.tree.map(np.asarray, x)
    with np.errstate(all="ignore"):
        value = float(job.objective(x))
        return value if np.isfinite(value) and job.violation(x) <= MAX_VIOLATION else np.inf


def _peer(job: Job) -> tuple[float, float]:
    """The best objective of any peer, and the warm time of the fastest peer that comes close."""
    runs = [(_judged(job, x), seconds) for x, seconds in map(report.timed, job.peers)]
    best = min(value for value, _ in runs)
    close = [k for k, (value, _) in enumerate(runs) if value <= best + job.slack * abs(best)]
    fastest = min(runs[k][1] for k in close)
    again = [k for k in close if runs[k][1] < 2 * fastest + QUICK]
    return best, min(report.warm(job.peers[k])[1] for k in again)


def race(name: str, seed: int, scale: float, time_limit: float = SECONDS) -> dict[str, Any]:
    job = JOBS[name](np.random.default_rng(seed), scale)
    keywords: dict[str, Any] = {"tol": 1e-6, "time_limit": time_limit} | job.keywords
    solve = functools.partial(jaspal.solve, job.f, job.x0, **keywords)
    first = report.timed(solve)[1]
    solution, seconds = report.warm(solve, 1)
    best, peer_seconds = _peer(job)
    gap = (_judged(job, solution.x) - best) / abs(best)
    jax.clear_caches()
    return {
        "job": name,
        "variables": sum(map(np.size, jax.tree.leaves(job.x0))),
        "status": jaspal.Status(int(solution.status)).name,
        "right": bool(solution.success) and bool(gap <= job.slack),
        "gap": gap,
        "iterations": int(solution.iterations),
        "gradients": int(solution.gradient_evaluations),
        "compile_seconds": max(first - seconds, 0.0),
        "seconds": seconds,
        "peer_seconds": peer_seconds,
        "ratio": peer_seconds / seconds,
    }


def summary(records: list[dict[str, Any]]) -> dict[str, Any]:
    ratios = [record["ratio"] for record in records]
    right = sum(record["right"] for record in records)
    mean = report.geometric_mean(ratios)
    return {"jobs": len(ratios), "right": right, "ratio": mean, "least": min(ratios)}


def run(options: argparse.Namespace) -> None:
    sheet = report.Sheet(options.csv)
    for name in options.job or JOBS:
        sheet.add(**race(name, options.seed, options.scale))
    report.show(summary(sheet.records))
