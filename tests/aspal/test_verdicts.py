"""AS-PAL alone, on small problems that the default gives to the interior method."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaspal
from benchmarks import statuses
from jaspal import Status, prox
from tests.qp import tiny

ASPAL = jaspal.Options(method="aspal")
pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("dtype", "least"), [("float64", 27), ("float32", 22)])
def test_planted_fits(dtype, least):
    solved = 0
    for seed in range(60, 89):
        fit = statuses.planted_fit(seed, dtype)
        solution = fit.solve(dtype, options=ASPAL)
        assert solution.status not in (Status.INFEASIBLE, Status.UNBOUNDED), seed
        assert not (solution.success and fit.is_wrong(solution.x)), seed
        solved += bool(solution.success)
    assert solved >= least


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("kind", statuses.KINDS)
def test_random_problems_get_their_status(kind, dtype):
    missed = {}
    for seed in range(30):
        qp = statuses.problem(seed, kind)
        solution = jaspal.solve(qp.f(), qp.start().astype(dtype), **qp.arguments(), options=ASPAL)
        assert not statuses.is_false(qp, kind, solution), seed
        if solution.status is not statuses.KINDS[kind]:
            missed[seed] = solution.status.name
    # In float32 about one solve in twenty ends STALLED, and rounding errors decide which.
    assert len(missed) <= (0 if dtype == "float64" else 4), missed


def cap(x):
    return -jnp.sum(x * x)


@pytest.mark.parametrize(
    ("start", "constraints", "least"),
    [
        (0.25, {"h": prox.Simplex()}, -1),
        (0.25, {"h": prox.NonNegative(), "A": np.ones((1, 4)), "b": 1}, -1),
        (0.0, {"h": prox.Box(0, 1)}, -4),
        (0.0, {"A": np.eye(4), "within": prox.Box(-1, 0)}, -4),
    ],
)
def test_a_maximum_is_left(start, constraints, least):
    solution = jaspal.solve(cap, np.full(4, start), **constraints, options=ASPAL)
    assert solution.success
    assert solution.value == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize(
    ("Q", "least"),
    [
        ([[0, 1], [1, 0]], 0),
        ([[0, -1], [-1, 0]], -1),
        ([[2, 9], [9, -0.02]], -0.01),
        ([[1, 0], [0, -1e-9]], -5e-10),
    ],
)
def test_descent_along_weakly_active_bounds(Q, least):
    solution = tiny(Q, lower=0, upper=1).solve(options=ASPAL)
    assert solution.success
    assert solution.value == pytest.approx(least, rel=1e-6, abs=1e-20)


def test_a_saddle_is_unbounded_unless_a_row_forbids_the_descent():
    Q = [[-2, 0], [0, 4]]
    assert tiny(Q).solve(options=ASPAL).status is Status.UNBOUNDED
    held = tiny(Q, A=[[1, -1]], rows=[0]).solve(options=ASPAL)
    assert (held.status, held.value) == (Status.SOLVED, 0)
