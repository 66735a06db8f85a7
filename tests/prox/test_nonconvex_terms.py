"""The nonconvex terms at ties and at 0, their parameters, and where they are refused."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaspal
from jaspal import Constraint, Options, Penalty, Status, prox
from jaspal.prox._sparsity import LONGEST_SORT
from tests.terms import truncated

close, equal = np.testing.assert_allclose, np.testing.assert_array_equal


def square(x):
    return jnp.sum((x - 1) ** 2)


def unit(x):
    return x / jnp.linalg.norm(x)


@pytest.mark.parametrize(
    ("term", "x", "wanted"),
    [
        (prox.Sphere(2), [0, 0, 0], [2, 0, 0]),
        (prox.Sphere(0), [3, 4], [0, 0]),
        (prox.Sphere(), [3e-200, 4e-200], [0.6, 0.8]),
        (prox.Sphere(), [3e200, 4e200], [0.6, 0.8]),
        (prox.Sphere([1, 2], axis=0), [[0, 3], [0, 4]], [[1, 1.2], [0, 1.6]]),
        (prox.Sphere(2, axis=()), [-0.1, 0, 7], [-2, 2, 2]),
        (prox.Sphere(axis=()), [0j, 3 + 4j], [1, 0.6 + 0.8j]),
        (prox.Sphere(axis=(0, 2)), np.ones((2, 3, 2)), np.full((2, 3, 2), 0.5)),
        (prox.Cardinality(2), [1, -1, 1, 2], [1, 0, 0, 2]),
        (prox.Cardinality(0), [1, 2], [0, 0]),
        (prox.Cardinality(3), [1, 2], [1, 2]),
        (prox.L0([0.5, 0.5, 0, np.inf]), [1, -1.01, 1e-9, 9], [0, -1.01, 1e-9, 0]),
        (
            prox.Complementarity(),
            [[1, 1], [0, 0], [-1, -2], [1, 2]],
            [[1, 0], [0, 0], [0, 0], [0, 2]],
        ),
        (prox.Rank(0), np.eye(2), np.zeros((2, 2))),
        (prox.Rank(3), [[1, 2], [3, 4]], [[1, 2], [3, 4]]),
    ],
)
def test_ties_zeros_and_extreme_parameters(term, x, wanted):
    y = term.prox(np.array(x))
    close(y, wanted, atol=1e-14)
    assert term(y) < np.inf


def test_matrices_without_a_unique_projection():
    for X in np.zeros((2, 4, 3)), np.ones((2, 4, 3)):
        Y = np.asarray(prox.Stiefel().prox(X))
        close(Y.mT @ Y, np.broadcast_to(np.eye(3), (2, 3, 3)), atol=1e-14)
        close(np.vdot(X, Y), 2 * np.linalg.norm(X[0], "nuc"), atol=1e-14)
    Y = prox.Rank(2).prox(np.eye(3))
    assert np.linalg.matrix_rank(Y) == 2 and np.linalg.norm(Y - np.eye(3)) == pytest.approx(1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_long_vector_keeps_the_first_of_its_largest_entries(dtype):
    rng, n = np.random.default_rng(0), 3 * LONGEST_SORT
    vectors = (
        rng.normal(size=n),
        rng.normal(size=n).round(),
        np.zeros(n),
        10 ** rng.uniform(-30, 30, n),
    )
    counts = np.array([0, 1, 40, n - 1, n, n + 5])
    project = jax.jit(jax.vmap(lambda x, k: prox.Cardinality(k).prox(x), (None, 0)))
    for x in (v.astype(dtype) for v in vectors):
        places = np.argsort(np.argsort(-abs(x), stable=True))
        equal(project(x, counts), np.where(places < counts[:, None], x, 0))


def test_the_derivative_of_a_truncation_with_a_tiny_singular_value():
    rng = np.random.default_rng(0)
    (U, _), (V, _) = (
        np.linalg.qr(rng.normal(size=(2, 3, 3))[0]),
        np.linalg.qr(rng.normal(size=(3, 3))),
    )
    E = rng.normal(size=(3, 3))
    found = jax.jvp(prox.Rank(2).prox, (U * [1, 1e-8, 0] @ V.T,), (U @ E @ V.T,))[1]
    E[2, 2] = 0
    close(U.T @ found @ V, E, atol=1e-6)


def test_a_tall_matrix_is_truncated_like_a_wide_one():
    X, d = np.random.default_rng(0).normal(size=(2, 6, 3))
    found = jax.jvp(prox.Rank(1).prox, (X,), (d,))[1]
    close(found, (truncated(X + 1e-6 * d, 1) - truncated(X - 1e-6 * d, 1)) / 2e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda: prox.Sphere(-1), ValueError, "radius"),
        (lambda: prox.Sphere(axis=0.5), TypeError, "axis"),
        (lambda: prox.Sphere(axis=2).prox(np.ones(3)), ValueError, "axis"),
        (lambda: prox.Cardinality(1.5), ValueError, "integer"),
        (lambda: prox.Rank(-1), ValueError, "integer"),
        (lambda: prox.L0(-1), ValueError, "weight"),
        (lambda: prox.Stiefel().prox(np.ones((2, 3))), ValueError, "no more columns"),
        (lambda: prox.Rank(1).prox(np.ones(3)), ValueError, "matrix"),
        (lambda: prox.Complementarity().prox(np.ones(3)), ValueError, "length 2"),
        (lambda: prox.Complementarity().prox(np.ones(2, complex)), TypeError, "complex"),
        (lambda: prox.Projection(unit, convex="no"), TypeError, "convex"),
    ],
)
def test_bad_arguments(call, error, text):
    with pytest.raises(error, match=text):
        call()


@pytest.mark.parametrize("term", [prox.Sphere(), prox.Projection(unit, convex=False)])
def test_a_nonconvex_term_is_refused_outside_h(term):
    x0, eye = np.ones(2), np.eye(2)
    for place in (
        {"A": eye, "within": term},
        {"constraints": Constraint(eye, term)},
        {"penalties": Penalty(eye, term)},
    ):
        with pytest.raises(TypeError, match=r"can only be `h`.*add a variable"):
            jaspal.solve(square, x0, **place)
    with pytest.raises(ValueError, match=r"paper.*convex"):
        jaspal.solve(square, x0, h=term, options=Options.paper())
    with pytest.raises(ValueError, match="interior method cannot"):
        jaspal.solve(square, x0, h=term, options=Options(method="interior"))


@pytest.mark.slow
def test_a_traced_count_may_vary_and_an_invalid_one_gives_a_status():
    def solve(k):
        return jaspal.solve(
            lambda x: square(x / np.arange(1.0, 4)), np.zeros(3), h=prox.Cardinality(k)
        )

    found = jax.vmap(solve)(np.array([0, 2, 3, 1.5]))
    equal(found.status, [Status.SOLVED] * 3 + [Status.NOT_FINITE])
    close(found.value[:3], [3, 1, 0], atol=1e-12)


def test_an_undeclared_nonconvex_projection_is_warned_of():
    with pytest.warns(UserWarning, match="convex=False"):
        jaspal.solve(square, np.ones(3), h=prox.Projection(unit), max_iterations=0)


def test_a_pickle_keeps_the_declaration():
    term = pickle.loads(pickle.dumps(prox.Projection(unit, convex=False)))
    assert term.convex is False and "convex=False" in repr(term)
