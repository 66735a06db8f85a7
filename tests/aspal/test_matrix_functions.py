"""Smooth functions of a matrix that are badly conditioned: log det and the entropy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose as close

import jaspal
from benchmarks.problems import jobs
from jaspal import Penalty, Status, prox
from tests.terms import on_eigenvalues, soft

N = 20


def covariance(n=N):
    U = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    return (U * np.geomspace(0.01, 10, n)) @ U.T


def log_det(X):
    return 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(X))).sum()


def assert_graphical_lasso(solution, weights):
    X = np.asarray(solution.x)
    assert solution.success
    close(X, soft(X + np.linalg.inv(X) - covariance(), weights), atol=2e-5)


@pytest.mark.parametrize("run", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_graphical_lasso_as_a_plain_function(run):
    weights = 0.01 * (1 - np.eye(N))

    def solve(S):
        return jaspal.solve(lambda X: (S * X).sum() - log_det(X), np.eye(N), h=prox.L1(weights))

    solution = run(solve)(covariance())
    assert_graphical_lasso(solution, weights)
    assert solution.iterations < 800 and (solution.x == 0).sum() > N


def test_entropy_reaches_the_gibbs_state():
    C = on_eigenvalues(covariance(), np.log)

    def f(X):
        values = jnp.linalg.eigvalsh(X)
        return (C * X).sum() + (values * jnp.log(values)).sum()

    solution = jaspal.solve(f, np.eye(N) / N, h=prox.Spectraplex())
    state = np.linalg.inv(covariance())
    assert solution.success and solution.iterations < 400
    close(solution.x, state / np.trace(state), atol=1e-8)


@pytest.mark.slow
def test_multipliers_wait_for_spectral_steps_near_the_boundary():
    """Early updates would drive the least eigenvalue to 0, where the entropy has no gradient."""
    job = jobs.matrix_entropy(100, np.random.default_rng(0))
    solution = job.solve(tol=1e-6, max_iterations=3000)
    assert solution.success
    close(job.objective(np.ravel(solution.x)), job.objective(job.by_peer()), rtol=1e-4)


def test_graphical_lasso_with_the_term_from_outside_its_domain():
    S, weights = covariance(), 0.1 * (1 - np.eye(N))
    penalty = Penalty(lambda X: X, prox.L1(weights))
    f = lambda X: (S * X).sum()  # noqa: E731
    solution = jaspal.solve(f, np.zeros((N, N)), h=prox.NegativeLogDet(), penalties=penalty)
    assert_graphical_lasso(solution, weights)


def test_the_term_on_a_large_matrix():
    S = covariance(80)
    solution = jaspal.solve(lambda X: (S * X).sum(), np.eye(80), h=prox.NegativeLogDet(2.0))
    assert solution.success
    close(np.asarray(solution.x) @ S, 2 * np.eye(80), atol=1e-4)
    close(solution.value, 160 + 2 * np.linalg.slogdet(S / 2)[1])


def test_the_domain_of_the_term():
    term = prox.NegativeLogDet(3)
    close(term(np.diag([2.0, 4.0])), -3 * np.log(8))
    for outside in ([[-1.0, 0], [0, -1]], [[1.0, 0], [0, 0]], [[1.0, 0.5], [0, 1]]):
        assert term(np.array(outside)) == np.inf
    close(term.prox(np.diag([-1e12, 1e12]), 1.0).diagonal(), [3e-12, 1e12])
    with pytest.raises(ValueError, match="positive"):
        prox.NegativeLogDet(0)
    with pytest.raises(ValueError, match="square"):
        jaspal.solve(jnp.sum, np.ones((2, 3)), h=term)


def test_a_barrier_that_nothing_opposes_is_no_success():
    solution = jaspal.solve(lambda X: X[0, 0], np.eye(2), h=prox.NegativeLogDet())
    assert solution.status in (Status.UNBOUNDED, Status.STALLED)
