"""The exponential cone and the power cone, judged by autodiff and by conditions of optimality."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaspal._cones.exponential import Exponential
from jaspal._cones.power import Power
from jaspal._cones.protocol import Pair

COUNT = 400
kinds = pytest.mark.parametrize("kind", ["exponential", "power"])
dtypes = pytest.mark.parametrize("dtype", [np.float64, np.float32])


@pytest.fixture(autouse=True)
def _quiet():
    with np.errstate(all="ignore"):
        yield


def exponents(count):
    return np.resize(np.float32([0.5, 0.01, 0.3, 2 / 3, 0.9, 0.99, 0.1]), count).astype(float)


def cone_of(kind, count=COUNT, dtype=np.float64):
    return Exponential() if kind == "exponential" else Power(exponents(count).astype(dtype))


def barrier(kind, s, alpha):
    x, y, z = s
    if kind == "exponential":
        return -jnp.log(y * jnp.log(z / y) - x) - jnp.log(y * z)
    mean = x**alpha * y ** (1 - alpha)
    return -jnp.log(mean**2 - z**2) - (1 - alpha) * jnp.log(x) - alpha * jnp.log(y)


def derivative(kind, order, s):
    """A derivative of the barrier, with the cones along the last axis."""

    def function(s, alpha):
        return barrier(kind, s, alpha)

    for _ in range(order):
        function = jax.jacfwd(function)
    return np.asarray(jax.jit(jax.vmap(function, -1, -1))(s, exponents(s.shape[1])))


def is_inside(kind, s, dual=False):
    (x, y, z), alpha = s, exponents(s.shape[1])
    if kind == "exponential" and dual:
        return (x < 0) & (-x * np.exp(y / x - 1) < z)
    if kind == "exponential":
        return (y > 0) & (y * np.exp(x / y) < z)
    x, y = (x / alpha, y / (1 - alpha)) if dual else (x, y)
    return (x > 0) & (y > 0) & (x**alpha * y ** (1 - alpha) > abs(z))


def pair_of(kind, mu, spread=1.0, seed=0):
    """A pair that is complementary up to about μ, and off the central path by about `spread`."""
    rng, alpha = np.random.default_rng(seed), exponents(COUNT)
    t = 2 * rng.normal(size=COUNT)
    other = t + spread * mu**0.5 * rng.normal(size=COUNT)
    a, b, c, d = np.exp(spread * rng.normal(size=(4, COUNT)))
    if kind == "exponential":
        s = np.array([t - mu * c, t**0, np.exp(t)])
        z = np.array([-(t**0), other - 1 + mu * d, np.exp(-other)])
    else:
        sign, beta = rng.choice([-1, 1], COUNT), 1 - alpha
        s = np.array([np.exp(beta * t), np.exp(-alpha * t), sign / (1 + mu * c)])
        z = np.array(
            [alpha * np.exp(-beta * other), beta * np.exp(alpha * other), -sign / (1 + mu * d)]
        )
    return Pair(a * s, b * z)


def times_c(scaling, v):
    return scaling.frame.outward(scaling.eigenvalues * scaling.frame.inward(v[None]))[0]


def relative(a, b):
    return (np.linalg.norm(a - b, axis=0) / np.linalg.norm(b, axis=0)).max()


@kinds
def test_barrier_and_central_path(kind):
    cone, s = cone_of(kind), pair_of(kind, 0.5).s
    np.testing.assert_allclose(cone.barrier(s), derivative(kind, 0, s), atol=1e-11)
    assert relative(cone.centred(s, np.full(COUNT, 0.3)).z, -0.3 * derivative(kind, 1, s)) < 1e-12
    centre = cone.pushed(0 * s, np.ones(COUNT))
    assert relative(centre, -derivative(kind, 1, centre)) < 1e-14
    points = np.random.default_rng(0).normal(size=s.shape)
    assert (np.isfinite(cone.barrier(points)) == is_inside(kind, points)).all()


@kinds
@pytest.mark.parametrize("mu", [30, 1, 1e-3])
def test_secant_equations(kind, mu):
    at = pair_of(kind, mu)
    scaling = cone_of(kind).scaling(at)
    shadow = scaling.target(np.full(COUNT, 1e30)) / 1e30
    assert relative(-derivative(kind, 1, shadow), at.z) < 1e-9
    assert relative(times_c(scaling, at.z), at.s) < 1e-6
    assert relative(times_c(scaling, -derivative(kind, 1, at.s)), shadow) < 1e-6


@kinds
@pytest.mark.parametrize(
    ("dtype", "mu"), [(np.float64, 1), (np.float64, 1e-6), (np.float64, 1e-12), (np.float32, 1e-4)]
)
def test_small_eigenvalues_are_accurate(kind, dtype, mu):
    at = Pair(*(v.astype(dtype) for v in pair_of(kind, mu, 0.5)))
    scaling = cone_of(kind, dtype=dtype).scaling(at)
    assert scaling.eigenvalues.dtype == dtype
    Q, eps, root = scaling.frame.vectors, np.finfo(dtype).eps, np.sqrt(scaling.eigenvalues)
    assert abs(np.einsum("kic,lic->ckl", Q, Q) - np.eye(3)).max() < 20 * eps
    s, z = scaling.frame.inward(np.array(at, float))
    assert relative(root * z, s / root) < 1e-6 + 100 * eps / mu


@kinds
def test_scaling_on_the_central_path_is_the_inverse_hessian(kind):
    cone, s = cone_of(kind), pair_of(kind, 0.1).s
    scaling = cone.scaling(cone.centred(s, np.full(COUNT, 0.3)))
    v = np.random.default_rng(0).normal(size=s.shape)
    assert relative(times_c(scaling, 0.3 * (derivative(kind, 2, s) * v).sum(1)), v) < 1e-6


@kinds
def test_correction(kind):
    at = pair_of(kind, 0.3)
    scaling = cone_of(kind).scaling(at)
    ds, dz = np.random.default_rng(0).normal(size=(2, 3, COUNT))
    solved = np.linalg.solve(derivative(kind, 2, at.s).T, dz.T[..., None])[..., 0]
    term = np.einsum("ijkc,jc,ck->ic", derivative(kind, 3, at.s), ds, solved) / 2
    assert relative(scaling.correction(Pair(ds, dz)), times_c(scaling, term)) < 1e-6


@kinds
@pytest.mark.parametrize("size", [1e-7, 1e-2, 0.1, 1, 1e4])
def test_step_length(kind, size):
    at = pair_of(kind, 0.3)
    step = Pair(*(size * np.random.default_rng(0).normal(size=(2, 3, COUNT)) * np.array(at)))
    length = 1 / cone_of(kind).scaling(at).inverse_length(step)

    def fits(t):
        return (is_inside(kind, at.s + t * step.s) & is_inside(kind, at.z + t * step.z, True)).all()

    assert fits(length)
    assert length > 1.01 or not fits(1.06 * length / (0.8 + 0.2 * length))


def hard_points(kind):
    rng = np.random.default_rng(0)
    grid = np.array(list(itertools.product([-1, -1e-9, -1e-30, 0, 1e-30, 1e-9, 1], repeat=3))).T
    spread = rng.normal(size=(3, 3000)) * 10 ** rng.uniform(-6, 6, (3, 3000))
    s, z = pair_of(kind, 0.0)
    near = [a * s - b * z for a, b in [(1, 1), (1, 1e-9), (1e-9, 1), (1, 0), (0, 1)]]
    t = np.linspace(-30, 30, COUNT)
    steep = np.array([t, t**0, np.exp(t)]) - 0.1 * np.array([-(t**0), t - 1, np.exp(-t)])
    padded = [np.pad(v, ((0, 0), (0, -v.shape[1] % 7)), "edge") for v in (*near, steep, spread)]
    return np.concatenate([*padded, np.repeat(grid, 7, 1)], 1)


@kinds
@dtypes
def test_split_is_moreaus_decomposition(kind, dtype):
    point = hard_points(kind).astype(dtype)
    count, tolerance = point.shape[1], 200 * np.finfo(dtype).eps
    split = cone_of(kind, count, dtype).split(point, dtype(1))
    assert {v.dtype for v in jax.tree.leaves(split)} == {np.dtype(dtype)}
    assert (split.ratios >= 0).all() and (split.depth[split.ratios == 0] >= 0).all()
    Q = split.frame.vectors
    assert abs(np.einsum("kic,lic->ckl", Q, Q) - np.eye(3)).max() < tolerance
    size = np.where(point.any(0), abs(point).max(0), 1).astype(float)
    nearest, normal = split.nearest / size, split.normal / size
    assert abs(nearest + normal - point / size).max() < tolerance
    assert abs((nearest * normal).sum(0)).max() < tolerance
    push = tolerance * np.array([[-1, 1, 1] if kind == "exponential" else [1, 1, 0]]).T
    assert is_inside(kind, nearest + push).all()
    assert is_inside(kind, push - normal, dual=True).all()


def test_split_keeps_small_entries_of_steep_points():
    t = np.linspace(-30, 30, 61)
    nearest = np.array([t + 0.5, t**0, np.exp(t + 0.5)])
    normal = np.array([t**0, 0.5 - t, -np.exp(-t - 0.5)]) * np.minimum(nearest[2], 1) / 100
    split = Exponential().split(nearest + normal, np.float64(1))
    np.testing.assert_allclose(split.nearest, nearest, rtol=1e-11)


@kinds
def test_split_has_the_jacobian_of_the_projection(kind):
    cone, (point, v) = cone_of(kind), np.random.default_rng(1).normal(size=(2, 3, COUNT))
    split, ahead, behind = (cone.split(point + h * v, np.float64(1)) for h in (0, 1e-6, -1e-6))
    product = split.frame.outward(split.frame.inward(v[None]) / (1 + 1 / split.ratios))[0]
    np.testing.assert_allclose(product, (ahead.nearest - behind.nearest) / 2e-6, atol=1e-6)
    assert not split.normal[:, is_inside(kind, point)].any()
    assert not split.nearest[:, is_inside(kind, -point, dual=True)].any()


@kinds
@dtypes
def test_jit_agrees_with_numpy(kind, dtype):
    def everything(cone, at, step):
        scaling, split = cone.scaling(at), cone.split(step.s, dtype(1))
        centred = cone.centred(cone.pushed(at.s, at.s[1]), at.s[1])
        vectors = scaling.target(at.s[1]), scaling.correction(step), *centred, split.nearest + 9
        eigenvalues = scaling.eigenvalues.prod(0)[None]
        return *vectors, eigenvalues, scaling.inverse_length(step)[None]

    step = Pair(*np.random.default_rng(0).normal(size=(2, 3, COUNT)))
    inputs = jax.tree.map(dtype, (cone_of(kind), pair_of(kind, 1, 0.5), step))
    with jax.numpy_rank_promotion("raise"):
        traced = jax.jit(everything)(*inputs)
    for a, b in zip(traced, everything(*inputs), strict=True):
        assert a.dtype == b.dtype == dtype
        assert relative(np.asarray(a), b) < 1e4 * np.finfo(dtype).eps


@kinds
def test_garbage_ends_without_an_exception(kind):
    garbage = np.array(list(itertools.product([np.nan, np.inf, -1, 0], repeat=3))).T
    cone, pair = cone_of(kind, 64), Pair(garbage, garbage)
    assert not cone.scaling(pair).inverse_length(pair) < 1
    assert np.isnan(cone.split(garbage, np.float64(1)).nearest[:, 0]).any()
