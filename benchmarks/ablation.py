"""Each acceleration of the default method, switched off in turn.

Most are not options, so they are switched off by patching the method's private modules.
"""

import argparse
import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaspal
from benchmarks import report
from benchmarks.judge import judge
from benchmarks.problems import completion, published, quadratic
from benchmarks.problems.instance import Instance
from jaspal import prox
from jaspal._method import adaptive_schedule, outer, subproblems
from jaspal._method.inner import newton, restarted
from jaspal._problem import scaling

FIRST_SEED = 70_000
BUDGET = 30_000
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


BOX, UNITS, QSDP, COMPLETION = CLASSES = ("box QP", "in mixed units", "QSDP", "completion")
BOTH = (BOX, QSDP)
# Each variant, with the classes on which the acceleration acts.
VARIANTS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "default": (contextlib.nullcontext(), CLASSES),
    "no Newton steps": (patch(subproblems, "allows_newton", lambda *_: False), (BOX, UNITS)),
    "no shift on concave faces": (patch(newton, "SHIFTS", 1), (BOX, UNITS)),
    "no scaling of variables": (patch(scaling, "_equilibrate", _unscaled), (BOX, UNITS)),
    "no whitening": (patch(scaling, "choose", _unwhitened), BOTH),
    "no balance of λ and c": (patch(adaptive_schedule, "update", _unbalanced), BOTH),
    "no fast rise of c": (patch(adaptive_schedule, "RUSHED", -1), (BOX, COMPLETION)),
    "L never falls": (patch(restarted, "FALL", 1.0), BOTH),
    "no uphill restart": (patch(restarted, "UPHILL", -np.inf), BOTH),
    "two gradients a trial": (patch(restarted, "step", _two_gradients), BOTH),
    "σ = 0.1": (patch(restarted, "SIGMA", 0.1), BOTH),
    "no early end of a solve": (patch(outer, "_negligible", lambda *_: 0.0), BOTH),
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
    def plain(instance: Instance) -> Case:
        return Case(instance, instance.solver(max_iterations=BUDGET))

    boxes = [r.instance(seed=FIRST_SEED + r.number) for r in published.rows("box_qp")]
    ratings = completion.generated_ratings(FIRST_SEED)
    return {
        BOX: [plain(instance) for instance in boxes],
        UNITS: [_in_mixed_units(instance, seed) for seed, instance in enumerate(boxes[::2])],
        QSDP: [
            plain(quadratic.qsdp(FIRST_SEED + r.number, r.m_f, r.L_f, r.tolerance, n=30, rows=12))
            for r in published.rows("qsdp")[:20:2]
        ],
        COMPLETION: [
            plain(completion.completion(ratings, r.theta, r.tau_m, r.tolerance))
            for r in published.rows("matrix_completion")[::2]
        ],
    }


def _measure(cases: list[Case]) -> dict[str, Any]:
    cases[0].call()
    runs = [report.warm(case.call) for case in cases]
    passed = [
        bool(s.success) and judge(case.instance, case.units * s.x, s.multipliers).passed
        for case, (s, _) in zip(cases, runs, strict=True)
    ]
    return {
        "solved": f"{sum(passed)}/{len(runs)}",
        "iterations": report.geometric_mean(int(s.iterations) for s, _ in runs),
        "milliseconds": report.geometric_mean(1e3 * seconds for _, seconds in runs),
    }


def run(options: argparse.Namespace) -> None:
    cases = _cases()
    for name in options.variant or VARIANTS:
        jax.clear_caches()
        change, classes = VARIANTS[name]
        for problem in classes:
            with change:
                report.show({"variant": name, "problem": problem, **_measure(cases[problem])})
