"""The CUTEst part of `outside`: each problem as a plain f, with the defaults, beside IPOPT."""

import argparse
import functools
import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaspal
from benchmarks import report, variants
from benchmarks.problems import cutest
from benchmarks.problems.cutest import Program
from benchmarks.problems.instance import Vector

SECONDS = 60
GAP = 1e-4


def call(
    f: Any, x0: Any, arguments: dict[str, Any], jit: bool, seconds: float | None = SECONDS
) -> Callable[[], jaspal.Solution]:
    if not jit:
        return functools.partial(jaspal.solve, f, x0, **arguments, time_limit=seconds)
    return functools.partial(jax.jit(lambda x0: jaspal.solve(f, x0, **arguments)), x0)


def _run(program: Program, options: argparse.Namespace, sheet: report.Sheet) -> None:
    solve = call(program.f, program.start, program.arguments(), options.jit)
    solution, first = report.timed(solve)
    if options.repeated and solution.success:
        first += variants.compile_repeated(solve)
    seconds = report.timed(solve)[1] if solution.success else first
    x, peer, peer_seconds = np.asarray(solution.x), None, None
    if importlib.util.find_spec("casadi"):
        from benchmarks.solvers import ipopt_jax

        peer, peer_seconds = report.timed(ipopt_jax.prepare(program, SECONDS))

    def is_right(x: Vector) -> bool:
        return program.is_feasible(x) and program.gap(x) <= GAP

    sheet.add(
        set="cutest" if program.linear else "cutest-nonlinear",
        name=program.name,
        status=jaspal.Status(int(solution.status)).name,
        right=is_right(x),
        stationary=program.is_stationary(x),
        gap=program.gap(x),
        iterations=int(solution.iterations),
        compile_seconds=max(first - seconds, 0.0),
        seconds=seconds,
        peer_right="" if peer is None else is_right(peer),
        peer_seconds=peer_seconds or "",
    )
    jax.clear_caches()


def run(
    path: Path, linear: bool, options: argparse.Namespace, done: set[str], sheet: report.Sheet
) -> None:
    def is_wanted(line: dict[str, str]) -> bool:
        name = line["name"]
        return (
            (line["linear"] == "1") == linear and options.name in (None, name) and name not in done
        )

    if not path.is_file():
        raise SystemExit(f"{path} is missing: pass its folder as --data")
    for program in cutest.programs(path, is_wanted):
        _run(program, options, sheet)
