"""Random problems whose status or answer is known by construction, in both precisions."""

import argparse
import collections
from typing import Any

import numpy as np

import jaspal
from benchmarks import report
from benchmarks.problems import planted
from benchmarks.problems.outside import QP
from jaspal import Status

KINDS = {"feasible": Status.SOLVED, "infeasible": Status.INFEASIBLE, "unbounded": Status.UNBOUNDED}
VERDICTS = tuple(KINDS.values())


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--count", type=int, default=2000, help="problems of a known status")
    parser.add_argument("--planted", type=int, default=5000, help="fits with a known answer")
    parser.add_argument("--first-seed", type=int, default=10_000)


def problem(seed: int, kind: str, n: int = 12, m: int = 6) -> QP:
    """The data are small integers times powers of two, so both precisions hold them exactly."""
    rng = np.random.default_rng(seed)

    def integers(*shape: int) -> Any:
        return rng.integers(-4, 5, shape).astype(float)

    x, A, c = integers(n), integers(m, n) * (rng.random((m, n)) < 0.7), integers(n)
    root = integers(int(rng.choice([0, 3, n])), n)
    lower, upper = x - rng.integers(0, 4, n), x + rng.integers(0, 4, n)
    below, above = rng.choice([0, 0, 1, np.inf], (2, m))
    concave = rng.integers(0, 30, n) * (rng.random() < 0.5)
    free = (rng.random(n) < 0.4) & (rng.random() < 0.6)
    if kind == "unbounded":  # along a ray that the rows, the bounds and the convex part ignore
        ray = integers(n) * (rng.random(n) < 0.4)
        ray[0] = 1
        free = ray != 0
        A[:, 0], root[:, 0], c[0] = (
            -A[:, 1:] @ ray[1:],
            -root[:, 1:] @ ray[1:],
            -c[1:] @ ray[1:] - 2,
        )
    lower[free], upper[free] = -np.inf, np.inf
    Q = root.T @ root + np.diag(np.where(free, kind != "unbounded", -concave))
    if rng.random() < 0.3:
        A[1] = 2 * A[0]
    rows = [A @ x - below, A @ x + above]
    if kind == "infeasible":  # the last row contradicts a combination of two others, or the box
        gap = 2.0 ** rng.integers(-8, 4)
        A[-1], top = A[2] + A[3], (A[2] + A[3]) @ x
        rows[1][2:4] = A[2:4] @ x
        if not free.any() and rng.random() < 0.5:
            top = np.maximum(A[-1] * lower, A[-1] * upper).sum()
        rows[0][-1], rows[1][-1] = top + gap, rng.choice([top + gap, np.inf])
    units, size = 2.0 ** rng.integers(-12, 13, m), 2.0 ** rng.integers(-20, 21)
    A, scaled = units[:, None] * A, (units * rows[0], units * rows[1])
    return QP(f"{kind} {seed}", size * Q, size * c, 0, A, scaled, (lower, upper), np.nan)


def is_false(qp: QP, kind: str, solution: jaspal.Solution) -> bool:
    """Whether the status claims something untrue.

    `SOLVED` claims only that the residuals are within tolerance. That can hold in float32 on
    a problem whose gap, or whose slope along its ray, is smaller than the tolerance.
    """
    if solution.status is not Status.SOLVED:
        return solution.status in VERDICTS and solution.status is not KINDS[kind]
    x, p = np.asarray(solution.x, float), np.asarray(solution.multipliers, float)
    tol = 1e-3 if solution.x.dtype == np.float32 else 1e-6
    Ax, gradient = qp.A @ x, qp.Q @ x + qp.c + qp.A.T @ p
    violation = np.abs(Ax - np.clip(Ax, *qp.rows))
    held = np.where(gradient > 0, x == qp.bounds[0], x == qp.bounds[1])
    size = np.linalg.norm(qp.Q @ x + qp.c)
    if kind != "unbounded":  # the gradient may vanish; on a ray this would excuse any far point
        size += np.linalg.norm(abs(qp.Q) @ abs(x))
    feasible = np.all(violation <= tol * (np.abs(Ax) + np.linalg.norm(qp.A, axis=1)))
    return not (feasible and np.linalg.norm(gradient[~held]) <= tol * size)


def solve(qp: QP, dtype: Any) -> jaspal.Solution:
    return jaspal.solve(qp.f(), qp.start().astype(dtype), **qp.arguments())


def planted_fit(seed: int, dtype: str) -> planted.Fit:
    """A tenth of the fits are larger."""
    n = 40 if seed % 10 == 9 else 8
    return planted.fit(seed, n) if dtype == "float64" else planted.fit(seed, n, 8, 4)


def hunt(seeds: range, dtype: str) -> collections.Counter[str]:
    """The outcomes of planted fits. A far point called solved is WRONG."""
    tally: collections.Counter[str] = collections.Counter()
    for seed in seeds:
        fit = planted_fit(seed, dtype)
        solution = fit.solve(dtype)
        outcome = Status(int(solution.status)).name
        if outcome in ("INFEASIBLE", "UNBOUNDED") or (
            solution.success and fit.is_wrong(solution.x)
        ):
            report.say(f"FALSE: planted fit {seed} in {dtype} ended {outcome}")
            outcome = "WRONG"
        tally[outcome] += 1
    return tally


def run(options: argparse.Namespace) -> None:
    tally: collections.Counter[tuple[str, str, str]] = collections.Counter()
    false, most = 0, 0
    for seed in range(options.first_seed, options.first_seed + options.count):
        kind = list(KINDS)[seed % 3]
        qp = problem(seed, kind)
        for dtype in ("float64", "float32"):
            solution = solve(qp, dtype)
            status, most = Status(int(solution.status)), max(most, int(solution.iterations))
            tally[dtype, kind, status.name] += 1
            if is_false(qp, kind, solution):
                false += 1
                report.say(f"FALSE: {qp.name} in {dtype} ended {status.name}")
            elif status is not KINDS[kind]:
                report.note(
                    f"{qp.name} in {dtype}: {status.name}, {int(solution.iterations)} iterations"
                )
    for key, count in sorted(tally.items()):
        report.say(*key, count)
    for dtype, count in (("float64", options.planted), ("float32", options.planted // 5)):
        outcomes = hunt(range(options.first_seed, options.first_seed + count), dtype)
        false += outcomes["WRONG"]
        report.say(dtype, "planted", *(f"{name} {n}" for name, n in sorted(outcomes.items())))
    report.say(f"false statuses: {false}; most iterations: {most}")
    if false:
        raise SystemExit(1)
