"""Norms of vectors whose squares overflow or underflow. `np.hypot` is the judge."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose as close

from jaspal import prox
from jaspal._backend import xp
from jaspal.prox._norms import SHORT_AXIS, safe_norm

EXTREME = {"float64": 1e200, "float32": 1e30}
# Short and long groups, in arrays below and above the size from which a CPU takes a short cut.
SHAPES = [(5, 2), (5, SHORT_AXIS + 1), (xp.SMALL, 2), (xp.SMALL // 2, SHORT_AXIS + 1)]
each_dtype = pytest.mark.parametrize("dtype", EXTREME)
each_shape = pytest.mark.parametrize("shape", SHAPES, ids=str)
norm = jax.jit(safe_norm, static_argnums=1)


def sample(shape, dtype, sizes):
    return (np.random.default_rng(0).normal(size=shape) * sizes).astype(dtype)


def magnitudes(dtype):
    return 1 / EXTREME[dtype], 1.0, EXTREME[dtype]


def lengths(x, axis):
    return np.hypot.reduce(x.astype(float), axis, keepdims=True)


def tolerance(dtype):
    return 200 * np.finfo(dtype).eps


@jax.jit
def shrunk_and_value(x, weight):
    return prox.GroupL1(weight).prox(x), prox.GroupL1(1.0)(x)


def assert_groups_shrink(x, weight):
    length = lengths(x, -1)
    y, value = shrunk_and_value(x, weight.astype(x.dtype))
    wanted = x * np.maximum(1 - weight[:, None] / length, 0)
    close(np.asarray(y) / length, wanted / length, atol=tolerance(x.dtype))
    close(value, length.sum(), rtol=tolerance(x.dtype))


@each_dtype
@each_shape
def test_the_norm_at_any_magnitude(shape, dtype):
    for size in magnitudes(dtype):
        x = sample(shape, dtype, size)
        for given, axis in ((x, -1), (x.T, 0), (x, None)):
            found = norm(given, axis)
            assert found.dtype == dtype
            close(found, lengths(given, axis), rtol=tolerance(dtype))


@each_dtype
@each_shape
def test_groups_shrink_at_any_magnitude(shape, dtype):
    for size in magnitudes(dtype):
        assert_groups_shrink(sample(shape, dtype, size), np.full(shape[0], size))


@each_dtype
@each_shape
@pytest.mark.parametrize("power", [-1, 1], ids=["tiny", "huge"])
def test_one_extreme_group_among_ordinary_ones(shape, dtype, power):
    sizes = np.where(np.arange(shape[0]) == 3, EXTREME[dtype] ** power, 1)
    x = sample(shape, dtype, sizes[:, None])
    assert_groups_shrink(x, lengths(x, -1)[:, 0] / 2)
    close(norm(x, -1), lengths(x, -1), rtol=tolerance(dtype))


@each_dtype
@pytest.mark.parametrize("n", [3, xp.SMALL + 1])
def test_a_ball_of_any_radius(n, dtype):
    project = jax.jit(lambda x, radius: prox.L2Ball(radius).prox(x))
    for size in magnitudes(dtype):
        x = sample(n, dtype, size)
        length = lengths(x, None)[0]
        for radius in (length / 2, 2 * length, 1.0):
            wanted = x / length * min(radius, length)
            close(project(x, np.array(radius, dtype)), wanted, rtol=tolerance(dtype))


@each_dtype
@each_shape
def test_the_derivative_is_a_unit_vector_or_zero_at_zero(shape, dtype):
    slope = jax.jit(jax.grad(lambda x: safe_norm(x, -1).sum()))
    for size in magnitudes(dtype):
        x = sample(shape, dtype, size)
        wanted = x / lengths(x, -1)
        x[3] = wanted[3] = 0
        close(slope(x), wanted, atol=tolerance(dtype))
    assert not np.any(slope(0 * x))


def test_the_derivatives_of_the_terms_at_zero():
    zero = np.zeros(3)
    close(jax.jit(jax.grad(prox.GroupL1(2.0)))(zero), zero)
    close(jax.jit(jax.jacrev(prox.GroupL1(2.0).prox))(zero), np.zeros((3, 3)))
    close(jax.jit(jax.jacrev(prox.GroupL1(0.0).prox))(zero), np.eye(3))
    close(jax.jit(jax.jacrev(prox.L2Ball(2.0).prox))(zero), np.eye(3))
