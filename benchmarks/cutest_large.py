"""The constrained problems of sif2jax with over 100 variables, at their default sizes.

Each is solved once as plain functions, in a process of its own, and judged by its KKT residuals.
"""

import argparse
import csv
import json
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse

import jaspal
from benchmarks import cutest, report
from benchmarks.problems.cutest import Program, program
from benchmarks.problems.instance import Vector

LIST = Path(__file__).parent / "problems" / "cutest_large.csv"
SECONDS, KILLED = 40, 100
TOLERANCE, ROUNDING = 1e-5, 1e-9


def _terms(product: Callable[[Vector], Any], v: Vector) -> Vector:
    """About |M|·|v|, from products with random signs."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (8, len(v)))
    return np.nan_to_num(np.abs([product(v * s) for s in signs]), posinf=0).max(0)


def residuals(problem: Program, x: Vector, p: Vector) -> dict[str, float]:
    """Each relative to the size of its terms, or to 1."""
    (lower, upper), (g, push) = problem.bounds, jax.linearize(jax.jit(problem.g), x)
    g, pull = np.asarray(g), jax.linear_transpose(push, x)
    value, gradient = jax.jit(jax.value_and_grad(problem.f))(x)
    force, bend = jax.linearize(jax.jit(jax.grad(lambda x: problem.f(x) + p @ problem.g(x))), x)

    outside = np.abs(g - np.clip(g, 0, problem.upper)) / np.maximum(1, _terms(push, x))
    held = np.where(force > 0, x <= lower, x >= upper)
    terms = _terms(lambda p: pull(p)[0], p) + _terms(bend, x)
    # As in IPOPT, huge multipliers count: at some minima none exist.
    size = (
        max(1, float(np.abs(gradient).max()), np.abs(p).mean() / 100) + ROUNDING / TOLERANCE * terms
    )
    unequal = problem.upper > 0
    slack = np.abs(p * g)[unequal].sum() / max(1, abs(float(value)), np.abs(gradient * x).sum())
    return {
        "violation": max(outside.max(), np.abs(x - np.clip(x, lower, upper)).max()),
        "slope": max((np.abs(force) / size)[~held].max(initial=0), 0),
        "complementarity": max(slack, p[unequal].max(initial=0) / max(1, np.abs(p).max())),
    }


def is_infeasible(problem: Program, x: Vector) -> bool:
    """Whether the rows are affine, and HiGHS finds that they cannot hold within the bounds."""
    g, push = jax.linearize(jax.jit(problem.g), 0 * x)
    move = np.random.default_rng(0).normal(size=len(x))
    if not np.allclose(problem.g(jnp.asarray(move)), g + push(move), 1e-6, 1e-6):
        return False
    J = scipy.sparse.csr_array(np.asarray(jax.lax.map(push, jnp.eye(len(x)))).T)
    rows = scipy.optimize.LinearConstraint(J, -np.asarray(g), problem.upper - np.asarray(g))
    found = scipy.optimize.milp(0 * x, constraints=rows, bounds=problem.bounds)
    return bool(found.status == 2)


def is_true(problem: Program, solution: jaspal.Solution, found: dict[str, float]) -> bool:
    """sif2jax states a few problems so that they have no solution."""
    x, status = np.asarray(solution.x), solution.status
    if status == jaspal.Status.UNBOUNDED:
        far = solution.x + 1e6 * (x - problem.start)
        values = [float(problem.f(jnp.asarray(v))) for v in (problem.start, x, far)]
        violation = residuals(problem, np.asarray(far), 0 * problem.upper.clip(0, 1))["violation"]
        return violation <= TOLERANCE and values[2] - values[1] < 1e5 * (values[1] - values[0]) < 0
    if status == jaspal.Status.INFEASIBLE:
        return bool(is_infeasible(problem, x))
    return bool(solution.success) and all(v <= TOLERANCE for v in found.values())


def _lines() -> list[dict[str, str]]:
    with LIST.open(newline="") as file:
        fixed = {"linear": "0", "value": "nan"}
        return [
            line | fixed | {"module": f"sif2jax.cutest.{line['module']}"}
            for line in csv.DictReader(file)
        ]


def names() -> list[str]:
    return [line["name"] for line in _lines()]


def load(name: str) -> Program:
    return program(next(line for line in _lines() if line["name"] == name))


def _solve(name: str, jit: bool) -> dict[str, Any]:
    problem = load(name)
    call = cutest.call(problem.f, problem.start, problem.arguments(), jit, SECONDS)
    solution, seconds = report.timed(call)
    found = residuals(problem, *map(np.asarray, (solution.x, solution.constraint_multipliers)))
    return {
        "status": jaspal.Status(int(solution.status)).name,
        "stationary": is_true(problem, solution, found),
        "objective": float(solution.value),
        "residual": float(np.max(list(found.values()))),
        "iterations": int(solution.iterations),
        "seconds": seconds,
    }


def run(options: argparse.Namespace, done: set[str], sheet: report.Sheet) -> None:
    for name in names():
        if name in done or options.name not in (None, name):
            continue
        found: dict[str, Any] = {"status": "KILLED", "stationary": False}
        found |= {
            "objective": np.nan,
            "residual": np.nan,
            "iterations": 0,
            "seconds": float(KILLED),
        }
        command = [sys.executable, "-m", __name__, name, *["--jit"] * options.jit]
        try:
            ended = subprocess.run(command, stdout=subprocess.PIPE, timeout=KILLED, check=True)
            found = json.loads(ended.stdout)
        except subprocess.SubprocessError as error:
            report.note(f"{name}: {type(error).__name__}")
        right = found["stationary"] and found["seconds"] <= SECONDS
        sheet.add(
            set="cutest-large", name=name, right=right, **found, peer_right="", peer_seconds=""
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(_solve(sys.argv[1], "--jit" in sys.argv)))
