"""Each status, in both drivers, and what comes back with it."""

import signal
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaspal
from benchmarks import statuses
from jaspal import Status, prox
from jaspal._aspal import candidate
from jaspal._aspal.paper import outer
from jaspal._backend import compiled
from tests.qp import planted, tiny

INF, SUM = np.inf, [[1, 1]]
traced_solve = jax.jit(lambda qp, x0: qp.solve(x0))
both_drivers = pytest.mark.parametrize(
    "solve", [lambda qp, x0: qp.solve(x0), traced_solve], ids=["python", "traced"]
)


@both_drivers
@pytest.mark.parametrize(
    ("qp", "point", "violation"),
    [
        (tiny(2, A=SUM, rows=[1], lower=[2, 0], upper=5), [2, 0], 1),
        (tiny(-2, A=SUM, rows=[2 + 1e-5], lower=0, upper=1), [1, 1], 1e-5),
        (tiny(2, A=[[1, 1], [1, 1]], rows=[1, 1 + 1e-4]), [0.500025] * 2, 1e-4 / 2**0.5),
        # The least violation is in the user's units: here the second row weighs more.
        (tiny(2, A=[[1, 0], [3, 0]], rows=[(1, INF), (-INF, 0)]), [0.1, 0], 0.9**0.5),
        (tiny(2, A=[[0, 0]], rows=[1]), [0, 0], 1),
        # The objective also falls without limit.
        (tiny(c=[0, -1], A=[[1, 0], [1, 0]], rows=[0, 1]), [0.5, None], 0.5**0.5),
    ],
)
def test_infeasible(solve, qp, point, violation):
    solution = solve(qp, np.zeros(2))
    assert solution.status is Status.INFEASIBLE
    assert not solution.success
    assert solution.iterations < 2000
    assert solution.feasibility == pytest.approx(violation, rel=1e-6)
    for got, wanted in zip(solution.x, point, strict=True):
        assert wanted is None or got == pytest.approx(wanted, abs=1e-6)


@both_drivers
@pytest.mark.parametrize(
    "qp",
    [
        tiny([[-2, 0], [0, 0]], A=[[1, -1]], rows=[0]),
        tiny(c=[-1, -1], A=[[1, -3]], rows=[(-1, 1)], lower=0),
        tiny([[1, -1], [-1, 1]], [-1, -2]),
    ],
)
def test_unbounded(solve, qp):
    solution = solve(qp, np.ones(2))
    assert solution.status is Status.UNBOUNDED
    assert solution.iterations < 5000


def test_unbounded_with_rows_too_ill_conditioned_for_first_order_steps():
    qp, A, b = planted(0)[0], np.zeros((5, 8)), np.array([1, 1.1, 0, 0, 0])
    A[:2, :2] = [[1, 1], [1, 1.001]]
    free = np.full(8, INF)
    qp = qp._replace(Q=0 * qp.Q, c=-np.eye(8)[7], A=A, row_lower=b, row_upper=b)
    assert qp._replace(lower=-free, upper=free).solve().status is Status.UNBOUNDED


@pytest.mark.parametrize("seed", [11681, 11909, 11930])
def test_rounding_noise_far_along_a_ray_is_not_a_solution(seed):
    solution = statuses.solve(statuses.problem(seed, "unbounded"), np.float32)
    assert solution.status in (Status.UNBOUNDED, Status.STALLED)


@both_drivers
@pytest.mark.parametrize(
    ("qp", "start", "cause"),
    [
        (tiny(1, lower=0, upper=1), INF, "x0"),
        (tiny(1, A=SUM, rows=[np.nan]), 0.0, "`b`"),
        (tiny(1, A=[[np.nan, 1]], rows=[1]), 0.0, "`A`"),
        (tiny(1, upper=np.nan), 0.0, "`h`"),
        (tiny(np.nan), 0.0, "f is NaN"),
    ],
)
def test_not_finite_at_once(solve, qp, start, cause):
    solution = solve(qp, np.full(2, start))
    assert (solution.status, solution.iterations) == (Status.NOT_FINITE, 0)
    assert cause in solution.message


def test_traced_crossed_bounds_are_a_status():
    solution = traced_solve(tiny(1, lower=1, upper=0), np.zeros(2))
    assert solution.status is Status.INFEASIBLE
    assert "crossed bounds" in solution.message


def rough(x, kink, cliff):
    value = jnp.sum((x - 1) ** 2) + kink * jnp.sum(jnp.where(x > 0.3, x - 0.3, 0.3 - x))
    return value + jnp.where(x[0] > cliff, jnp.nan, 0)


@pytest.mark.parametrize(
    ("args", "status", "advice"),
    [((5.0, INF), Status.STALLED, "`where`"), ((0.0, 0.5), Status.NOT_FINITE, "domain of f")],
)
def test_an_objective_that_is_not_smooth_ends_early(args, status, advice):
    solution = jaspal.solve(rough, np.array([0.0, -0.1]), args=args)
    assert solution.status is status
    assert advice in solution.message
    assert solution.iterations < 30_000
    assert np.isfinite(solution.value)


@pytest.mark.parametrize(("newton", "budget"), [(True, 4), (False, 25)])
def test_budget_returns_true_residuals_and_resumes(newton, budget):
    qp, x, _ = planted(1)
    limits = {"max_iterations": budget, "options": jaspal.Options(newton=newton)}
    solution = qp.solve(**limits)
    assert (solution.status, solution.iterations) == (Status.MAX_ITERATIONS, budget)
    qp.assert_certificate(solution)
    for _ in range(30 if newton else 100):
        solution = qp.solve(**limits, warm_start=solution)
    assert solution.success
    np.testing.assert_allclose(solution.x, x, atol=1e-5)


