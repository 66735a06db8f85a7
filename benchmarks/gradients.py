"""What a gradient through the solution costs beside the solve, in time and in memory."""

import argparse
import multiprocessing
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaspal
from benchmarks import report
from benchmarks.problems import published
from benchmarks.problems.sparse_qp import sparse_qp


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--size", type=int, default=100_000, help="of the sparse problem")


def _loss(Q: Any, x0: Any, rest: dict[str, Any]) -> Callable[..., Any]:
    def loss(c: jax.Array, **more: Any) -> tuple[jax.Array, jaspal.Solution]:
        solution = jaspal.solve(jaspal.Quadratic(Q, c), x0, **rest, **more)
        return jnp.sum(jnp.sin(solution.x)), solution

    return loss


def _compare(name: str, loss: Callable[..., Any], c: Any) -> None:
    calls = jax.jit(loss), jax.jit(jax.grad(loss, has_aux=True))
    runs = []
    for call in (each.lower(c).compile() for each in calls):
        runs.append(report.warm(lambda call=call: call(c), 1.0))  # type: ignore[misc]
    (_, solve), ((gradient, solution), both) = runs
    record = {
        "problem": name,
        "status": solution.status.name,
        "finite": bool(np.isfinite(gradient).all()),
        "solve_seconds": solve,
        "solve_and_gradient_seconds": both,
    }
    report.show(record | {"ratio": both / solve})


def _peak_memory(iterations: int) -> tuple[int, float]:
    """In a process of its own. The paper's method with a tiny step uses the whole budget."""
    jax.config.update("jax_enable_x64", True)
    Q, c, rest = sparse_qp(10_000)
    options = jaspal.Options.paper(stepsize=1e-6, grow_within=0)
    gradient = jax.grad(_loss(Q, np.zeros(len(c)), rest | {"options": options}), has_aux=True)
    solution = jax.jit(lambda c, budget: gradient(c, max_iterations=budget))(c, iterations)[1]
    return int(solution.iterations), report.peak_megabytes()


def run(options: argparse.Namespace) -> None:
    for iterations in (10, 10_000):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            done, megabytes = pool.apply(_peak_memory, (iterations,))
        report.show({"iterations": done, "process_megabytes": round(megabytes)})
    box = published.rows("box_qp")[10].instance()
    rest = {name: box.arguments[name] for name in ("h", "A", "b")}
    _compare("box QP", _loss(box.extras["Q"], box.x0, rest), box.extras["c"])
    Q, c, rest = sparse_qp(options.size)
    _compare(f"sparse QP, n = {options.size}", _loss(Q, np.zeros(options.size), rest), c)
