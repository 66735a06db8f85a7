"""Only a solve in float32 is advised to use float64."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import jaspal
from jaspal import Status
from jaspal._core.status import Cause


def on_a_kink(x):
    return jnp.sum((x - 1) ** 2) + 9 * jnp.log1p(jnp.linalg.norm(x))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_message_suits_the_precision(dtype):
    solved = jaspal.solve(lambda x: jnp.sum((x - 1) ** 2), np.zeros(2, dtype))
    advised = set()
    for cause in Cause:
        one = dataclasses.replace(solved, _cause=jnp.int32(cause))
        batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), one)
        texts = one.message, repr(one), batch.message, pickle.loads(pickle.dumps(one)).message
        (is_advised,) = {"use float64" in text or "x64" in text for text in texts}
        assert is_advised == ("float64" in one.message)
        advised |= {cause} if is_advised else set()
    stalls = {cause for cause in Cause if cause // 10 == Status.STALLED}
    assert advised == (stalls | {Cause.NO_FINITE_STEP} if dtype == np.float32 else set())


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_stall(wrap, dtype):
    solution = wrap(lambda x0: jaspal.solve(on_a_kink, x0))(np.ones(3, dtype))
    assert solution.status is Status.STALLED
    assert ("float64" in solution.message) == (dtype == np.float32)


def test_scipy_s_method_is_in_float64_whatever_it_is_given():
    with jax.enable_x64(False):
        result = minimize(on_a_kink, np.ones(3, np.float32), method=jaspal.scipy_method)
    assert result.status == Status.STALLED and "float64" not in result.message