def test_callback_sees_each_outer_iteration_and_stops():
    qp, seen = planted(2)[0], []
    solution = qp.solve(callback=lambda now: seen.append(now) or len(seen) == 3)
    assert solution.status is Status.STOPPED
    assert [int(now.outer_iterations) for now in seen] == [1, 2, 3]
    for now in (*seen, solution):
        qp.assert_certificate(now)


def endless(**keywords):
    """One inner solve that would take many millions of trials."""
    f = jaspal.Quadratic(np.diag(np.logspace(-16, 0, 50)), -np.ones(50))
    options = jaspal.Options.paper(stepsize=1e16, lipschitz=1e16)
    return jaspal.solve(f, np.zeros(50), options=options, **{"max_iterations": 10**7, **keywords})


def test_time_limit_acts_inside_an_inner_solve():
    endless(max_iterations=1)
    solution = endless(time_limit=0.3)
    assert (solution.status, solution.outer_iterations) == (Status.TIME_LIMIT, 0)
    assert solution.value < 0


def test_ctrl_c_carries_the_solution():
    endless(max_iterations=1)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.5, signal.raise_signal, [signal.SIGINT])
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            timer.start()
            endless()
            time.sleep(1)
    finally:
        timer.join()
        signal.signal(signal.SIGINT, previous)
    solution = caught.value.solution
    assert (solution.status, solution.outer_iterations) == (Status.STOPPED, 0)
    assert solution.value < 0


def test_ctrl_c_abandons_a_long_slice_and_runs_nothing_behind_it(monkeypatch):
    monkeypatch.setattr(compiled, "LARGE", 10)
    descend, calls = outer._minimise, []

    def interrupted(*given):
        calls.append(descend(*given))
        if len(calls) == 4:
            monkeypatch.setattr(candidate, "score", None)
            raise KeyboardInterrupt
        return calls[-1]

    monkeypatch.setattr(outer, "_minimise", interrupted)
    d = np.logspace(-4, 0, 50)
    with pytest.raises(jaspal.Interrupted) as caught:
        jaspal.solve(jaspal.Quadratic(np.diag(d), -d), 0 * d, options=jaspal.Options.paper())
    solution = caught.value.solution
    assert solution.status is Status.STOPPED and solution.value < 0
    np.testing.assert_allclose(solution.residual, d * (solution.x - 1), atol=1e-12)


def test_check_scores_any_point():
    qp, x, p = planted(3)
    f = jaspal.Quadratic(qp.Q, qp.c)
    assert jaspal.check(f, x, p, **qp.arguments()).success
    inside = np.clip(x, qp.lower + 1e-10, qp.upper - 1e-10)  # as an interior-point method ends
    assert jaspal.check(f, inside, p, **qp.arguments()).success
    slack = p + 0.1 * (p == 0)
    for wrong_x, wrong_p in [(x + 1e-4, p), (x, -p), (x, slack), (x * np.nan, p)]:
        assert not jaspal.check(f, wrong_x, wrong_p, **qp.arguments()).success


def test_check_reports_residuals_in_the_users_units():
    result = jaspal.check(lambda x: x @ x, [1.0, -2.0], [0.5], h=prox.Box(-9, 9), A=[[3, 4]], b=0)
    np.testing.assert_allclose(result.residual, [3.5, -2])
    assert (result.value, result.feasibility, result.success) == (5, 5, False)


def entropic(x, cost, temperature):
    return jnp.sum(cost * x) + temperature * jnp.sum(x * jnp.log(x))


@pytest.mark.parametrize(("dtype", "temperature"), [("float32", 0.05), ("float64", 0.02)])
def test_entropy_resolves_entries_below_the_rounding_of_their_sum(dtype, temperature):
    cost = np.linspace(0, 1, 30)
    gibbs = np.exp(-cost / temperature) / np.exp(-cost / temperature).sum()
    assert gibbs.min() < np.finfo(dtype).eps / 10
    start, args = np.ones(30, dtype), (cost.astype(dtype), temperature)
    solution = jaspal.solve(entropic, start, h=prox.Simplex(), args=args)
    assert solution.success
    np.testing.assert_allclose(solution.x, gibbs, rtol=1e-2)


def test_entropic_transport_agrees_with_sinkhorn_in_float32():
    rng = np.random.default_rng(0)
    a, b = rng.dirichlet(np.ones(6)), rng.dirichlet(np.ones(8))
    cost = (np.linspace(0, 1, 6)[:, None] - np.linspace(0, 1, 8)) ** 2
    plan = np.exp(-cost / 0.05)
    for _ in range(2000):
        plan *= (a / plan.sum(1))[:, None]
        plan *= b / plan.sum(0)
    solution = jaspal.solve(
        entropic,
        np.outer(a, b).astype("float32"),
        h=prox.NonNegative(),
        A=lambda x: (x.sum(1), x.sum(0)),
        b=(a, b),
        args=(cost.astype("float32"), 0.05),
    )
    assert solution.success
    np.testing.assert_allclose(solution.x, plan, atol=2e-4)


@pytest.mark.slow
def test_float32_finds_rays_and_narrow_gaps():
    outcomes = [
        statuses.solve(statuses.problem(seed, kind), np.float32).status is statuses.KINDS[kind]
        for kind in ("infeasible", "unbounded")
        for seed in range(50)
    ]
    assert sum(outcomes) >= 98
