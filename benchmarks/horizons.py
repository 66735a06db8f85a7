"""A sparse solve under `jit`: its growth with the horizon, its gradient, and its warm start."""

import argparse
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaspal
from benchmarks import batches, report
from benchmarks.problems.batches import Family, springs

HORIZONS = 100, 1000
STEPS = 100  # of the closed loop


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--part", choices=PARTS, action="append")


def _compiled(family: Family, with_gradient: bool) -> tuple[Any, float]:
    def loss(p: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        solution = batches.solve(family, p)
        return jnp.sin(solution.x).sum(), (solution.x, solution.success, solution.iterations)

    step = jax.vmap(jax.grad(loss, has_aux=True) if with_gradient else loss)
    return report.timed(lambda: jax.jit(step).lower(family.p).compile())


def _growth() -> None:
    for horizon in HORIZONS:
        family = springs(np.random.default_rng(0), 2, horizon)
        step, compiling = _compiled(family, False)
        (_, (x, solved, iterations)), seconds = report.warm(functools.partial(step, family.p))
        feasible = batches.values(family, np.asarray(x)) < np.inf
        record = {"horizon": horizon, "solved": f"{np.sum(feasible & solved)}/{len(x)}"}
        record |= {"compile_seconds": compiling, "ms_a_step": 1e3 * seconds / int(iterations.sum())}
        report.show(record | {"megabytes": step.memory_analysis().temp_size_in_bytes / 1e6})


def _gradient() -> None:
    family = springs(np.random.default_rng(0))
    steps = [functools.partial(_compiled(family, wanted)[0], family.p) for wanted in (False, True)]
    alone, both = np.min([[report.timed(step)[1] for step in steps] for _ in range(7)], 0)
    report.show({"solve_seconds": alone, "gradient_over_solve": both / alone - 1})


@functools.partial(jax.jit, static_argnums=1)
def _spring_loop(state: jax.Array, warm: bool) -> tuple[jax.Array, jaspal.Solution]:
    family = springs(np.random.default_rng(0), steps=30)

    def control(last: jaspal.Solution, _: None) -> tuple[jaspal.Solution, jaspal.Solution]:
        solution = batches.solve(family, last.x[: len(state)], last if warm else None)
        return solution, solution

    solutions = jax.lax.scan(control, batches.solve(family, state), length=STEPS)[1]
    return solutions.value.sum(), solutions


def _closed_loop() -> None:
    from examples import tuned_controller

    loops: dict[str, Any] = {
        "springs": functools.partial(_spring_loop, np.random.default_rng(0).uniform(-1, 1, 12)),
        "cart-and-pole": functools.partial(tuned_controller.loop_cost, np.float64(0.1), STEPS),
    }
    for name, loop in loops.items():
        calls = [functools.partial(loop, warm) for warm in (False, True)]
        turns = [[report.timed(call) for call in calls] for _ in range(6)]
        cold, warm = np.min([[seconds for _, seconds in turn] for turn in turns], 0)
        for start, ((cost, solutions), _) in zip(("cold", "warm"), turns[0], strict=True):
            record = {"loop": name, "start": start, "solved": int(solutions.success.sum())}
            report.show(
                record | {"cost": float(cost), "iterations": float(solutions.iterations.mean())}
            )
        report.show({"loop": name, "warm_seconds": warm, "cold_over_warm": cold / warm})


PARTS = {"growth": _growth, "gradient": _gradient, "closed-loop": _closed_loop}


def run(options: argparse.Namespace) -> None:
    for name in options.part or PARTS:
        PARTS[name]()
