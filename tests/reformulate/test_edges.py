"""Kinks, derivatives that are undefined at a point, edges of a domain, and fits at any scale."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from numpy.testing import assert_allclose as close

import jaspal
from benchmarks.edges import outcome
from benchmarks.problems import edges
from jaspal import Constraint, Options, Penalty, Status, prox

TARGET = np.array([2, -0.6, 0.05])
slow = pytest.mark.slow


def squares(x):
    return jnp.sum((x - TARGET) ** 2)


@pytest.mark.parametrize("kind", edges.KINDS.values())
def test_planted_answers(kind):
    cases = [kind(np.random.default_rng(seed)) for seed in range(12 if kind in edges.FITS else 4)]
    assert {outcome(case, case.solve()) for case in cases} == {"SOLVED"}


@pytest.mark.parametrize("name", ["frequencies", "minimax", "peak"])
def test_planted_answers_in_float32(name):
    with jax.enable_x64(False):
        cases = [edges.SINGLE[name](np.random.default_rng(seed)) for seed in range(4)]
        assert {outcome(case, case.solve(np.float32)) for case in cases} == {"SOLVED"}


@slow
@pytest.mark.parametrize("name", edges.KINDS)
def test_the_verdict_under_jit_is_that_of_a_plain_call(name):
    case = edges.KINDS[name](np.random.default_rng(0))
    traced, plain = jax.jit(case.solve)(), case.solve()
    assert outcome(case, traced) == outcome(case, plain) != "WRONG"
    assert traced.message == plain.message


@pytest.mark.parametrize("newton", [True, False])
def test_a_norm_from_zero(newton):
    ball = Constraint(jnp.linalg.norm, prox.Box(None, 1))
    solution = jaspal.solve(
        lambda x: jnp.sum((x - np.array([3.0, 4])) ** 2),
        np.zeros(2),
        constraints=ball,
        options=Options(newton=newton),
    )
    assert solution.success
    close(solution.x, [0.6, 0.8], atol=1e-6)


def test_a_solution_at_which_an_idle_row_has_no_derivative():
    ball = Constraint(jnp.linalg.norm, prox.Box(None, 1))
    solution = jaspal.solve(lambda x: x @ x, np.ones(3), constraints=ball)
    assert solution.success
    close(solution.x, 0, atol=1e-9)


def test_a_likelihood_from_a_vertex():
    counts, start = np.array([5.0, 3, 2]), np.array([1.0, 0, 0])
    solution = jaspal.solve(lambda w: -counts @ jnp.log(w), start, h=prox.Simplex())
    assert solution.success
    close(solution.x, counts / 10, rtol=1e-6)


def test_a_weight_that_one_observation_needs():
    data, widths = np.random.default_rng(0).normal(size=1000), np.array([1, 2, 4, 16])
    data[0] = 40
    L = np.exp(-((data[:, None] / widths) ** 2) / 2) / (widths * (2 * np.pi) ** 0.5)
    solution = jaspal.solve(lambda w: -jnp.log(L @ w).sum(), np.full(4, 0.25), h=prox.Simplex())
    assert solution.success
    assert (L / (L @ np.asarray(solution.x))[:, None]).mean(0).max() <= 1 + 1e-6


@pytest.mark.parametrize("kind", [edges.frequencies, edges.softmax])
def test_edges_of_a_large_simplex(kind):
    case = kind(np.random.default_rng(1), 300)
    assert outcome(case, case.solve()) == "SOLVED"


@pytest.mark.parametrize("transform", [lambda f: f, pytest.param(jax.jit, marks=slow)])
def test_tiny_entries_leave_the_derivative_whole(transform):
    jacobian = transform(jax.jacobian(lambda y: edges.entropy(y).x))
    for y in ([40.0, 39, 0, -30], [300.0, 299, 0, -300]):
        x = scipy.special.softmax(y)
        close(jacobian(np.array(y)), np.diag(x) - np.outer(x, x), atol=1e-8)


def within_l1(radius, **keywords):
    rows = Constraint(lambda x: abs(x).sum(), prox.Box(None, radius))
    return jaspal.solve(squares, np.full(3, 0.1), constraints=rows, **keywords)


def test_a_kink_in_a_constraint():
    seen = []
    solution = within_l1(1.8, callback=lambda now: seen.append(now.x.shape))
    assert solution.success
    close(solution.x, [1.6, -0.2, 0], atol=1e-7)
    close(solution.constraint_multipliers, 0.8, rtol=1e-6)
    assert solution.penalty_multipliers is None
    assert solution.residual.shape == (3,)
    assert set(seen) == {(3,)}

    moved = within_l1(1.81, warm_start=pickle.loads(pickle.dumps(solution)))
    close(moved.x, [1.605, -0.205, 0], atol=1e-7)
    assert moved.iterations <= 2


@slow
def test_a_batch_of_kinks_whose_weights_have_either_sign():
    def solved(weight):
        solution = jaspal.solve(lambda x: squares(x) + weight * abs(x).sum(), TARGET)
        return solution.x, solution

    weights = np.array([0.4, 1.4, -0.4])
    slopes, solutions = jax.jit(jax.vmap(jax.jacfwd(solved, has_aux=True)))(weights)
    x = np.sign(TARGET) * np.maximum(abs(TARGET) - weights[:, None] / 2, 0)
    assert solutions.success.all()
    close(solutions.x, x, atol=1e-7)
    close(solutions.value, ((x - TARGET) ** 2).sum(1) + weights * abs(x).sum(1), rtol=1e-7)
    close(slopes, -np.sign(x) / 2, atol=1e-7)


@slow
def test_multistart_differentiates_through_a_kink():
    def first(weight):
        starts = np.array([TARGET, -TARGET])
        return jaspal.multistart(lambda x: squares(x) + weight * abs(x).sum(), starts).x[0]

    close(jax.grad(first)(0.4), -0.5, rtol=1e-6)


def test_kinks_beside_every_other_part_of_a_problem():
    Q, rows = scipy.sparse.eye_array(3), Constraint(lambda x: jnp.min(x), prox.Box(-0.1))
    solution = jaspal.solve(
        jaspal.Quadratic(Q, -TARGET),
        np.zeros(3),
        A=np.array([[1.0, 0, 0]]),
        b=1.5,
        constraints={"least": rows},
        penalties=[Penalty(lambda x: x[2], prox.L1(0.02))],
    )
    assert solution.success
    close(solution.x, [1.5, -0.1, 0.03], atol=1e-7)
    found = solution.multipliers[0], solution.constraint_multipliers["least"]
    close([*found, solution.penalty_multipliers[0]], [0.5, -0.5, 0.02], atol=1e-6)


def test_the_value_of_an_unfinished_solve_is_that_of_f():
    solution = jaspal.solve(lambda x: squares(x) + abs(x).sum(), -TARGET, max_iterations=1)
    x = np.asarray(solution.x)
    assert solution.status is Status.MAX_ITERATIONS
    close(solution.value, ((x - TARGET) ** 2).sum() + abs(x).sum())


def test_a_kink_that_enters_twice_with_opposite_signs_is_no_relaxation():
    def twice(x):
        return jnp.array([1, -1e-9]) * abs(x[0]) + x[1:]

    rows = Constraint(twice, prox.Box(None, np.array([1e12, 0])))
    solution = jaspal.solve(squares, np.ones(3), constraints=rows, tol=1e-10)
    assert solution.success
    close(solution.x, [2, -0.6, 2e-9], rtol=1e-4)


def test_a_start_on_a_concave_kink_is_no_minimum():
    solution = jaspal.solve(lambda x: -jnp.max(x), np.full(4, 0.25), h=prox.Simplex())
    assert solution.success
    close(solution.value, -1)


@pytest.mark.parametrize(
    ("kink", "words"),
    [
        (lambda x: abs(x).sum() ** 2, ("`abs`", "prox.L1(")),
        (lambda x: jnp.exp(3 * jnp.max(x - TARGET)), ("`max`", "Constraint")),
        (lambda x: 9 * jnp.log1p(jnp.linalg.norm(x)), ("`norm`", "prox.GroupL1(")),
    ],
)
def test_any_other_kink_ends_soon_and_is_named(kink, words):
    solution = jaspal.solve(lambda x: squares(x) + kink(x), np.ones(3))
    assert solution.status is Status.STALLED
    assert solution.iterations < 300
    assert all(word in solution.message for word in words)


@pytest.mark.parametrize("newton", [True, False])
def test_many_norms_at_zero_end_soon_and_low(newton):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 300)) / 10
    y = X[:, :15] @ rng.normal(size=15)

    def fit(x):
        return jnp.sum((X @ x.ravel() - y) ** 2) / 2

    def whole(x):
        """The norms lie inside a loop, where they are not replaced."""
        return fit(x) + 0.1 * jax.lax.map(lambda x: jnp.linalg.norm(x, axis=1), x[None]).sum()

    x0 = np.ones((100, 3))
    solution = jaspal.solve(whole, x0, options=jaspal.Options(newton=newton))
    assert solution.status is Status.STALLED
    assert "`norm`" in solution.message
    assert solution.iterations < (6000 if newton else 40_000)
    assert solution.value < 1.001 * jaspal.solve(fit, x0, h=prox.GroupL1(0.1, axis=1)).value


def test_the_term_that_the_message_names_solves_it():
    stalled = jaspal.solve(lambda x: squares(x) + 9 * jnp.log1p(jnp.linalg.norm(x)), np.ones(3))
    assert "Penalty(g, prox.GroupL1(weight))" in stalled.message
    pull = Penalty(lambda x: x - 1, prox.GroupL1(9.0))
    solution = jaspal.solve(squares, np.zeros(3), penalties=pull)
    assert solution.success
    close(solution.x, 1, atol=1e-6)
