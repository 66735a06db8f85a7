"""Problems on manifolds, beside pymanopt, printed as a table for the manual.

An answer is right if it lies on the manifold and its cost is within a relative 1e-10 of the
optimum, both judged in NumPy. Where the optimum is not known, the least cost that any solver
reaches takes its place. Every solver has the same starting point, and runs at the loosest power of
ten as its tolerance at which its answer is right. jaspal runs with default options, as a plain call
unless `--jit` is given. The peer is the fastest of pymanopt's optimisers. Times are of warm calls.
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaspal
from benchmarks import report
from benchmarks.problems.manifolds import PROBLEMS, Point, Problem
from benchmarks.solvers import riemannian

MAX_GAP, MAX_VIOLATION = 1e-10, 1e-12
TOLERANCES = 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8
SIZES = "small", "large"
SECONDS = 30  # the time limit of a plain call, which includes compilation
TURNS = 2


class Result(NamedTuple):
    problem: str
    size: str
    status: str
    right: bool
    tol: float
    gap: float
    iterations: int
    compile_seconds: float
    seconds: float
    peer: str
    peer_right: bool
    peer_tol: float
    peer_gap: float
    peer_seconds: float
    ratio: float


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--problem", choices=PROBLEMS, action="append")
    parser.add_argument("--size", choices=SIZES, action="append")
    parser.add_argument("--jit", action="store_true", help="run jaspal under `jax.jit`")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--csv", type=Path, metavar="FILE")


def judged(problem: Problem, x: Point) -> float:
    """The cost, or ∞ at a point that is off the manifold or not finite."""
    return problem.cost(x) if problem.violation(x) <= MAX_VIOLATION else np.inf


def loosest(
    problem: Problem, solve: Callable[[float], Point], optimum: float
) -> tuple[float, float]:
    """The first tolerance that gives a right answer, or else the last, and the gap of the cost."""
    for tol in TOLERANCES:
        gap = (judged(problem, solve(tol)) - optimum) / abs(optimum)
        if abs(gap) <= MAX_GAP:
            break
    return tol, gap


def race(name: str, problem: Problem, jit: bool = False) -> Result:
    def call(tol: float) -> jaspal.Solution:
        limit = None if jit else SECONDS
        return jaspal.solve(problem.f, problem.x0, h=problem.term, tol=tol, time_limit=limit)

    solve = jax.jit(call) if jit else call
    peers = riemannian.optimisers(problem)
    solvers = {"jaspal": lambda tol: np.asarray(solve(tol).x)} | peers
    first, second = (report.timed(lambda: solve(TOLERANCES[-1]))[1] for _ in range(2))
    optimum = problem.optimum
    if optimum is None:
        optimum = min(judged(problem, solver(TOLERANCES[-1])) for solver in solvers.values())
    tols, gaps, times = {}, {}, dict.fromkeys(solvers, np.inf)
    for key, solver in solvers.items():
        tols[key], gaps[key] = loosest(problem, solver, optimum)
    for _ in range(TURNS):  # in turns, so that a busy moment of the machine favours no solver
        for key, solver in solvers.items():
            times[key] = min(times[key], report.warm(functools.partial(solver, tols[key]))[1])
    is_right = {key: bool(abs(gap) <= MAX_GAP) for key, gap in gaps.items()}
    peer = min(peers, key=lambda key: (not is_right[key], times[key]))
    solution = solve(tols["jaspal"])
    jax.clear_caches()
    return Result(
        problem=name,
        size=problem.size,
        status=jaspal.Status(int(solution.status)).name,
        right=bool(solution.success) and is_right["jaspal"],
        tol=tols["jaspal"],
        gap=gaps["jaspal"],
        iterations=int(solution.iterations),
        compile_seconds=max(first - second, 0.0),
        seconds=times["jaspal"],
        peer=peer,
        peer_right=is_right[peer],
        peer_tol=tols[peer],
        peer_gap=gaps[peer],
        peer_seconds=times[peer],
        ratio=times[peer] / times["jaspal"],
    )


def _duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 0.0995 else f"{1000 * seconds:.2g} ms"


def table(results: list[Result]) -> str:
    headings = "Problem", "Shape of x", "jaspal", "Compile", "Fastest optimiser"
    rows = [(*headings, "pymanopt's time over jaspal's")]
    for r in results:
        name, peer = " ".join(r.problem.rsplit("-", 1)).capitalize(), f"`{r.peer.split('/')[0]}`"
        own = _duration(r.seconds) if r.right else f"`{r.status}`, gap {r.gap:.0e}"
        peer = peer if r.peer_right else f"{peer}, gap {r.peer_gap:.0e}"
        ratio = f"{r.ratio:.2g}" if r.right and r.peer_right else ""
        rows.append((name, r.size, own, f"{r.compile_seconds:.1f} s", peer, ratio))
    heading, *lines = (f"| {' | '.join(row)} |" for row in rows)
    return "\n".join([heading, "|---" * len(rows[0]) + "|", *lines])


def run(options: argparse.Namespace) -> None:
    if not report.is_installed("pymanopt"):
        raise SystemExit("`manifolds` needs pymanopt, which is in the `bench` extra")
    sheet, results = report.Sheet(options.csv), []
    for name in options.problem or PROBLEMS:
        for size in options.size or SIZES:
            problem = PROBLEMS[name][size](np.random.default_rng(options.seed))
            results.append(race(name, problem, options.jit))
            sheet.add(**results[-1]._asdict())
    report.say(f"\n{table(results)}")
