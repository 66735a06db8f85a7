"""Large problems: the time for each gradient or product beside its bare cost, and memory."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaspal
from benchmarks import report
from benchmarks.problems import published, quadratic
from benchmarks.problems.sparse_qp import sparse_qp
from jaspal import prox

LARGE = 10**6  # nonzeros, from which a whole solve is too long for a warm-up


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--sparse", type=int, nargs="*", default=[10**4, 10**5, 10**6], metavar="N")
    parser.add_argument("--dense", type=int, nargs="*", default=[1000, 10_000], metavar="N")


def _bare(kernel: Callable[[], object]) -> float:
    """Seconds for one pass of a kernel in NumPy or SciPy."""
    return report.warm(lambda: [kernel() for _ in range(10)])[1] / 10


def _measure(name: str, nonzeros: int, solve: Callable[..., jaspal.Solution], bare: float) -> None:
    report.timed(solve if nonzeros < LARGE else lambda: solve(max_iterations=1))
    solution, seconds = report.timed(solve)
    each = seconds / int(solution.gradient_evaluations)
    record = {
        "problem": name,
        "nonzeros": nonzeros,
        "status": jaspal.Status(int(solution.status)).name,
        "iterations": int(solution.iterations),
        "products": int(solution.gradient_evaluations),
        "seconds": seconds,
        "ms_per_product": 1e3 * each,
        "over_bare": each / bare,
        "process_megabytes": round(report.peak_megabytes()),
    }
    report.show(record)


def _sparse(n: int) -> None:
    Q, c, rest = sparse_qp(n)
    f, Q, A = jaspal.Quadratic(Q, c), Q.tocsr(), rest["A"]
    bare = _bare(lambda: Q @ c + A.T @ (A @ c))

    def solve(**more: Any) -> jaspal.Solution:
        return jaspal.solve(f, np.zeros(n), tol=1e-4, **rest, **more)

    _measure(f"sparse QP, n = {n}", Q.nnz + A.nnz, solve, bare)


def _completion() -> None:
    """Of a noisy matrix of rank 8, from a tenth of its entries."""
    rng = np.random.default_rng(0)
    M = rng.normal(size=(500, 8)) @ rng.normal(size=(8, 2000))
    seen, M = jnp.asarray(rng.random(M.shape) < 0.1, float), M + 0.1 * rng.normal(size=M.shape)
    given: dict[str, Any] = {"h": prox.NuclearNorm(5.0), "args": jnp.asarray(M), "tol": 1e-6}

    def solve(**more: Any) -> jaspal.Solution:
        return jaspal.solve(lambda X, M: (seen * (X - M) ** 2).sum() / 2, 0 * M, **given, **more)

    _measure("completion, 500×2,000", M.size // 10, solve, _bare(lambda: np.linalg.eigh(M @ M.T)))


def run(options: argparse.Namespace) -> None:
    """Memory is the peak of the process, so the problems run from small to large."""
    qsdp = published.rows("qsdp")[6].instance(seed=80_000)
    start = np.random.default_rng(0).normal(size=qsdp.x0.shape)
    bare = _bare(lambda: np.linalg.eigh(start))
    _measure("QSDP, n = 100", 80_000, qsdp.solver(), bare)
    for n in options.sparse:
        _sparse(n)
    for n in options.dense:
        instance = quadratic.simplex_qp(80_000, 10, 1000, 1e-6, n=n)
        bare = _bare(functools.partial(np.dot, instance.extras["Q"], instance.x0))
        _measure(f"simplex QP, n = {n}", n * n, instance.solver(), bare)
    _completion()
