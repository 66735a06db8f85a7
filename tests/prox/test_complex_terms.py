"""The terms on complex arrays, against their formulas in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaspal import prox
from jaspal.prox import _matrix_functions
from tests.terms import polar_factor, truncated

close = np.testing.assert_allclose
slow = pytest.mark.slow
STEP = 0.7


def normal(seed, *shape):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def hermitian(X):
    return (X + X.conj().T) / 2


def on_moduli(shrink):
    return lambda z: np.exp(1j * np.angle(z)) * shrink(abs(z))


def on_eigenvalues(shrink):
    def function(X):
        values, U = np.linalg.eigh(hermitian(X))
        return U * shrink(values) @ U.conj().T

    return function


def with_sum(total, cap=np.inf):
    def function(v):
        def excess(theta):
            return np.clip(v - theta, 0, cap).sum() - total

        return np.clip(v - scipy.optimize.brentq(excess, -50, 50, xtol=1e-15), 0, cap)

    return function


def singular_value_threshold(X):
    U, sigma, Vh = np.linalg.svd(X, full_matrices=False)
    return U * np.maximum(sigma - 2 * STEP, 0) @ Vh


def group_threshold(z):
    return z * np.maximum(1 - 3 * STEP / np.linalg.norm(z, axis=1, keepdims=True), 0)


def mcp(t):
    return np.where(t <= 2, t - t * t / 4, 1).sum()


def scad(t):
    return np.where(t <= 1.5, t / 2 - np.maximum(t - 0.5, 0) ** 2 / 4, 0.5).sum()


def scad_threshold(t):
    middle = (2 * t - 1.5 * STEP) / (2 - STEP)
    return np.where(t <= (1 + STEP) / 2, np.maximum(t - STEP / 2, 0), np.minimum(middle, t))


def zero(_):
    return 0


WEIGHTS, CENTER = np.array([0, 1, 2, np.inf]), normal(9, 4)
# Each term, with its prox at `STEP` and its value on its domain.
TERMS = {
    "L1": (
        prox.L1(WEIGHTS),
        on_moduli(lambda t: np.maximum(t - STEP * WEIGHTS, 0)),
        lambda y: (WEIGHTS[:3] * abs(y[:, :3])).sum(),
    ),
    "GroupL1": (prox.GroupL1(3.0), group_threshold, lambda y: 3 * np.linalg.norm(y, axis=1).sum()),
    "L1Ball": (prox.L1Ball(3.0), on_moduli(with_sum(3)), zero),
    "L2Ball": (
        prox.L2Ball(2.0, CENTER),
        lambda z: CENTER + 2 * (z - CENTER) / np.linalg.norm(z - CENTER),
        zero,
    ),
    "MCP": (
        prox.MCP(1.0, 2.0),
        on_moduli(lambda t: np.minimum(np.maximum(t - STEP, 0) / (1 - STEP / 2), t)),
        lambda y: mcp(abs(y)),
    ),
    "SCAD": (prox.SCAD(0.5, 3.0), on_moduli(scad_threshold), lambda y: scad(abs(y))),
    "NuclearNorm": (
        prox.NuclearNorm(2.0),
        singular_value_threshold,
        lambda y: 2 * np.linalg.norm(y, "nuc"),
    ),
    "PSDCone": (prox.PSDCone(), on_eigenvalues(lambda v: np.maximum(v, 0)), zero),
    "Spectraplex": (prox.Spectraplex(3.0), on_eigenvalues(with_sum(3)), zero),
    "Fantope": (prox.Fantope(2.5), on_eigenvalues(with_sum(2.5, 1)), zero),
    "NegativeLogDet": (
        prox.NegativeLogDet(2.0),
        on_eigenvalues(lambda v: (v + np.sqrt(v * v + 8 * STEP)) / 2),
        lambda y: -2 * np.linalg.slogdet(y)[1],
    ),
    "Custom": (
        prox.Custom(lambda z: jnp.vdot(z, z).real, lambda z, t: z / (1 + 2 * t).astype(z.dtype)),
        lambda z: z / (1 + 2 * STEP),
        lambda y: np.linalg.norm(y) ** 2,
    ),
    "Projection": (prox.Projection(jnp.real), lambda z: z.real + 0j, zero),
    "Sphere": (prox.Sphere(2.0, axis=0), lambda z: 2 * z / np.linalg.norm(z, axis=0), zero),
    "Stiefel": (prox.Stiefel(), polar_factor, zero),
    "Rank": (prox.Rank(2), lambda z: truncated(z, 2), zero),
    "Cardinality": (prox.Cardinality(5), lambda z: z * (abs(z) >= np.sort(abs(z), None)[-5]), zero),
    "L0": (prox.L0(1.0), lambda z: z * (abs(z) ** 2 > 2 * STEP), np.count_nonzero),
}
SPECTRAL = "NuclearNorm", "PSDCone", "Spectraplex", "Fantope", "NegativeLogDet"


@jax.jit
def prox_and_values(term, z):
    y = term.prox(z, STEP)
    return y, term(y), term(z)


@pytest.mark.parametrize("dtype", [np.complex128, pytest.param(np.complex64, marks=slow)])
@pytest.mark.parametrize("name", TERMS)
def test_the_prox_and_the_value(name, dtype):
    (term, twin, value), z = TERMS[name], normal(0, 4, 4)
    z[0, 1], tol = 0, 200 * np.finfo(dtype).eps
    y, at_y, at_z = prox_and_values(term, z.astype(dtype))
    assert y.dtype == dtype and at_y.dtype == at_z.dtype == np.finfo(dtype).dtype
    close(y, twin(z), atol=tol)
    close(at_y, value(twin(z)), rtol=tol)
    assert at_z == np.inf if value is zero or name in ("L1", "NegativeLogDet") else at_z < np.inf


def assert_derivatives(function, twin, z):
    """Forward mode against differences of the twin, and reverse mode against forward mode."""
    d, w = normal(1, *z.shape), normal(2, *z.shape)
    forward, (reverse,) = jax.jit(
        lambda z: (jax.jvp(function, (z,), (d,))[1], jax.vjp(function, z)[1](w))
    )(z)
    close(forward, (twin(z + 1e-6 * d) - twin(z - 1e-6 * d)) / 2e-6, atol=1e-7)
    close(np.sum(np.asarray(reverse) * d).real, np.sum(w * np.asarray(forward)).real, rtol=1e-9)


@slow
@pytest.mark.parametrize("name", TERMS)
def test_the_derivatives_of_the_prox(name):
    (term, twin, _), z = TERMS[name], normal(0, 4, 4)
    z[0, :2] = 0, 1e-200j  # with the weights 0 and 1 in L1
    assert_derivatives(lambda z: term.prox(z, STEP), twin, z)


def with_spectrum(*values):
    U = np.linalg.qr(normal(3, 4, 4))[0]
    return hermitian(U * values @ U.conj().T)


@pytest.mark.parametrize(
    "name", [n if n == "Spectraplex" else pytest.param(n, marks=slow) for n in SPECTRAL]
)
def test_the_derivatives_at_repeated_eigenvalues(name):
    term, twin, _ = TERMS[name]
    X = with_spectrum(2, 2, 1.6, -0.5)
    assert_derivatives(lambda z: term.prox(z, STEP), twin, X)


@slow
def test_the_square_root_has_two_derivatives_at_repeated_eigenvalues():
    def root(X):
        return _matrix_functions.square_root(_matrix_functions.symmetric(X))

    X, W = with_spectrum(2, 2, 1, 1), normal(4, 4, 4)
    assert_derivatives(root, on_eigenvalues(np.sqrt), X)
    gradient = jax.jit(jax.grad(lambda X: (W * root(X)).sum().real))
    assert_derivatives(gradient, lambda X: np.asarray(gradient(X)), X)


@slow
@pytest.mark.parametrize("rank", [1, 5])
@pytest.mark.parametrize("is_tall", [False, True])
def test_the_nuclear_norm_of_a_matrix_that_is_far_from_square(rank, is_tall):
    X = normal(0, 5, rank) @ normal(1, rank, 12) + normal(2, 5, 12) / 20
    X = X.T if is_tall else X
    term = TERMS["NuclearNorm"][0]
    close(term.prox(X, STEP), singular_value_threshold(X), atol=1e-11)
    assert_derivatives(lambda z: term.prox(z, STEP), singular_value_threshold, X)


@pytest.mark.parametrize(
    "term",
    [
        prox.Box(0, 1),
        prox.NonNegative(),
        prox.Simplex(),
        prox.SecondOrderCone(),
        prox.ExponentialCone(),
        prox.PowerCone(0.5),
    ],
    ids=lambda term: type(term).__name__,
)
def test_a_term_without_complex_meaning_refuses(term):
    for call in (term, term.prox):
        with pytest.raises(TypeError, match=f"{type(term).__name__}: has no meaning for complex"):
            call(normal(0, 3))


def test_complex_parameters_are_refused_where_they_have_no_meaning():
    for make in (prox.L1, prox.Box, prox.L2Ball, prox.Spectraplex):
        with pytest.raises(TypeError, match="must be real"):
            make(1j)
    with pytest.raises(TypeError, match="`center` is complex"):
        prox.L2Ball(1.0, 1j).prox(np.ones(2))


def test_a_projection_on_a_mixed_pytree_keeps_the_kind_of_each_leaf():
    term = prox.Projection(
        lambda x: {"t": jnp.maximum(x["t"], 0), "z": 1j * x["z"].imag.astype(complex)}
    )
    x = {"t": np.array([-1.0, 2.0]), "z": np.array([1 + 2j])}
    y = term.prox(x)
    assert y["t"].dtype == np.float64 and y["t"].tolist() == [0, 2] and y["z"].tolist() == [2j]
    assert term(y) == 0 and term(x) == np.inf
