"""A plain call and a traced one have one plan and one verdict, and the traced program is small."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose as close

import jaspal
from benchmarks import batches as benchmark
from benchmarks import statuses
from benchmarks.problems.batches import arm
from jaspal import Constraint, Status, prox
from jaspal._backend import placement
from jaspal._backend.xla import fusion
from jaspal._linalg import small
from jaspal._plan import plans
from jaspal._run import repeats
from tests.qp import planted


def logarithms(x):
    return jnp.sum(jnp.log1p((x - np.arange(5) / 3) ** 2))


def test_the_smallest_program_stays_small():
    program = jax.jit(lambda x: jaspal.solve(logarithms, x, h=prox.Box(0, 1))).lower(np.zeros(5))
    text = program.as_text()
    # The main loop, and those of the independent parts, the scaling, the shift, its factor,
    # refinement and the line search.
    assert text.count("stablehlo.while") == 7
    assert len(re.findall(r"= \"?stablehlo\.", text)) < 6000
    assert "callback" not in text
    close(program.compile()(np.zeros(5)).x, np.minimum(np.arange(5) / 3, 1), atol=1e-7)


def test_statuses_and_counts_are_those_of_a_plain_call():
    @jax.jit
    def solve(Q, c, A, rows, bounds, x0):
        f = jaspal.Quadratic(Q, c)
        return jaspal.solve(f, x0, h=prox.Box(*bounds), A=A, within=prox.Box(*rows))

    same = 0
    for seed in range(30):
        kind = list(statuses.KINDS)[seed % 3]
        qp = statuses.problem(seed, kind)
        plain, jitted = (
            statuses.solve(qp, float),
            solve(qp.Q, qp.c, qp.A, qp.rows, qp.bounds, qp.start()),
        )
        assert plain.status is jitted.status is statuses.KINDS[kind]
        assert not statuses.is_false(qp, kind, jitted)
        same += int(plain.iterations == jitted.iterations)
    assert same >= 20  # rounding differs


@pytest.mark.slow
def test_nonlinear_rows_that_cannot_hold_end_soon():
    def solve(radius):
        ball = Constraint(lambda x: x @ x, prox.Box(upper=radius))
        return jaspal.solve(logarithms, np.ones(5), A=np.ones((1, 5)), b=1, constraints=ball)

    radii = np.array([-1, 0.1, 0.19, 0.21])
    solutions = jax.jit(jax.vmap(solve))(radii)
    wanted = [Status.INFEASIBLE] * 3 + [Status.SOLVED]
    assert solutions.status.tolist() == [solve(radius).status for radius in radii] == wanted
    assert solutions.iterations.max() < 200


@pytest.mark.parametrize("as_rows", [pytest.param(False, marks=pytest.mark.slow), True])
def test_a_saddle_behind_bounds_without_force_is_left(as_rows):
    """Only the last two variables together lead down, and the steepest way crosses a bound."""

    def solve(Q):
        box = prox.Box(0, 1)
        where = {"A": np.eye(4), "within": box} if as_rows else {"h": box}
        return jaspal.solve(jaspal.Quadratic(Q), np.zeros(4), **where)

    Q = np.array([[2, 0, 9, 9], [0, 2, 9, 9], [9, 9, 1, -1.02], [9, 9, -1.02, 1]])
    for solution in (solve(Q), jax.jit(solve)(Q)):
        assert solution.success
        close(solution.x, [0, 0, 1, 1], atol=1e-6)


@pytest.mark.slow
def test_entries_under_a_logarithm_in_a_traced_solve():
    def solve(cost):
        return jaspal.solve(
            lambda x: cost @ x + 0.02 * x @ jnp.log(x), np.ones(9), h=prox.Simplex()
        )

    gibbs = np.exp(-np.linspace(0, 1, 9) / 0.02)
    solution = jax.jit(solve)(np.linspace(0, 1, 9))
    assert solution.success
    close(solution.x, gibbs / gibbs.sum(), rtol=1e-2)


@pytest.mark.parametrize("transform", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_barrier_steps_follow_first_order_steps_that_have_cost_as_much(monkeypatch, transform):
    choose, (qp, x, _) = plans.choose, planted(2)

    def waiting(problem, options, x, full_analysis=False):
        return choose(problem, options, x, full_analysis)._replace(wait=0 if full_analysis else 30)

    alone = qp.solve()
    monkeypatch.setattr(plans, "choose", waiting)
    solution = transform(lambda qp: qp.solve(history=True))(qp)
    assert solution.success and int(solution.iterations) > int(alone.iterations) + 10
    close(solution.x, x, atol=1e-7)
    assert (np.diff(solution.history.iterations) > 0).all()
    assert int(solution.history.iterations[-1]) == int(solution.iterations)


def test_a_bare_gradient_compiles_no_solve(compilations):
    def first(upper):
        return jaspal.solve(logarithms, np.zeros(5), h=prox.Box(0, upper)).x.sum()

    close(jax.grad(first)(0.9), 2, atol=1e-7)
    assert compilations and not any("run" in name for name in compilations)


def test_a_repeated_call_turns_to_its_compiled_program(monkeypatch, compilations):
    monkeypatch.setattr(repeats, "COMPILE_AFTER", 40)
    cases, compiled = [planted(seed, n=7) for seed in range(12)], []
    for qp, x, _ in cases:
        compilations.clear()
        close(qp.solve().x, x, atol=1e-6)
        compiled.append(any("run" in name for name in compilations))
    assert sum(compiled) == 1 and not any(compiled[:2])

    monkeypatch.setattr(repeats, "MAX_COMPILED_ITERATIONS", 2)
    assert qp.solve().success and qp.solve(max_iterations=2).status is Status.MAX_ITERATIONS


@pytest.mark.slow
def test_a_sparse_call_is_compiled_too_unless_its_time_limit_is_short(monkeypatch):
    runs, run = [], repeats.traced.run
    monkeypatch.setattr(repeats, "COMPILE_AFTER", 15)
    monkeypatch.setattr(repeats.traced, "run", lambda *given: runs.append(1) or run(*given))
    y = np.linspace(-1, 1, 120)

    def is_compiled(time_limit=None):
        A = scipy.sparse.eye_array(100, 120)
        f, count = jaspal.Quadratic(scipy.sparse.eye_array(120), -y), len(runs)
        x = jaspal.solve(f, 0 * y, A=A, within=prox.NonNegative(), time_limit=time_limit).x
        close(x, np.where(A.sum(0) > 0, np.maximum(y, 0), y), atol=1e-6)
        return len(runs) > count

    history = [is_compiled() for _ in range(6)]
    assert not history[0] and history == sorted(history) and history[-1]
    assert is_compiled(60) and not is_compiled(5)


@pytest.mark.slow
def test_a_batch_of_arms_against_numpy(monkeypatch):
    monkeypatch.setattr(placement, "is_one_cpu", lambda: True)
    family, w = arm(np.random.default_rng(0), 70), np.arange(7.0)
    gradients, (x, solved, _) = benchmark.compile_step(family, w)(family.p)
    assert solved.all() and np.isfinite(benchmark.values(family, np.asarray(x))).all()
    for k in (0, 69):
        ends = [benchmark.solve(family, family.p[k] + [0, t]).x @ w for t in (-1e-3, 1e-3)]
        close(gradients[k, 1], (ends[1] - ends[0]) / 2e-3, rtol=5e-3)


def test_a_tiny_factor_tells_every_indefinite_matrix():
    rng, factor = np.random.default_rng(0), jax.jit(small.inverse_factor)
    for k in range(5):
        L = np.tril(rng.normal(size=(5, 5)), -1) + np.eye(5)
        assert np.isnan(factor(L * np.where(np.arange(5) == k, -1, 1) @ L.T)[-1, -1])
    close(factor(L @ L.T) @ L, np.eye(5), atol=1e-12)


@pytest.mark.parametrize(("dtype", "gap"), [("float32", 2e-5), ("float64", 2e-8)])
def test_rows_that_conflict_within_the_tolerance_are_solved(dtype, gap):
    A, cost = (
        np.vstack([np.kron(np.eye(3), np.ones(3)), np.tile(np.eye(3), 3)]),
        np.arange(9.0) ** 2,
    )
    b = np.array([1, 1, 1, 1, 1, 1 + gap])
    f = jaspal.Quadratic(np.zeros((9, 9)), cost)
    solution = jaspal.solve(f, np.zeros(9, dtype), h=prox.NonNegative(), A=A, b=b)
    assert solution.success
    close(solution.x, np.eye(3)[::-1].ravel(), atol=10 * gap)


def test_fusion_changes_no_value_and_no_order_of_effects():
    seen = []

    def function(x, M, k):
        jax.debug.callback(lambda: seen.append(1), ordered=True)
        y = jnp.where(x > 0, jnp.sqrt(x), jnp.nan) / (M @ x).sum()
        jax.debug.callback(lambda: seen.append(2), ordered=True)
        L, z = jnp.linalg.cholesky(M @ M.T + 1), jnp.concatenate([x[:2] * x.min(), y])
        return y, z, (y > 0).any(), z.max(), (M * M).max(0), L / 2, k + 1, -jnp.inf * x, x

    inputs = np.array([1.0, -2, 3]), np.random.default_rng(0).normal(size=(3, 3)), np.int32(2**30)
    fused = jax.jit(lambda *inputs: fusion.fused(function, *inputs))(*inputs)
    jax.effects_barrier()
    assert seen == [1, 2]
    for found, wanted in zip(fused, jax.jit(function)(*inputs), strict=True):
        assert found.dtype == wanted.dtype
        close(found, wanted, rtol=1e-13)
