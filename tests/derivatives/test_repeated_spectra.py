"""Second derivatives of spectral functions, against equal functions with no decomposition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose as close

from jaspal import _arguments
from jaspal._derivatives import spectra


def by_eigenvalues(X):
    return jnp.log(jnp.linalg.eigvalsh(X) + 0.3).sum()


def by_determinant(X):
    return jnp.linalg.slogdet((X + X.T) / 2 + 0.3 * np.eye(3))[1]


def in_a_loop(X):
    return jax.lax.map(jax.checkpoint(by_eigenvalues), X[None]).sum()


PAIRS = {
    "eigvalsh": (by_eigenvalues, by_determinant),
    "loop": (in_a_loop, by_determinant),
    "svd": (
        lambda X: (jnp.linalg.svd(X[:2], compute_uv=False) ** 4).sum(),
        lambda X: ((X[:2] @ X[:2].T) ** 2).sum(),
    ),
}


def separated(function):
    def value(X):
        return spectra.separated(_arguments.build(function, X, _arguments.ProblemArguments())).f(
            X.ravel()
        )

    return value


@pytest.mark.parametrize("name", PAIRS)
def test_the_hessian(name):
    function, equal = PAIRS[name]
    found, wanted = (jax.jit(jax.hessian(f)) for f in (separated(function), equal))
    U = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    for values in ([1, 1, 1], [2, 2, 0], [0.5, 0, 0], [0, 0, 0], [1, 1 + 1e-13, 3], [1, 2, 3]):
        for X in (np.diag(values).astype(float), U * values @ U.T):
            close(found(X), wanted(X), rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_a_third_derivative_is_right_or_nan():
    def third(function):
        def along(t, X):
            return function(X + t * np.arange(9.0).reshape(3, 3))

        return jax.jit(jax.jacfwd(jax.jacfwd(jax.grad(along))))

    found, X = third(separated(by_eigenvalues)), np.diag([1.0, 2, 3])
    close(found(0.0, X), third(by_determinant)(0.0, X))
    assert np.isnan(found(0.0, np.eye(3)))
