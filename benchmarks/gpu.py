"""Max-cut with its bound, and the `gradient-jobs`, at a GPU's sizes, as a table for the manual.

Without a GPU a few jobs run small, on the branches that a GPU would take. That shows that the
command works, and measures nothing.
"""

import argparse
import contextlib
import time
from typing import Any

from benchmarks import gradient_jobs, report, semidefinite
from benchmarks.problems.gradient_jobs import JOBS
from benchmarks.problems.semidefinite import random_graph
from jaspal._backend import placement

GPU_SCALE, SMALL_SCALE = 16, 0.05
WITHOUT_GPU = "robust-sparse-recovery", "deblurring", "ordered-eigenvectors"
JOB_SECONDS = 40  # jaspal's time limit, which includes compilation
MAX_CUT, GPU_NODES, SMALL_NODES, MAX_CUT_SECONDS = "certified-max-cut", 100_000, 200, 120


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--job", choices=[MAX_CUT, *JOBS], action="append")
    parser.add_argument("--scale", type=float, help="a factor for the size of each gradient job")
    parser.add_argument(
        "--minutes", type=float, default=6.5, help="no job starts later; 0 for no limit"
    )


def table(records: list[dict[str, Any]]) -> str:
    lines = ["| Job | Variables | Result | jaspal | Compile | Peer | Ratio |", "|---" * 7 + "|"]
    for r in records:
        result = "right" if r["right"] else f"`{r['status']}`, gap {r['gap']:.0e}"
        times = f"{r['seconds']:.3g} s | {r['compile_seconds']:.0f} s | {r['peer_seconds']:.3g} s"
        lines.append(f"| {r['job']} | {r['variables']:,} | {result} | {times} | {r['ratio']:.2g} |")
    return "\n".join(lines)


def run(options: argparse.Namespace) -> None:
    has_gpu, records = not placement.is_cpu(), []
    names = options.job or [MAX_CUT, *(JOBS if has_gpu else WITHOUT_GPU)]
    cuts = []
    scale = options.scale or (GPU_SCALE if has_gpu else SMALL_SCALE)
    deadline = time.perf_counter() + 60 * (options.minutes or float("inf"))
    with contextlib.nullcontext() if has_gpu else placement.assumed("gpu"):
        for name in names:
            if time.perf_counter() > deadline:
                report.say(f"{name} was not run, for lack of time: use --job {name}")
                continue
            if name == MAX_CUT:
                graph = random_graph(GPU_NODES if has_gpu else SMALL_NODES)
                cuts.append({"job": name} | semidefinite.max_cut(graph, MAX_CUT_SECONDS)[1])
                report.show(cuts[-1])
                continue
            records.append(gradient_jobs.race(name, 0, scale, JOB_SECONDS))
            report.note(f"{name}: {records[-1]['status']}")
    if records:
        report.say(f"\n{table(records)}\n")
        report.show(gradient_jobs.summary(records))
    if not has_gpu:
        report.say(
            "No GPU was found. These jobs ran small on the CPU, along the branches that a GPU "
            "takes, so their times say nothing about either device."
        )
    if not all(record["right"] for record in records + cuts):
        raise SystemExit(1)
