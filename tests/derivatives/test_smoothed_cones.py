"""Smoothed derivatives with cones, judged by differences of barrier problems that NumPy solves."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose as close

import jaspal
from jaspal import Constraint, Penalty, prox

pytestmark = pytest.mark.slow
RNG = np.random.default_rng(0)
W, TARGET, MOVE = RNG.normal(size=(3, 6))
A, CHANGE = RNG.normal(size=(2, 6, 6))


def minimiser(function, x):
    """Damped Newton steps, with gradients by complex steps. The function is NaN off its domain."""
    axes = np.eye(len(x))

    def gradient(x):
        return np.array([function(x + 1e-30j * e).imag * 1e30 for e in axes])

    with np.errstate(invalid="ignore"):
        for _ in range(200):
            H = np.array([gradient(x + 1e-8 * e) - gradient(x - 1e-8 * e) for e in axes]) / 2e-8
            step = -np.linalg.solve(H, gradient(x))
            if abs(step).max() < 1e-13:
                return x
            while not function(x + 1.1 * step) < function(x) + 1e-12:
                step /= 2
            x = x + step
    raise AssertionError("Newton's method did not converge")


def norm_with_barrier(squares, weight, kappa, share):
    """The least value over t of weight·t − share·κ·log(t² − squares)."""
    shift = share * kappa / weight
    t = shift + np.sqrt(shift**2 + squares)
    return np.sum(weight * t - share * kappa * np.log(2 * shift * t))


def second_order(s, t):
    return -np.sum(np.log(s[:, 0] ** 2 - (s[:, 1:] ** 2).sum(1)) + 0 * np.log(s[:, 0])) / 2


def exponential(s, t):
    x, y, z = s.T
    return -np.sum(np.log(y * np.log(z / y) - x) + np.log(y) + np.log(z))


def power(s, t):
    (x, y, z), a = s.T, 0.3 + t
    return -np.sum(
        np.log(x ** (2 * a) * y ** (2 - 2 * a) - z * z) + (1 - a) * np.log(x) + a * np.log(y)
    )


def semidefinite(s, t):
    return -sum(np.log(np.linalg.det(s[:k, :k])) * (k == 3) for k in (1, 2, 3))


# The term, its barrier, an interior point, and the places of the entries among the six rows.
TRIPLES, SYMMETRIC = np.arange(6).reshape(2, 3), np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
CONES = {
    "second-order": (lambda t: prox.SecondOrderCone(), second_order, [[1, 0, 0]] * 2, TRIPLES),
    "exponential": (lambda t: prox.ExponentialCone(), exponential, [[-1, 1, 1]] * 2, TRIPLES),
    "power": (lambda t: prox.PowerCone(0.3 + t), power, [[1, 1, 0]] * 2, TRIPLES),
    "semidefinite": (lambda t: prox.PSDCone(), semidefinite, np.eye(3), SYMMETRIC),
}


@pytest.mark.parametrize("name", CONES)
def test_rows_in_cones_and_variables_in_norms(name):
    term, barrier, inside, places = CONES[name]

    def f(x, t):
        return ((x - 3 * TARGET - t * MOVE) ** 2).sum() / 2

    def rows(x, t):
        return ((A + t * CHANGE) @ x)[places] + (1 + t) * np.array(inside, float)

    def solution(t, kappa):
        stated = {"h": prox.GroupL1(1 + t), "smoothing": kappa}
        held = Constraint(lambda x: rows(x.ravel(), t), term(t))
        return jaspal.solve(lambda x: f(x.ravel(), t), np.zeros((3, 2)), constraints=held, **stated)

    def central(t, kappa):
        def total(x):
            norms = norm_with_barrier((x.reshape(3, 2) ** 2).sum(1), 1 + t, kappa, 0.5)
            return f(x, t) + norms + kappa * barrier(rows(x, t), t)

        return W @ minimiser(total, np.zeros(6))

    for kappa in (0.5, 0.01):
        found = jax.grad(lambda t, kappa: W @ solution(t, kappa).x.ravel())(0.0, kappa)
        close(found, (central(1e-5, kappa) - central(-1e-5, kappa)) / 2e-5, rtol=1e-5)


def test_a_portfolio_with_its_second_derivative():
    held, kappa = np.full(6, 1 / 6), 0.02

    def solution(t, kappa):
        risk = Constraint(A + t * CHANGE, prox.L2Ball(1.2 + t, t * MOVE))
        turnover = Penalty(lambda x: x - held, prox.L1(0.1 + t))
        stated = {"h": prox.Simplex(), "constraints": risk, "penalties": turnover}
        return W @ jaspal.solve(lambda x: (TARGET + t * W) @ x, held, **stated, smoothing=kappa).x

    def central(t):
        def total(u):
            x = np.r_[u, 1 - u.sum()]
            slack = (1.2 + t) ** 2 - (((A + t * CHANGE) @ x - t * MOVE) ** 2).sum()
            turnover = norm_with_barrier((x - held) ** 2, 0.1 + t, kappa, 1)
            return (TARGET + t * W) @ x + turnover - kappa * (np.log(x).sum() + np.log(slack) / 2)

        u = minimiser(total, held[:-1])
        return W @ np.r_[u, 1 - u.sum()]

    below, at, above = map(central, (-1e-4, 0, 1e-4))
    first, second = jax.value_and_grad(jax.grad(solution))(0.0, kappa)
    close(first, (above - below) / 2e-4, rtol=1e-5)
    close(second, (above - 2 * at + below) / 1e-8, rtol=1e-3)
    exact = (solution(1e-5, 0) - solution(-1e-5, 0)) / 2e-5
    close(jax.value_and_grad(jax.grad(solution))(0.0, 1e-9)[0], exact, rtol=1e-4)
