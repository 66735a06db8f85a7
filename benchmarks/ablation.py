"""Each rule of the default method switched off in turn, on generated and on outside problems."""

import argparse
import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

import jaspal
from benchmarks import batches, layers, report, variants
from benchmarks.judge import flat, judge
from benchmarks.outside import GAP
from benchmarks.problems import batches as families
from benchmarks.problems import jobs, layer, outside, published, quadratic
from benchmarks.problems.instance import Instance
from benchmarks.problems.outside import QP
from benchmarks.problems.sparse_pca import sparse_pca
from benchmarks.variants import BUDGET, VARIANTS, applied
from jaspal import prox

FIRST_SEED = 70_000
SECONDS = 15  # for an outside problem
JOB_SECONDS = 60  # for a job in a plain call
TURNS, LONG = 3, 10  # the most turns of a comparison, and the seconds after which none begins

T = TypeVar("T")
# The solutions of the default and of the variant, and the variant's time over the default's.
Compared = tuple[jaspal.Solution, jaspal.Solution, float]


class Case(NamedTuple):
    """A call of `jaspal.solve`, and a judge of its solution."""

    f: Any
    x0: Any
    arguments: dict[str, Any]
    is_right: Callable[[jaspal.Solution], bool]

    def call(self, **limits: Any) -> jaspal.Solution:
        return jaspal.solve(self.f, self.x0, **self.arguments, **limits)


class Measured(NamedTuple):
    """One side of a comparison: a warm call for each case, and the seconds to compile them."""

    calls: list[Callable[[], jaspal.Solution]]
    compiling: float


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--variant", choices=VARIANTS, action="append")
    parser.add_argument("--problem", action="append", help="only this class or job")
    parser.add_argument("--jit", action="store_true", help="solve under jax.jit")
    parser.add_argument("--data", type=Path, metavar="DIR", help="use its outside sets instead")
    parser.add_argument(
        "--first-order", action="store_true", help="with --data: the convex set, by AS-PAL"
    )


def _at_published_tolerances(instance: Instance, **changes: Any) -> Case:
    def is_right(solution: jaspal.Solution) -> bool:
        return judge(instance, flat(solution.x), solution.multipliers).passed

    limits = dict(zip(("stationarity_tol", "feasibility_tol"), instance.limits(), strict=True))
    arguments = instance.arguments | limits | changes | {"max_iterations": BUDGET}
    return Case(instance.f, instance.x0, arguments, is_right)


def _in_mixed_units(instance: Instance, seed: int, newton: bool) -> Case:
    """The box QP in variables whose units span four orders, at the default tolerance."""
    d = 10 ** np.random.default_rng(seed).uniform(-2, 2, len(instance.x0))
    Q, c, radius = (instance.extras[name] for name in ("Q", "c", "radius"))
    arguments = {
        "h": prox.Box(-radius / d, radius / d),
        "A": instance.arguments["A"] * d,
        "b": instance.arguments["b"],
        "options": jaspal.Options(newton=newton),
        "max_iterations": BUDGET,
    }

    def is_right(solution: jaspal.Solution) -> bool:
        return judge(instance, d * flat(solution.x), solution.multipliers).passed

    return Case(jaspal.Quadratic(d[:, None] * Q * d, d * c), instance.x0 / d, arguments, is_right)


def _fresh(problem: str, rows: slice = slice(None)) -> list[Instance]:
    return [row.instance(seed=FIRST_SEED + row.number) for row in published.rows(problem)[rows]]


def _small_qsdps() -> list[Instance]:
    return [
        quadratic.qsdp(FIRST_SEED + r.number, r.m_f, r.L_f, r.tolerance, n=30, rows=12)
        for r in published.rows("qsdp")[:20:2]
    ]


