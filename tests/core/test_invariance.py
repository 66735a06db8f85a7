"""An answer does not change with units, a constant, a redundant row or an unrelated part."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaspal
from benchmarks.problems import invariance, raw_columns
from jaspal import Constraint, Status, prox

close, INF = np.testing.assert_allclose, np.inf
CASES = list(itertools.product(invariance.KINDS, invariance.CHANGES))


def errors(kind, change, seeds, orders):
    """For each seed, whether it ends SOLVED and its distance from the answer."""
    problems = [invariance.changed(seed, kind, change, orders) for seed in seeds]
    solutions = [problem.solve() for problem in problems]
    found = [problem.error(s.x) for problem, s in zip(problems, solutions, strict=True)]
    return np.array([bool(s.success) for s in solutions]), np.array(found)


@pytest.mark.parametrize(("kind", "change"), CASES)
def test_the_interior_method_finds_the_same_answer(kind, change):
    solved, error = errors(kind, change, range(6), 12 if change == "huge-cost" else 20)
    assert solved.all()
    assert error.max() < 1e-5


@pytest.mark.parametrize(("kind", "change"), CASES)
def test_first_order_steps_find_the_same_answer(general_path, kind, change):
    solved, error = errors(kind, change, (0, 1, 3), 8)
    assert solved.all()
    assert error.max() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("kind", invariance.KINDS)
@pytest.mark.parametrize("change", ["heavier-part", "larger-part"])
def test_beyond_their_reach_first_order_steps_claim_no_success(general_path, kind, change):
    solved, error = errors(kind, change, range(12), 16)
    assert solved.sum() >= 8
    assert error[solved].max() < 1e-3  # a solve that can do little more accepts √tol


def test_the_judge_can_fail():
    problem = invariance.changed(0, "linear", "larger-part", 20)
    assert problem.error((problem.answer + 0.01) * problem.data.units) > 0.009


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["linear", "quadratic", "nonlinear"])
def test_a_batch_finds_the_same_answers(kind):
    changes = itertools.product(range(4), invariance.CHANGES)
    problems = [invariance.changed(seed, kind, change, 12) for seed, change in changes]
    batch = jax.tree.map(
        lambda *leaves: np.stack(leaves), *(p._replace(kind=None) for p in problems)
    )
    solutions = jax.jit(jax.vmap(lambda problem: problem._replace(kind=kind).solve()))(batch)
    assert solutions.success.all()
    assert max(p.error(x) for p, x in zip(problems, solutions.x, strict=True)) < 1e-5


def test_fits_on_raw_columns():
    for fit in map(raw_columns.generate, (*range(40), 93)):
        solution = raw_columns.solve(fit)
        assert solution.success and fit.is_near(solution.x)


def two_choices(cost):
    costs, A = np.array([1, 2, 1, cost]), np.array([[1.0, 1, 0, 0], [0, 0, 1, 1]])
    h = prox.Box(0, np.array([9, 9, 1, INF]))
    return jaspal.solve(lambda x: costs @ x, np.zeros(4), h=h, A=A, b=np.array([1.0, 3]))


def far_target(far):
    disc = Constraint(lambda x: x[1] ** 2 + x[2] ** 2, prox.Box(-INF, 1))
    target = jnp.array([far, 3, 4])
    return jaspal.solve(lambda x: jnp.sum((x - target) ** 2), np.zeros(3), constraints=disc)


def assignment(costs):
    A = np.r_[np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))]
    start, h = np.full(9, 1 / 3), prox.NonNegative()
    return jaspal.solve(lambda x: costs.ravel() @ x, start, h=h, A=A, b=np.ones(6))


@pytest.fixture(params=["interior", "first-order"])
def either_method(request):
    if request.param == "first-order":
        request.getfixturevalue("general_path")


@pytest.mark.parametrize("size", [1e8, 1e12])
def test_a_huge_cost_or_variable_hides_nothing(either_method, size):
    for solution, answer in (two_choices(size), [1, 0, 1, 2]), (far_target(size), [size, 0.6, 0.8]):
        assert solution.success
        close(solution.x, answer, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_a_huge_variable_hides_nothing_under_jit():
    solution = jax.jit(far_target)(1e12)
    assert solution.success
    close(solution.x, [1e12, 0.6, 0.8], rtol=1e-5)


@pytest.mark.parametrize("huge", [1e8, 1e14, 1e17, 1e20, 1e30])
@pytest.mark.parametrize("forced", [False, True])
def test_costs_that_rounding_hides_are_no_success(either_method, huge, forced):
    costs = np.array([[1, 2, huge], [2, 1, 3], [huge, 3, 1]])
    costs[2] = huge if forced else costs[2]
    solution = assignment(costs)
    assert solution.success or (huge > 1e8 and solution.status is Status.STALLED)
    if solution.success:
        close(solution.x, np.eye(3).ravel(), atol=1e-5)


def test_check_judges_each_part_on_its_own():
    def passes(x, price):
        h, A = prox.Box(0, np.array([9, 9, 1, INF])), np.array([[1.0, 1, 0, 0], [0, 0, 1, 1]])
        f, p = (lambda x: np.array([1, 2, 1, 1e8]) @ x), np.array([-price, -1e8])
        return jaspal.check(f, np.array(x), p, h=h, A=A, b=np.array([1.0, 3])).success

    assert passes([1.0, 0, 1, 2], 1)
    assert not passes([0.5, 0.5, 1, 2], 1.5)


@pytest.mark.parametrize("seed", range(8))
def test_a_nonlinear_row_in_mixed_units(seed):
    u = 10 ** np.random.default_rng(seed).uniform(-6, 6, 3) if seed else np.array([1e-4, 1, 1e4])
    solution = jaspal.solve(
        lambda x: jnp.sum((u * x - np.array([2.0, 4, 4])) ** 2),
        np.zeros(3),
        h=prox.NonNegative(),
        A=(u * [1, 0, 1])[None],
        b=np.ones(1),
        constraints=Constraint(lambda x: jnp.sum((u * x) ** 2), prox.Box(-INF, 1)),
    )
    assert solution.success and solution.iterations < 50
    close(u * solution.x, np.array([1, 2, 2]) / 3, rtol=1e-5)


@pytest.mark.parametrize("start", [(0.3, 0.1, 2), (1e-3, 0, 2e-3), (40, -7, 3)])
def test_a_constant_f_on_a_sphere(start):
    on_sphere = Constraint(lambda x: x @ x, 1)
    solution = jaspal.solve(lambda x: 0 * x.sum(), np.array(start, float), constraints=on_sphere)
    assert solution.success
    close(np.sum(np.square(solution.x)), 1, rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_nearly_redundant_rows(seed):
    rng, n = np.random.default_rng(seed), 12
    y = np.kron(rng.random((3, 3)), np.ones((4, 4))) + 0.1 * rng.normal(size=(n, n))
    filters = 0.08 * np.array([[[1, -1], [0, 0]], [[1, 0], [-1, 0]]])
    filters += 1e-5 * rng.normal(size=(2, 2, 2))
    shifts = np.eye(n - 1, n), np.eye(n - 1, n, 1)
    pairs = list(itertools.product(range(2), repeat=2))
    D = np.concatenate(
        [sum(k[i, j] * np.kron(shifts[i], shifts[j]) for i, j in pairs) for k in filters]
    )
    penalty = jaspal.Penalty(lambda x: D @ x, prox.L1(1))
    f = lambda x: jnp.sum((x - y.ravel()) ** 2) / 2  # noqa: E731
    solution = jaspal.solve(f, np.zeros(n * n), penalties=penalty)
    assert solution.success
    # The duality gap bounds half the squared distance to the answer.
    x, p = np.asarray(solution.x), np.clip(solution.penalty_multipliers, -1, 1)
    primal = np.sum((x - y.ravel()) ** 2) / 2 + np.abs(D @ x).sum()
    assert primal - (p @ D @ y.ravel() - np.sum((p @ D) ** 2) / 2) < 1e-8


def test_variables_on_which_f_has_no_force_and_no_curvature(either_method):
    """The eigenvector of an eigenvalue of 0 is placed by the constraints alone."""
    n, upper = 7, np.triu_indices(7)
    A = np.diag(np.arange(3.0, -4, -1)) + np.eye(n, k=1) + np.eye(n, k=-1)
    solution = jaspal.solve(
        lambda x: jnp.sum((x[1].T @ (x[0][:, None] * x[1]) - A)[upper] ** 2),
        (np.ones(n), np.eye(n)),
        constraints=Constraint(lambda x: (x[1].T @ x[1] - np.eye(n))[upper], 0),
    )
    assert solution.success
    close(np.sort(solution.x[0]), np.linalg.eigvalsh(A), atol=1e-5)
