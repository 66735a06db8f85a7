"""The spectral terms when they reuse their subspace, judged by NumPy's decompositions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose as close

import jaspal
from benchmarks.problems import numpy_prox
from jaspal import prox
from jaspal._backend import xp
from jaspal.prox import _compose

N = 48
BASIS = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]
CLUSTER = np.r_[3, 2, 1e-9, 0, 0, -1e-9]  # about the threshold


def with_spectrum(leading, rest=-1.0):
    return (BASIS * np.r_[leading, rest * np.linspace(0.5, 1, N - len(leading))]) @ BASIS.T


def shrunk(X, cut):
    U, sigma, Vt = np.linalg.svd(X, full_matrices=False)
    return (U * np.maximum(sigma - cut, 0)) @ Vt


def clipped(X):
    values, vectors = np.linalg.eigh(X)
    return (vectors * np.maximum(values, 0)) @ vectors.T


CASES = {
    "PSDCone": (prox.PSDCone(), clipped),
    "Fantope": (prox.Fantope(2), lambda X: numpy_prox.fantope(X.ravel(), 2).reshape(N, N)),
    "NuclearNorm": (prox.NuclearNorm(1.1), lambda X: shrunk(X, 1.1)),
}


@pytest.mark.parametrize("name", CASES)
def test_a_rough_prox_follows_its_input_and_gives_way_when_the_rank_grows(name):
    (term, exact), X = CASES[name], with_spectrum(CLUSTER)
    term, step = term._bind(jax.ShapeDtypeStruct(X.shape, X.dtype)), np.float64(1)
    call = jax.jit(lambda X, carry: term._prox_from(X, step, term._allow_inexact(carry, xp.YES)))
    y, _, carry = call(X, term._first_carry(X))
    assert carry.exact
    close(y, exact(X), atol=1e-8)

    noise = np.random.default_rng(1).normal(size=X.shape)
    moved = X + 1e-4 * (noise + noise.T)
    for _ in range(20):
        y, _, carry = call(moved, carry)
        assert not carry.exact
    close(y, exact(moved), atol=1e-6)

    grown = with_spectrum(np.full(20, 2.0) + np.linspace(0, 0.01, 20))
    y, value, carry = call(grown, carry)  # which fills the block, but stays in the domain
    assert not carry.exact
    close(value, term(y), atol=1e-9)
    y, _, carry = call(grown, carry)
    assert carry.exact
    close(y, exact(grown), atol=1e-8)


@pytest.mark.parametrize("transform", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_success_rests_on_an_exact_prox_when_the_rank_grows_during_the_solve(transform):
    """The later directions have little curvature, so they appear late, and outside the subspace."""
    weights = np.outer(*[np.r_[np.ones(2), np.full(N - 2, 0.1)]] * 2)
    for leading in (CLUSTER, np.linspace(3, 1, 15)):
        slack = with_spectrum(np.zeros(len(leading)), 1e-3)
        answer = with_spectrum(np.maximum(leading, 0), 0)

        def f(X, answer=answer, slack=slack):
            return jnp.sum(weights * (BASIS.T @ (X - answer) @ BASIS) ** 2 + slack * X)

        solution = transform(lambda f=f: jaspal.solve(f, 0 * BASIS, h=prox.PSDCone()))()
        assert solution.success
        close(solution.x, answer, atol=1e-5)
        x, w = np.asarray(solution.x), np.asarray(solution.residual)
        gradient = 2 * BASIS @ (weights * (BASIS.T @ (x - answer) @ BASIS)) @ BASIS.T + slack
        close(clipped(x + w - gradient), x, atol=1e-12)


@pytest.mark.parametrize("rank", [3, 20])
@pytest.mark.parametrize("name", [*CASES, "tall", "wide"])
def test_the_derivative_from_one_decomposition_is_that_of_the_prox(name, rank):
    term, exact = CASES.get(name, CASES["NuclearNorm"])
    X = with_spectrum(np.r_[3, np.full(2, 1.3), np.linspace(1.15, 1.25, rank - 3)])
    X = {"tall": np.r_[X, 0.1 * X], "wide": np.c_[X, 0.1 * X]}.get(name, X)
    V, t = np.random.default_rng(1).normal(size=X.shape), 1e-6
    normal = _compose.bind(term, X, "h", "x").normal_part(X.ravel(), np.float64(1))
    ahead, behind = (exact(Y if X.size > N * N or "Nuc" in name else (Y + Y.T) / 2)
                     for Y in (X + t * V, X - t * V))  # fmt: skip
    close(V - normal(V.ravel()).reshape(X.shape), (ahead - behind) / (2 * t), atol=1e-6)


def test_a_large_matrix_leaves_a_saddle_at_the_tip_of_its_cone():
    def f(X):
        return jnp.sum(X**2) ** 2 / 4 - jnp.trace(X) ** 2 / (2 * N)

    solution = jaspal.solve(f, 0 * BASIS, h=prox.PSDCone())
    assert solution.success
    close(solution.x, np.eye(N) / N**0.5, atol=1e-5)
