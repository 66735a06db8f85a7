"""The default method on fresh seeds: does it always end, how good are its minima, and how
much does a warm start save?"""

import argparse
import itertools
from collections.abc import Iterator

import numpy as np

from benchmarks import report
from benchmarks.judge import judge
from benchmarks.problems import published
from benchmarks.problems.instance import Instance

FIRST_SEED = 60_000
COUNTS = {"box_qp": 120, "simplex_qp": 40, "qsdp": 20, "sparse_pca": 20}
PARTS = ("solved", "quality", "warm")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--part", choices=PARTS, action="append")


def _fresh(problem: str, count: int) -> Iterator[Instance]:
    rows = itertools.cycle(published.rows(problem))
    return (next(rows).instance(seed=FIRST_SEED + k) for k in range(count))


def _solved() -> None:
    for problem, count in COUNTS.items():
        passed, iterations = 0, []
        for instance in _fresh(problem, count):
            s = instance.solver()()
            passed += bool(s.success) and judge(instance, s.x, s.multipliers).passed
            iterations.append(int(s.iterations))
        counts = {"iterations": report.geometric_mean(iterations), "most": max(iterations)}
        report.show({"problem": problem, "solved": f"{passed}/{count}", **counts})


def _quality() -> None:
    from benchmarks.solvers import ipopt

    gaps = []
    for instance in _fresh("box_qp", COUNTS["box_qp"]):
        answers = instance.solver()(), ipopt.prepare(instance, 1e-2)()
        own, peer = (judge(instance, a.x, a.multipliers).objective for a in answers)
        gaps.append((own - peer) / abs(peer))
    better, worse = int(np.sum(np.array(gaps) < -1e-4)), int(np.sum(np.array(gaps) > 1e-4))
    report.show({"box QPs": len(gaps), "better than IPOPT": better, "worse": worse})


def _warm() -> None:
    rng = np.random.default_rng(FIRST_SEED)
    for problem, count in (("box_qp", 46), ("simplex_qp", 14), ("qsdp", 4)):
        ratios = []
        for instance in _fresh(problem, count):
            b = instance.reference.lower
            change = rng.normal(size=len(b))
            moved = instance.with_b(b + 0.01 * np.linalg.norm(b) * change / np.linalg.norm(change))
            cold, warm = moved.solver()(), moved.solver()(warm_start=instance.solver()())
            if cold.success:
                ratios.append(
                    int(warm.iterations) / int(cold.iterations) if warm.success else np.inf
                )
        ratio = report.geometric_mean(ratios)
        report.show({"problem": problem, "instances": len(ratios), "warm/cold iterations": ratio})


def run(options: argparse.Namespace) -> None:
    for part in options.part or PARTS:
        {"solved": _solved, "quality": _quality, "warm": _warm}[part]()
