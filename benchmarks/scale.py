"""Large problems: the time of an iteration beside that of its bare product, and memory."""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaspal
from benchmarks import report
from benchmarks.problems import published, quadratic
from benchmarks.problems.sparse_qp import sparse_qp
from jaspal._problem.matrices import as_matrix


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--sparse", type=int, nargs="*", default=[10**4, 10**5, 10**6], metavar="N")
    parser.add_argument("--dense", type=int, nargs="*", default=[1000, 10_000], metavar="N")


def _bare(kernel: Callable[..., jax.Array], x: Any, *data: Any) -> float:
    """Seconds for one pass of the kernel, within a compiled loop."""
    loop = jax.jit(lambda x, *data: jax.lax.fori_loop(0, 10, lambda _, x: kernel(x, *data), x))
    x, data = jax.device_put((x, data))
    report.timed(lambda: loop(x, *data))
    return report.warm(lambda: loop(x, *data))[1] / 10


def _measure(name: str, nonzeros: int, solve: Callable[..., jaspal.Solution], bare: float) -> None:
    report.timed(lambda: solve(max_iterations=1))
    solution, seconds = report.timed(solve)
    each = seconds / int(solution.iterations)
    record = {
        "problem": name,
        "nonzeros": nonzeros,
        "status": jaspal.Status(int(solution.status)).name,
        "iterations": int(solution.iterations),
        "seconds": seconds,
        "ms_per_iteration": 1e3 * each,
        "over_bare": each / bare,
        "process_megabytes": round(report.peak_megabytes()),
    }
    report.show(record)


def _sparse(n: int) -> None:
    Q, c, rest = sparse_qp(n)
    f, matrices = jaspal.Quadratic(Q, c), (as_matrix(Q, "Q"), as_matrix(rest["A"], "A"))
    bare = _bare(lambda x, Q, A: Q(x) + A.transposed()(A(x)), c, *matrices)

    def solve(**more: Any) -> jaspal.Solution:
        return jaspal.solve(f, np.zeros(n), tol=1e-4, **rest, **more)

    _measure(f"sparse QP, n = {n}", Q.nnz + rest["A"].nnz, solve, bare)


def run(options: argparse.Namespace) -> None:
    """Memory is the peak of the process, so the problems run from small to large."""
    qsdp = published.rows("qsdp")[6].instance(seed=80_000)
    start = np.random.default_rng(0).normal(size=qsdp.x0.shape)
    bare = _bare(lambda X: jnp.linalg.eigh(X)[1], start)
    _measure("QSDP, n = 100", 80_000, qsdp.solver(), bare)
    for n in options.sparse:
        _sparse(n)
    for n in options.dense:
        instance = quadratic.simplex_qp(80_000, 10, 1000, 1e-6, n=n)
        bare = _bare(lambda x, Q: Q @ x / 1e3, instance.x0, instance.extras["Q"])
        _measure(f"simplex QP, n = {n}", n * n, instance.solver(), bare)
