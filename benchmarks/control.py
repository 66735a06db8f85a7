"""Large sparse nonlinear programs, as plain functions, beside IPOPT through CasADi."""

import argparse
from collections.abc import Callable
from typing import Any

import casadi
import jax.numpy as jnp
import numpy as np

import jaspal
from benchmarks import report
from benchmarks.problems.control import PROBLEMS, Control
from benchmarks.problems.instance import Vector
from jaspal import prox


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--name", choices=PROBLEMS, action="append")


def _ipopt(problem: Control) -> Callable[[], Vector]:
    x: Any = casadi.SX.sym("x", len(problem.start))
    rows = casadi.vertcat(*problem.equalities(x, casadi))
    program: dict[str, Any] = {"x": x, "f": casadi.sum1(problem.terms(x)), "g": rows}
    settings: dict[str, Any] = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver: Any = casadi.nlpsol("ipopt", "ipopt", program, settings)
    bounds = {"lbx": problem.lower, "ubx": problem.upper, "lbg": 0, "ubg": 0}
    return lambda: solver(x0=problem.start, **bounds)["x"].full().ravel()


def by_jaspal(problem: Control) -> jaspal.Solution:
    return jaspal.solve(
        lambda x: jnp.sum(problem.terms(x)),
        problem.start,
        h=prox.Box(problem.lower, problem.upper),
        constraints=jaspal.Constraint(lambda x: problem.equalities(x, jnp)),
        time_limit=120,
    )


def _run(name: str, problem: Control) -> None:
    first = report.timed(lambda: by_jaspal(problem))[1]
    solution, seconds = report.warm(lambda: by_jaspal(problem), 2)
    peer, building = report.timed(lambda: _ipopt(problem))
    (answer, peer_seconds), x = report.warm(peer, 2), np.asarray(solution.x)
    value, wanted = problem.terms(x).sum(), problem.terms(answer).sum()
    violation = abs(np.concatenate(problem.equalities(x, np))).max()
    record = {
        "name": name,
        "variables": len(x),
        "status": jaspal.Status(int(solution.status)).name,
        "right": bool(violation <= 1e-6 and value <= wanted + 1e-4 * abs(wanted) + 1e-10),
        "objective": value,
        "ipopt_objective": wanted,
        "iterations": int(solution.iterations),
        "compile_seconds": first - seconds,
        "seconds": seconds,
        "ipopt_build_seconds": building,
        "ipopt_seconds": peer_seconds,
    }
    report.show(record | {"over_ipopt": seconds / peer_seconds})


def run(options: argparse.Namespace) -> None:
    for name in options.name or PROBLEMS:
        _run(name, PROBLEMS[name]())
