"""Each acceleration of the default method, switched off in turn.

Most are not options, so they are switched off by patching the method's private modules.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jaspal._method.inner import newton, restarted

import jaspal
from benchmarks import report
from benchmarks.judge import flat, judge
from benchmarks.problems import completion, published, quadratic
from benchmarks.problems.instance import Instance
from benchmarks.problems.sparse_pca import sparse_pca
from jaspal import prox
from jaspal._method import adaptive_schedule, outer, python_driver, subproblems
from jaspal._problem import scaling

FIRST_SEED = 70_000
BUDGET = 30_000
TURNS = 2
patch = mock.patch.object
_choose, _update, _step = scaling.choose, adaptive_schedule.update, restarted.step


class Case(NamedTuple):
    instance: Instance
    call: Callable[[], jaspal.Solution]
    units: Any = 1.0  # from the variables of the call to those of the instance


def _unwhitened(problem: Any, *rest: Any) -> scaling.Scaling:
    with patch(scaling, "WHITENED_DENSE_ROWS", 0):
        return _choose(problem, *rest)


def _unbalanced(steps: Any, memory: Any, news: Any) -> Any:
    """Triple each step whenever its residual lags, and never lower either."""
    new, kept = _update(steps, memory, news)
    for_lam = 1 + 2 * (news.dual > memory.dual / 2)
    for_c = 1 + 2 * (news.primal > memory.primal / 2)
    grown = steps._replace(lam=steps.lam * for_lam, c=steps.c * for_c, L=news.inner.L * for_lam)
    return jax.tree.map(lambda a, b: jnp.where(news.accepted, a, b), grown, new), kept


def _two_gradients(sub: Any, state: Any) -> Any:
    """Set the previous gradient so that the step extrapolates to the true one."""
    now, memory = state.point, state.memory
    momentum = restarted.momentum(memory)
    ahead = jax.tree.map(lambda x, old: x + momentum * (x - old), now.x, memory.x)
    implied = jax.tree.map(
        lambda g, true: g - (true - g) / jnp.maximum(momentum, 0.1),
        *(now.gradient, sub.smooth(ahead)[1]),
    )
    return _step(sub, state._replace(memory=memory._replace(gradient=implied)))


def _unscaled(Q: Any, A: Any) -> jax.Array:
    return jnp.ones(Q.shape[0], Q.values.dtype)


BOX, FIRST_ORDER, UNITS = "box QP", "box QP without Newton steps", "box QP in mixed units"
SIMPLEX, QSDP, PCA, COMPLETION = "simplex QP", "QSDP", "sparse PCA", "tight completion"
TIGHT = "box QP without Newton steps, default tolerance"
GENERAL = (FIRST_ORDER, QSDP, PCA)
# Each variant, with the classes on which the acceleration acts.
VARIANTS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "no Newton steps": (patch(subproblems, "allows_newton", lambda *_: False), (BOX, SIMPLEX)),
    "no shift on concave faces": (patch(newton, "SHIFTS", 1), (BOX, SIMPLEX)),
    "no scaling of variables": (patch(scaling, "_equilibrate", _unscaled), (UNITS,)),
    "no whitening": (patch(scaling, "choose", _unwhitened), (BOX, QSDP)),
    "no balance of λ and c": (patch(adaptive_schedule, "update", _unbalanced), GENERAL),
    "no fast rise of c": (patch(adaptive_schedule, "RUSHED", -1), (COMPLETION,)),
    "L never falls": (patch(restarted, "FALL", 1.0), GENERAL),
    "no uphill restart": (patch(restarted, "UPHILL", -np.inf), (*GENERAL, TIGHT)),
    "two gradients a trial": (patch(restarted, "step", _two_gradients), GENERAL),
    "σ = 0.1": (patch(restarted, "SIGMA", 0.1), GENERAL),
    "no early end of a solve": (patch(outer, "_negligible", lambda *_: 0.0), GENERAL),
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--variant", choices=VARIANTS, action="append")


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
    ratings = completion.generated_ratings(FIRST_SEED, (40, 400), density=0.03)
    return {
        BOX: [plain(instance) for instance in boxes],
        FIRST_ORDER: [plain(box, options=first_order) for box in boxes],
        TIGHT: [
            plain(box, options=first_order, stationarity_tol=None, feasibility_tol=None)
            for box in boxes
        ],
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
        COMPLETION: [
            plain(
                completion.completion(ratings, r.theta, r.tau_m, r.tolerance), feasibility_tol=1e-6
            )
            for r in published.rows("matrix_completion")[::2]
        ],
    }


def _own_programs() -> dict[str, Any]:
    """Programs that are traced afresh, so that a variant and the default can take turns."""
    start, advance = python_driver._start, python_driver._advance
    with mock.patch.multiple(
        python_driver, _start=lambda *a: start(*a), _advance=lambda *a: advance(*a)
    ):
        general = python_driver._Compiled(None)
        small = python_driver._Compiled(python_driver._SMALL_OPTIONS)
    is_special = python_driver._SMALL is not python_driver._GENERAL
    return {"_GENERAL": general, "_SMALL": small if is_special else general}


def _measure(cases: list[Case], change: Any) -> dict[str, Any]:
    """The variant over the default, from the fastest of a few turns of each."""
    programs = _own_programs()

    def varied(case: Case) -> jaspal.Solution:
        with change, mock.patch.multiple(python_driver, **programs):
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


def run(options: argparse.Namespace) -> None:
    cases = _cases()
    for name in options.variant or VARIANTS:
        change, classes = VARIANTS[name]
        for problem in classes:
            report.show({"variant": name, "problem": problem, **_measure(cases[problem], change)})
