"""The prox and the value of each term, beside the same two written by hand in JAX.

Both sides are compiled, with the parameters as arguments, and run in a loop on the device. The
twins follow the textbook, and guard against neither overflow nor infinite weights. A term's value
is timed where the term is a penalty; a projection needs none.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from benchmarks import report
from jaspal import prox

STEP = 0.5
SECONDS = 0.03  # the least duration of a timed loop
TURNS = 5
RANK, NONZEROS = 10, 500  # constants, since they set the shapes of arrays in the twins


class Case(NamedTuple):
    term: Callable[[Array], Any]  # the term with this parameter
    twin: Callable[
        [Array, Array], tuple[Array, Array | float]
    ]  # the prox of x, and the value there
    shape: tuple[int, ...]
    parameter: float


def _l1(x: Array, weight: Array) -> tuple[Array, Array]:
    y = jnp.sign(x) * jnp.maximum(abs(x) - STEP * weight, 0)
    return y, weight * abs(y).sum()


def _groups(x: Array, weight: Array) -> tuple[Array, Array]:
    lengths = jnp.linalg.norm(x, axis=-1, keepdims=True)
    y = x * jnp.maximum(1 - STEP * weight / jnp.maximum(lengths, 1e-30), 0)
    return y, weight * jnp.linalg.norm(y, axis=-1).sum()


def _pairs(x: Array, weight: Array) -> tuple[Array, Array]:
    """XLA is several times faster on the two entries of a pair if they are written out."""
    first, second = x[..., 0], x[..., 1]
    factor = jnp.maximum(1 - STEP * weight / jnp.maximum(jnp.sqrt(first**2 + second**2), 1e-30), 0)
    y = jnp.stack([factor * first, factor * second], -1)
    return y, weight * jnp.sqrt(y[..., 0] ** 2 + y[..., 1] ** 2).sum()


def _mcp(x: Array, weight: Array, gamma: float = 3) -> tuple[Array, Array]:
    y = jnp.where(abs(x) > gamma * weight, x, _l1(x, weight)[0] / (1 - STEP / gamma))
    size = jnp.minimum(abs(y), gamma * weight)
    return y, (weight * size - size**2 / (2 * gamma)).sum()


def _scad(x: Array, weight: Array, gamma: float = 3.7) -> tuple[Array, Array]:
    middle = ((gamma - 1) * x - jnp.sign(x) * gamma * STEP * weight) / (gamma - 1 - STEP)
    y = jnp.where(abs(x) > (1 + STEP) * weight, middle, _l1(x, weight)[0])
    y = jnp.where(abs(x) > gamma * weight, x, y)
    size = jnp.minimum(abs(y), gamma * weight)
    return y, (weight * size - jnp.maximum(size - weight, 0) ** 2 / (2 * gamma - 2)).sum()


def _simplex(x: Array, total: Array) -> Array:
    """By sorting the last axis."""
    sums = jnp.cumsum(jnp.sort(x, descending=True), -1) - total
    shift = (sums / jnp.arange(1.0, x.shape[-1] + 1)).max(-1, keepdims=True)
    return jnp.maximum(x - shift, 0)


def _l1_ball(x: Array, radius: Array) -> Array:
    return jnp.where(abs(x).sum() <= radius, x, jnp.sign(x) * _simplex(abs(x), radius))


def _second_order_cone(x: Array, _: Array) -> Array:
    t, length = x[:, :1], jnp.linalg.norm(x[:, 1:], axis=1, keepdims=True)
    projected = jnp.maximum(t + length, 0) / 2 * jnp.concatenate([t * 0 + 1, x[:, 1:] / length], 1)
    return jnp.where(length <= t, x, projected)


def _bisected(increasing: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The root of each entry, to the precision of float64."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_low = increasing(middle) < 0
        return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

    return lax.fori_loop(0, 52, halve, (low, high))[0]


def _exponential_cone(v: Array, _: Array) -> Array:
    """Bisection on the equation of Friberg (2023)."""
    x, y, z = v.T

    def residual(r: Array) -> Array:
        return ((r - 1) * x + y) * jnp.exp(r) - (x - r * y) * jnp.exp(-r) - (r * (r - 1) + 1) * z

    low = jnp.clip(jnp.where(x > 0, 1 - y / x, -40), -40, 40)
    r = _bisected(residual, low, jnp.clip(jnp.where(y > 0, x / y, 40), low, 40))
    ray = jnp.stack([r, 0 * r + 1, jnp.exp(r)], 1)
    found = ray * jnp.maximum((ray * v).sum(1) / (ray * ray).sum(1), 0)[:, None]
    corner = jnp.stack([jnp.minimum(x, 0), jnp.maximum(y, 0) * (x < 0), jnp.maximum(z, 0)], 1)
    is_corner = ((x <= 0) & (y <= 0)) | ((y > 0) & (x < -40 * y))
    found = jnp.where(is_corner[:, None], corner, found)
    found = jnp.where(((x > 0) & (x * jnp.exp(y / x - 1) <= -z))[:, None], 0, found)
    return jnp.where(((y > 0) & (y * jnp.exp(x / y) <= z))[:, None], v, found)


def _power_cone(v: Array, alpha: Array) -> Array:
    """Bisection on the equation of Hien (2015)."""
    x, y, z = v.T

    def sides(r: Array) -> tuple[Array, Array]:
        product = 4 * r * (abs(z) - r)
        first, second = (
            x + jnp.sqrt(x * x + alpha * product),
            y + jnp.sqrt(y * y + (1 - alpha) * product),
        )
        return first / 2, second / 2

    r = _bisected(lambda r: r - sides(r)[0] ** alpha * sides(r)[1] ** (1 - alpha), 0 * z, abs(z))
    return jnp.stack([*sides(r), jnp.sign(z) * r], 1)


def _on_eigenvalues(function: Callable[[Array], Array], X: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(X)
    return (vectors * function(values)) @ vectors.T, function(values)


def _fantope(X: Array, k: Array) -> Array:
    def clipped(values: Array) -> Array:
        shift = _bisected(lambda t: k - jnp.clip(values - t, 0, 1).sum(), values[0] - 1, values[-1])
        return jnp.clip(values - shift, 0, 1)

    return _on_eigenvalues(clipped, X)[0]


def _log_det(X: Array, weight: Array) -> tuple[Array, Array]:
    Y = _on_eigenvalues(lambda v: (v + jnp.sqrt(v * v + 4 * STEP * weight)) / 2, X)[0]
    return Y, -2 * weight * jnp.log(jnp.diag(jnp.linalg.cholesky(Y))).sum()


def _nuclear(X: Array, weight: Array) -> tuple[Array, Array]:
    U, values, V = jnp.linalg.svd(X, full_matrices=False)
    Y = (U * jnp.maximum(values - STEP * weight, 0)) @ V
    return Y, weight * jnp.linalg.svd(Y, compute_uv=False).sum()


def _sphere(x: Array, radius: Array) -> Array:
    """Along the last axis."""
    return x * (radius / jnp.linalg.norm(x, axis=-1, keepdims=True))


def _stiefel(X: Array, _: Array) -> Array:
    U, _, V = jnp.linalg.svd(X, full_matrices=False)
    return U @ V


def _rank(X: Array, _: Array) -> Array:
    U, values, V = jnp.linalg.svd(X, full_matrices=False)
    return (U[:, :RANK] * values[:RANK]) @ V[:RANK]


def _cardinality(x: Array, _: Array) -> Array:
    kept = lax.top_k(abs(x), NONZEROS)[1]
    return jnp.zeros_like(x).at[kept].set(x[kept])


def _l0(x: Array, weight: Array) -> tuple[Array, Array]:
    y = jnp.where(x * x > 2 * STEP * weight, x, 0)
    return y, weight * jnp.count_nonzero(y)


def _complementarity(x: Array, _: Array) -> Array:
    a, b = jnp.maximum(x[:, 0], 0), jnp.maximum(x[:, 1], 0)
    return jnp.stack([jnp.where(a >= b, a, 0), jnp.where(a >= b, 0, b)], 1)


def _set(
    term: Callable[[Array], Any],
    project: Callable[[Array, Array], Array],
    *shape: int,
    p: float = 1,
) -> Case:
    return Case(term, lambda x, p: (project(x, p), 0.0), shape, p)


N = 2**15
CASES = {
    "Box": _set(lambda p: prox.Box(-p, p), lambda x, p: jnp.clip(x, -p, p), N),
    "NonNegative": _set(lambda _: prox.NonNegative(), lambda x, _: jnp.maximum(x, 0), N),
    "L1": Case(prox.L1, _l1, (N,), 1),
    "GroupL1, pairs": Case(prox.GroupL1, _pairs, (128, 128, 2), 1),
    "GroupL1, groups of 16": Case(prox.GroupL1, _groups, (N // 16, 16), 6),
    "GroupL1, groups of 512": Case(prox.GroupL1, _groups, (N // 512, 512), 6),
    "MCP": Case(prox.MCP, _mcp, (N,), 0.5),
    "SCAD": Case(prox.SCAD, _scad, (N,), 0.5),
    "Simplex": _set(prox.Simplex, _simplex, N),
    "Simplex, rows of 8": _set(lambda p: prox.Simplex(p, axis=1), _simplex, N // 8, 8),
    "L1Ball": _set(prox.L1Ball, _l1_ball, N, p=100),
    "L2Ball": _set(prox.L2Ball, lambda x, p: x * jnp.minimum(p / jnp.linalg.norm(x), 1), N),
    "SecondOrderCone": _set(lambda _: prox.SecondOrderCone(), _second_order_cone, N // 4, 4),
    "ExponentialCone": _set(lambda _: prox.ExponentialCone(), _exponential_cone, 2000, 3),
    "PowerCone": _set(prox.PowerCone, _power_cone, 2000, 3, p=0.3),
    "PSDCone": _set(
        lambda _: prox.PSDCone(), lambda X, _: _on_eigenvalues(jax.nn.relu, X)[0], 100, 100
    ),
    "Spectraplex": _set(
        prox.Spectraplex, lambda X, p: _on_eigenvalues(lambda v: _simplex(v, p), X)[0], 100, 100
    ),
    "Fantope": _set(prox.Fantope, _fantope, 100, 100, p=5),
    "NegativeLogDet": Case(prox.NegativeLogDet, _log_det, (100, 100), 1),
    "NuclearNorm": Case(prox.NuclearNorm, _nuclear, (100, 150), 10),
    "Sphere": _set(prox.Sphere, _sphere, N),
    "Sphere, rows of 16": _set(lambda p: prox.Sphere(p, axis=1), _sphere, N // 16, 16),
    "Stiefel": _set(lambda _: prox.Stiefel(), _stiefel, 1000, 10),
    "Rank": _set(prox.Rank, _rank, 100, 150, p=RANK),
    "Cardinality": _set(prox.Cardinality, _cardinality, N, p=NONZEROS),
    "L0": Case(prox.L0, _l0, (N,), 1),
    "Complementarity": _set(lambda _: prox.Complementarity(), _complementarity, N // 2, 2),
}


def own(case: Case, x: Array, parameter: Array) -> tuple[Array, Array | float]:
    term = case.term(parameter)
    y = term.prox(x, STEP)
    return y, 0.0 if term._is_set else term(y)


def _looped(function: Callable[[Array, Array], Any]) -> Callable[..., Any]:
    """A loop that XLA cannot shorten: each call has another parameter, and its result is kept."""

    def run(x: Array, parameter: Array, count: Array) -> Any:
        def call(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            given, tiny = lax.optimization_barrier((x, state[1] * 1e-300))
            y, value = function(given.at[(0,) * x.ndim].add(tiny), parameter + tiny)
            return y, value + y.ravel()[0]

        return lax.fori_loop(0, count, call, (x, 0 * parameter))

    return jax.jit(run)


def measure(name: str, case: Case) -> dict[str, Any]:
    x = jnp.asarray(np.random.default_rng(0).normal(size=case.shape))
    parameter = jnp.asarray(case.parameter, x.dtype)
    sides = [_looped(lambda x, p: own(case, x, p)), _looped(case.twin)]
    ours, twin = (jax.block_until_ready(side(x, parameter, 1)) for side in sides)
    error = max(
        float(abs(a - b).max() / (1 + abs(b).max())) for a, b in zip(ours, twin, strict=True)
    )
    count = 2 + int(SECONDS / report.timed(lambda: sides[1](x, parameter, 2))[1] * 2)
    calls = [functools.partial(side, x, parameter, count) for side in sides]
    turns = [[report.timed(call)[1] for call in calls] for _ in range(TURNS)]
    seconds, twin_seconds = np.min(turns, 0) / count
    record = {"term": name, "microseconds": 1e6 * seconds, "twin": 1e6 * twin_seconds}
    return record | {"ratio": seconds / twin_seconds, "error": error}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--term", choices=CASES, action="append")


def run(options: argparse.Namespace) -> None:
    sheet = report.Sheet(None)
    for name in options.term or CASES:
        sheet.add(**measure(name, CASES[name]))
    report.show({key: max(record[key] for record in sheet.records) for key in ("ratio", "error")})
