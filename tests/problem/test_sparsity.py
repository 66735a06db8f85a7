"""Patterns hold every entry, stay tight, and are mended if they prove wrong."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax import lax
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose as close

import jaspal
from jaspal import Constraint, prox
from jaspal._problem import sparsity
from jaspal._tracing import colouring, dependence

N = 12
RNG = np.random.default_rng(0)
PLACES, W = RNG.integers(0, N, 7), RNG.normal(size=(3, 3))
SPARSE = BCOO.from_scipy_sparse(scipy.sparse.random_array((5, N), density=0.2, rng=RNG))


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvp(lambda x, dx: (straight_through(*x), dx[0][::-1]))


def chain(x, reverse=False):
    return lax.scan(lambda last, v: (v, last * jnp.sin(v)), x[0], x, reverse=reverse)[1]


def blocks(x):
    return x.reshape(4, 3)


def mass(q):
    return jnp.outer(q, q) + np.eye(3)


TIGHT = {
    "slices": lambda x: x[2:] * x[:-2] + jnp.diff(x, 2) + x[::-1][:10],
    "strides": lambda x: jnp.concatenate([x[::3] ** 3, jnp.pad(x[1::4], 2), jnp.tile(x[:2], 2)]),
    "roll": lambda x: jnp.roll(x, 5) * x,
    "gather": lambda x: x[PLACES] * jnp.take(x, PLACES + 6, mode="fill", fill_value=1),
    "scatter": lambda x: x.at[PLACES].add(jnp.sin(x[:7])),
    "windows": lambda x: blocks(x).at[np.array([3, 9, 0])].add(blocks(x)[:3] ** 2),
    "batched": lambda x: jax.vmap(lambda v, k: v[k] * v[0])(blocks(x), np.array([2, 0, 1, 2])),
    "mask": lambda x: jnp.where(jnp.arange(N) % 3 == 0, x**2, jnp.roll(x, 1) ** 3),
    "network": lambda x: jnp.tanh(blocks(x) @ W) + (W @ blocks(x).T).T,
    "einsum": lambda x: jnp.einsum("aib,ajb->bija", *[x.reshape(2, 3, 2)] * 2),
    "sums": lambda x: blocks(x).sum(1)[:, None] * jnp.stack(jnp.split(blocks(x), 3, 1), 1)[..., 0],
    "convolution": lambda x: jnp.convolve(x**2, np.array([1.0, -2, 3])),
    "scan": chain,
    "scan back": lambda x: chain(x, reverse=True),
    "dynamic": lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, [10], [4]) ** 2, [1]),
    "bcoo": lambda x: SPARSE.T @ jnp.sin(SPARSE @ x),
    "masses": lambda x: jax.vmap(lambda q: jnp.linalg.solve(mass(q), jnp.sin(q)))(blocks(x)),
    "inverses": lambda x: jax.vmap(lambda q: jnp.linalg.inv(mass(q)) @ q)(blocks(x)),
    "cholesky": lambda x: jax.vmap(
        lambda q: jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(mass(q)), q)
    )(blocks(x)),
    "lookups": lambda x: jax.vmap(lambda q: q[jnp.argmax(q)])(blocks(x)),
    "rule": lambda x: straight_through(x) * x,
}
SAFE = {
    "checkpoint": jax.checkpoint(
        lambda x: jnp.where(np.arange(N) < 0, x, 0) + jnp.where(x > 0, jnp.roll(x, 1) ** 2, x)
    ),
    "loop": lambda x: lax.fori_loop(0, 5, lambda k, y: y.at[k].set(x[k + 1] * y[k + 2]), x),
    "cond": lambda x: lax.cond(x[0] > 0, lambda: x**2, lambda: x[::-1] ** 3),
    "sort": lambda x: jnp.sort(x) * x,
    "moving index": lambda x: x * x[jnp.argmax(x)],
    "cumsum": lambda x: jnp.cumsum(blocks(x), 0) ** 2,
    "solve": lambda x: jnp.linalg.solve(blocks(x)[:3] + 5 * np.eye(3), x[9:]),
    "transform": lambda x: jnp.fft.rfft(x).real ** 2,
}


@pytest.mark.parametrize("name", TIGHT | SAFE)
def test_a_pattern_holds_every_entry(name):
    def rows(x):
        return (TIGHT | SAFE)[name](x).ravel()

    points = np.random.default_rng(1).normal(size=(20, N))
    for function in (rows, jax.grad(lambda x: jnp.sin(rows(x)).sum())):
        seen = np.any(jax.jit(jax.vmap(jax.jacfwd(function)))(points), 0)
        found = dependence.pattern(function, points[0]).toarray()
        assert not (seen & ~found).any()
        assert name in SAFE or function is not rows or (found == seen).all()


@pytest.mark.parametrize("name", ["masses", "inverses", "cholesky"])
def test_small_solves_leave_a_hessian_in_blocks(name):
    found = dependence.pattern(jax.grad(lambda x: jnp.sin(TIGHT[name](x)).sum()), np.zeros(N))
    np.testing.assert_array_equal(found.toarray(), np.kron(np.eye(4), np.ones((3, 3))))


def test_a_long_row_and_column_cost_one_product_each():
    arrow = np.eye(300) + np.eye(300, k=1)
    arrow[5] = arrow[:, 5] = 1
    matrix = arrow * np.random.default_rng(2).normal(size=arrow.shape)
    found = colouring.colour(scipy.sparse.csr_array(arrow, dtype=bool))
    assert (found.colour_count, found.long.tolist()) == (3, [5])
    seeds = found.colours == np.arange(3)[:, None]
    close(np.r_[(seeds @ matrix.T).ravel(), matrix[5]][found.places], matrix[found[:2]])


def isotonic(f, n, **more):
    rows = Constraint(jnp.diff, prox.NonNegative())
    return jaspal.solve(f, np.zeros(n), constraints=rows, **more)


def test_a_closed_over_key_is_data():
    for key in map(jax.random.key, (0, 1)):
        solution = isotonic(lambda x, k=key: jnp.sum((x - jax.random.normal(k, (400,))) ** 2), 400)
        assert solution.success and solution.iterations < 100
        fit = scipy.optimize.isotonic_regression(jax.random.normal(key, (400,))).x
        close(solution.x, fit, atol=1e-6)


def test_the_reason_for_dense_steps_is_logged(caplog):
    y = np.linspace(0, 1, 500)
    with caplog.at_level(logging.INFO, "jaspal"):
        solution = isotonic(lambda x: jnp.sum(jnp.fft.irfft(jnp.fft.rfft(x - y)) ** 2), 500)
    assert "dense" in caplog.text and "fft" in caplog.text
    close(solution.x, y, atol=1e-5)


def test_an_entry_that_appears_late_is_noticed_and_added(monkeypatch, caplog):
    """The coupling is zero around the start, and the pattern is robbed of it."""
    n, true = 300, dependence.pattern

    def robbed(function, x):
        return scipy.sparse.tril(true(function, x), 1, "csr")

    def rows(x):
        return x[:-2] + 30 * jnp.maximum(x[2:] - 1, 0) ** 3 * np.resize(np.eye(50)[0], n - 2)

    monkeypatch.setattr(dependence, "pattern", robbed)
    sparsity._memory.cache_clear()
    with caplog.at_level(logging.INFO, "jaspal"):
        solution = jaspal.solve(
            lambda x: jnp.sum((x - 2) ** 2),
            np.zeros(n),
            constraints=Constraint(rows, prox.Box(None, 3)),
        )
    sparsity._memory.cache_clear()
    assert "lacked" in caplog.text and "dense" not in caplog.text
    # Along the row, u = 3 − 30(v − 1)³ for each of the six pairs.
    pair = scipy.optimize.minimize_scalar(
        lambda v: (1 - 30 * (v - 1) ** 3) ** 2 + (v - 2) ** 2, (1.3, 1.35), tol=1e-12
    )
    assert solution.success
    close(solution.value, 6 * pair.fun, rtol=1e-6)


def test_sparse_rows_through_a_bcoo_product():
    n = 600
    matrix = BCOO.from_scipy_sparse(
        scipy.sparse.eye_array(n - 1, n) + scipy.sparse.eye_array(n - 1, n, k=1)
    )
    rows = jaspal.Constraint(lambda x: matrix @ x, 2.0)
    solution = jaspal.solve(lambda x: x @ x, np.zeros(n), constraints=rows)
    assert solution.success
    np.testing.assert_allclose(solution.x, 1, rtol=1e-6)


def test_a_sparse_matrix_with_long_rows_in_a_function():
    rng = np.random.default_rng(0)
    M = scipy.sparse.random_array((211, 50), density=0.5, rng=rng, format="csr")
    y, matrix = rng.normal(size=211), BCOO.from_scipy_sparse(M)
    assert M.nnz % 8

    def solve(values):
        scaled = BCOO((values, matrix.indices), shape=M.shape, indices_sorted=True)
        return jaspal.solve(lambda x: ((scaled @ x - y) ** 2).sum(), np.zeros(50))

    x = np.linalg.lstsq(M.toarray(), y)[0]
    np.testing.assert_allclose(solve(matrix.data).x, x, atol=1e-7)
    slopes = jax.grad(lambda values: solve(values).value)(matrix.data)
    rows, columns = np.asarray(matrix.indices).T
    np.testing.assert_allclose(slopes, 2 * (M @ x - y)[rows] * x[columns], atol=1e-6)
