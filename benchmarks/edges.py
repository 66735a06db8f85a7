"""Seeds of each kind of kink, edge and odd scale, judged by their planted answers."""

import argparse
import collections

import jax
import numpy as np

import jaspal
from benchmarks import report
from benchmarks.problems.edges import KINDS, SINGLE, Case

LIMITS = {"float64": 1e-4, "float32": 3e-2}  # on the relative error


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--kind", choices=KINDS, action="append")
    parser.add_argument("--count", type=int, default=200, help="of seeds for each kind")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--dtype", choices=LIMITS, default="float64")
    parser.add_argument(
        "--first-order", action="store_true", help="with Options(newton=False), and 5 s each"
    )


def outcome(case: Case, solution: jaspal.Solution) -> str:
    """The status, or WRONG."""
    status, x = jaspal.Status(int(solution.status)).name, np.asarray(solution.x)
    far = not case.error(x.astype(float)) <= LIMITS[x.dtype.name]
    return (
        "WRONG" if status in ("INFEASIBLE", "UNBOUNDED") or (solution.success and far) else status
    )


def run(options: argparse.Namespace) -> None:
    wrong, keywords = 0, {"options": jaspal.Options(newton=not options.first_order)}
    for name in options.kind or KINDS:
        tally: collections.Counter[str] = collections.Counter()
        iterations, longest = [], 0.0
        for seed in range(options.first_seed, options.first_seed + options.count):
            case = (KINDS if options.dtype == "float64" else SINGLE)[name](
                np.random.default_rng(seed)
            )
            with jax.enable_x64(options.dtype == "float64"):
                solution, seconds = report.timed(
                    lambda case=case: case.solve(options.dtype, time_limit=5, **keywords)  # type: ignore[misc]
                )
            tally[found := outcome(case, solution)] += 1
            iterations.append(int(solution.iterations))
            longest = max(longest, seconds)
            if found != "SOLVED" and tally[found] <= 3:
                error = case.error(np.asarray(solution.x, float))
                report.note(
                    f"{name} {seed}: {found}, {iterations[-1]} iterations, error {error:.1e}"
                )
        wrong += tally["WRONG"]
        counts = {"median_iterations": int(np.median(iterations)), "most": max(iterations)}
        report.show({"kind": name, **tally, **counts, "longest_seconds": longest})
    if wrong:
        raise SystemExit(1)
