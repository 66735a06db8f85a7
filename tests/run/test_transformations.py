"""jit, vmap and multistart."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaspal
from jaspal import Status, prox
from jaspal._aspal import engines, traced
from jaspal._backend import placement
from jaspal._core import host
from jaspal._interior import plain as interior
from tests.qp import planted

A = np.array([[1.0, 1.0]])
close = np.testing.assert_allclose


def test_new_numbers_and_new_lambdas_compile_nothing(compilations):
    def f(x, a):
        return jnp.sum((x - a) ** 2) / 2

    def solve(k):
        row = np.array([[1.0, k]])  # closed over by a new function each time
        return jaspal.solve(
            f, np.zeros(2), h=prox.L1(k), A=lambda x: row @ x, b=k, args=(k * np.ones(2),),
            tol=1e-6 / k, max_iterations=1000 * k, feasibility_tol=None if k % 2 else 1e-7,
        )  # fmt: skip

    solve(1)
    assert compilations
    compilations.clear()
    solutions = [solve(k) for k in range(2, 22)]
    assert compilations == []
    for k, solution in enumerate(solutions, 2):
        close(solution.x, np.array([k, k * k]) / (1 + k * k), atol=1e-5)


def test_vmap_over_everything_equals_lone_solves(compilations):
    problems = [planted(seed)[0] for seed in range(4)]
    batch, starts = jax.tree.map(lambda *v: np.stack(v), *problems), np.eye(4, 8)
    solve = jax.jit(jax.vmap(lambda qp, x0: qp.solve(x0, history=40)))
    solutions = solve(batch, starts)
    for k, qp in enumerate(problems):
        lone = qp.solve(starts[k])
        close(solutions.x[k], lone.x, atol=1e-9)
        close(solutions.multipliers[k], lone.multipliers, atol=1e-7)
        assert solutions.iterations[k] == lone.iterations
        assert solutions.outer_iterations[k] == lone.outer_iterations
        assert solutions.history.value[k, lone.outer_iterations - 1] == solutions.value[k]
    assert "4 SOLVED" in str(solutions)
    compilations.clear()
    solve(batch._replace(c=2 * batch.c), starts)
    assert compilations == []


@pytest.mark.slow
@pytest.mark.parametrize("newton", [True, False])
def test_a_batch_in_turn_nests_and_differentiates(monkeypatch, compilations, newton):
    monkeypatch.setattr(placement, "is_one_cpu", lambda: True)
    n = traced.FEW_VARIABLES + 1

    def total(a, b):
        solution = jaspal.solve(
            lambda x: jnp.sum((x - a) ** 2),
            np.zeros(n),
            h=prox.Box(-9, 9),
            A=np.ones((1, n)),
            b=b,
            options=jaspal.Options(newton=newton),
        )
        return solution.x[0], solution

    batch = jax.vmap(jax.vmap(jax.grad(total, 1, has_aux=True), (None, 0)), (0, None))
    targets, sums = np.random.default_rng(0).normal(size=(2, n)), np.array([1.0, 10.0 * n, -2.0])
    assert "custom_vmap" in str(jax.make_jaxpr(batch)(targets, sums))
    slopes, solutions = batch(targets, sums)
    assert solutions.status.tolist() == [[Status.SOLVED, Status.INFEASIBLE, Status.SOLVED]] * 2
    close(slopes, [[1 / n, np.nan, 1 / n]] * 2, atol=1e-8)
    shifts = (sums[None, ::2] - targets.sum(1, keepdims=True)) / n
    close(solutions.x[:, ::2], targets[:, None] + shifts[..., None], atol=1e-6)
    compilations.clear()
    batch(2 * targets, sums)
    assert compilations == []


@pytest.mark.slow
def test_one_bad_member():
    def solve(b):
        solution = jaspal.solve(lambda x: x @ x / 2, jnp.zeros(2), h=prox.Box(0, 1), A=A, b=b)
        return solution.x[0], solution

    slopes, solutions = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(np.array([1, 3, np.nan]))
    assert solutions.status.tolist() == [Status.SOLVED, Status.INFEASIBLE, Status.NOT_FINITE]
    assert solutions.iterations.max() < 1000
    close(solutions.x[:2], [[0.5, 0.5], [1, 1]], atol=1e-6)
    close(slopes, [0.5, np.nan, np.nan], atol=1e-8)


@pytest.mark.parametrize("read", [lambda s: s.x[0], lambda s: s.value])
def test_a_failed_solve_has_no_derivative_in_a_number_that_does_not_act(read):
    def solve(lower):
        h = prox.Box(lower, 1)
        return read(jaspal.solve(lambda x: x @ x / 2, jnp.zeros(2), h=h, A=A, b=3.0))

    assert np.isnan(jax.grad(solve)(0.0))


@pytest.mark.slow
def test_constants_alone_inside_scan():
    def body(total, _):
        return total + jaspal.solve(lambda x: jnp.sum((x - 2) ** 2), np.zeros(2)).x, None

    program = jax.jit(lambda: jax.lax.scan(body, jnp.zeros(2), length=3)[0])
    assert "callback" not in program.lower().as_text()
    close(program(), [6, 6], atol=1e-7)


@pytest.mark.parametrize("keyword", [{"time_limit": 1}, {"progress": True}, {"callback": print}])
def test_host_features_say_why_they_cannot_be_traced(keyword):
    with pytest.raises(ValueError, match=f"`{next(iter(keyword))}` needs Python"):
        jax.jit(lambda: jaspal.solve(jnp.sum, np.zeros(2), **keyword))()


@pytest.mark.parametrize("newton", [True, False])
def test_slicing_changes_no_iterate(newton):
    solve = functools.partial(planted(5)[0].solve, options=jaspal.Options(newton=newton))
    chex.assert_trees_all_equal(solve(), solve(callback=lambda _: False))


@pytest.mark.slow
def test_on_a_device_a_barrier_step_moves_two_numbers(monkeypatch):
    qp, moved, fetch, one_pass = planted(5)[0], [], host.fetch, interior._compiled_iteration
    on_host = qp.solve()

    def guarded(task, state):
        with jax.transfer_guard("disallow"):
            return one_pass(task, state)

    monkeypatch.setattr(interior, "_compiled_iteration", guarded)
    monkeypatch.setattr(host, "runs_in_numpy", lambda _: False)
    monkeypatch.setattr(host, "fetch", lambda news: moved.append(news.size) or fetch(news))
    solution = qp.solve()
    assert solution.success and solution.iterations == on_host.iterations
    assert moved == [2] * (int(solution.iterations) + 1)
    close(solution.x, on_host.x, atol=1e-9)
    stopped = qp.solve(callback=lambda now: now.outer_iterations == 2)
    assert (stopped.status, stopped.iterations) == (Status.STOPPED, 2)
    qp.assert_certificate(stopped)


@pytest.mark.slow
def test_on_a_device_the_python_driver_moves_only_a_few_scalars(monkeypatch, general_path):
    """JAX's guard ignores reads from a CPU, so those are counted at the driver's one exit."""
    qp, moved, fetch = planted(5)[0], [], host.fetch
    on_host = qp.solve()

    def guarded(move):
        def call(task, run, *orders):
            moved.extend(order.size for order in orders)
            orders = jax.device_put(orders)
            with jax.transfer_guard("disallow"):
                return move(task, run, *orders)

        return call

    device = engines.DEVICE
    device = device._replace(work=guarded(device.work), conclude=guarded(device.conclude))
    monkeypatch.setattr(engines, "DEVICE", device)
    monkeypatch.setattr(host, "runs_in_numpy", lambda _: False)
    monkeypatch.setattr(host, "fetch", lambda news: moved.append(news.size) or fetch(news))
    solution = qp.solve(callback=lambda _: False)
    assert solution.success
    assert 0 < sum(moved) <= 20 * solution.outer_iterations
    assert solution.iterations == on_host.iterations
    close(solution.x, on_host.x, atol=1e-9)


@pytest.mark.slow
def test_multistart_picks_the_best_solved_member_in_chunks():
    def wells(x, tilt):
        return jnp.sum((x**2 - 1) ** 2 + tilt * x)

    starts = np.array([[1.0, 1], [np.nan, 0], [1, -1], [-1, -1], [-1, 1]])

    def run(tilt):
        best = jaspal.multistart(wells, starts, args=(tilt,), chunk_size=2)
        return best.value, best

    slope, best = jax.grad(run, has_aux=True)(0.1)
    root = np.roots([4, 0, -4, 0.1]).min()
    assert (best.index, best.status) == (3, Status.SOLVED)
    assert best.solutions.success.tolist() == [True, False, True, True, True]
    close([*best.x, slope], [root, root, 2 * root], atol=1e-7)
    with pytest.raises(ValueError, match="`starts`"):
        jaspal.multistart(wells, (np.zeros((2, 2)), np.zeros(3)))
