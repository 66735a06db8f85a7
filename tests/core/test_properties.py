"""Seeded properties of the default method."""

import numpy as np
import pytest

import jaspal
from tests.qp import planted


def assert_solved_at(qp, x):
    solution = qp.solve()
    assert solution.success
    np.testing.assert_allclose(solution.x, x, atol=2e-5)
    qp.assert_certificate(solution)
    f = jaspal.Quadratic(qp.Q, qp.c)
    assert jaspal.check(f, solution.x, solution.multipliers, **qp.arguments()).success
    return solution


def with_rows(qp, order, factors=1.0):
    A = (qp.A[order].T * factors).T
    lower, upper = factors * qp.row_lower[order], factors * qp.row_upper[order]
    return qp._replace(A=A, row_lower=lower, row_upper=upper)


@pytest.mark.parametrize("seed", range(20))
def test_a_planted_point_is_found_in_any_units(seed):
    qp, x, p = planted(seed)
    rng = np.random.default_rng(seed)
    np.testing.assert_allclose(assert_solved_at(qp, x).multipliers, p, atol=1e-3)
    for scale in (1e-8, 1e8):
        assert_solved_at(qp._replace(Q=scale * qp.Q, c=scale * qp.c), x)
    assert_solved_at(with_rows(qp, np.arange(5), 10.0 ** rng.choice([-8, 0, 8], 5)), x)
    assert_solved_at(with_rows(qp, rng.permutation(5)), x)
    slack, active = np.flatnonzero(p == 0)[0], np.flatnonzero(p)[0]
    assert_solved_at(with_rows(qp, np.where(np.arange(5) == slack, active, np.arange(5))), x)


@pytest.mark.parametrize("seed", range(20))
def test_nonconvex_solutions_carry_a_true_certificate(seed):
    qp, x, _ = planted(seed)
    qp = qp._replace(Q=qp.Q - 10 * np.eye(8), upper=np.minimum(qp.upper, x + 3))
    solution = qp.solve()
    assert solution.success
    qp.assert_certificate(solution)
    assert solution.stationarity < 1e-4
    assert solution.feasibility < 1e-5


def test_absolute_tolerances_replace_the_relative_ones(general_path):
    qp = planted(0)[0]
    loose = qp.solve(stationarity_tol=1e-1, feasibility_tol=1e-2)
    tight = qp.solve(stationarity_tol=1e-10, feasibility_tol=1e-11, tol=1e-1)
    assert loose.success and tight.success
    assert 1e-6 < loose.stationarity <= 1e-1 and loose.feasibility <= 1e-2
    assert tight.stationarity <= 1e-10 and tight.feasibility <= 1e-11


def test_a_warm_start_saves_work():
    qp = planted(4)[0]
    cold = qp.solve()
    assert qp.solve(warm_start=cold).iterations * 5 <= cold.iterations
    moved = qp._replace(row_lower=qp.row_lower + 1e-3, row_upper=qp.row_upper + 1e-3)
    warm = moved.solve(warm_start=cold)
    assert warm.success and 2 * warm.iterations < cold.iterations
    np.testing.assert_allclose(warm.x, moved.solve().x, atol=1e-5)


def test_absolute_tolerances_also_decide_after_barrier_steps():
    qp = planted(0)[0]
    loose = qp.solve(stationarity_tol=1e-1, feasibility_tol=1e-2, tol=1e-30)
    tight = qp.solve(stationarity_tol=1e-10, feasibility_tol=1e-11, tol=1e-1)
    assert loose.success and tight.success
    assert tight.stationarity <= 1e-10 and tight.feasibility <= 1e-11
    assert not qp.solve(stationarity_tol=1e-30, tol=1e-1).success
