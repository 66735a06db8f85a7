"""Smoothed derivatives, judged by differences of the central path, which NumPy finds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose as close

import jaspal
from jaspal import Constraint, Penalty, Quadratic, prox

RNG = np.random.default_rng(0)
DATA = (
    np.diag([1.0, 2, 0, 0.5]),
    3 * RNG.normal(size=4),
    RNG.normal(size=(3, 4)),
    np.full(3, 0.2),
    np.ones(4),
)
MOVES = [RNG.normal(size=np.shape(v)) for v in DATA]
W = RNG.normal(size=4)


def solve(t, kappa):
    """With Gx ≤ h, −1 ≤ x ≤ top and Σx = t."""
    Q, c, G, h, top = (v + t * move for v, move in zip(DATA, MOVES, strict=True))
    held = [Constraint(G, prox.Box(None, h)), Constraint(np.ones((1, 4)), t)]
    return jaspal.solve(
        Quadratic(Q, c), np.zeros(4), h=prox.Box(-1, top), constraints=held, smoothing=kappa
    )


def central(t, kappa):
    Q, c, G, h, top = (v + t * move for v, move in zip(DATA, MOVES, strict=True))
    Q, G, h = (Q + Q.T) / 2, np.r_[G, np.eye(4), -np.eye(4)], np.r_[h, top, np.ones(4)]
    x, one = np.full(4, t / 4), np.ones((1, 4))
    for _ in range(300):
        s = h - G @ x
        K = np.block([[Q + kappa * G.T / s**2 @ G, one.T], [one, 0]])
        d = np.linalg.solve(K, -np.r_[Q @ x + c + kappa / s @ G, 0])[:4]
        x = x + d / (1 + (d @ K[:4, :4] @ d / kappa) ** 0.5)
    return x


@pytest.mark.slow
def test_x_is_exact_and_its_derivative_is_that_of_the_central_path():
    slope = jax.jit(jax.value_and_grad(lambda t, kappa: solve(t, kappa).x @ W))
    exact = solve(0.0, 0).x @ W
    for kappa in (0.3, 1e-2):
        value, found = slope(0.0, kappa)
        close(value, exact)
        close(found, (central(1e-5, kappa) - central(-1e-5, kappa)) @ W / 2e-5, rtol=1e-6)
    wanted = (solve(1e-5, 0).x - solve(-1e-5, 0).x) @ W / 2e-5
    errors = [abs(slope(0.0, kappa)[1] - wanted) for kappa in (1e-2, 1e-4, 1e-8, 0.0)]
    assert errors[0] > 10 * errors[1] > 1e3 * max(errors[2:])


@pytest.mark.slow
def test_second_derivatives():
    below, at, above = (central(t, 0.1) @ W for t in (-1e-3, 0, 1e-3))
    found = jax.hessian(lambda t: solve(t, 0.1).x @ W)(0.0)
    close(found, (above - 2 * at + below) / 1e-6, rtol=1e-3)


@pytest.mark.slow
def test_a_batch_of_linear_programs_on_the_simplex_with_one_that_fails():
    def first(c, top):
        rows = {"A": np.ones((1, 3)), "within": prox.Box(None, top)}
        return jaspal.solve(lambda x: c @ x, np.ones(3), h=prox.Simplex(), **rows, smoothing=0.1).x[
            0
        ]

    c = np.array([0.0, 0.3, 1])
    slopes = jax.jit(jax.vmap(jax.grad(first), (None, 0)))(c, np.array([2.0, 0.5]))
    x = 0.1 / (c + scipy.optimize.brentq(lambda p: (0.1 / (c + p)).sum() - 1, 1e-3, 9))
    close(slopes[0], (x[0] ** 2 * x**2 / (x @ x) - [x[0] ** 2, 0, 0]) / 0.1, rtol=1e-6)
    assert np.isnan(slopes[1]).all()


@pytest.mark.slow
def test_an_l1_term_and_a_nonlinear_row():
    def solution(a, weight):
        rest = {"constraints": Constraint(jnp.exp, prox.Box(None, 1.5)), "smoothing": 0.05}
        shrinks = Penalty(lambda x: 2 * x, prox.L1(weight))
        return jaspal.solve(lambda x: (x - a) ** 2 / 2, 0.0, penalties=shrinks, **rest).x

    def by_numpy(a, weight):
        def force(x):
            y = scipy.optimize.brentq(
                lambda y: 0.05 / (weight - y) - 0.05 / (weight + y) - 2 * x,
                1e-9 - weight,
                weight - 1e-9,
            )
            return x - a + 2 * y + 0.05 / (1.5 / np.exp(x) - 1)

        return scipy.optimize.brentq(force, -3, np.log(1.5) - 1e-9)

    wanted = [
        (by_numpy(0.7 + da, 0.5 + dw) - by_numpy(0.7 - da, 0.5 - dw)) / 2e-4
        for da, dw in 1e-4 * np.eye(2)
    ]
    close(jax.grad(solution, (0, 1))(0.7, 0.5), wanted, rtol=1e-5)


def test_what_cannot_be_smoothed():
    for kappa in (-1, np.inf):
        with pytest.raises(ValueError, match="smoothing"):
            solve(0.0, kappa)
    with pytest.raises(ValueError, match="another kind of term"):
        jaspal.solve(jnp.sum, np.zeros(2), h=prox.L1Ball(), smoothing=0.1)


@pytest.mark.slow
def test_inequalities_without_an_interior():
    """A variable that the last row holds at 0 does not move. Others follow the smoothed ramp."""
    t = np.array([2.0, -0.3, 0.6])

    def slopes(row, lower):
        def total(t):
            rows = {
                "A": np.r_[-np.eye(3), [row]],
                "within": prox.Box(np.r_[[-np.inf] * 3, lower], 0),
            }
            f = Quadratic(np.eye(3), -t)
            return jaspal.solve(f, np.zeros(3), **rows, smoothing=0.1).x.sum()

        return jax.grad(total)(t)

    ramp = (1 + t / np.sqrt(t**2 + 0.4)) / 2
    close(slopes([0, 0, 0], -np.inf), ramp)
    close(slopes([1e3, 0, 0], -np.inf), ramp * [0, 1, 1], atol=1e-9)
    close(slopes([1, 1, 0], 0), ramp * [0, 0, 1], atol=1e-9)
