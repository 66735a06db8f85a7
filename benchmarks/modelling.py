"""Layers beside cvxpylayers, each timed as a batch with the gradient of wᵀx*(q).

jaspal takes the portfolio as a call of `solve`, in both precisions, and the other layers from
CVXPY. Errors in x are against Clarabel, and gradients are compared with jaspal's in float64.
`compile_over_lbfgs` is the compile time over the yardstick of `first-call`.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import first_call, report
from benchmarks.problems import portfolio
from benchmarks.problems.instance import Vector
from benchmarks.problems.layer import generate
from jaspal.cvxpy import layer

VARIABLES, BATCH, CHECKED = 20, 128, 8
LAYERS = "QP", "second-order", "entropy", "portfolio"

Step = Callable[[jax.Array], tuple[jax.Array, jax.Array]]  # from q to the gradient and x


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--layer", choices=LAYERS, action="append")
    parser.add_argument("--no-diffcp", action="store_true", help="skip this slow peer")
    parser.add_argument("--seed", type=int, default=0)


def _layer_problems(q: cp.Parameter, x: cp.Variable, seed: int) -> dict[str, cp.Problem]:
    Q, A, b, G, h = generate(VARIABLES, 4, VARIABLES, 1, seed)[:5]
    return {
        "QP": cp.Problem(cp.Minimize(cp.quad_form(x, Q) / 2 + q @ x), [A @ x == b, G @ x <= h]),
        "second-order": cp.Problem(
            cp.Minimize(q @ x), [cp.norm(Q @ x) <= 1, cp.sum(x) == 1, x >= -1]
        ),
        "entropy": cp.Problem(cp.Maximize(q @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1, x <= 0.2]),
        "portfolio": portfolio.generate(VARIABLES, seed).problem(q, x),
    }


def _step(function: Callable[..., Any], w: Vector) -> Step:
    def loss(q: jax.Array) -> tuple[jax.Array, jax.Array]:
        (x,) = function(q)
        return (x @ w).sum(), x

    return jax.grad(loss, has_aux=True)


def _portfolio_step(seed: int, w: Vector) -> Step:
    solve = portfolio.generate(VARIABLES, seed).solve
    return jax.jit(jax.vmap(_step(lambda q: (solve(q),), w)))


def _steps(
    name: str,
    problem: cp.Problem,
    w: Vector,
    options: argparse.Namespace,
) -> Iterator[tuple[str, str, Step]]:
    """The library, the precision and the step. jaspal in float64 comes first."""
    from cvxpylayers.jax import CvxpyLayer

    ends = problem.parameters(), problem.variables()
    if name == "portfolio":
        for dtype in ("float64", "float32"):
            yield "jaspal", dtype, _portfolio_step(options.seed, w.astype(dtype))
    else:
        yield "jaspal", "float64", jax.jit(_step(layer(problem, *ends), w))
    yield "MOREAU", "float64", jax.jit(_step(CvxpyLayer(problem, *ends, solver="MOREAU"), w))
    if not options.no_diffcp:  # diffcp cannot run under jit.
        yield "DIFFCP", "float64", _step(CvxpyLayer(problem, *ends, solver="DIFFCP"), w)


def _measure(step: Step, values: Vector, dtype: str) -> tuple[Vector, Vector, float, float]:
    """The gradient, x, and the seconds of a warm call and of compilation."""
    with jax.enable_x64(dtype == "float64"):
        call = functools.partial(step, jnp.asarray(values, dtype))
        first = report.timed(call)[1]
        (gradient, x), seconds = report.warm(call, 2)
    return np.asarray(gradient), np.asarray(x), seconds, max(first - seconds, 0.0)


def run(options: argparse.Namespace) -> None:
    rng, q, x = np.random.default_rng(options.seed), cp.Parameter(VARIABLES), cp.Variable(VARIABLES)
    values, w = rng.normal(size=(BATCH, VARIABLES)), rng.normal(size=VARIABLES)
    problems, lbfgs = _layer_problems(q, x, options.seed), first_call.lbfgs_seconds()
    report.say(f"the first call of a jitted optax.lbfgs takes {lbfgs:.3g} s")
    for name in options.layer or LAYERS:
        exact = []
        for q.value in values[:CHECKED]:
            problems[name].solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
            exact.append(x.value)
        own = None
        for library, dtype, step in _steps(name, problems[name], w, options):
            gradient, found, seconds, compiling = _measure(step, values, dtype)
            own = own or (seconds, gradient)
            record = {
                "layer": name,
                "library": library,
                "dtype": dtype,
                "seconds": seconds,
                "compile_seconds": compiling,
                "compile_over_lbfgs": compiling / lbfgs,
                "over_jaspal": seconds / own[0],
                "finite": int(np.isfinite(gradient).all(1).sum()),
                "x_error": float(abs(found[:CHECKED] - np.array(exact)).max()),
                "gradient_apart": float(np.median(abs(gradient - own[1]).max(1))),
            }
            report.show(record)
