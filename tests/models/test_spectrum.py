"""The lower bound on a least eigenvalue, and the eigenvectors, on diagonal matrices."""

import math

import jax
import numpy as np
import pytest

from jaspal.models._factored import spectrum

ORDER = 2000


def scale(diagonal, v):
    return (diagonal * v.T).T


def operator(diagonal):
    return jax.tree_util.Partial(scale, jax.device_put(diagonal))


def after(checks, diagonal, start):
    """The result at this check of the Lanczos steps, or at an earlier one if that is exact."""
    answers = iter([False] * (checks - 1) + [True])
    return spectrum.bounded(operator(diagonal), start, lambda _: next(answers), math.inf)


SPECTRA = {
    "continuous": np.linspace(0, 1, ORDER) ** 2 - 0.3,
    "below a cluster": np.r_[-1e-4, np.zeros(500), np.linspace(0.1, 1, ORDER - 501)],
    "one huge": np.r_[np.linspace(-1, 1, ORDER - 1), 1e3],
    "two values": np.r_[-1.0, np.ones(ORDER - 1)],
    "identity": np.ones(ORDER),
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", SPECTRA)
def test_the_bound_holds_after_any_number_of_steps_and_becomes_tight(name, dtype):
    diagonal = SPECTRA[name].astype(dtype)
    for seed, checks in enumerate([1, 2, 4, 8, 12, 22]):
        start = np.random.default_rng(seed).normal(size=ORDER).astype(dtype)
        found = after(checks, diagonal, start)
        assert found.lower <= diagonal.min()
    assert found.lower >= diagonal.min() - 2e-5 * abs(diagonal).max()


def test_the_bound_holds_where_a_converged_ritz_value_misleads():
    """The start hardly holds the least eigenvector, so the Ritz value first settles at 0."""
    diagonal, start = SPECTRA["below a cluster"], np.random.default_rng(0).normal(size=ORDER)
    start[0] = 1e-4
    found = after(1, diagonal, start)
    assert abs(found.least) < 1e-6 and found.lower <= -1e-4


def test_multiples_of_the_identity():
    """After the first step only rounding errors remain, and all the Ritz values are equal."""
    rng = np.random.default_rng(0)
    for multiple in rng.normal(size=200):
        found = after(1, np.full(64, multiple), rng.normal(size=64))
        assert multiple - 1e-13 <= found.lower <= multiple


@pytest.mark.parametrize("size", [0, 1e-30, 1e30])
def test_extreme_scales_in_float32(size):
    diagonal = (size * SPECTRA["continuous"]).astype(np.float32)
    found = after(6, diagonal, np.random.default_rng(0).normal(size=ORDER).astype(np.float32))
    assert 1.1 * diagonal.min() <= found.lower <= diagonal.min()


def test_a_deadline_leaves_a_finite_bound_and_nan_leaves_none():
    diagonal, start = SPECTRA["continuous"], np.random.default_rng(0).normal(size=ORDER)
    late = spectrum.bounded(operator(diagonal), start, lambda _: False, -math.inf)
    assert -1 < late.lower <= -0.3
    assert after(1, np.r_[np.nan, diagonal[1:]], start).lower == -math.inf


def test_several_vectors_of_a_repeated_eigenvalue_are_found():
    diagonal, rng = (
        np.r_[-0.01 * np.ones(5), np.linspace(0, 1, ORDER - 5)],
        np.random.default_rng(0),
    )
    found, start = after(8, diagonal, rng.normal(size=ORDER)), rng.normal(size=(ORDER, 3))
    V = spectrum.lowest_vectors(operator(diagonal), found, 0, start, math.inf)
    np.testing.assert_allclose(V[:5].T @ V[:5], np.eye(3), atol=0.01)
