"""SOLVED means close to the answer, whatever the conditioning and the units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaspal
from benchmarks import statuses
from benchmarks.problems import planted
from jaspal import Status, prox
from jaspal._aspal.certify import diagnosis

close, INF = np.testing.assert_allclose, np.inf
DAYS = np.arange(31.0)
DATED = np.c_[1.7e9 + 86400 * DAYS, np.cos(DAYS), np.ones(31)]
TREND = np.array([1e-6, 2, -1690])
FIRST_IS_POSITIVE = prox.Box([0, -INF, -INF])


def squares(x, X, y):
    return jnp.sum((X @ x - y) ** 2)


def fit(form, X, y, x0, **keywords):
    if form == "quadratic":
        return jaspal.solve(jaspal.Quadratic(2 * X.T @ X, -2 * X.T @ y), x0, **keywords)
    solve = lambda x0: jaspal.solve(squares, x0, args=(X, y), **keywords)  # noqa: E731
    return jax.jit(solve)(x0) if form == "traced" else solve(x0)


@pytest.mark.parametrize(
    ("form", "h"),
    [(form, FIRST_IS_POSITIVE) for form in ("plain", "quadratic", "traced")]
    + [("plain", prox.L2Ball(1e4))],
)
def test_a_stiff_direction_excuses_no_other(form, h):
    solution = fit(form, DATED, DATED @ TREND, np.zeros(3), h=h)
    assert solution.success
    close(solution.x, TREND, rtol=1e-5)


def test_float32_says_that_it_cannot_get_close():
    X = DATED.astype(np.float32)
    X[:, 0] = 1.7e9 + 3600 * DAYS
    y = (X.astype(float) @ [2e-5, 2, -34000]).astype(np.float32)
    solution = fit("plain", X, y, np.zeros(3, np.float32), h=FIRST_IS_POSITIVE)
    assert solution.status is Status.STALLED
    assert "float64" in solution.message


def prices():
    walk = np.random.default_rng(0).normal(size=(40, 20)).cumsum(0)
    return 1e7 + 1e3 * walk, np.r_[0.5, 0.3, 0.2, np.zeros(17)]


@pytest.mark.parametrize("form", ["plain", "quadratic"])
@pytest.mark.parametrize(
    "simplex", [{"h": prox.Simplex()}, {"h": prox.NonNegative(), "A": np.ones((1, 20)), "b": 1}]
)
def test_curvature_across_a_constraint_excuses_nothing(form, simplex):
    D, w = prices()
    solution = fit(form, D, D @ w, np.full(20, 0.05), **simplex)
    assert solution.success
    close(solution.x, w, atol=1e-5)


def test_check_refuses_points_with_small_residuals_far_from_the_answer():
    y = DATED @ TREND
    mean = np.array([DATED[:, 0] @ y / (DATED[:, 0] @ DATED[:, 0]), 0, 0])
    assert not jaspal.check(squares, mean, h=FIRST_IS_POSITIVE, args=(DATED, y)).success
    assert jaspal.check(squares, TREND, h=FIRST_IS_POSITIVE, args=(DATED, y)).success


def impedance(p):
    return -0.5 * jnp.log(p[0] ** -2 + (np.logspace(4, 7, 30) * p[1]) ** 2)


def test_a_fit_in_si_units():
    data = impedance(np.array([1e5, 2e-11]))
    solution = jaspal.solve(
        lambda p: jnp.sum((impedance(p) - data) ** 2), np.array([3e4, 5e-11]), h=prox.NonNegative()
    )
    assert solution.success
    close(solution.x, [1e5, 2e-11], rtol=1e-5)


@pytest.mark.parametrize("n", [6, 200])
@pytest.mark.parametrize("orders", [(0, 0), (-15, 10), (-15, -15), (10, 10)])
def test_each_variable_is_as_accurate_in_any_units(n, orders):
    rng = np.random.default_rng(n)
    units, mix = rng.permutation(np.logspace(*orders, n)), np.eye(n) + rng.normal(size=(n, n)) / n
    answer, pushed = rng.uniform(1, 2, n), np.arange(n) % 3 == 0

    def f(x):
        return jnp.sum(jnp.cosh(mix @ (x / units - answer))) + pushed * 1.0 @ (x / units)

    lower = np.where(pushed, answer, 0) * units
    solution = jaspal.solve(f, 2.5 * units, h=prox.Box(lower))
    assert solution.success
    close(solution.x / units, answer, rtol=1e-5)
    assert np.array_equal(solution.x[pushed], lower[pushed])


def test_rows_on_tiny_variables_are_not_excused():
    tiny = {"h": prox.Box(0, 1e-15), "A": np.ones((1, 2))}
    f = jaspal.Quadratic(np.diag([1e30, 3e30]))
    close(jaspal.solve(f, np.zeros(2), b=1e-15, **tiny).x, [7.5e-16, 2.5e-16], rtol=1e-5)
    assert not jaspal.solve(f, np.zeros(2), b=3e-15, **tiny).success


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_planted_fits(dtype):
    outcomes = statuses.hunt(range(60, 89), dtype)
    assert outcomes["WRONG"] == 0
    assert outcomes["SOLVED"] >= (29 if dtype == "float64" else 24)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(10064, id="a gain below the rounding of the multipliers"),
        pytest.param(10122, id="a bound just ahead"),
        pytest.param(10149, id="a curvature below the rounding of the Hessian"),
    ],
)
def test_float32_finds_a_direction_at_the_edge_of_its_precision(seed):
    problem = planted.fit(seed, 40 if seed % 10 == 9 else 8, 8, 4)
    solution = problem.solve("float32")
    distance, gap = problem.errors(solution.x)
    assert not solution.success or (distance < 0.05 and gap < 1e-3)


def test_a_step_that_the_prox_term_cuts_short_does_not_pass_for_closeness():
    soft = planted.fit(13897)  # an intercept of 40,000, whose direction is lost in rounding
    for size in soft.size * (1 + np.arange(40) / 1000):
        solution = soft._replace(size=size).solve()
        assert not (solution.success and soft.is_wrong(solution.x))


def test_the_judge_of_planted_fits_can_fail():
    problem = planted.fit(0, digits=2)
    assert not problem.is_wrong(problem.answer * problem.units)
    assert problem.is_wrong((problem.answer + 1e-3) * problem.units)


@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-6), ("float32", 1e-3)])
@pytest.mark.parametrize("form", ["plain", "quadratic"])
def test_a_fit_with_many_answers_is_solved(form, dtype, error):
    for rng in map(np.random.default_rng, range(10)):
        X, y = rng.normal(size=(31, 2)) @ rng.normal(size=(2, 3)), rng.normal(size=31)
        data = (v.astype(dtype) for v in (X, y, np.zeros(3)))
        with jax.enable_x64(dtype == "float64"):
            solution = fit(form, *data, h=FIRST_IS_POSITIVE)
        assert solution.success
        close(X @ np.asarray(solution.x), X @ np.linalg.lstsq(X, y)[0], atol=error)


def test_growth_toward_a_far_answer_prompts_no_search_for_a_ray(monkeypatch):
    monkeypatch.setattr(diagnosis, "begin", lambda *_: pytest.fail("a search began"))
    answer = np.linspace(1e4, 2e4, 5)
    close(jaspal.solve(jaspal.Quadratic(np.eye(5), -answer), np.zeros(5)).x, answer, rtol=1e-6)


def test_a_value_that_falls_to_zero_after_a_long_step_is_no_divergence():
    def chain(x):
        return (x[0] - 1) ** 2 + jnp.sum((x[:-1] - jnp.sqrt(x[1:])) ** 2)

    solution = jaspal.solve(chain, np.full(4, 0.1), h=prox.Box(1e-7, np.inf))
    assert solution.success
    np.testing.assert_allclose(solution.x, 1, rtol=1e-7)


def test_a_large_fit_with_one_soft_direction_among_the_stiff():
    n = 3500
    answer = np.cos(np.arange(n))

    def f(x):
        e = x - answer
        return 1e12 * jnp.sum(e) ** 2 / n + jnp.sum(e**2) + jnp.sum(jnp.diff(e) ** 2)

    solution = jaspal.solve(f, np.full(n, 3.0), h=prox.Box(-5, 5))
    assert solution.success
    close(solution.x, answer, atol=1e-4)
