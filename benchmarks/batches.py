"""jit(vmap(grad(p ↦ wᵀx*(p)))), beside a loop of IPOPT, which computes no gradient.

A member is right if it is solved, feasible, and no worse than IPOPT's. The gradient is compared
with differences of IPOPT's answers, over the first members at which the two agree.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaspal
from benchmarks import launches, report
from benchmarks.problems.batches import DENSE, FAMILIES, SPARSE, Family
from benchmarks.problems.instance import Vector
from benchmarks.solvers import programs
from jaspal import prox

TOL, GAP, VIOLATION = 1e-6, 1e-4, 1e-5
CHECKED, STEP = 3, 1e-4
SQP_VARIABLES = 20  # up to which CasADi's `sqpmethod` races too


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--job", choices=FAMILIES, action="append")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--launches", action="store_true", help="also count those of a GPU's program"
    )


def solve(family: Family, p: Array, last: jaspal.Solution | None = None) -> jaspal.Solution:
    rows = jaspal.Constraint(
        lambda x: jnp.concatenate(family.rows(x, p, jnp)), prox.Box(*family.limits)
    )
    return jaspal.solve(
        lambda x: family.terms(x, jnp).sum(),
        family.start,
        h=prox.Box(*family.bounds),
        constraints=rows,
        tol=TOL,
        warm_start=last,
    )


def compile_step(family: Family, w: Vector) -> Any:
    def loss(p: Array) -> tuple[Array, tuple[Array, ...]]:
        solution = solve(family, p)
        return jnp.dot(w, solution.x), (solution.x, solution.success, solution.iterations)

    return jax.jit(jax.vmap(jax.grad(loss, has_aux=True))).lower(family.p).compile()


def values(family: Family, points: Vector) -> Vector:
    """Of the members; infinite where the point is not feasible."""

    def value(x: Vector, p: Vector) -> float:
        rows = np.concatenate(family.rows(x, p, np))
        apart = np.r_[x - np.clip(x, *family.bounds), rows - np.clip(rows, *family.limits)]
        return float(family.terms(x, np).sum()) if np.abs(apart).max() <= VIOLATION else np.inf

    return np.array(list(map(value, points, family.p)))


def _is_right(own: Vector, peer: Vector) -> Any:
    return (own < np.inf) & (own <= peer + GAP * np.maximum(1, np.abs(peer)))


def _gradient_error(family: Family, w: Vector, x: Vector, gradients: Vector) -> float:
    exact, errors = programs.solver(family, "ipopt", 1e-11), list[float]()
    move = STEP * np.random.default_rng(0).normal(size=family.p.shape[1])
    for p, point, gradient in zip(family.p, x, gradients, strict=True):
        if len(errors) < CHECKED and np.abs(exact(p) - point).max() < 1e-3:
            change = w @ (exact(p + move) - exact(p - move)) / 2
            errors.append(abs(gradient @ move - change) / np.linalg.norm(gradient * move))
    return float(max(errors, default=np.nan))


def _loop(solver: Callable[[Vector], Vector], family: Family) -> Vector:
    return np.array(list(map(solver, family.p)))


def _race(family: Family, w: Vector, x: Vector, solved: Any, seconds: float) -> dict[str, Any]:
    own, record = np.where(solved, values(family, x), np.inf), dict[str, Any]()
    peers = {"ipopt": True, "sqpmethod": len(w) <= SQP_VARIABLES, "fatrop": family.stages}
    for name in filter(peers.get, peers):
        points, peer_seconds = report.warm(
            functools.partial(_loop, programs.solver(family, name, TOL / 10), family), 2
        )
        peer = values(family, points)
        if name == "ipopt":
            record["right"] = int(_is_right(own, peer).sum())
        record |= {f"{name}_right": int(_is_right(peer, own).sum()), name: peer_seconds / seconds}
    return record


def _run(name: str, options: argparse.Namespace, has_peer: bool) -> float:
    rng = np.random.default_rng(options.seed)
    family = FAMILIES[name](rng)
    w, p = rng.normal(size=len(family.start)), jnp.asarray(family.p)
    step, compiling = report.timed(lambda: compile_step(family, w))
    results, seconds = report.warm(lambda: step(p), 2)
    gradients, (x, solved, iterations) = jax.tree.map(np.asarray, results)
    record = {
        "job": name,
        "batch": len(p),
        "solved": int(solved.sum()),
        "iterations": iterations.mean(),
    }
    record |= {"seconds": seconds, "compile_seconds": compiling}
    if has_peer:
        record |= _race(family, w, x, solved, seconds)
        record["gradient_error"] = _gradient_error(family, w, x, gradients)
    if options.launches:
        with launches.as_on_a_gpu():
            record["launches"], record["loop_conditions"] = launches.count(
                compile_step(family, w), p
            )
    report.show(record)
    return record.get("ipopt", np.nan)


def run(options: argparse.Namespace) -> None:
    if not (has_peer := report.is_installed("casadi")):
        report.say("CasADi is not installed, so IPOPT does not race: install the extra `bench`.")
    ratios = {name: _run(name, options, has_peer) for name in options.job or FAMILIES}
    for kind, names in (("dense", DENSE), ("sparse", SPARSE)):
        if has_peer and (found := [ratios[name] for name in names if name in ratios]):
            report.show(
                {"jobs": kind, "geometric_mean": report.geometric_mean(found), "least": min(found)}
            )
