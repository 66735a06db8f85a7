"""Problems with many cones, by jaspal and by Clarabel. `ratio` is Clarabel's time over jaspal's.

Both solvers are warm and start cold, and CVXPY's own time counts for both. jaspal takes the total
variation as a call of `solve`, without CVXPY. The gap to Clarabel's objective and the violation are
recomputed from the values of the variables. An answer that is not right counts as the time limit.
"""

import argparse
import functools
from pathlib import Path

import cvxpy as cp
import jax
import numpy as np

import jaspal
from benchmarks import report
from benchmarks.problems import total_variation
from benchmarks.problems.conic import PROBLEMS, violation
from benchmarks.solvers import conic
from jaspal.cvxpy._solver import STATUSES

NATIVE = "total-variation"
NAMES = *PROBLEMS, NATIVE
TOLERANCE = 1e-5  # for the relative gap and for the violation


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--name", choices=NAMES, action="append")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the number of cones")
    parser.add_argument("--time-limit", type=float, default=60, help="seconds for jaspal's solve")
    parser.add_argument("--csv", type=Path, metavar="FILE")


def _problem(name: str, options: argparse.Namespace) -> cp.Problem:
    if name == NATIVE:
        return total_variation.generate(options.seed, options.scale).problem()
    return PROBLEMS[name](options.seed, options.scale)


def _by_jaspal(name: str, problem: cp.Problem, options: argparse.Namespace) -> conic.Run:
    """The answer is left in the problem's variables."""
    if name != NATIVE:
        return conic.timed(functools.partial(conic.solve, problem, "jaspal", options.time_limit))
    denoising, (x,) = total_variation.generate(options.seed, options.scale), problem.variables()

    def solve() -> tuple[str, int]:
        solution = denoising.solve(options.time_limit)
        x.save_value(np.asarray(solution.x))
        status = STATUSES.get(jaspal.Status(int(solution.status)), cp.SOLVER_ERROR)
        return status, int(solution.iterations)

    return conic.timed(solve)


def _cost_and_violation(problem: cp.Problem) -> tuple[float, float]:
    if any(v.value is None or not np.isfinite(v.value).all() for v in problem.variables()):
        return np.nan, np.nan
    sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
    return sense * float(problem.objective.value), violation(problem)


def _race(name: str, options: argparse.Namespace, sheet: report.Sheet) -> None:
    # Each solver has its own copy, so that both first calls include CVXPY's compilation.
    ours, theirs = _problem(name, options), _problem(name, options)
    peer = conic.timed(functools.partial(conic.solve, theirs, "clarabel", None))
    own = _by_jaspal(name, ours, options)
    (cost, violated), (wanted, peer_violated) = map(_cost_and_violation, (ours, theirs))
    gap = (cost - wanted) / max(1, abs(wanted))
    right = own.status == cp.OPTIMAL and abs(gap) <= TOLERANCE and violated <= TOLERANCE
    sheet.add(
        problem=name,
        right=right,
        ratio=peer.seconds / (own.seconds if right else max(own.seconds, options.time_limit)),
        **own._asdict(),
        gap=gap,
        violation=violated,
        **{f"peer_{key}": value for key, value in peer._asdict().items()},
        peer_violation=peer_violated,
    )


def run(options: argparse.Namespace) -> None:
    sheet = report.Sheet(options.csv)
    for name in options.name or NAMES:
        _race(name, options, sheet)
        jax.clear_caches()  # every problem has its own shape
    ratios = [record["ratio"] for record in sheet.records]
    summary = {"problems": len(ratios), "right": sum(record["right"] for record in sheet.records)}
    report.show(summary | {"geometric_mean": report.geometric_mean(ratios), "least": min(ratios)})
