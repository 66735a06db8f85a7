"""One harness for every term: a slow twin, the optimality condition, and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaspal import prox
from tests.terms import TERMS

apply = jax.jit(lambda term, x, step: term.prox(x, step))
value = jax.jit(lambda term, x: term(x))


def inputs(case, seed):
    """Seeded inputs across scales, with ties and zeros in every third."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=case.shape)
    x = np.round(x) if seed % 3 == 0 else x
    return x * 10.0 ** rng.integers(-3, 4), rng.uniform(0.1, 2), rng.uniform(0.5, 2.5)


@pytest.mark.parametrize("name", TERMS)
def test_prox_equals_its_twin_and_is_optimal(name):
    case = TERMS[name]
    for seed in range(30):
        x, step, number = inputs(case, seed)
        term, scale = case.make(np.float64(number)), max(1, np.abs(x).max())
        y = np.asarray(apply(term, x, step))
        np.testing.assert_allclose(y, case.twin(x, step, number), atol=1e-10 * scale)
        at_y = float(value(term, y))
        assert at_y == pytest.approx(case.value(y, number), abs=1e-9 * scale)
        for other in range(5):  # (x − y)/step is a subgradient at y
            z = case.twin(inputs(case, 100 + 5 * seed + other)[0], step, number)
            gain = np.vdot(x - y, z - y) / step
            if not case.convex:  # with this, the inequality says that y is a global minimiser
                gain -= np.vdot(z - y, z - y) / (2 * step)
            assert case.value(z, number) >= at_y + gain - 1e-8 * scale * (1 + np.abs(z).max())


@pytest.mark.parametrize("name", TERMS)
def test_batches_keep_float32_and_nan(name):
    case = TERMS[name]
    x = np.stack([inputs(case, seed)[0] for seed in (1, 2, 4)]).astype(np.float32)
    x[2] = np.nan
    numbers = np.array([0.7, 1.3, 1.0], np.float32)
    y = jax.jit(jax.vmap(lambda x, number: case.make(number).prox(x, 0.5)))(x, numbers)
    assert y.dtype == np.float32
    for k in (0, 1):
        expected = case.twin(x[k].astype(float), 0.5, float(numbers[k]))
        np.testing.assert_allclose(y[k], expected, atol=3e-5 * max(1, np.abs(x[k]).max()))
    assert np.isnan(y[2]).any()


@pytest.mark.parametrize("name", TERMS)
def test_first_and_second_derivatives_match_differences(name):
    case = TERMS[name]
    rng = np.random.default_rng(0)
    d = rng.normal(size=case.shape)

    def slope(t, x):
        return jax.jvp(lambda t: case.make(1.3 + t).prox(x + t * d, 0.7), (t,), (1.0,))[1]

    derivatives = jax.jit(lambda x: jax.jvp(lambda t: slope(t, x), (0.0,), (1.0,)))
    points = [rng.normal(size=case.shape)]
    if len(case.shape) == 2:  # repeated eigenvalues or singular values, on each side of the cut
        points.append(np.eye(*case.shape) * np.resize([2, 2, case.low, case.low], case.shape[1]))
    for x in points:
        below, at, above = (case.twin(x + t * d, 0.7, 1.3 + t) for t in (-1e-4, 0, 1e-4))
        first, second = derivatives(x)
        np.testing.assert_allclose(first, (above - below) / 2e-4, atol=1e-6)
        np.testing.assert_allclose(second, (above - 2 * at + below) / 1e-8, atol=1e-4)


@pytest.mark.parametrize("ball", [prox.L1Ball(1), prox.L2Ball(1)])
def test_interior_point_of_a_ball(ball):
    np.testing.assert_array_equal(apply(ball, np.array([0.3, -0.4]), 1), [0.3, -0.4])
    np.testing.assert_array_equal(jax.jit(jax.jacrev(ball.prox))(np.zeros(2)), np.eye(2))
    assert value(ball, np.array([1.0, 0.01])) == np.inf


def test_large_float32_input():
    x = np.array([1.4e8, 1.6e8], np.float32)
    np.testing.assert_array_equal(apply(prox.Simplex(), x, 1), [0, 1])
    np.testing.assert_array_equal(apply(prox.L1Ball(1), -x, 1), [0, -1])
    np.testing.assert_allclose(apply(prox.Spectraplex(), np.diag(x), 1), np.diag([0, 1]))
    np.testing.assert_allclose(apply(prox.Fantope(1), np.diag(x), 1), np.diag([0, 1]))
    np.testing.assert_allclose(apply(prox.L2Ball(1), np.float32([3e30, 4e30]), 1), [0.6, 0.8], 1e-6)


def test_repeated_singular_values():
    E = np.zeros((3, 3))
    E[0, 1] = 1
    jvp = jax.jit(lambda X: jax.jvp(prox.NuclearNorm(1).prox, (X,), (E,)))
    y, dy = jvp(np.diag([2, 2, 0.5]))
    np.testing.assert_allclose(y, np.diag([1, 1, 0]), atol=1e-14)
    np.testing.assert_allclose(dy, 0.75 * E + 0.25 * E.T, atol=1e-14)
    np.testing.assert_array_equal(jvp(np.zeros((3, 3))), np.zeros((2, 3, 3)))


def test_wide_nuclear_prox_keeps_tiny_singular_values():
    rng = np.random.default_rng(0)
    U, V = np.linalg.qr(rng.normal(size=(3, 3)))[0], np.linalg.qr(rng.normal(size=(20, 3)))[0]
    y = apply(prox.NuclearNorm(1e-10), (U * [1, 1e-5, 3e-10]) @ V.T, 1.0)
    np.testing.assert_allclose(np.linalg.svd(y)[1], [1 - 1e-10, 1e-5 - 1e-10, 2e-10], rtol=1e-4)


def test_simplex_projection_has_no_sort():
    assert "sort" not in str(jax.make_jaxpr(prox.Simplex().prox)(np.zeros(9)))


def test_projection_takes_optax_functions():
    term = prox.Projection(optax.projections.projection_non_negative)
    np.testing.assert_array_equal(term.prox(jnp.array([-1.0, 2.0])), [0, 2])
    assert term(jnp.array([0.0, 2.0])) == 0
    assert term(jnp.array([-1.0, 2.0])) == np.inf


def test_a_point_on_the_simplex_to_rounding_keeps_its_zeros():
    x = np.r_[0.5, 0.5 - 2e-16, np.zeros(98)]
    assert np.count_nonzero(prox.Simplex().prox(x)) == 2
    assert np.count_nonzero(prox.Simplex().prox(0.999 * x)) == 100
