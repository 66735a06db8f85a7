"""Small inputs that solvers get wrong. Those on derivatives and batches are with their kind."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaspal
from benchmarks.problems import textbook
from jaspal import Status, prox
from tests.qp import tiny

SUM = [[1, 1]]
close = np.testing.assert_allclose


@pytest.mark.parametrize(
    ("qp", "start", "answer"),
    [
        pytest.param(tiny(A=[[1, 1], [1, -1]], rows=[3, 1]), 0, [2, 1], id="zero objective"),
        pytest.param(tiny(A=[[1, 1], [1, -1]], rows=[3, 1]), 1e9, [2, 1], id="the same, far"),
        pytest.param(
            tiny([[-2, 0], [0, 4]], A=[[1, -1]], rows=[0]), 1, [0, 0], id="unbounded off the rows"
        ),
        pytest.param(
            tiny(1, [-3, -1], [[1, 1], [2, 2], [0, 0]], [2, 4, 0]), 0, [2, 0], id="repeated rows"
        ),
        pytest.param(
            tiny([[8, 2], [2, 10]], [1.5, -2], [[2, 1], [-1, 2]], [(2, np.inf), (-np.inf, 6)], 0,
                 [20, np.inf]),
            0, [0.7625, 0.475], id="infinite bounds",
        ),
        pytest.param(tiny(c=[-1, 0], lower=-1, upper=1), [1, 0], [1, 0], id="zero curvature"),
        pytest.param(tiny([[0, 0], [0, 2]], [1e8, -2], lower=0), 0, [0, 1], id="a steep bound"),
        pytest.param(tiny(c=[-1, -1], lower=0, upper=1e9), 0, [1e9, 1e9], id="a far bound"),
        pytest.param(tiny([[2e-10, 0], [0, 1]], [-1, 0]), 0, [5e9, 0], id="a far minimum"),
        pytest.param(tiny(1, A=[[1, 1], [1, 1 + 1e-4]], rows=[1, 2]), 0, [-9999, 1e4], id="wedge"),
    ],
)  # fmt: skip
def test_known_answers(qp, start, answer):
    solution = qp.solve(np.broadcast_to(start, 2).astype(float))
    assert solution.status is Status.SOLVED
    close(solution.x, answer, rtol=1e-5, atol=1e-6)
    qp.assert_certificate(solution)


def equality(Q, c, A, b, x0=(0.0, 0.0)):
    return jaspal.solve(jaspal.Quadratic(Q, c), np.array(x0), A=np.array(A), b=b)


@pytest.mark.parametrize("s", [1e-12, 1, 1e8])
@pytest.mark.parametrize("start", [0.0, 1e8])
def test_scale_of_f_and_a_far_start(s, start):
    solution = equality(2 * s * np.eye(2), [-6 * s, -2 * s], SUM, [3], (start, -start))
    assert solution.success
    close(solution.x, [2.5, 0.5], atol=1e-6)
    close(solution.multipliers, [s], rtol=1e-5)


def test_whitening_survives_repeated_and_zero_rows():
    solution = equality(np.eye(2), [-3, -1], [[1, 1], [2, 2], [0, 0]], [2, 4, 0])
    assert solution.success
    close(solution.x, [2, 0], atol=1e-6)
    assert (
        equality(np.eye(2), [-3, -1], [[1, 1], [2, 2], [0, 0]], [2, 5, 0]).status
        is Status.INFEASIBLE
    )


def test_the_start_solves_the_first_subproblem():
    solution = jaspal.solve(lambda x: x @ x / 2, [0, 0], h=prox.L1(2.5), A=np.array(SUM), b=4)
    assert solution.success
    close([*solution.x, *solution.multipliers, solution.value], [2, 2, -4.5, 14], atol=1e-5)


def test_no_rows():
    f = jaspal.Quadratic(np.eye(2), [-1, 2])
    solution = jaspal.solve(f, np.zeros(2), h=prox.NonNegative(), A=np.zeros((0, 2)), b=np.zeros(0))
    assert solution.success
    close(solution.x, [1, 0], atol=1e-8)
    assert solution.multipliers.shape == (0,)


def barrier_or_entropy(x, w, mix):
    return jnp.sum(-mix * w * jnp.log(x) + (1 - mix) * x * jnp.log(x / w))


@pytest.mark.parametrize("mix", [1.0, 0.0])
@pytest.mark.parametrize("w", [[0.9, 0.09, 0.01], [0.9, 0.1 - 1e-6, 1e-6]])
def test_f_undefined_outside_the_domain(w, mix):
    solution = jaspal.solve(
        barrier_or_entropy, np.ones(3), h=prox.Simplex(), args=(np.array(w), mix)
    )
    assert solution.success
    close(solution.x, w, rtol=1e-5)


def test_f_undefined_at_the_extrapolated_point_of_the_paper():
    w, options = np.array([0.9, 0.09, 0.01]), jaspal.Options.paper(stepsize=100, lipschitz=1)
    solution = jaspal.solve(
        barrier_or_entropy, np.ones(3), h=prox.Simplex(), args=(w, 1.0), options=options
    )
    assert solution.success
    close(solution.x, w, rtol=1e-5)


def test_nan_gradient_at_the_start():
    solution = jaspal.solve(lambda x: jnp.linalg.norm(x) ** 2, np.zeros(2), A=np.array(SUM), b=2)
    assert solution.success
    close(solution.x, 1)

    never = jaspal.solve(lambda x: -jnp.linalg.norm(0 * x), np.zeros(2))
    assert never.status is Status.NOT_FINITE
    assert "gradient" in never.message


def test_float32_data_with_x64_on():
    Q, A = np.float32([[4, 1], [1, 2]]), np.float32(SUM)
    arguments = {"f": lambda x: x @ Q @ x / 2, "x0": np.zeros(2, np.float32), "A": A, "b": 1}
    solution = jaspal.solve(**arguments)
    assert solution.success
    close([*solution.x, *solution.multipliers], [0.25, 0.75, -1.75], atol=1e-3)
    assert {v.dtype for v in (solution.x, solution.multipliers, solution.value)} == {Q.dtype}

    too_fine = jaspal.solve(**{**arguments, "b": 1.1}, tol=1e-12)
    assert too_fine.status is Status.STALLED
    assert too_fine.iterations < 5000
    assert "float64" in too_fine.message
    close(too_fine.x, [0.275, 0.825], atol=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_a_concave_f_does_not_run_away_from_rows_that_bound_it(seed):
    rng = np.random.default_rng(seed)
    A = np.r_[np.ones((1, 20)), rng.integers(-9, 10, (9, 20))]
    top = np.r_[40, A[1:] @ rng.uniform(0, 2, 20)]
    f = jaspal.Quadratic(-20 * np.eye(20))
    solution = jaspal.solve(f, np.zeros(20), h=prox.NonNegative(), A=A, within=prox.Box(upper=top))
    assert solution.success
    assert np.all(A @ solution.x <= top + 1e-4)
    gradient = -20 * solution.x + A.T @ solution.multipliers
    close(np.minimum(gradient, solution.x), 0, atol=1e-3)


@pytest.mark.parametrize("start", [(1, 0.5), (2, 0.5), (3, 1), (0.5, 0.1)])
def test_a_newton_step_does_not_run_down_a_slope_that_lies_off_the_rows(start):
    solution = textbook.PROBLEMS["HS24"]._replace(x0=start).solve()
    assert solution.success
    assert solution.value <= 0
    assert np.array([1, 3**0.5]) @ solution.x <= 6 + 1e-5
