"""Each rule of the default method switched off in turn, on generated and on outside problems."""

import argparse
import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaspal
from benchmarks import report, variants
from benchmarks.judge import flat, judge
from benchmarks.outside import GAP
from benchmarks.problems import jobs, outside, published, quadratic
from benchmarks.problems.instance import Instance
from benchmarks.problems.outside import QP
from benchmarks.problems.sparse_pca import sparse_pca
from benchmarks.variants import VARIANTS, applied
from jaspal import prox

FIRST_SEED = 70_000
BUDGET = 30_000
SECONDS = 15  # for an outside problem
TURNS = 2


class Case(NamedTuple):
    instance: Instance
    call: Callable[[], jaspal.Solution]
    units: Any = 1.0  # from the variables of the call to those of the instance


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--variant", choices=VARIANTS, action="append")
    parser.add_argument("--data", type=Path, metavar="DIR", help="use its outside sets instead")
    parser.add_argument(
        "--first-order", action="store_true", help="with --data: the convex set, without a barrier"
    )


def _in_mixed_units(instance: Instance, seed: int, newton: bool) -> Case:
    """The box QP in variables whose units span four orders, at the default tolerance."""
    d = 10 ** np.random.default_rng(seed).uniform(-2, 2, len(instance.x0))
    Q, c, radius = (instance.extras[name] for name in ("Q", "c", "radius"))
    f, h = jaspal.Quadratic(d[:, None] * Q * d, d * c), prox.Box(-radius / d, radius / d)
    rows = {
        "A": instance.arguments["A"] * d,
        "b": instance.arguments["b"],
        "options": jaspal.Options(newton=newton),
    }
    call = functools.partial(jaspal.solve, f, instance.x0 / d, h=h, **rows, max_iterations=BUDGET)
    return Case(instance, call, d)


def _cases() -> dict[str, list[Case]]:
    def plain(instance: Instance, **changes: Any) -> Case:
        return Case(instance, instance.solver(max_iterations=BUDGET, **changes))

    def fresh(problem: str, rows: slice) -> list[Case]:
        chosen = published.rows(problem)[rows]
        return [plain(r.instance(seed=FIRST_SEED + r.number)) for r in chosen]

    boxes = [r.instance(seed=FIRST_SEED + r.number) for r in published.rows("box_qp")]
    first_order = jaspal.Options(newton=False)
    return {
        variants.BOX: [plain(instance) for instance in boxes],
        variants.FIRST_ORDER: [plain(box, options=first_order) for box in boxes],
        variants.UNITS: [_in_mixed_units(box, k, True) for k, box in enumerate(boxes[::2])],
        variants.FIRST_ORDER_UNITS: [
            _in_mixed_units(box, k, False) for k, box in enumerate(boxes[::4])
        ],
        variants.SIMPLEX: fresh("simplex_qp", slice(14, None, 3)),
        variants.FULL_QSDP: fresh("qsdp", slice(0, 20, 5)),
        variants.FULL_PCA: fresh("sparse_pca", slice(0, None, 2)),
        variants.QSDP: [
            plain(quadratic.qsdp(FIRST_SEED + r.number, r.m_f, r.L_f, r.tolerance, n=30, rows=12))
            for r in published.rows("qsdp")[:20:2]
        ],
        variants.PCA: [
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


def _measure_job(job: jobs.Job, name: str) -> dict[str, Any]:
    """Each side compiles afresh, since a compiled program would not see the patch."""
    runs = []
    for change in (contextlib.nullcontext(), applied(name)):
        jax.clear_caches()
        with change:
            job.solve(tol=1e-6)
            runs.append(report.timed(lambda: job.solve(tol=1e-6)))
    (default, seconds), (variant, varied) = runs
    best, value = (job.objective(flat(s.x)) for s in (default, variant))
    return {
        "solved": f"{int(bool(variant.success) and abs(value - best) <= GAP * abs(best))}/1",
        "iterations": int(variant.iterations) / int(default.iterations),
        "time": varied / seconds,
    }


def _outside_sets(data: Path) -> dict[str, Iterator[QP]]:
    return {
        "nonconvex": outside.nonconvex(data / "nonconvex-qp"),
        "maros": outside.maros(data / "maros"),
    }


def _run_outside(qp: QP, name: str) -> tuple[float, ...]:
    with contextlib.nullcontext() if name == "default" else applied(name):
        solve = functools.partial(jaspal.solve, qp.f(), qp.start(), **qp.arguments())
        solve(max_iterations=1)
        solution = solve(time_limit=SECONDS)
    x, solved = np.asarray(solution.x), bool(solution.success)
    right = solved and qp.is_feasible(x) and qp.gap(x) <= GAP
    return solved, right, max(int(solution.iterations), 1), max(int(solution.outer_iterations), 1)


def _on_outside_set(label: str, problems: Iterator[QP], names: list[str]) -> None:
    """On the problems that the default solves. Ratios are over those that a variant solves too."""
    names, runs = ["default", *names], []
    for qp in problems:
        if (default := _run_outside(qp, "default"))[0]:
            runs.append([default, *(_run_outside(qp, name) for name in names[1:])])
        jax.clear_caches()  # every problem has its own shape
    tables = np.array(runs).swapaxes(0, 1)
    for name, table in zip(names, tables, strict=True):
        solved, right = table[:, :2].sum(0).tolist()
        ratios = (table[:, 2:] / tables[0][:, 2:])[table[:, 0] > 0]
        iterations, outer = map(report.geometric_mean, ratios.T)
        record = {"variant": name, "set": label, "solved": solved, "at_the_optimum": right}
        report.show(record | {"iterations": iterations, "outer_iterations": outer})


def run(options: argparse.Namespace) -> None:
    with variants.in_numpy():
        if options.data is not None and options.first_order:
            with applied("no barrier steps"):
                problems = _outside_sets(options.data)["maros"]
                _on_outside_set("maros", problems, options.variant or variants.FOR_DEGENERATE)
            return
        if options.data is not None:
            for label, problems in _outside_sets(options.data).items():
                _on_outside_set(label, problems, options.variant or list(variants.BARRIER))
            return
        cases = _cases()
        for name in options.variant or VARIANTS:
            for problem in VARIANTS[name].classes:
                if problem in cases:
                    found = _measure(cases[problem], name)
                else:
                    job = (jobs.JOBS | jobs.FURTHER)[problem](np.random.default_rng(FIRST_SEED))
                    found = _measure_job(job, name)
                report.show({"variant": name, "problem": problem, **found})
