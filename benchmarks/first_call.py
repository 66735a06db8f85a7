"""The first call in a new process, beside that of a jitted loop of `optax.lbfgs` on the same f.

A `batch` is jit(vmap(grad)), on the box with a nonlinear constraint. Imports are not timed.
Each time is the median over `--repeats` processes, which take turns.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaspal
from benchmarks import report
from jaspal import prox

ROOT = Path(__file__).parents[1]
REPEATS = 3
FIRST_ORDER = jaspal.Options(method="aspal")


class Job(NamedTuple):
    f: Callable[..., jax.Array]
    x0: Any
    arguments: dict[str, Any]


def _logarithms(n: int, h: Any) -> Job:
    rng = np.random.default_rng(0)
    B, A = rng.normal(size=(n, n)) / n**0.5, rng.normal(size=(3, n))

    def f(x: jax.Array) -> jax.Array:
        return jnp.sum(jnp.log1p((B @ x) ** 2)) + x @ x

    return Job(f, np.ones(n) / n, {"h": h, "A": A, "b": A @ rng.dirichlet(np.ones(n))})


def _quadratic(n: int) -> Job:
    rng = np.random.default_rng(0)
    B, c, A = rng.normal(size=(n, n)), rng.normal(size=n), rng.normal(size=(3, n))
    f = jaspal.Quadratic(B @ B.T / n + 0.01 * np.eye(n), c)
    return Job(f, np.zeros(n), {"A": A, "within": prox.Box(upper=-np.ones(3))})


def _correlation(n: int) -> Job:
    target = np.random.default_rng(0).uniform(-1, 1, (n, n))
    target = (target + target.T) / 2
    rows = {"h": prox.PSDCone(), "A": jnp.diag, "b": np.ones(n)}
    return Job(lambda X: jnp.sum((X - target) ** 2) / 2, np.eye(n), rows)


def _in_leaves(count: int) -> Job:
    """400 variables in a box, in this many leaves, which f concatenates."""
    targets = np.random.default_rng(0).normal(size=(count, 400 // count))

    def f(leaves: list[jax.Array]) -> jax.Array:
        x = jnp.concatenate(leaves)
        return jnp.sum(jnp.cosh(x - targets.ravel())) + jnp.sum(jnp.diff(x) ** 2)

    return Job(f, list(0 * targets), {"h": prox.Box(-1, 1), "options": FIRST_ORDER})


JOBS = {
    "box": lambda: _logarithms(10, prox.Box(0, 1)),
    "simplex": lambda: _logarithms(300, prox.Simplex()),
    "quadratic": lambda: _quadratic(50),
    "correlation": lambda: _correlation(20),
    "leaf": lambda: _in_leaves(1),
    "leaves": lambda: _in_leaves(200),
}
CALLS = "plain", "cached", "jit", "grad", "batch"
ROWS = [*((job, "plain") for job in JOBS), *(("box", call) for call in CALLS[1:])]
ROWS += [(job, "jit") for job in list(JOBS)[1:]] + [("correlation", "batch")]


def _lbfgs(f: Callable[..., jax.Array], x0: Any) -> jax.Array:
    solver, value_and_gradient = optax.lbfgs(), optax.value_and_grad_from_state(f)

    def step(carry: Any) -> Any:
        x, state = carry
        value, gradient = value_and_gradient(x, state=state)
        move, state = solver.update(gradient, state, x, value=value, grad=gradient, value_fn=f)
        return optax.apply_updates(x, move), state

    def going(carry: Any) -> jax.Array:
        count, gradient = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 100) & (optax.tree.norm(gradient) > 1e-6))

    return jax.lax.while_loop(going, step, (x0, solver.init(x0)))[0]


def _first_call(name: str, mode: str) -> float:
    jax.config.update("jax_enable_x64", True)
    f, x0, arguments = JOBS[name]()
    if mode == "lbfgs":
        return report.timed(lambda: jax.jit(lambda x: _lbfgs(f, x))(x0))[1]

    def solve(x0: Any, **changes: Any) -> tuple[jax.Array, jax.Array]:
        solution = jaspal.solve(f, x0, **arguments | changes)
        is_scalar = mode in ("grad", "batch")
        return solution.x.ravel()[1] if is_scalar else solution.x, solution.success

    def in_a_ball(p: jax.Array) -> tuple[jax.Array, jax.Array]:
        return solve(x0, constraints=jaspal.Constraint(lambda x: x @ x, prox.Box(upper=p)))

    def scaled(p: jax.Array) -> tuple[jax.Array, jax.Array]:
        return solve(x0, b=p * arguments["b"])

    member = in_a_ball if name == "box" else scaled
    calls = {
        "jit": lambda: jax.jit(solve)(x0),
        "grad": lambda: jax.grad(lambda b: solve(x0, b=b), has_aux=True)(arguments["b"]),
        "batch": lambda: jax.jit(jax.vmap(jax.grad(member, has_aux=True)))(
            np.linspace(0.2, 0.4, 8)
        ),
    }
    (_, solved), seconds = report.timed(calls.get(mode, lambda: solve(x0)))
    if not np.all(solved):
        raise SystemExit(f"{name} was not solved")
    return seconds


def _in_new_process(name: str, mode: str, cache: str) -> float:
    settings = {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    if mode == "cached":
        settings = {
            "JAX_COMPILATION_CACHE_DIR": cache,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
    command = [sys.executable, "-m", __name__, name, mode]
    return float(subprocess.check_output(command, cwd=ROOT, env={**os.environ, **settings}))


def lbfgs_seconds() -> float:
    """The yardstick for compile times that are measured elsewhere: the median on the box job."""
    return float(np.median([_in_new_process("box", "lbfgs", "") for _ in range(REPEATS)]))


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--repeats", type=int, default=REPEATS)
    parser.add_argument("--job", choices=JOBS, action="append")
    parser.add_argument("--call", choices=CALLS, action="append")


def run(options: argparse.Namespace) -> None:
    for name, mode in ROWS:
        if name not in (options.job or JOBS) or mode not in (options.call or CALLS):
            continue
        with tempfile.TemporaryDirectory() as cache:
            if mode == "cached":
                _in_new_process(name, mode, cache)
            turns = [
                [_in_new_process(name, who, cache) for who in (mode, "lbfgs")]
                for _ in range(options.repeats)
            ]
        own, peer = map(float, np.median(turns, axis=0))
        report.show(
            {"problem": name, "call": mode, "seconds": own, "lbfgs": peer, "ratio": own / peer}
        )


if __name__ == "__main__":
    print(_first_call(*sys.argv[1:]))
