"""A solve as a layer: jit(vmap(value_and_grad(q ↦ wᵀx*(q)))), beside Moreau and qpax.

Errors are against an exact solve on the active set, in NumPy, over the first members.
"""

import argparse
import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaspal
from benchmarks import launches, report
from benchmarks.problems.layer import Layer, generate
from benchmarks.solvers.layers import LIBRARIES, by_jaspal, by_qpax
from jaspal import prox

ROWS = (10, 2, 10, 1024), (50, 10, 50, 128), (200, 20, 200, 16)
CHECKED = 128


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", choices=("cpu", "gpu"), default="cpu")
    parser.add_argument("--part", choices=PARTS, action="append")
    parser.add_argument(
        "--row", type=int, choices=(1, 2, 3), action="append", help="of the sizes in `peers`"
    )
    parser.add_argument("--seed", type=int, default=0)


def _compile(solve: Callable[[Array], Array], layer: Layer) -> tuple[Any, float]:
    def loss(q: Array) -> tuple[Array, Array]:
        x = solve(q)
        return jnp.dot(layer.w, x), x

    step = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True)))
    return report.timed(lambda: step.lower(layer.q).compile())


def _measure(solve: Callable[[Array], Array], layer: Layer) -> tuple[dict[str, Any], Any, Any]:
    (program, compiling), q = _compile(solve, layer), jnp.asarray(layer.q)
    report.timed(lambda: program(q))
    ((_, x), gradient), seconds = report.warm(lambda: program(q), 2)
    finite = int(np.isfinite(gradient).all(1).sum())
    record = {"variables": q.shape[1], "batch": len(q), "finite": finite, "seconds": seconds}
    return record | {"compile_seconds": compiling}, np.asarray(x), np.asarray(gradient)


def _peers(options: argparse.Namespace) -> None:
    for row in [ROWS[number - 1] for number in options.row or ()] or ROWS:
        layer, own = generate(*row, options.seed), 0.0
        for name in filter(importlib.util.find_spec, LIBRARIES):
            record, *found = _measure(LIBRARIES[name](layer, options.device), layer)
            if not own:
                own, exact = record["seconds"], list(map(layer.exact, layer.q[:CHECKED], found[0]))
            errors = np.abs(np.stack(found, 1)[:CHECKED] - exact).max((0, 2))
            record |= {"x_error": errors[0], "gradient_error": errors[1]}
            report.show({"library": name} | record | {"over_jaspal": record["seconds"] / own})


def _beyond(options: argparse.Namespace) -> None:
    """What those two cannot do."""
    layer = generate(20, 2, 0, 256, options.seed)
    start, Q = np.full(20, 1 / 20), layer.Q
    rows = {"A": layer.A, "b": layer.A @ start}

    def nonconvex(q: Array) -> Array:
        def f(x: Array) -> Array:
            return 10 * x @ Q @ x + q @ x + jnp.sum(jnp.log1p(20 * x)) / 10

        return jaspal.solve(f, start, h=prox.Simplex(), **rows).x

    def sparse(q: Array) -> Array:
        return jaspal.solve(jaspal.Quadratic(Q, q), start, h=prox.L1(0.5), **rows).x

    for name, solve in (("nonconvex f on the simplex", nonconvex), ("l1 term", sparse)):
        report.show({"layer": name} | _measure(solve, layer)[0])


def _growth(options: argparse.Namespace) -> None:
    for batch in (100, 1000, 10_000):
        layer = generate(*ROWS[0][:3], batch, options.seed)
        record = _measure(LIBRARIES["jaspal"](layer, options.device), layer)[0]
        report.show(record | {"microseconds_each": 1e6 * record["seconds"] / batch})


def _launches(options: argparse.Namespace) -> None:
    layer = generate(*ROWS[1], options.seed)
    with launches.as_on_a_gpu():
        for name in filter(importlib.util.find_spec, ("jaspal", "qpax")):
            program = _compile(LIBRARIES[name](layer, options.device), layer)[0]
            kernels, tests = launches.count(program, jnp.asarray(layer.q))
            report.show({"library": name, "launches": kernels, "loop_conditions": tests})


def _control(_: argparse.Namespace) -> None:
    from examples import closed_loop

    for warm in (False, True):
        run = functools.partial(closed_loop.simulate, closed_loop.START, 500, warm)
        report.timed(run)
        (_, iterations), seconds = report.warm(run)
        record = {"warm_start": warm, "iterations_each": float(iterations.mean())}
        report.show(record | {"microseconds_each": 1e6 * seconds / 500})


def _smoothing(options: argparse.Namespace) -> None:
    """Here the errors are against qpax."""
    layer = generate(*ROWS[1], options.seed)
    for kappa in (1e-1, 1e-3):
        own, _, gradient = _measure(by_jaspal(layer, options.device, kappa), layer)
        peer, _, wanted = _measure(by_qpax(layer, options.device, kappa), layer)
        apart = (abs(gradient - wanted).max(1) / abs(wanted).max(1)).max()
        report.show(
            {"kappa": kappa} | own | {"apart": apart, "qpax": peer["seconds"] / own["seconds"]}
        )


PARTS = {
    "peers": _peers,
    "beyond": _beyond,
    "growth": _growth,
    "launches": _launches,
    "control": _control,
    "smoothing": _smoothing,
}


def run(options: argparse.Namespace) -> None:
    try:
        device = jax.devices(options.device)[0]
    except RuntimeError:
        raise SystemExit(f"JAX finds no {options.device}: install the extra `cuda`") from None
    report.say(f"running on {device.device_kind}")
    with jax.default_device(device):
        for name in options.part or PARTS:
            PARTS[name](options)
