"""Exact derivatives of problems with cones, judged by differences of solves and by closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose as close

import jaspal
from jaspal import Constraint, Options, Penalty, Quadratic, prox
from jaspal.prox._cones import Shifted
from jaspal.prox._spectral import Triangles

slow = pytest.mark.slow


class Data:
    """Random arrays that move along random directions with the scalar t."""

    def __init__(self, t, seed=0):
        self.t, self.rng = t, np.random.default_rng(seed)

    def normal(self, *shape):
        return self.rng.normal(size=shape) + self.t * self.rng.normal(size=shape)

    def near(self, values):
        """The values at t = 0. An infinite one stays infinite."""
        return np.asarray(values, float) + self.t * self.rng.uniform(0.5, 1, np.shape(values))

    def quadratic(self, n):
        root = self.normal(n, n) / n**0.5
        return Quadratic(root @ root.T + np.eye(n) / 2, 2 * self.normal(n))

    def distance(self, *shape):
        target, weights = 2 * self.normal(*shape), self.near(self.rng.uniform(1, 3, shape))
        return lambda x: jnp.sum(weights * (x - target) ** 2) / 2


def rows_in(d, cone, centre, count, n):
    """Random affine rows in `count` cones, which x = 0 satisfies strictly."""
    return Constraint(
        d.normal(count * len(centre), n), Shifted(cone, d.near(np.tile(centre, (count, 1))))
    )


def second_order_rows(d):
    cones = [rows_in(d, prox.SecondOrderCone(), np.eye(k)[0], 3, 8) for k in (3, 4)]
    return d.quadratic(8), np.zeros(8), {"h": prox.Box(d.near(-0.3), None), "constraints": cones}


def exponential_rows(d):
    cones = rows_in(d, prox.ExponentialCone(), [-1, 1, 1], 4, 7)
    return d.quadratic(7), np.zeros(7), {"h": prox.L1(d.near(0.5)), "constraints": cones}


def power_rows(d):
    cones = rows_in(d, prox.PowerCone(d.near([0.2, 0.5, 0.7, 0.4])), [1, 1, 0], 4, 7)
    return d.quadratic(7), np.zeros(7), {"constraints": cones}


def semidefinite_rows(d):
    cones = rows_in(d, Triangles(), [1, 0, 1, 0, 0, 1], 2, 8)
    return d.quadratic(8), np.zeros(8), {"constraints": cones}


def matrix_inequality(d):
    """The skew part of the matrix is zero for every x, so that of the multipliers is arbitrary."""
    parts = d.normal(4, 4, 6)
    held = Constraint(lambda x: np.eye(4) + (parts + parts.swapaxes(0, 1)) @ x, prox.PSDCone())
    return d.quadratic(6), np.zeros(6), {"constraints": held}


def variables_in(term, shape, d):
    rows = d.normal(2, *shape)
    stated = {"h": term(d), "A": lambda x: jnp.tensordot(rows, x, 2), "b": d.near([0.3, 0.1])}
    return d.distance(*shape), np.zeros(shape), stated


def portfolio(d):
    returns, held, factors = d.normal(8), d.near(np.full(8, 1 / 8)), d.normal(8, 8)
    risk = Constraint(factors, prox.L2Ball(d.near(1.2), d.normal(8) / 10))
    turnover = Penalty(lambda x: x - held, prox.L1(d.near(0.2)))
    stated = {"h": prox.Simplex(), "constraints": risk, "penalties": turnover}
    return lambda x: returns @ x, np.full(8, 1 / 8), stated


def norms_of_nonlinear_rows(d):
    A, weights = d.normal(5, 2, 9), d.near([0.3, 0.5, 8, np.inf, 0])
    penalty = Penalty(lambda x: A @ (x + jnp.sin(x) / 10) + 0.1, prox.GroupL1(weights))
    return d.quadratic(9), np.zeros(9), {"penalties": penalty}


def balls_of_every_radius(d):
    balls = [prox.L2Ball(d.near(radius), d.normal(2) / 5) for radius in (0, 0.3, 50, np.inf)]
    parts = [d.distance(2) for _ in balls]
    held = Constraint(lambda x: x[2] + x[3] + x[0], prox.L2Ball(d.near(0.0), d.normal(2)))

    def f(x):
        return sum(part(v) for part, v in zip(parts, x, strict=True)) + x[0] @ x[1] / 3

    return f, [np.zeros(2)] * 4, {"h": balls, "constraints": held}


TERMS = {
    "second-order variables": (lambda d: prox.SecondOrderCone(), (8, 3)),
    "exponential variables": (lambda d: prox.ExponentialCone(), (10, 3)),
    "power variables": (lambda d: prox.PowerCone(d.near(0.3)), (8, 3)),
    "semidefinite variables": (lambda d: prox.PSDCone(), (4, 4)),
    "group lasso": (lambda d: prox.GroupL1(d.near([0, 1, 2, 30, np.inf, 5])), (6, 3)),
}
PROBLEMS = {
    function.__name__.replace("_", " "): function
    for function in (
        second_order_rows,
        exponential_rows,
        power_rows,
        semidefinite_rows,
        matrix_inequality,
        portfolio,
        norms_of_nonlinear_rows,
        balls_of_every_radius,
    )
} | {name: functools.partial(variables_in, *term) for name, term in TERMS.items()}


def results(name, t, seed=0, **settings):
    """x, the multipliers and the value, as one vector."""
    f, start, stated = PROBLEMS[name](Data(t, seed))
    found = jaspal.solve(f, start, **stated, **settings)
    multipliers = found.multipliers, found.constraint_multipliers, found.penalty_multipliers
    if name == "matrix inequality":
        multipliers = found.constraint_multipliers + found.constraint_multipliers.T
    return jnp.concatenate(
        [jnp.ravel(v) for v in jax.tree.leaves((found.x, multipliers, found.value))]
    )


def slope(function, step=1e-4):
    """The derivative at 0 from the right, since a weight or a radius may be 0 there."""
    values = np.stack([function(k * step) for k in range(5)])
    return np.tensordot([-25, 48, -36, 16, -3], values, 1) / (12 * step)


def forward(function, t=0.0):
    return jax.jvp(function, (t,), (np.ones_like(t),))[1]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "portfolio" else slow) for name in PROBLEMS]
)
def test_every_datum_in_forward_mode(name):
    wanted = slope(functools.partial(results, name, tol=1e-12))
    close(forward(functools.partial(results, name)), wanted, atol=1e-6 * abs(wanted).max())


@slow
@pytest.mark.parametrize(
    "name", ["power rows", "balls of every radius", "group lasso", "matrix inequality"]
)
def test_reverse_mode_and_second_derivatives(name):
    def loss(t):
        found = results(name, t, tol=1e-12)
        return found @ np.cos(np.arange(len(found)))

    first, second = jax.value_and_grad(jax.grad(loss))(0.0)
    close(first, slope(loss), rtol=1e-6)
    close(second, slope(lambda t: slope(lambda s: loss(t + s), 5e-4), 5e-4), rtol=1e-3)


def test_a_group_at_zero_has_a_derivative_of_exactly_zero():
    target, mixing = np.array([[3.0, 1], [0.1, -0.2], [-1, 2]]), np.eye(6) + 0.05

    def groups(target):
        f = Quadratic(mixing, -target.ravel())
        return jaspal.solve(lambda x: f(x.ravel()), 0 * target, h=prox.GroupL1(1.0)).x

    J = jax.jacrev(groups)(target)
    assert J[0, :, 0].all() and not J[1].any() and not J[:, :, 1].any()


def denoised(weights, noisy, **settings):
    def gradient(u):
        return jnp.stack([jnp.diff(u, axis=0)[:, :-1], jnp.diff(u, axis=1)[:-1]], -1)

    penalty = Penalty(gradient, prox.GroupL1(weights))
    start = np.zeros(noisy.shape, noisy.dtype)
    return jaspal.solve(
        lambda u: jnp.sum((u - noisy) ** 2) / 2, start, penalties=penalty, **settings
    )


def image(size, seed=0):
    """Weights and a noisy square, each with a direction of change."""
    rng, clean = np.random.default_rng(seed), np.pad(np.ones((size // 2,) * 2), size // 4)
    weights, change = rng.uniform(0.1, 0.3, (2, size - 1, size - 1))
    return weights, change, clean + rng.normal(size=clean.shape) / 10, rng.normal(size=clean.shape)


@slow
@pytest.mark.parametrize(("size", "method"), [(12, "aspal"), (12, "interior"), (32, "interior")])
def test_total_variation_whose_flat_regions_have_many_multipliers(size, method):
    weights, change, noisy, w = image(size)

    def loss(t, **settings):
        return jnp.vdot(w, denoised(weights + t * change, noisy + t * w.T / 10, **settings).x)

    wanted = slope(functools.partial(loss, tol=1e-12), 1e-5)
    close(jax.grad(loss)(0.0, tol=1e-9, options=Options(method=method)), wanted, rtol=1e-5)


@slow
def test_large_cones_in_sparse_factors(capsys):
    """The nearest point of a ball, and the prox of a norm, with 1,200 variables in all."""
    target, w = np.random.default_rng(0).normal(size=(2, 2, 600))

    def loss(target, size):
        h = prox.L2Ball(size), prox.GroupL1(size)
        x = jaspal.solve(
            lambda x: jnp.sum((jnp.stack(x) - target) ** 2) / 2,
            (np.zeros(600),) * 2,
            h=h,
            options=Options(method="interior"),
            verbose=True,
        ).x
        return jnp.vdot(w, jnp.stack(x))

    def closed_form(target, size):
        unit = target / jnp.linalg.norm(target, axis=1, keepdims=True)
        return size * w[0] @ unit[0] + w[1] @ (target[1] - size * unit[1])

    found, wanted = (jax.grad(f, (0, 1))(target, 5.0) for f in (loss, closed_form))
    assert "sparse factors" in capsys.readouterr().out
    jax.tree.map(functools.partial(close, atol=1e-7), found, wanted)


@slow
@pytest.mark.parametrize("smoothing", [0, 1e-10])
def test_many_small_cones_and_a_large_one_in_sparse_factors(capsys, smoothing):
    """That κ is below the least one that roundoff allows, and the least one has a small bias."""

    def loss(t, **settings):
        d = Data(t)
        cones = [(prox.ExponentialCone(), [-1, 1, 1]), (Triangles(), [1, 0, 1])]
        held = [
            Constraint(lambda x, k=k: x[1 + k :: 2], Shifted(cone, d.near([centre] * 75)))
            for k, (cone, centre) in enumerate(cones)
        ]
        held.append(Constraint(lambda x: x + 20 * np.eye(451)[0], prox.SecondOrderCone()))
        stated = {"constraints": held, "options": Options(method="interior")}
        x = jaspal.solve(d.distance(451), np.zeros(451), **stated, **settings).x
        return x @ np.cos(np.arange(451))

    found = jax.grad(loss)(0.0, smoothing=smoothing, verbose=True)
    assert "sparse factors" in capsys.readouterr().out
    close(found, slope(functools.partial(loss, tol=1e-12), 1e-5), rtol=5e-4 if smoothing else 1e-6)


def nearest_hermitian(t, seed, dtype=float, **settings):
    """The nearest positive semidefinite Hermitian matrix, through its real form, and by NumPy."""
    target = Data(t, seed).normal(4, 4).astype(dtype)

    def real_form(X):
        real, imaginary = (X + X.T) / 2, (X - X.T) / 2
        return jnp.block([[real, -imaginary], [imaginary, real]])

    if not settings:
        values, U = np.linalg.eigh(real_form(target))
        nearest = (U * np.maximum(values, 0)) @ U.T
        return nearest[:4, :4] + nearest[4:, :4]
    held = Constraint(real_form, prox.PSDCone())
    start = np.zeros((4, 4), dtype)
    return jaspal.solve(lambda X: jnp.sum((X - target) ** 2), start, constraints=held, **settings).x


@slow
@pytest.mark.parametrize("method", ["interior", "aspal"])
def test_the_real_form_of_a_hermitian_matrix_has_redundant_rows(method):
    for seed in range(5):
        exact = functools.partial(nearest_hermitian, seed=seed)
        found = forward(functools.partial(exact, options=Options(method=method)))
        close(found, slope(exact), atol=1e-5)
