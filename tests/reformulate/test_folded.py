"""MCP and SCAD."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose as close

import jaspal
from jaspal import Penalty, Quadratic, Status, prox


def mcp(t, w, g):
    return np.where(abs(t) <= g * w, w * abs(t) - t**2 / (2 * g), g * w**2 / 2)


def scad(t, w, g):
    middle = (2 * g * w * abs(t) - t**2 - w**2) / (2 * (g - 1))
    return np.where(abs(t) <= w, w * abs(t), np.where(abs(t) <= g * w, middle, w**2 * (g + 1) / 2))


each = pytest.mark.parametrize(("make", "twin"), [(prox.MCP, mcp), (prox.SCAD, scad)])


@each
def test_values_and_global_proxes(make, twin):
    x, grid, term = np.linspace(-4, 4, 37), np.linspace(-4, 4, 8001), make(0.7, 3)
    close(term(x), twin(x, 0.7, 3).sum())
    close(term(np.array([1e200])), twin(9, 0.7, 3))
    for step in (0.3, 1.9, 2.5, 7.0):
        y = np.asarray(term.prox(x, step))
        least = (step * twin(grid, 0.7, 3) + (grid - x[:, None]) ** 2 / 2).min(1)
        assert (step * twin(y, 0.7, 3) + (y - x) ** 2 / 2 <= least + 1e-12).all()


def regression():
    rng = np.random.default_rng(0)
    X, truth = rng.normal(size=(80, 20)) / 80**0.5, np.r_[3, -2, -1, np.zeros(17)]
    return X, X @ truth + 0.01 * rng.normal(size=80)


@each
@pytest.mark.parametrize("as_penalty", [False, True])
def test_regression_under_a_row_has_no_bias(make, twin, as_penalty):
    (X, y), term = regression(), make(0.2, 3.5)
    given = {"A": np.ones((1, 20)), "b": 0}
    given |= {"penalties": Penalty(np.eye(20), term)} if as_penalty else {"h": term}
    f = Quadratic(X.T @ X, -y @ X)
    solution = jaspal.solve(f, np.zeros(20), **given)
    a, b = np.linalg.lstsq(X[:, :2] - X[:, 2:3], y)[0]
    x = np.r_[a, b, -a - b, np.zeros(17)]
    assert solution.success
    close(solution.x, x, atol=1e-7)
    close(solution.value, f(x) + twin(x, 0.2, 3.5).sum())
    assert jaspal.solve(f, x, **given, warm_start=solution).iterations <= 1
    if as_penalty:
        force = (X @ x - y) @ X + solution.multipliers[0]
        close(solution.penalty_multipliers, -force, atol=1e-7)


@pytest.mark.slow
def test_derivatives_in_the_numbers():
    """The minimiser of ½(x − 2)² + MCP is (2 − weight)/(1 − 1/gamma)."""

    def solve(numbers):
        solution = jaspal.solve(lambda x: (x - 2) ** 2 / 2, 1.0, h=prox.MCP(*numbers))
        return solution.x, solution.status

    slopes, statuses = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(
        np.array([[1, 3], [1, -1.0]])
    )
    close(slopes[0], [-1.5, -0.25])
    assert statuses.tolist() == [Status.SOLVED, Status.NOT_FINITE]


def test_bad_numbers():
    for make, numbers in ((prox.MCP, (-1, 3)), (prox.MCP, (1, 0)), (prox.SCAD, (1, 1))):
        with pytest.raises(ValueError, match="must"):
            make(*numbers)