def _small_pcas() -> list[Instance]:
    return [
        sparse_pca(FIRST_SEED + r.number, int(r.k) // 3, r.m_f / 3, r.tolerance, n=30)
        for r in published.rows("sparse_pca")
    ]


def _job(name: str) -> Case:
    job: Any = (jobs.JOBS | jobs.FURTHER)[name](np.random.default_rng(FIRST_SEED))
    best = job.objective(job.by_peer())

    def is_right(solution: jaspal.Solution) -> bool:
        return bool(job.objective(flat(solution.x)) <= best + GAP * abs(best))

    f, x0 = job.solve.args
    return Case(f, x0, job.solve.keywords | {"tol": 1e-6}, is_right)


@functools.cache
def _cases(problem: str) -> list[Case]:
    """The instances of a class of generated problems, or else the job of this name."""
    instances = {
        variants.BOX: lambda: _fresh("box_qp"),
        variants.SIMPLEX: lambda: _fresh("simplex_qp", slice(14, None, 3)),
        variants.FULL_QSDP: lambda: _fresh("qsdp", slice(0, 20, 5)),
        variants.FULL_PCA: lambda: _fresh("sparse_pca", slice(0, None, 2)),
        variants.QSDP: _small_qsdps,
        variants.PCA: _small_pcas,
    }
    if problem in instances:
        return list(map(_at_published_tolerances, instances[problem]()))
    if problem == variants.FIRST_ORDER:
        options = jaspal.Options(newton=False)
        return [_at_published_tolerances(box, options=options) for box in _fresh("box_qp")]
    if problem in (variants.UNITS, variants.FIRST_ORDER_UNITS):
        newton = problem == variants.UNITS
        boxes = _fresh("box_qp", slice(None, None, 2 if newton else 4))
        return [_in_mixed_units(box, seed, newton) for seed, box in enumerate(boxes)]
    return [_job(problem)]


def _as_program(call: Callable[..., Any], data: Any) -> Callable[..., Any]:
    """`call` compiled for data of these shapes.

    The arrays that it closes over become arguments too, or XLA would spend long on folding them.
    """
    closed, shapes = jax.make_jaxpr(call, return_shape=True)(data)
    constants, run = jax.device_put(closed.consts), jax.core.eval_jaxpr
    program = jax.jit(lambda constants, data: run(closed.jaxpr, constants, *jax.tree.leaves(data)))
    compiled = program.lower(constants, data).compile()
    return lambda data: jax.tree.unflatten(jax.tree.structure(shapes), compiled(constants, data))


def _jitted(cases: list[Case]) -> list[Callable[[], jaspal.Solution]]:
    """The cases as compiled programs. Cases with the same shapes share one program."""
    programs: dict[str, Callable[..., Any]] = {}
    calls: list[Callable[[], jaspal.Solution]] = []
    for f, x0, arguments, _ in cases:
        given = arguments | {"f": f}
        functions: dict[str, Any] = {k: v for k, v in given.items() if inspect.isfunction(v)}
        numbers = {k: v for k, v in given.items() if k not in functions}
        if len(cases) == 1:  # A job may hold SciPy's matrices, which cannot be arguments.
            functions, numbers = functions | numbers, {}
        data = jax.device_put(numbers | {"x0": x0})
        key = jax.tree.structure(data), *map(np.shape, jax.tree.leaves(data)), *functions.values()
        if (name := repr(key)) not in programs:
            solve = functools.partial(jaspal.solve, **functions)
            programs[name] = _as_program(lambda data, solve=solve: solve(**data), data)
        calls.append(functools.partial(programs[name], data))
    return calls


def _batch(problem: str) -> list[Callable[[], jaspal.Solution]]:
    """The batch of this name, as one compiled program."""
    if problem in variants.LAYERS:
        qp = layer.generate(*layers.ROWS[variants.LAYERS.index(problem)], FIRST_SEED)
        A, data = np.r_[qp.A, qp.G], qp.q
        rows = prox.Box(np.r_[qp.b, qp.h - np.inf], np.r_[qp.b, qp.h])

        def solve(q: Any) -> jaspal.Solution:
            return jaspal.solve(jaspal.Quadratic(qp.Q, q), 0 * qp.w, A=A, within=rows)
    else:
        make = (families.arm, families.cart_and_pole)[variants.BATCHES.index(problem)]
        family = make(np.random.default_rng(FIRST_SEED))
        solve, data = functools.partial(batches.solve, family), family.p
    return [functools.partial(_as_program(jax.vmap(solve), data), jax.device_put(data))]


def _is_batch(problem: str) -> bool:
    return problem in variants.LAYERS + variants.BATCHES


def _compiled(problem: str) -> Measured:
    """The programs of a class, traced afresh so that they see the patches in force."""
    cases = [] if _is_batch(problem) else _cases(problem)
    jax.clear_caches()
    return Measured(*report.timed(lambda: _jitted(cases) if cases else _batch(problem)))


@functools.cache
def _compiled_default(problem: str) -> Measured:
    _compiled(problem)  # The first compilation also fills caches that a variant would find full.
    return _compiled(problem)


def _in_turns(default: Callable[[], T], variant: Callable[[], T]) -> tuple[T, T, float]:
    """Both results, and the variant's time over the default's, from the fastest turn of each."""
    turns: list[list[tuple[T, float]]] = []
    while len(turns) < TURNS and sum(seconds for turn in turns for _, seconds in turn) < LONG:
        turns.append([report.timed(default), report.timed(variant)])
    fastest = np.min([[seconds for _, seconds in turn] for turn in turns], axis=0)
    return turns[0][0][0], turns[0][1][0], fastest[1] / fastest[0]


def _under_jit(problem: str, name: str) -> tuple[list[Compared], float]:
    """The comparison on each case, and the variant's compile time over the default's."""
    default = _compiled_default(problem)
    with applied(name):
        variant = _compiled(problem)
    return list(map(_in_turns, default.calls, variant.calls)), variant.compiling / default.compiling


def _in_plain_calls(problem: str, name: str) -> list[Compared]:
    def varied(case: Case, **limits: Any) -> jaspal.Solution:
        with applied(name):
            return case.call(**limits)

    if len(cases := _cases(problem)) > 1:
        cases[0].call(), varied(cases[0])
        return [_in_turns(case.call, functools.partial(varied, case)) for case in cases]
    # The patch for a job may change any compiled function, so each side compiles afresh.
    runs = []
    for call in (cases[0].call, functools.partial(varied, cases[0])):
        jax.clear_caches()
        limited = functools.partial(call, time_limit=JOB_SECONDS)
        first = report.timed(limited)
        runs.append(report.warm(limited, LONG / 2) if first[0].success else first)
    return [(runs[0][0], runs[1][0], runs[1][1] / runs[0][1])]


def _measure(problem: str, name: str, jit: bool) -> dict[str, Any]:
    """The variant over the default, in geometric mean over the cases. A batch is always jitted."""
    if jit or _is_batch(problem):
        runs, compiling = _under_jit(problem, name)
        record = {"compile": compiling}
    else:
        runs, record = _in_plain_calls(problem, name), {}
    defaults, varied, times = zip(*runs, strict=True)
    if _is_batch(problem):
        solved = np.asarray(varied[0].success)
    else:
        pairs = zip(_cases(problem), varied, strict=False)
        solved = np.array([bool(s.success) and case.is_right(s) for case, s in pairs])
    iterations = (
        np.sum(new.iterations) / np.sum(old.iterations)
        for old, new in zip(defaults, varied, strict=True)
    )
    return {
        "solved": f"{solved.sum()}/{len(solved)}",
        "iterations": report.geometric_mean(iterations),
        "time": report.geometric_mean(times),
    } | record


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
            with applied("no interior method"):
                problems = _outside_sets(options.data)["maros"]
                _on_outside_set("maros", problems, options.variant or variants.FOR_DEGENERATE)
            return
        if options.data is not None:
            for label, problems in _outside_sets(options.data).items():
                _on_outside_set(label, problems, options.variant or list(variants.INTERIOR))
            return
        for name in options.variant or VARIANTS:
            for problem in VARIANTS[name].classes:
                if problem in (options.problem or [problem]):
                    found = _measure(problem, name, options.jit)
                    report.show({"variant": name, "problem": problem, **found})
