"""Sparse, barrier and matrix-free steps, on problems whose answer is planted or known."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import scipy.special
from numpy.testing import assert_allclose as close

import jaspal
from benchmarks.problems import jobs
from jaspal import Status, prox
from jaspal._linalg import sparse
from jaspal._problem import sparsity
from jaspal._problem.matrices import as_matrix
from jaspal._tracing import closure


def _degenerate_lp(m=60, n=150):
    """Fewer positive entries than rows, a repeated row, and a face of solutions."""
    rng = np.random.default_rng(0)
    A = sp.random_array((m, n), density=0.05, rng=rng).tocsr()
    A = sp.vstack([A, A[:1]]).tocsr()
    x = np.where(np.arange(n) < m // 2, rng.uniform(1, 100, n), 0)
    c = A.T @ rng.normal(size=m + 1) + np.where(np.arange(n) < 3 * m // 2, 0, rng.random(n))
    f = jaspal.Quadratic(sp.csr_array((n, n)), c)
    return f, np.zeros(n), {"h": prox.Box(0, 1000), "A": A, "b": A @ x}, c @ x


def test_a_degenerate_linear_program_takes_few_steps():
    f, x0, rest, optimum = _degenerate_lp()
    solution = jaspal.solve(f, x0, **rest)
    assert solution.success and solution.iterations < 50
    close(solution.value, optimum, rtol=1e-7)
    close(rest["A"] @ np.asarray(solution.x), rest["b"], atol=1e-5)


def test_barrier_steps_are_outer_iterations_that_can_be_watched_and_stopped():
    f, x0, rest, optimum = _degenerate_lp()
    seen = []
    whole = jaspal.solve(f, x0, **rest, history=True, callback=seen.append)
    assert len(seen) == whole.outer_iterations == len(whole.history.value)
    close(whole.history.value, [s.value for s in seen])
    np.testing.assert_array_equal(whole.x, jaspal.solve(f, x0, **rest).x)

    stopped = jaspal.solve(f, x0, **rest, callback=lambda s: s.outer_iterations == 3)
    short = jaspal.solve(f, x0, **rest, max_iterations=3)
    assert (stopped.status, short.status) == (Status.STOPPED, Status.MAX_ITERATIONS)
    assert stopped.iterations == short.iterations == 3
    close(jaspal.solve(f, x0, **rest, warm_start=short).value, optimum, rtol=1e-7)


def test_a_factorisation_that_always_fails_is_a_stall(monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("a zero pivot")

    monkeypatch.setattr(sparse.qdldl, "Solver", fail)
    f, x0, rest, _ = _degenerate_lp()
    solution = jaspal.solve(f, x0, **rest)
    assert solution.status == Status.STALLED and solution.iterations < 100


def _convex_regression(n):
    """The projection of y on the convex sequences is x, since y − x is in the normal cone."""
    rng, t = np.random.default_rng(1), np.linspace(-1, 1, n)
    A = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n)).tocsr()
    y = t - A.T @ (1e-3 * n * n * (1 - t[1:-1] ** 2) ** 2 + rng.random(n - 2))
    return jaspal.Quadratic(sp.eye_array(n), -y), {"A": A, "within": prox.NonNegative()}, t


def test_nearly_dependent_rows_are_solved_to_the_answer():
    f, rest, answer = _convex_regression(4000)
    solution = jaspal.solve(f, 0 * answer, **rest)
    assert solution.success
    close(solution.x, answer, atol=1e-5)


def test_without_factors_a_small_violation_of_such_rows_is_not_success(monkeypatch):
    """y is concave, but each of its second differences is within the tolerance."""
    monkeypatch.setattr(sparsity, "Checked", mock.Mock(side_effect=sparsity.TooDense))
    y = -(np.linspace(-1, 1, 4000) ** 2) / 10
    rows = {"A": lambda x: jnp.diff(x, 2), "within": prox.NonNegative()}
    solution = jaspal.solve(lambda x: jnp.sum((x - y) ** 2), y, **rows, max_iterations=500)
    assert not solution.success or np.allclose(solution.x, y.mean(), atol=1e-4)


def test_a_sparse_nonconvex_problem_ends_at_a_local_minimum():
    n, rng = 400, np.random.default_rng(2)
    D = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
    Q, c = (1e4 * D.T @ D - 3 * sp.eye_array(n)).tocsr(), rng.normal(size=n)
    A = sp.kron(sp.eye_array(4), np.ones((1, n // 4))).tocsr()
    solution = jaspal.solve(jaspal.Quadratic(Q, c), 0 * c, h=prox.Box(-1, 1), A=A, b=np.zeros(4))
    x, p = np.asarray(solution.x), np.asarray(solution.multipliers)
    assert solution.success
    close(np.clip(x - (Q @ x + c + A.T @ p), -1, 1), x, atol=1e-4)
    close(A @ x, 0, atol=1e-5)
    free = abs(x) < 1
    basis = scipy.linalg.null_space(A.toarray()[:, free])
    assert np.linalg.eigvalsh(basis.T @ Q.toarray()[free][:, free] @ basis)[0] > 0


def test_fill_is_estimated_before_it_is_paid_for():
    n, rng = 30_000, np.random.default_rng(3)
    band = sp.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(n, n))
    tangle = sp.random_array((n, n), density=4 / n, rng=rng)
    none = as_matrix(sp.csr_array((0, n)), "A")
    assert sparse.Ldl(as_matrix(band, "Q"), none).affordable
    assert not sparse.Ldl(as_matrix(band + tangle + tangle.T, "Q"), none).affordable


def test_padded_products_equal_scipy_s():
    rng = np.random.default_rng(4)
    M = sp.vstack([sp.random_array((3000, 2000), density=0.003, rng=rng), np.ones((1, 2000))])
    matrix, x, p = as_matrix(M, "A"), rng.normal(size=2000), rng.normal(size=3001)
    assert matrix.padded is not None
    both = jax.jit(lambda A, x, p: (A(x), A.adjoint(p), A.map(jnp.square)(x)))(matrix, x, p)
    for got, wanted in zip(both, (M @ x, M.T @ p, M.power(2) @ x), strict=True):
        close(got, wanted, atol=1e-11)


def test_entropy_beyond_the_dense_limit_resolves_tiny_entries():
    c = 8 * np.random.default_rng(5).normal(size=3200)
    solution = jaspal.solve(
        lambda x: jnp.sum(x * jnp.log(x)) + c @ x, np.full(3200, 1 / 3200), h=prox.Simplex()
    )
    assert solution.success
    close(solution.x, scipy.special.softmax(-c), rtol=1e-4)


@pytest.mark.parametrize("transform", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_a_stiff_fit_in_a_ball_takes_few_steps(transform):
    n, rng = 100, np.random.default_rng(6)
    U, y = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=n)
    s = np.r_[1e3, 3e2, 1e2, rng.uniform(0.5, 1, n - 3)]
    ridge = scipy.optimize.brentq(lambda t: np.linalg.norm(s * y / (s * s + t)) - 3, 0, 1e3)

    def solve():
        return jaspal.solve(lambda x: jnp.sum((x @ U * s - y) ** 2), 0 * y, h=prox.L2Ball(3))

    solution = transform(solve)()
    assert solution.success
    assert solution.iterations < 300  # accelerated gradient steps would need over ten thousand
    close(solution.x, U @ (s * y / (s * s + ridge)), atol=1e-5)


def test_a_matrix_derived_from_the_data_is_formed_once_and_stays_differentiable():
    X, w = jnp.asarray(np.random.default_rng(7).normal(size=(300, 200))), np.ones(200)

    def convert(X):
        return closure.convert(lambda w: jnp.sum(w @ (1 - 2 * X).T), (w,))

    assert any(np.array_equal(leaf, 1 - 2 * X) for leaf in jax.tree.leaves(convert(X)))
    close(convert(X)(w), np.sum(1 - 2 * np.asarray(X)))
    close(jax.grad(lambda X: convert(X)(w))(X), -2)


def test_a_warm_start_after_barrier_steps_saves_work():
    job = jobs.predictive_control(30, np.random.default_rng(0))
    cold, rows = job.solve(), job.solve.keywords["within"]
    warm = job.solve(warm_start=cold, within=prox.Box(1.001 * rows.lower, 1.001 * rows.upper))
    assert cold.success and warm.success and warm.iterations < cold.iterations
