"""The interior method with cones, judged by planted solutions and known optima."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose as close

import jaspal
from benchmarks.problems import portfolio
from jaspal import Constraint, Options, Penalty, Status, prox
from tests.planted_cones import KINDS, planted

FEW = 30  # iterations; AS-PAL takes hundreds


@pytest.mark.parametrize("on_rows", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_planted_solution_is_found(kind, on_rows):
    for seed in range(3):
        problem = planted(kind, on_rows, seed)
        solution = problem.solve()
        assert solution.success and solution.iterations < FEW
        close(solution.x, problem.x, atol=3e-6)
        if on_rows:
            p = (
                solution.penalty_multipliers
                if kind == "groups"
                else solution.constraint_multipliers
            )
            close(p, problem.y, atol=1e-5)
        else:
            assert np.array_equal(solution.x == 0, problem.x == 0)


@pytest.mark.parametrize("kind", KINDS)
def test_float32_reaches_its_tolerance(kind):
    problem = planted(kind, True, condition=10)
    solution = problem.solve(dtype=np.float32)
    assert solution.success and solution.x.dtype == np.float32
    close(solution.x, problem.x, atol=3e-3)


def test_float32_keeps_its_iterates_inside_a_ball_beside_many_bounds():
    held, R, risk = portfolio.generate(20)
    fee = Penalty(lambda x: x - held.astype(np.float32), prox.L1(0.3))
    limit = Constraint(R, prox.L2Ball(risk))
    for q in np.random.default_rng(0).normal(size=(30, 20)).astype(np.float32):
        f, x0 = jaspal.Quadratic(np.zeros((20, 20)), q), held.astype(np.float32)
        solution = jaspal.solve(f, x0, h=prox.Simplex(), penalties=fee, constraints=limit)
        assert solution.success and np.linalg.norm(R @ np.asarray(solution.x)) < risk * (1 + 3e-4)


@pytest.mark.parametrize("on_rows", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_warm_start_needs_only_newton_steps(kind, on_rows):
    problem = planted(kind, on_rows)
    first = problem.solve()
    assert problem.solve(warm_start=first).iterations <= 1
    c = problem.c * (1 + np.cos(np.arange(len(problem.c))) / 1000)
    warm = problem.solve(c, warm_start=first)
    assert warm.success and warm.iterations <= 4
    close(warm.x, problem.solve(c).x, atol=3e-6)


@pytest.mark.parametrize(
    ("kind", "on_rows"),
    [("second-order", True)]
    + [pytest.param(kind, k % 2 == 1, marks=pytest.mark.slow) for k, kind in enumerate(KINDS[1:])],
)
def test_a_batch_has_the_answers_of_plain_calls(kind, on_rows):
    problem = planted(kind, on_rows)
    costs = problem.c * np.array([1, 0.1, -1, np.nan])[:, None]
    batch = jax.jit(jax.vmap(problem.solve))(costs)
    assert batch.success.tolist() == [True, True, True, False]
    close(batch.x[0], problem.x, atol=3e-6)
    assert batch.iterations[0] <= 4  # after the Douglas–Rachford steps
    for k, c in enumerate(costs):
        plain = problem.solve(c)
        assert batch.status[k] == plain.status
        assert not plain.success or np.allclose(batch.x[k], plain.x, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_compiled_solve_takes_the_steps_of_a_plain_call(kind):
    problem = planted(kind, kind != "semidefinite")
    compiled, plain = jax.jit(problem.solve)(problem.c), problem.solve()
    assert compiled.success and abs(compiled.iterations - plain.iterations) <= 1
    close(compiled.x, problem.x, atol=3e-6)


@pytest.mark.slow
def test_the_program_does_not_grow_with_the_number_of_cones():
    def operations(count):
        problem = planted("second-order", False, count=count)
        text = jax.jit(problem.solve).lower(problem.c).as_text()
        assert "callback" not in text
        return len(re.findall(r"= \"?stablehlo\.", text))

    assert operations(30) <= 1.02 * operations(10)


def identity(x):
    return x


@pytest.mark.parametrize(
    ("term", "shape", "row", "value"),
    [
        (prox.SecondOrderCone(), (3,), [1.0, -1.01, 0], None),
        (prox.ExponentialCone(), (3,), [0, 1.0, 1.0], -1.0),
        (prox.PowerCone(0.4), (3,), [1.0, 1.0, 0], -0.01),
        (prox.PSDCone(), (2, 2), [1.0, 0.4, 0.4, 1.0], -1.0),
        (prox.L2Ball(1.0), (3,), [0.6, 0.8, 0], 1.01),
    ],
)
@pytest.mark.parametrize("in_h", [False, True])
def test_an_empty_intersection_is_infeasible(term, shape, row, value, in_h):
    A, b = ([row], value) if value else ([[1.0, 0, 0], [0, 1.0, 0]], np.array([1, 1.01]))
    where = {"h": term} if in_h else {"constraints": Constraint(identity, term)}
    solution = jaspal.solve(jnp.sum, np.zeros(shape), A=np.array(A), b=b, **where)
    assert solution.status == Status.INFEASIBLE and solution.iterations < 100
    assert np.all(solution.multipliers @ np.broadcast_to(b, len(A)) < 0)


@pytest.mark.parametrize(
    ("term", "c"),
    [
        (prox.SecondOrderCone(), [1.0, 0.8, 0.8]),
        (prox.ExponentialCone(), [-1.0, -1.0, 0.5]),
        (prox.PowerCone(0.5), [1.0, 1.0, 2.1]),
        (prox.PSDCone(), [[1.0, 1.1], [1.1, 1.0]]),
        (prox.GroupL1(1.0), [[0.8, 0.8], [0.1, 0.1]]),
    ],
)
def test_a_cost_outside_the_dual_cone_is_unbounded(term, c):
    solution = jaspal.solve(
        lambda x, c: jnp.sum(c * x), np.zeros(np.shape(c)), h=term, args=(np.array(c),)
    )
    assert solution.status == Status.UNBOUNDED and solution.iterations < 100


@pytest.mark.parametrize(("dtype", "cost"), [(np.float32, 1e-4), (np.float64, 1e-11)])
@pytest.mark.parametrize("kind", ["logarithm", "root", "parabola"])
def test_a_distant_minimum_on_a_curved_boundary_is_no_ray(kind, dtype, cost):
    term, c, row = {
        "logarithm": (prox.ExponentialCone(), [-1, 0, cost], [0, 1, 0]),
        "root": (prox.PowerCone(0.5), [cost**0.5, 0, -2], [0, 1, 0]),
        "parabola": (prox.SecondOrderCone(), [cost**0.5, 0, -1], [1, -1, 0]),
    }[kind]
    f = jaspal.Quadratic(np.zeros((3, 3)), np.array(c))
    solution = jaspal.solve(f, np.zeros(3, dtype), h=term, A=np.array([row], dtype), b=1.0)
    assert solution.status not in (Status.UNBOUNDED, Status.INFEASIBLE)


@pytest.mark.parametrize("slope", [0.25, 0.75, 2.0, 2.9])
def test_the_hard_case_of_a_trust_region(slope):
    """The gradient at 0 is orthogonal to the direction of negative curvature."""
    f = jaspal.Quadratic(np.diag([1.0, -2.0, 1.0]), np.array([-slope, 0, 0]))
    solution = jaspal.solve(f, np.zeros(3), h=prox.L2Ball())
    assert solution.success
    close(solution.value, -1 - slope**2 / 6, rtol=1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("power", [0.3, 0.4, 0.44, 0.53, 0.8])
def test_a_huge_radius_or_a_tiny_weight_has_no_effect(dtype, power):
    huge, c = float(np.finfo(dtype).max) ** power, np.array([1, 2, 3], dtype)
    for term in (prox.L2Ball(huge), prox.GroupL1(1 / huge)):
        solution = jaspal.solve(jaspal.Quadratic(np.eye(3), c), 0 * c, h=term, max_iterations=FEW)
        assert solution.success
        close(solution.x, -c, rtol=1e-4)


@pytest.mark.parametrize("kind", ["ball", "groups", "semidefinite"])
def test_an_unfinished_solve_reports_the_residual_of_its_own_point(kind):
    problem = planted(kind, False)
    solution = problem.solve(max_iterations=3)
    x = np.asarray(solution.x)
    wanted = (problem.Q @ x.ravel() + problem.c).reshape(x.shape)
    if kind == "groups":
        wanted += problem.term.weight[:, None] * x / np.linalg.norm(x, axis=1, keepdims=True)
    assert solution.status == Status.MAX_ITERATIONS and solution.feasibility < 1e-12
    close(solution.residual, wanted, atol=1e-10)


@pytest.mark.parametrize(
    ("term", "c", "A"),
    [
        (prox.ExponentialCone(), [1.0, 0, 0], [[0, 1.0, 0], [0, 0, 1]]),
        (prox.PowerCone(0.5), [-1.0, 0, 0], [[0, 1.0, 0], [0, 0, 1]]),
        (prox.SecondOrderCone(), [-1.0, 0, 0], [[1.0, -1, 0], [0, 0, 1]]),
        (prox.PSDCone(), [[-1.0, 0], [0, 0]], [[0, 0, 0, 1.0], [0, 1, 0, 0]]),
    ],
)
def test_a_ray_on_the_boundary_is_unbounded(term, c, A):
    c = np.array(c)
    solution = jaspal.solve(lambda x: jnp.sum(c * x), 0 * c, h=term, A=np.array(A), b=1.0)
    assert solution.status == Status.UNBOUNDED


def test_an_infimum_that_is_not_attained_is_not_misreported():
    """Subject to x₀·x₁ ≥ 1, x₀ tends to 0. With x₀ = 0, points are only nearly feasible."""
    within = Constraint(lambda x: jnp.array([[x[0], 1], [1, x[1]]]), prox.PSDCone())
    solution = jaspal.solve(lambda x: 1 + x[0], np.zeros(2), constraints=within)
    assert solution.status not in (Status.INFEASIBLE, Status.UNBOUNDED)
    assert not solution.success or abs(solution.value - 1) < 1e-5
    at_zero = prox.Box(np.array([0, -np.inf]), np.array([0, np.inf]))
    assert not jaspal.solve(lambda x: x[1], np.zeros(2), h=at_zero, constraints=within).success


@pytest.mark.parametrize("seed", range(4))
def test_a_concave_objective_leaves_the_centre_of_a_ball(seed):
    Q = np.random.default_rng(seed).normal(size=(8, 8))
    solution = jaspal.solve(lambda x, Q: x @ Q @ x, np.zeros(8), h=prox.L2Ball(), args=(Q + Q.T,))
    assert solution.success and solution.iterations < 60
    close(solution.value, np.linalg.eigvalsh(Q + Q.T)[0], rtol=1e-7)


def test_a_start_near_a_local_minimum_finds_that_minimum():
    def f(x):
        return -(x[0] ** 2) + x[0] / 2 + x[1] ** 2

    for side in (1, -1):
        close(jaspal.solve(f, np.array([0.9 * side, 0.1]), h=prox.L2Ball()).x, [side, 0], atol=1e-6)


def test_a_saddle_at_the_apex_is_left():
    solution = jaspal.solve(
        lambda x: x[0] ** 4 - x[1] ** 2 + x[2] ** 2, np.zeros(3), h=prox.SecondOrderCone()
    )
    assert solution.success
    close(solution.value, -0.25, rtol=1e-7)


def test_a_nonlinear_matrix_inequality_bounds_the_spectral_norm():
    G = np.random.default_rng(0).normal(size=(2, 4))
    within = Constraint(lambda X: jnp.eye(2) - X @ X.T, prox.PSDCone())
    solution = jaspal.solve(lambda X: jnp.sum(G * X), np.zeros((2, 4)), constraints=within)
    left, _, right = np.linalg.svd(G, full_matrices=False)
    assert solution.success and solution.iterations < FEW
    close(solution.x, -left @ right, atol=1e-6)


def test_f_is_evaluated_only_inside_a_cone_in_h():
    seen, S = [], np.array([[2.0, 1.9], [1.9, 2.0]])

    def f(X):
        jax.debug.callback(lambda X: seen.append(np.array(X)), X)
        return jnp.sum((X + S - 2 * jnp.eye(2)) ** 2)

    solution = jaspal.solve(f, -np.eye(2), h=prox.PSDCone(), options=Options(method="interior"))
    close(solution.x, 0.95 * np.array([[1, -1], [-1, 1]]), atol=1e-6)
    assert len(seen) > 5 and min(np.linalg.eigvalsh(X)[0] for X in seen) > -1e-14


def test_weights_and_radii_of_zero_and_infinity():
    target = np.array([[3.0, 4.0]] * 3)

    def solve(**keywords):
        solution = jaspal.solve(
            lambda x: jnp.sum((x - target) ** 2) / 2, np.ones((3, 2)), **keywords
        )
        assert solution.success and solution.iterations < FEW
        return solution.x

    groups, shrunk = prox.GroupL1(np.array([0, np.inf, 1])), target * np.array([[1], [0], [0.8]])
    close(solve(h=groups), shrunk, rtol=1e-6)
    close(solve(penalties=Penalty(identity, groups)), shrunk, atol=1e-6)
    close(solve(h=prox.L2Ball(np.inf)), target, rtol=1e-6)
    close(solve(h=prox.L2Ball(0.0, 2.0)), 2, rtol=0)
    close(solve(constraints=Constraint(identity, prox.L2Ball(0.0, 2.0))), 2, rtol=1e-6)


@pytest.mark.parametrize("axis", [0, 1, None])
def test_groups_lie_along_their_axis(axis):
    target = np.random.default_rng(0).normal(size=(3, 4, 2))
    lengths = np.sqrt((target**2).sum(axis, keepdims=True))
    solution = jaspal.solve(
        lambda x: jnp.sum((x - target) ** 2) / 2, 0 * target, h=prox.GroupL1(1.5, axis)
    )
    close(solution.x, target * np.maximum(1 - 1.5 / lengths, 0), atol=1e-6)


def test_a_small_part_is_solved_beside_a_huge_one():
    target = np.array([[3e6, 4e6], [3e-3, 4e-3]])
    groups = prox.GroupL1(np.array([1e6, 1e-3]))
    solution = jaspal.solve(lambda x: jnp.sum((x - target) ** 2) / 2, 0 * target, h=groups)
    assert solution.success
    close(solution.x, 0.8 * target, rtol=3e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "small", "large"),
    [
        (prox.L2Ball(), (20,), (2000,)),
        (prox.GroupL1(0.1), (10, 2), (1000, 2)),
        (prox.PSDCone(), (4, 4), (40, 40)),
    ],
)
def test_only_a_small_term_goes_to_the_interior_method(term, small, large, capsys):
    def plan(shape):
        def solve(x):
            return jaspal.solve(lambda x: jnp.sum(jnp.cos(x - x.mean())), x, h=term, verbose=True)

        jax.eval_shape(solve, np.ones(shape))
        return capsys.readouterr().out

    assert "AS-PAL" not in plan(small) and "interior" not in plan(large)
