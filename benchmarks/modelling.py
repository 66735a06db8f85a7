"""Problems written in CVXPY: as layers beside cvxpylayers, and as single solves beside Clarabel.

A layer is timed as a batch with the gradient of wᵀx*(q). Errors are against Clarabel.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import report
from benchmarks.problems.layer import generate
from jaspal.cvxpy import Solver, layer

VARIABLES, BATCH, CHECKED = 20, 128, 8
BACK_ENDS = "MOREAU", "DIFFCP"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--part", choices=PARTS, action="append")
    parser.add_argument("--layer", choices=("QP", "second-order", "entropy"), action="append")
    parser.add_argument("--size", type=int, default=30, help="of the single solves")
    parser.add_argument("--seed", type=int, default=0)


def _layer_problems(q: cp.Parameter, x: cp.Variable, seed: int) -> dict[str, cp.Problem]:
    Q, A, b, G, h = generate(VARIABLES, 4, VARIABLES, 1, seed)[:5]
    return {
        "QP": cp.Problem(cp.Minimize(cp.quad_form(x, Q) / 2 + q @ x), [A @ x == b, G @ x <= h]),
        "second-order": cp.Problem(
            cp.Minimize(q @ x), [cp.norm(Q @ x) <= 1, cp.sum(x) == 1, x >= -1]
        ),
        "entropy": cp.Problem(cp.Maximize(q @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1, x <= 0.2]),
    }


def _step(function: Callable[..., Any], w: Any) -> Callable[..., Any]:
    def loss(q: jax.Array) -> tuple[jax.Array, jax.Array]:
        (x,) = function(q)
        return (x @ w).sum(), x

    return jax.grad(loss, has_aux=True)


def _layers(options: argparse.Namespace) -> None:
    from cvxpylayers.jax import CvxpyLayer

    rng, q, x = np.random.default_rng(options.seed), cp.Parameter(VARIABLES), cp.Variable(VARIABLES)
    values, w = jnp.asarray(rng.normal(size=(BATCH, VARIABLES))), rng.normal(size=VARIABLES)
    for name, problem in _layer_problems(q, x, options.seed).items():
        if options.layer and name not in options.layer:
            continue
        exact = []
        for q.value in np.asarray(values[:CHECKED]):
            problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
            exact.append(x.value)
        steps: dict[str, Callable[..., Any]] = {
            "jaspal": jax.jit(_step(layer(problem, [q], [x]), w))
        }
        for back_end in BACK_ENDS:
            step = _step(CvxpyLayer(problem, [q], [x], solver=back_end), w)
            steps[back_end] = jax.jit(step) if back_end == "MOREAU" else step  # diffcp cannot
        own: Any = None
        for library, step in steps.items():
            first = report.timed(functools.partial(step, values))[1]
            (gradient, found), seconds = report.warm(functools.partial(step, values), 2)
            own = own or (seconds, gradient)
            record = {"layer": name, "library": library, "seconds": seconds}
            record |= {
                "compile_seconds": max(first - seconds, 0.0),
                "over_jaspal": seconds / own[0],
            }
            record["finite"] = int(np.isfinite(gradient).all(1).sum())
            record["x_error"] = float(abs(found[:CHECKED] - np.array(exact)).max())
            record["gradient_apart"] = float(np.median(abs(gradient - own[1]).max(1)))
            report.show(record)


def _single_problems(n: int, rng: np.random.Generator) -> Iterator[tuple[str, cp.Problem]]:
    A, b, c, x = (
        rng.normal(size=(2 * n, n)),
        rng.normal(size=2 * n),
        rng.normal(size=n),
        cp.Variable(n),
    )
    margins, k = cp.multiply(np.sign(A @ c + 2 * b), A @ x), int(n**0.5) + 3
    X, S = cp.Variable((k, k), symmetric=True), np.cov(rng.normal(size=(k, 2 * k)))
    pairs = cp.norm(cp.reshape(x, (2, n // 2), order="F"), axis=0)
    problems: dict[str, tuple[cp.Expression, list[cp.Constraint]]] = {
        "logistic": (cp.sum(cp.logistic(-margins)) + cp.norm1(x), []),
        "entropy": (c @ x - cp.sum(cp.entr(x)), [cp.sum(x) == 1, A[:3] @ x <= A[:3].mean(1)]),
        "root lasso": (cp.norm(A @ x - b) + cp.norm1(x) / 2, []),
        "group lasso": (cp.sum_squares(A @ x - b) + 4 * n**0.5 * cp.sum(pairs), []),
        "p-norm": (cp.pnorm(A @ x - b, 1.6, approx=False), [x >= 0]),
        "log-sum-exp": (cp.log_sum_exp(A @ x - b), [cp.norm(x) <= 1]),
        "log det": (cp.trace(S @ X) - cp.log_det(X) + cp.sum(cp.abs(X)) / 20, []),
        "max-cut": (cp.trace(S @ X), [X >> 0, cp.diag(X) == 1]),
    }
    for name, (cost, held) in problems.items():
        yield name, cp.Problem(cp.Minimize(cost), held)


def _solves(options: argparse.Namespace) -> None:
    for name, problem in _single_problems(options.size, np.random.default_rng(options.seed)):
        wanted, peer = problem.solve(solver=cp.CLARABEL), problem.solver_stats.solve_time
        solve = functools.partial(problem.solve, solver=Solver(), warm_start=False, time_limit=60)
        first = report.timed(solve)[1]
        value, seconds = solve(), problem.solver_stats.solve_time
        record = {
            "problem": name,
            "status": problem.status,
            "gap": (value - wanted) / max(1, abs(wanted)),
        }
        record |= {"iterations": problem.solver_stats.num_iters, "seconds": seconds}
        report.show(record | {"compile_seconds": first - seconds, "over_clarabel": seconds / peer})


PARTS = {"layers": _layers, "solves": _solves}


def run(options: argparse.Namespace) -> None:
    for name in options.part or PARTS:
        PARTS[name](options)
