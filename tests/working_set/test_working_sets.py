"""Working sets, on problems far smaller than those on which they pay."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose as close

import jaspal
from jaspal import Quadratic, Status, prox
from jaspal._backend import placement
from jaspal._working_set import choice, rounds

N, M = 600, 80


@pytest.fixture(autouse=True)
def _small_sets(monkeypatch):
    monkeypatch.setattr(choice, "MIN_GRADIENT_COST", 10_000)
    monkeypatch.setattr(rounds, "FIRST", 32)
    monkeypatch.setattr(placement, "is_one_cpu", lambda: True)


@pytest.fixture
def only_sets(capsys):
    """A solve in which no other steps follow."""

    def solve(*given, **keywords):
        solution = jaspal.solve(*given, **keywords, verbose=True)
        (line,) = capsys.readouterr().out.splitlines()
        assert "working sets" in line
        return solution

    return solve


def regression(seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(M, N))
    return X, X[:, :400:50] @ rng.normal(size=8) + 0.3 * rng.normal(size=M) + 2


def assert_lasso(x, gradient, weight, atol=1e-5):
    x = np.asarray(x)
    assert 3 < np.count_nonzero(x) <= M
    close(gradient[x != 0], -weight * np.sign(x[x != 0]), atol=atol)
    assert abs(gradient).max() <= weight + atol


def kernel(seed=0):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(N, 3))
    y = np.sign(points[:, 0] * points[:, 1] + 0.2 * rng.normal(size=N))
    return np.exp(-((points[:, None] - points) ** 2).sum(2) / 2) * np.outer(y, y), y


def assert_in_box(solution, force, most):
    x = np.asarray(solution.x)
    assert solution.success and x.min() >= 0 and x.max() <= most
    close(x, np.clip(x - force, 0, most), atol=1e-6)


@pytest.mark.parametrize("form", ["X @ w", "w @ X.T", "twice", "Quadratic"])
def test_lasso(only_sets, form):
    X, y = regression()
    f = {
        "X @ w": lambda w: ((X @ w - y) ** 2).sum() / 2,
        "w @ X.T": lambda w: ((y - w @ jnp.asarray(X).T) ** 2).sum() / 2,
        "twice": lambda w: (X @ w - y) @ (X @ w - y) / 2,
        "Quadratic": Quadratic(X.T @ X, -y @ X),
    }[form]
    solution = only_sets(f, np.zeros(N), h=prox.L1(12.0))
    x = np.asarray(solution.x)
    assert solution.success and solution.outer_iterations > 1
    assert_lasso(x, (X @ x - y) @ X, 12)
    close(solution.value, f(x) + 12 * abs(x).sum())
    assert only_sets(f, x, h=prox.L1(12.0), warm_start=solution).iterations <= 1


def test_logistic_regression_with_an_intercept_from_a_dense_start(only_sets):
    X, y = regression()
    y = np.sign(y - 1)

    def f(v):
        return jnp.logaddexp(0, -y * (X @ v["w"] + v["b"])).sum() + (v["w"] ** 2).sum()

    start = {"b": 0.0, "w": np.full(N, 0.01)}
    v = only_sets(f, start, h={"b": None, "w": prox.L1(6.0)}).x
    slopes = -y / (1 + np.exp(y * (X @ np.asarray(v["w"]) + float(v["b"]))))
    close(slopes.sum(), 0, atol=1e-6)
    assert_lasso(v["w"], slopes @ X + 2 * np.asarray(v["w"]), 6)


def test_support_vectors_with_a_matrix_that_is_not_symmetric(only_sets):
    Q, y = kernel()
    f = Quadratic(np.triu(Q, 1) + np.triu(Q), -np.ones(N))
    solution = only_sets(f, np.zeros(N), h=prox.Box(0, 5), A=y[None], b=0, history=True)
    assert_in_box(solution, Q @ np.asarray(solution.x) - 1 + y * float(solution.multipliers[0]), 5)
    close(y @ solution.x, 0, atol=1e-8)
    values = np.asarray(solution.history.value)
    assert len(values) == solution.outer_iterations and (np.diff(values) <= 0).all()


def test_rows_that_the_first_set_cannot_meet(only_sets):
    X, _ = regression()
    Q, c, A = X.T @ X / M + np.eye(N), 3 * X[0], np.stack([np.ones(N), X[1]])
    within = prox.Box(np.array([1, 0.5]), np.array([1, np.inf]))
    solution = only_sets(Quadratic(Q, c), np.zeros(N), h=prox.Box(0, 0.02), A=A, within=within)
    x, p = np.asarray(solution.x), np.asarray(solution.multipliers)
    assert_in_box(solution, Q @ x + c + p @ A, 0.02)
    close(A @ x, [1, 0.5], atol=1e-8)
    assert p[1] < 0


def test_two_simplices_from_their_centres(only_sets):
    X, y = regression()
    Q, c = X.T @ X, -y @ X
    x = only_sets(Quadratic(Q, c), np.full((2, N // 2), 2 / N), h=prox.Simplex(axis=1)).x
    gradient = (Q @ np.ravel(x) + c).reshape(2, -1)
    close(x.sum(1), 1, atol=1e-14)
    close((x * gradient).sum(1), gradient.min(1), atol=1e-6)


def test_a_nonconvex_problem_keeps_its_start():
    start = np.random.default_rng(0).uniform(0.05, 0.2, N)
    solution = jaspal.solve(Quadratic(-np.eye(N), np.full(N, 0.01)), start, h=prox.Box(0, 1))
    close(solution.x, 1)  # 0 is a local minimum too, and nearer


def test_a_bound_that_holds_with_no_force_hides_no_saddle():
    curvatures, c = np.ones(N), np.ones(N)
    curvatures[-70:], c[-70:] = np.r_[np.ones(69), -1], 0
    solution = jaspal.solve(Quadratic(np.diag(curvatures), c), np.zeros(N), h=prox.Box(0, 1))
    assert solution.success
    close(solution.value, -0.5)


@pytest.mark.parametrize("status", [Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED])
def test_the_other_steps_take_over(status):
    c = -np.linspace(1, 2, N)
    curvatures = np.r_[np.ones(N - 1), status != Status.UNBOUNDED]
    rows = {"A": np.ones((1, N)), "b": -1} if status == Status.INFEASIBLE else {}
    f = Quadratic(np.diag(curvatures), c)
    solution = jaspal.solve(f, np.zeros(N), h=prox.NonNegative(), **rows)
    assert solution.status is status
    assert status != Status.SOLVED or np.allclose(solution.x, -c)


def test_budgets_and_callbacks():
    Q, y = kernel()
    given = {"f": Quadratic(Q, -np.ones(N)), "x0": np.zeros(N), "h": prox.Box(0, 5)}
    seen = []
    stopped = jaspal.solve(**given, callback=lambda s: seen.append(s) or len(seen) == 2)
    assert stopped.status is Status.STOPPED and stopped.value == seen[1].value < seen[0].value
    short = jaspal.solve(**given, max_iterations=3)
    assert short.status is Status.MAX_ITERATIONS and short.iterations == 3
    assert jaspal.solve(**given, time_limit=0).status is Status.TIME_LIMIT
    assert jaspal.solve(**given | {"x0": y * np.nan}).status is Status.NOT_FINITE


@pytest.mark.slow
def test_a_batch_with_gradients(capsys):
    X, y = regression()

    def solve(weight):
        f = lambda w: ((X @ w - y) ** 2).sum() / 2  # noqa: E731
        solution = jaspal.solve(f, np.zeros(N), h=prox.L1(weight), verbose=True)
        return solution.value, solution

    weights = np.array([12.0, 30.0])
    slopes, solutions = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(weights)
    assert "working sets" in capsys.readouterr().out
    assert solutions.success.all() and (solutions.outer_iterations <= 4).all()
    for x, weight, slope in zip(np.asarray(solutions.x), weights, slopes, strict=True):
        assert_lasso(x, (X @ x - y) @ X, weight)
        close(slope, abs(x).sum())


@pytest.mark.slow
def test_in_a_program_the_other_steps_take_over():
    def solve(c):
        return jaspal.solve(Quadratic(np.eye(N), c), np.zeros(N), h=prox.NonNegative())

    for c in (np.linspace(-1, 9, N), np.linspace(-9, 1, N)):
        solution = jax.jit(solve)(c)
        assert solution.success
        close(solution.x, np.maximum(-c, 0), atol=1e-6)
