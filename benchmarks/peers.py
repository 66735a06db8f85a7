"""jaspal's default against IPOPT, alpaqa and SLSQP: one run, fresh seeds, one judge.

Each peer is given the loosest of its tolerances at which the judge accepts its answer, and
only that run is timed. Times are of warm solves.
"""

import argparse
import functools
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaspal
from benchmarks import report
from benchmarks.judge import judge
from benchmarks.problems import completion, published
from benchmarks.problems.instance import Instance
from benchmarks.solvers import ipopt, panoc, slsqp
from benchmarks.solvers.answer import Answer

FIRST_SEED = 50_000  # docs/benchmarks.md says which defaults have seen these seeds
BATCH = 256
ACCURACIES = {  # factors on the paper's tolerance, loosest first
    "IPOPT": (1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6),
    "alpaqa": (1, 0.3),
    "SLSQP": (1, 1e-2, 1e-4, 1e-6),
}
PEERS: dict[str, Any] = {"IPOPT": ipopt, "alpaqa": panoc, "SLSQP": slsqp}
# The rows of the paper's tables whose parameters are used, and the peers.
WORK = {
    "box_qp": (slice(None), ("IPOPT", "alpaqa", "SLSQP")),
    "simplex_qp": (slice(14, None, 3), ("IPOPT", "alpaqa")),
    "qsdp": (slice(0, 20, 4), ("alpaqa",)),
    "sparse_pca": (slice(0, None, 2), ("alpaqa",)),
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--work", choices=(*WORK, "batch", "movielens"), action="append")
    parser.add_argument("--peer", choices=PEERS, action="append")
    parser.add_argument("--data", type=Path, metavar="DIR", help="holds movielens/ratings.csv")
    parser.add_argument("--csv", type=Path, metavar="FILE", default=Path("results/peers.csv"))
    parser.add_argument("--plot", type=Path, metavar="FILE", default=Path("results/profiles.png"))


def _jaspal(
    instance: Instance, jit: bool = False, **changes: Any
) -> tuple[Callable[[], Answer], float]:
    call = _jitted(instance) if jit else instance.solver(**changes)

    def solve() -> Answer:
        s = call()
        return Answer(s.x, s.multipliers, int(s.gradient_evaluations), int(s.iterations))

    return solve, report.timed(lambda: call(max_iterations=1))[1]


def _jitted(instance: Instance) -> Callable[..., jaspal.Solution]:
    """As a function of all its numbers, so that one program serves a class."""
    plain = None if isinstance(instance.f, jaspal.Quadratic) else instance.f
    rho, eta = instance.limits()
    arguments = instance.arguments | {"stationarity_tol": rho, "feasibility_tol": eta}
    data = jax.device_put((None if plain else instance.f, instance.x0, arguments))
    return lambda **_: _solve(plain, *data)


@functools.partial(jax.jit, static_argnums=0)
def _solve(plain: Any, quadratic: Any, x0: Any, arguments: dict[str, Any]) -> jaspal.Solution:
    return jaspal.solve(plain or quadratic, x0, **arguments)


def _peer(name: str, instance: Instance) -> tuple[Answer, float, float]:
    """The answer, and the seconds to build the solver and to solve."""
    ladder = ACCURACIES[name]
    if name == "IPOPT" and instance.extras["radius"] is None:
        ladder = ladder[3:]  # on the simplex the judge accepts none of the looser ones
    for accuracy in ladder:
        solve, building = report.timed(functools.partial(PEERS[name].prepare, instance, accuracy))
        answer, seconds = report.timed(solve)
        if judge(instance, answer.x, answer.multipliers).passed:
            return (
                answer,
                building,
                min(seconds, report.warm(solve)[1]) if seconds < 0.3 else seconds,
            )
        if seconds > panoc.SECONDS:
            break
    return answer, building, seconds


def _record(sheet: report.Sheet, key: tuple[str, int, str], instance: Instance, *run: Any) -> None:
    answer, compiling, seconds = run
    peak, verdict = report.peak_megabytes(), judge(instance, answer.x, answer.multipliers)
    sheet.add(
        **dict(zip(("work", "instance", "solver"), key, strict=True)),
        passed=verdict.passed,
        seconds=seconds,
        gradients=int(answer.gradients),
        proxes=int(answer.proxes),
        objective=verdict.objective,
        compile_seconds=compiling,
        process_megabytes=round(peak),
    )


def _run_class(work: str, wanted: Collection[str], sheet: report.Sheet) -> None:
    rows, peers = WORK[work]
    for row in published.rows(work)[rows]:
        seed = FIRST_SEED + row.number
        forms = {"jaspal": row.instance(seed=seed)}
        if "IPOPT" in peers:
            forms["jaspal, plain f"] = row.instance(seed=seed, plain=True)
            forms |= {f"{name}, jit": instance for name, instance in forms.items()}
        for name, instance in forms.items():
            solve, compiling = _jaspal(instance, name.endswith("jit"))
            first = report.timed(solve)[1]  # its later stages compile when they are reached
            answer, seconds = report.warm(solve)
            compiling += max(first - seconds, 0)
            _record(sheet, (work, row.number, name), instance, answer, compiling, seconds)
        for name in (name for name in peers if name in wanted):
            _record(sheet, (work, row.number, name), instance, *_peer(name, instance))


def _run_movielens(data: Path | None, sheet: report.Sheet) -> None:
    if completion.find_ratings(data) is None:
        report.say("No MovieLens ratings found: skipped. Pass --data.")
        return
    for number in published.COMPLETION_ROWS:
        instance = published.rows("matrix_completion")[number - 1].instance(data)
        for name, options in (("jaspal", None), ("paper's options", instance.paper)):
            solve, compiling = _jaspal(instance, options=options)
            answer, seconds = report.timed(solve)
            _record(sheet, ("movielens", number, name), instance, answer, compiling, seconds)


def _run_batch() -> None:
    instance = published.rows("box_qp")[10].instance(seed=FIRST_SEED)
    radius, A = instance.extras["radius"], instance.reference.A
    sides = np.random.default_rng(FIRST_SEED).uniform(-radius, radius, (BATCH, A.shape[1])) @ A.T
    members = [instance.with_b(b) for b in sides]
    call, etas = instance.solver(), np.array([member.limits()[1] for member in members])
    batch = jax.jit(jax.vmap(lambda b, eta: call(b=b, feasibility_tol=eta)))
    first = report.timed(lambda: batch(sides, etas))[1]
    solutions, seconds = report.warm(lambda: batch(sides, etas))
    assert isinstance(solutions, jaspal.Solution)
    own = zip(members, np.asarray(solutions.x), np.asarray(solutions.multipliers), strict=True)

    solve = ipopt.prepare(instance, 1e-2)
    answers, peer_seconds = report.timed(lambda: [solve(b) for b in sides])
    peer = zip(members, answers, strict=True)
    record = {
        "work": f"batch of {BATCH}",
        "seconds": seconds,
        "compile_seconds": first - seconds,
        "passed": sum(judge(*run).passed for run in own),
        "ipopt_seconds": peer_seconds,
        "ipopt_passed": sum(judge(member, *answer[:2]).passed for member, answer in peer),
    }
    report.show(record | {"speed-up": peer_seconds / seconds})


def _times(records: list[dict[str, Any]], work: str) -> dict[str, Any]:
    """Seconds by solver and instance; infinite where the judge refused the answer."""
    times: dict[str, list[float]] = {}
    for run in (run for run in records if run["work"] == work):
        times.setdefault(run["solver"], []).append(run["seconds"] if run["passed"] else np.inf)
    return {solver: np.array(values) for solver, values in times.items()}


def _summarise(records: list[dict[str, Any]], works: list[str]) -> None:
    for work in works:
        times = _times(records, work)
        for solver, seconds in times.items():
            line = {"work": work, "solver": solver, "passed": int(np.isfinite(seconds).sum())}
            line |= {
                "of": len(seconds),
                "seconds": report.geometric_mean(seconds[seconds < np.inf]),
            }
            for own in (name for name in times if "jaspal" in name and "jaspal" not in solver):
                both = np.isfinite(seconds + times[own])
                line[f"speed-up of {own}"] = report.geometric_mean(seconds[both] / times[own][both])
                line[f"wins over {own}"] = int(np.sum(seconds < times[own]))
            report.show(line)


def _draw_profiles(records: list[dict[str, Any]], works: list[str], path: Path) -> None:
    """Dolan and Moré's profiles: the share of instances within a factor of the fastest."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3 * len(works), 3.2), layout="constrained")
    colours = {
        name: f"C{k}" for k, name in enumerate(dict.fromkeys(run["solver"] for run in records))
    }
    factors, row = np.geomspace(1, 100, 400), figure.subplots(1, len(works), squeeze=False)[0]
    for axes, work in zip(row, works, strict=True):
        times = _times(records, work)
        for solver, seconds in times.items():
            share = np.mean(
                seconds[:, None] <= np.outer(np.min(list(times.values()), 0), factors), 0
            )
            axes.plot(factors, share, color=colours[solver], label=solver)
        axes.set(title=work, xscale="log", ylim=(-0.02, 1.02), xlabel="time over the fastest")
        axes.legend(fontsize=8, loc="lower right")
    row[0].set_ylabel("share of instances")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def run(options: argparse.Namespace) -> None:
    sheet, works = report.Sheet(options.csv), options.work or [*WORK, "batch", "movielens"]
    for work in works:
        if work == "batch":
            _run_batch()
        elif work == "movielens":
            _run_movielens(options.data, sheet)
        else:
            _run_class(work, options.peer or PEERS, sheet)
    report.say()
    _summarise(sheet.records, works)
    if classes := [work for work in works if work in WORK]:
        _draw_profiles(sheet.records, classes, options.plot)
