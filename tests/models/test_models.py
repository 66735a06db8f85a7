"""The models with their defaults."""

import numpy as np
import pytest
import scipy.sparse

from jaspal import models


@pytest.mark.parametrize("seed", range(3))
def test_sparse_pca_recovers_planted_supports(seed):
    rng = np.random.default_rng(seed)
    planted = np.zeros((2, 30))
    planted[0, 3:7], planted[1, 10:15] = 0.5, 5**-0.5
    data = 7 + rng.normal(size=(300, 30)) + rng.normal(size=(300, 2)) * [4, 2.5] @ planted
    result = models.sparse_pca(1e3**seed * data, 2)
    assert result.solution.success
    np.testing.assert_array_equal(np.asarray(result.components) != 0, planted != 0)
    np.testing.assert_allclose(result.components, planted, atol=0.1)
    same = models.sparse_pca(covariance=np.cov(data.T), k=2)
    np.testing.assert_allclose(same.components, result.components, atol=1e-3)


def test_completion_beats_the_means_within_its_bounds():
    rng = np.random.default_rng(0)
    full = np.clip(3 + rng.normal(size=(40, 2)) @ rng.normal(size=(2, 25)), 1, 5)
    seen = rng.random(full.shape) < 0.6
    holed = np.where(seen, full + 0.1 * rng.normal(size=full.shape), np.nan)
    result = models.complete_matrix(holed, 1, 5)
    filled = np.asarray(result.matrix)
    assert result.solution.success
    assert filled.min() >= 1 and filled.max() <= 5
    for axis in (0, 1):
        means = np.nanmean(holed, axis, keepdims=True)
        assert np.linalg.norm((filled - full)[~seen]) < np.linalg.norm((means - full)[~seen]) / 2
    sparse = scipy.sparse.coo_array((holed[seen], np.nonzero(seen)), full.shape)
    np.testing.assert_allclose(models.complete_matrix(sparse, 1, 5).matrix, filled, atol=1e-9)


def test_completion_ends_when_the_offsets_fit_but_break_the_bounds():
    seen = np.random.default_rng(0).random((40, 25)) < 0.6
    result = models.complete_matrix(np.where(seen, 7.1, np.nan), 0, 5)
    assert result.solution.success
    np.testing.assert_allclose(result.matrix, 5, atol=0.1)


def test_completion_recovers_a_matrix_without_noise():
    rng = np.random.default_rng(0)
    full = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 25))
    filled = models.complete_matrix(np.where(rng.random(full.shape) < 0.6, full, np.nan)).matrix
    assert np.linalg.norm(filled - full) < 1e-3 * np.linalg.norm(full)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: models.sparse_pca(), "one of"),
        (lambda: models.sparse_pca(np.eye(3), 4), "`k`"),
        (lambda: models.sparse_pca(covariance=np.triu(np.ones((3, 3)))), "symmetric"),
        (lambda: models.complete_matrix(np.full((2, 2), np.nan)), "known entries"),
        (lambda: models.complete_matrix(np.eye(2), 5, 1), "bounds cross"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()
