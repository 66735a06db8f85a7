"""A start that is stationary by symmetry is left, unless it is a minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaspal
from jaspal import Status, prox
from tests.qp import tiny

CENTRE, ZERO = np.full(4, 0.25), np.zeros(4)


def cap(x):
    return -jnp.sum(x * x)


@pytest.mark.parametrize(
    ("start", "constraints", "least"),
    [
        (CENTRE, {"h": prox.Simplex()}, -1),
        (CENTRE, {"h": prox.NonNegative(), "A": np.ones((1, 4)), "b": 1}, -1),
        (ZERO, {"h": prox.Box(0, 1)}, -4),
        (ZERO, {"A": np.eye(4), "within": prox.Box(-1, 0)}, -4),
        (ZERO, {"h": prox.L2Ball(2)}, -4),
        (np.eye(3) / 3, {"h": prox.Spectraplex()}, -1),
    ],
)
def test_a_maximum_is_left(start, constraints, least):
    solution = jaspal.solve(cap, start, **constraints)
    assert solution.success
    assert solution.value == pytest.approx(least, rel=1e-5)


def test_a_saddle_without_a_minimum_is_unbounded():
    assert tiny([[1, 0], [0, -1]]).solve().status is Status.UNBOUNDED


@pytest.mark.parametrize(
    ("Q", "least"),
    [
        ([[0, 1], [1, 0]], 0),  # indefinite, but not within the bounds
        ([[0, -1], [-1, 0]], -1),
        ([[2, 9], [9, -0.02]], -0.01),  # the steepest concave direction crosses a bound
        ([[1, 0], [0, -1e-9]], -5e-10),
    ],
)
def test_descent_along_weakly_active_bounds(Q, least):
    solution = tiny(Q, lower=0, upper=1).solve()
    assert solution.success
    assert solution.value == pytest.approx(least, rel=1e-6, abs=1e-20)


def test_a_minimum_stays_where_f_is_concave_only_off_the_rows():
    solution = tiny([[-2, 0], [0, 4]], A=[[1, -1]], rows=[0]).solve()
    assert (solution.status, solution.iterations) == (Status.SOLVED, 0)


def test_the_apex_of_a_cone_is_left():
    solution = jaspal.solve(lambda x: cap(x) + cap(x) ** 2, ZERO, h=prox.SecondOrderCone())
    assert solution.value == pytest.approx(-0.25)


def test_a_large_factorisation_leaves_zero():
    u = np.cos(np.arange(1600))
    u /= np.linalg.norm(u)

    def f(x):
        return jnp.sum(x[0] ** 2) * jnp.sum(x[1] ** 2) - 2 * (x[0] @ u) * (x[1] @ u) + 1

    solution = jaspal.solve(f, np.zeros((2, 1600)))
    assert solution.success
    assert solution.value == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
def test_a_batch_leaves_its_saddles_and_keeps_its_minima():
    def solve(sign):
        return jaspal.solve(lambda x: sign * cap(x), CENTRE, h=prox.Simplex())

    batch = jax.jit(jax.vmap(solve))
    solutions = batch(np.array([1.0, -1.0, 2.0]))
    np.testing.assert_allclose(solutions.value, [-1, 0.25, -2])
    assert np.array_equal(solutions.x, batch(np.array([1.0, -1.0, 2.0])).x)


def test_the_papers_method_stays_at_a_stationary_point():
    solution = jaspal.solve(cap, CENTRE, h=prox.Simplex(), options=jaspal.Options.paper())
    assert (solution.status, solution.value) == (Status.SOLVED, -0.25)
