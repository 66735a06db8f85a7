"""One seed of a random family with a known answer or status: how it is solved and graded.

A problem's name is its kind and its seed, such as `ball 1074`.
"""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaspal
from benchmarks import edges, statuses, variants
from benchmarks.problems import planted, raw_columns
from benchmarks.problems.edges import KINDS, SINGLE
from benchmarks.regress.outside import outcome, without_success
from benchmarks.regress.results import Grade, Outcome
from benchmarks.regress.workers import cpu_limit
from jaspal import prox

SECONDS = 120  # The first seed of a kind compiles for all the others.


def names(kinds: Iterable[str], seeds: range) -> list[str]:
    return [f"{kind} {seed}" for kind in kinds for seed in seeds]


def status_names(seeds: range) -> list[str]:
    return [f"{list(statuses.KINDS)[seed % 3]} {seed}" for seed in seeds]


def _split(name: str) -> tuple[str, int]:
    kind, seed = name.split()
    return kind, int(seed)


def _solve(solve: Callable[[], jaspal.Solution]) -> jaspal.Solution:
    """A plain call stays in NumPy, so that its result does not depend on the seeds before it."""
    with variants.in_numpy(), cpu_limit(SECONDS):
        return jax.block_until_ready(solve())


def _graded(solution: jaspal.Solution, is_near: bool) -> Outcome:
    if not solution.success:
        return outcome(without_success(solution), solution)
    return outcome(Grade.RIGHT if is_near else Grade.WRONG, solution)


@jax.jit
def _traced_qp(f: jaspal.Quadratic, x0: jax.Array, arguments: dict[str, Any]) -> jaspal.Solution:
    return jaspal.solve(f, x0, **arguments)


def status(name: str, dtype: str, jit: bool = False) -> Outcome:
    kind, seed = _split(name)
    qp = statuses.problem(seed, kind)
    if jit:
        solution = _solve(lambda: _traced_qp(qp.f(), qp.start().astype(dtype), qp.arguments()))
    else:
        solution = _solve(lambda: statuses.solve(qp, dtype))
    if statuses.is_false(qp, kind, solution):
        return outcome(Grade.WRONG, solution)
    is_right = solution.status is statuses.KINDS[kind]
    return outcome(Grade.RIGHT if is_right else Grade.MISSED, solution)


def planted_fit(name: str, dtype: str) -> Outcome:
    fit: planted.Fit = statuses.planted_fit(_split(name)[1], dtype)
    solution = _solve(lambda: fit.solve(dtype))
    return _graded(solution, bool(solution.success) and not fit.is_wrong(solution.x))


_traced_raw_fit = jax.jit(raw_columns.solve)


def raw_fit(name: str, jit: bool = False) -> Outcome:
    fit = raw_columns.generate(_split(name)[1])
    solution = _solve(lambda: (_traced_raw_fit if jit else raw_columns.solve)(fit))
    return _graded(solution, fit.is_near(solution.x))


def edge(name: str, dtype: str) -> Outcome:
    kind, seed = _split(name)
    case = (KINDS if dtype == "float64" else SINGLE)[kind](np.random.default_rng(seed))
    with jax.enable_x64(dtype == "float64"):
        solution = _solve(lambda: case.solve(dtype))
    if edges.outcome(case, solution) == "WRONG":
        return outcome(Grade.WRONG, solution)
    return outcome(Grade.RIGHT if solution.success else Grade.MISSED, solution)


def _onto_sphere(x0: Any, constant: Any) -> jaspal.Solution:
    sphere = jaspal.Constraint(lambda x: jnp.sum(x**2), prox.Box(1, 1))
    return jaspal.solve(lambda x: jnp.asarray(constant), x0, constraints=sphere)


_traced_onto_sphere = jax.jit(_onto_sphere)


def sphere(name: str) -> Outcome:
    """A constant f, which is 0 for even seeds. The kind is `plain` or `jit`."""
    kind, seed = _split(name)
    x0, constant = np.random.default_rng(seed).normal(size=3), float(seed % 2 * seed)
    solution = _solve(
        lambda: (_traced_onto_sphere if kind == "jit" else _onto_sphere)(x0, constant)
    )
    return _graded(solution, bool(abs(np.sum(np.asarray(solution.x) ** 2) - 1) <= 1e-6))
