"""Each acceleration of the default method, switched off in turn.

Most are not options, so they are switched off by patching the method's private modules.
"""

import argparse
import contextlib
from typing import Any
from unittest import mock

import jax

from benchmarks import report
from benchmarks.problems import published, quadratic
from jaspal._method import adaptive_schedule, outer, subproblems
from jaspal._method.inner import restarted
from jaspal._problem import scaling

FIRST_SEED = 70_000
BUDGET = 30_000
_choose, _update = scaling.choose, adaptive_schedule.update


def _unwhitened(problem: Any, *rest: Any) -> scaling.Scaling:
    with mock.patch.object(scaling, "WHITENED_DENSE_ROWS", 0):
        return _choose(problem, *rest)


def _unbalanced(steps: Any, memory: Any, news: Any) -> Any:
    """Triple each step whenever its residual lags, and never lower either."""
    new, kept = _update(steps, memory, news)
    for_lam = 1 + 2 * (news.dual > memory.dual / 2)
    for_c = 1 + 2 * (news.primal > memory.primal / 2)
    grown = steps._replace(lam=steps.lam * for_lam, c=steps.c * for_c, L=news.inner.L * for_lam)
    return jax.tree.map(lambda a, b: jax.numpy.where(news.accepted, a, b), grown, new), kept


VARIANTS: dict[str, Any] = {
    "default": contextlib.nullcontext(),
    "no Newton steps": mock.patch.object(subproblems, "allows_newton", lambda *_: False),
    "no whitening": mock.patch.object(scaling, "choose", _unwhitened),
    "no balance of λ and c": mock.patch.object(adaptive_schedule, "update", _unbalanced),
    "L never falls": mock.patch.object(restarted, "FALL", 1.0),
    "no restarts": mock.patch.object(restarted, "UPHILL", -float("inf")),
    "σ = 0.1": mock.patch.object(restarted, "SIGMA", 0.1),
    "no early end of a solve": mock.patch.object(outer, "_negligible", lambda *_: 0.0),
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--variant", choices=VARIANTS, action="append")


def run(options: argparse.Namespace) -> None:
    classes = {
        "box_qp": [r.instance(seed=FIRST_SEED + r.number) for r in published.rows("box_qp")],
        "qsdp, n = 30": [
            quadratic.qsdp(FIRST_SEED + r.number, r.m_f, r.L_f, r.tolerance, n=30, rows=12)
            for r in published.rows("qsdp")[:20:4]
        ],
    }
    for name in options.variant or VARIANTS:
        jax.clear_caches()
        for problem, instances in classes.items():
            calls = [instance.solver(max_iterations=BUDGET) for instance in instances]
            with VARIANTS[name]:
                calls[0]()
                runs = [report.timed(call) for call in calls]
            record = {
                "variant": name,
                "problem": problem,
                "solved": f"{sum(bool(s.success) for s, _ in runs)}/{len(runs)}",
                "iterations": report.geometric_mean(int(s.iterations) for s, _ in runs),
                "milliseconds": report.geometric_mean(1e3 * seconds for _, seconds in runs),
            }
            report.show(record)
