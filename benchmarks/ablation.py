"""Each rule of the default method switched off in turn, on generated and on outside problems."""

import argparse
import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaspal
from benchmarks import report
from benchmarks.judge import flat, judge
from benchmarks.outside import GAP
from benchmarks.problems import outside, published, quadratic
from benchmarks.problems.instance import Instance
from benchmarks.problems.sparse_pca import sparse_pca
from benchmarks.variants import BOX, FIRST_ORDER, PCA, QSDP, SIMPLEX, UNITS, VARIANTS, applied
from jaspal import prox

FIRST_SEED = 70_000
BUDGET = 30_000
SECONDS = 15  # for an outside problem
WARM_UP = 0.5
TURNS = 2


class Case(NamedTuple):
    instance: Instance
    call: Callable[[], jaspal.Solution]
    units: Any = 1.0  # from the variables of the call to those of the instance


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--variant", choices=VARIANTS, action="append")
    parser.add_argument("--data", type=Path, metavar="DIR", help="use its outside sets instead")


def _in_mixed_units(instance: Instance, seed: int) -> Case:
    """The box QP in variables whose units span four orders, at the default tolerance."""
    d = 10 ** np.random.default_rng(seed).uniform(-2, 2, len(instance.x0))
    Q, c, radius = (instance.extras[name] for name in ("Q", "c", "radius"))
    f, h = jaspal.Quadratic(d[:, None] * Q * d, d * c), prox.Box(-radius / d, radius / d)
    rows = {"A": instance.arguments["A"] * d, "b": instance.arguments["b"]}
    call = functools.partial(jaspal.solve, f, instance.x0 / d, h=h, **rows, max_iterations=BUDGET)
    return Case(instance, call, d)


def _cases() -> dict[str, list[Case]]:
    def plain(instance: Instance, **changes: Any) -> Case:
        return Case(instance, instance.solver(max_iterations=BUDGET, **changes))

    boxes = [r.instance(seed=FIRST_SEED + r.number) for r in published.rows("box_qp")]
    first_order = jaspal.Options(newton=False)
    return {
        BOX: [plain(instance) for instance in boxes],
        FIRST_ORDER: [plain(box, options=first_order) for box in boxes],
        UNITS: [_in_mixed_units(instance, seed) for seed, instance in enumerate(boxes[::2])],
        SIMPLEX: [
            plain(r.instance(seed=FIRST_SEED + r.number))
            for r in published.rows("simplex_qp")[14::3]
        ],
        QSDP: [
            plain(quadratic.qsdp(FIRST_SEED + r.number, r.m_f, r.L_f, r.tolerance, n=30, rows=12))
            for r in published.rows("qsdp")[:20:2]
        ],
        PCA: [
            plain(sparse_pca(FIRST_SEED + r.number, int(r.k) // 3, r.m_f / 3, r.tolerance, n=30))
            for r in published.rows("sparse_pca")
        ],
    }


def _measure(cases: list[Case], name: str) -> dict[str, Any]:
    """The variant over the default, from the fastest of a few turns of each."""

    def varied(case: Case) -> jaspal.Solution:
        with applied(name):
            return case.call()

    cases[0].call(), varied(cases[0])
    solved, iterations, times = 0, [], []
    for case in cases:
        calls = case.call, functools.partial(varied, case)
        turns = [[report.timed(call) for call in calls] for _ in range(TURNS)]
        (default, _), (variant, _) = turns[0]
        verdict = judge(case.instance, case.units * flat(variant.x), variant.multipliers)
        solved += bool(variant.success) and verdict.passed
        iterations.append(int(variant.iterations) / int(default.iterations))
        fastest = np.min([[seconds for _, seconds in turn] for turn in turns], axis=0)
        times.append(fastest[1] / fastest[0])
    return {
        "solved": f"{solved}/{len(cases)}",
        "iterations": report.geometric_mean(iterations),
        "time": report.geometric_mean(times),
    }


def _on_outside_set(folder: Path, names: list[str]) -> None:
    """Ratios are over the problems that both solve. Compilation is not timed."""
    runs: dict[str, list[tuple[float, ...]]] = {name: [] for name in ("default", *names)}
    for qp in (outside.maros if folder.name == "maros" else outside.nonconvex)(folder):
        solve = functools.partial(jaspal.solve, qp.f(), qp.start(), **qp.arguments())
        solve(max_iterations=1)
        for name, results in runs.items():
            with contextlib.nullcontext() if name == "default" else applied(name):
                solve(time_limit=WARM_UP)
                solution, seconds = report.timed(functools.partial(solve, time_limit=SECONDS))
            x, solved = np.asarray(solution.x), bool(solution.success)
            right = solved and qp.is_feasible(x) and qp.gap(x) <= GAP
            results.append((solved, right, max(int(solution.iterations), 1), seconds))
            if not solved and name == "default":
                break
        jax.clear_caches()  # every problem has its own shape
    default = np.array([run for run in runs.pop("default") if run[0]])
    for name, table in ({"default": default} | {k: np.array(v) for k, v in runs.items()}).items():
        solved, right, *_ = np.sum(table, axis=0).astype(int).tolist()
        ratios = (table / np.maximum(default, 1e-9))[table[:, 0] > 0]
        record = {"variant": name, "set": folder.name, "solved": solved, "at_the_optimum": right}
        iterations, time = (report.geometric_mean(ratios[:, k]) for k in (2, 3))
        report.show(record | {"iterations": iterations, "time": time})


def run(options: argparse.Namespace) -> None:
    names = options.variant or list(VARIANTS)
    if options.data is not None:
        for folder in ("nonconvex-qp", "maros"):
            _on_outside_set(options.data / folder, names)
        return
    cases = _cases()
    for name in names:
        for problem in VARIANTS[name].classes:
            report.show({"variant": name, "problem": problem, **_measure(cases[problem], name)})
