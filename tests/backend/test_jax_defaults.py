"""Solves as most users get them: one CPU device, optimised code, float32 and the usual promotion.

Only on a single CPU does a batch run in groups (`xla/batches.py`), is its loop fused, and does a
traced solve take working sets. Each traced test below covers one of those paths.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaspal
from benchmarks import edges
from benchmarks.problems.edges import SINGLE
from jaspal import Status, prox
from jaspal._backend import placement
from jaspal._backend.xla import switches

pytestmark = pytest.mark.jax_defaults
close = np.testing.assert_allclose

MEMBERS = 70  # more than one group, and no multiple of a group's size


def test_jax_is_as_a_user_finds_it():
    assert placement.is_one_cpu()
    assert jnp.zeros(1).dtype == np.float32
    assert jax.config.jax_numpy_dtype_promotion == "standard"
    assert "optimization_level" not in os.environ.get("XLA_FLAGS", "")


def test_the_relaxation_of_max_cut_in_both_models():
    """On a cycle of five nodes its value is 5(1 + cos(π/5))/2."""
    ring, known = np.roll(np.eye(5), 1, axis=0), 2.5 * (1 + np.cos(np.pi / 5))
    split = jaspal.models.max_cut(ring + ring.T)
    general = jaspal.models.semidefinite(
        lambda Y: -jnp.sum((Y - ring @ Y) ** 2) / 4, lambda Y: (Y * Y).sum(1), 1, size=5, trace=5
    )
    assert split.success and general.success and split.cut == 4
    assert all(known <= bound <= known * (1 + 1e-5) for bound in (split.bound, -general.bound))


def test_a_batch_of_small_qps_with_gradients_and_one_infeasible_member():
    """Each member projects a target onto a simplex, whose total is negative for member 3."""
    targets = np.random.default_rng(0).normal(size=(MEMBERS, 5)).astype(np.float32)
    totals = np.where(np.arange(MEMBERS) == 3, -1, 2).astype(np.float32)

    def first_entry(target, total):
        f, rows = jaspal.Quadratic(np.eye(5), -target), {"A": np.ones((1, 5)), "b": total}
        solution = jaspal.solve(f, np.zeros(5), h=prox.NonNegative(), **rows)
        return solution.x[0], solution

    gradients, solutions = jax.jit(jax.vmap(jax.grad(first_entry, has_aux=True)))(targets, totals)
    assert solutions.x.dtype == gradients.dtype == np.float32
    close(solutions.status, np.where(totals < 0, Status.INFEASIBLE, Status.SOLVED))

    shifts = ((np.cumsum(-np.sort(-targets), 1) - 2) / np.arange(1, 6)).max(1, keepdims=True)
    free = targets > shifts
    slopes = free[:, :1] * (np.eye(5)[0] - free / free.sum(1, keepdims=True))
    close(solutions.x[totals > 0], np.maximum(targets - shifts, 0)[totals > 0], atol=1e-3)
    close(gradients[totals > 0], slopes[totals > 0], atol=1e-3)


def test_a_batch_with_a_nonlinear_row_in_float64_agrees_with_plain_calls():
    """Each member projects a target onto the unit ball."""
    targets = np.random.default_rng(1).normal(size=(MEMBERS, 3))

    def first_entry(target):
        ball = jaspal.Constraint(lambda x: x @ x, prox.Box(upper=1))
        solution = jaspal.solve(lambda x: ((x - target) ** 2).sum(), np.zeros(3), constraints=ball)
        return solution.x[0], solution

    with jax.enable_x64(True):
        gradients, solutions = jax.jit(jax.vmap(jax.grad(first_entry, has_aux=True)))(targets)
        plain = [first_entry(target)[1] for target in targets[:3]]
    assert np.all(solutions.success) and all(solution.success for solution in plain)

    norms = np.linalg.norm(targets, axis=1, keepdims=True)
    x = targets / np.maximum(norms, 1)
    close(solutions.x, x, atol=1e-6)
    close([solution.x for solution in plain], x[:3], atol=1e-6)
    close(gradients, (np.eye(3)[0] - (norms > 1) * x[:, :1] * x) / np.maximum(norms, 1), atol=1e-5)


@pytest.mark.slow
def test_a_traced_lasso_takes_working_sets(capsys):
    rng = np.random.default_rng(2)
    X = (rng.normal(size=(800, 6000)) / 800**0.5).astype(np.float32)
    y = X[:, :10] @ rng.uniform(1, 2, 10).astype(np.float32)

    @jax.jit
    def lasso(X, y):
        def f(w):
            return jnp.sum((X @ w - y) ** 2) / 2

        return jaspal.solve(f, jnp.zeros(6000), h=prox.L1(0.3), verbose=True)

    solution = lasso(X, y)
    assert "working sets" in capsys.readouterr().out
    x = np.asarray(solution.x)
    gradient = (X @ x - y) @ X
    assert solution.success and np.abs(gradient).max() <= 0.301
    close(gradient[x != 0], -0.3 * np.sign(x[x != 0]), atol=1e-3)


@pytest.mark.slow
def test_a_batch_of_first_order_solves():
    """Each member projects a symmetric matrix onto the semidefinite cone."""
    targets = np.random.default_rng(3).normal(size=(MEMBERS, 3, 3)).astype(np.float32)
    targets += targets.mT

    def nearest(target):
        options = jaspal.Options(newton=False)
        return jaspal.solve(
            lambda X: ((X - target) ** 2).sum(), np.eye(3), h=prox.PSDCone(), options=options
        )

    solutions = jax.jit(jax.vmap(nearest))(targets)
    values, vectors = np.linalg.eigh(targets)
    assert solutions.success.all()
    close(solutions.x, vectors * np.maximum(values, 0)[:, None] @ vectors.mT, atol=1e-2)


@pytest.mark.parametrize("kind", ["ball", "frequencies", "lasso", "decay"])
def test_plain_calls_on_numpy_data(kind):
    for seed in range(3):
        case = SINGLE[kind](np.random.default_rng(seed))
        solution = case.solve()
        assert solution.x.dtype == np.float32
        assert edges.outcome(case, solution) == "SOLVED"


@pytest.mark.slow
def test_the_work_arounds_change_no_answer(monkeypatch):
    """A batch of the interior method is fused and grouped, unless they are switched off."""
    targets = np.random.default_rng(4).normal(size=(MEMBERS, 2)).astype(np.float32)

    def nearest(target):
        return jaspal.solve(lambda x: jnp.cosh(x - target).sum(), np.zeros(2), h=prox.Box(0, 1))

    programs = []
    for names in (switches.NAMES, ()):
        jax.clear_caches()
        monkeypatch.setattr(switches, "DISABLED", frozenset(names))
        lowered = jax.jit(jax.vmap(nearest)).lower(targets)
        solutions = lowered.compile()(targets)
        assert solutions.success.all()
        close(solutions.x, np.clip(targets, 0, 1), atol=1e-3)
        programs.append(lowered.as_text())
    assert programs[0] != programs[1]
