"""Problems built around a known solution, in any units, with their Jacobians from NumPy.

A problem has two unrelated parts. Each part is a function of z = units·x, and its parameters are a
change of its linear cost and a shift of its rows. Every Jacobian is that of z.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaspal
from jaspal import prox

N, M = 5, 4  # the variables and rows of a part; its last row is zero or redundant
KINDS = "linear", "quadratic", "nonlinear"
CHANGES = "none", "variables", "rows", "f", "constant", "redundant", "joined", "all"


class Part(NamedTuple):
    z: np.ndarray  # the solution
    p: np.ndarray  # the multipliers of the rows
    Q: np.ndarray
    gradient: np.ndarray  # of f at the solution
    A: np.ndarray
    bends: np.ndarray  # the second derivatives of the rows, which are diagonal
    repeats: np.ndarray  # gives all the rows from the first M − 1
    lower: np.ndarray  # for z, and then for the rows
    upper: np.ndarray
    units: np.ndarray
    row_units: np.ndarray
    size: np.ndarray  # the factor of f
    constant: np.ndarray

    def f(self, kind, x, change):
        d = self.units * x - self.z
        value = (self.gradient + change[:N]) @ d + self.constant
        if kind != "linear":
            value += d @ self.Q @ d / 2
        if kind == "nonlinear":
            value += jnp.sum(jnp.hypot(1, d))
        return self.size * value

    def rows(self, kind, x, change):
        d = self.units * x - self.z
        rows = self.A @ d - change[N:] + (self.bends @ d**2 / 2 if kind == "nonlinear" else 0)
        return self.row_units * (self.repeats @ rows)

    def jacobian(self, kind):
        free, held = (self.lower[:N] < self.z) & (self.z < self.upper[:N]), self.p[:-1] != 0
        H = self.Q * (kind != "linear")
        H = H + np.diag(1 + self.p[:-1] @ self.bends) * (kind == "nonlinear")
        K = np.block([[H, self.A.T], [self.A, np.zeros((M - 1, M - 1))]])
        unknown, signs = np.r_[free, held], np.r_[-np.ones(N), np.ones(M - 1)]
        inverse = np.zeros_like(K)
        inverse[np.ix_(unknown, unknown)] = np.linalg.inv(K[np.ix_(unknown, unknown)])
        return (inverse * signs)[:N]


def _part(rng, kind):
    """An equality, an active and an inactive inequality. A linear problem has a vertex."""
    z, root, A = rng.normal(size=N), rng.normal(size=(N, N)), rng.normal(size=(M - 1, N))
    p = np.r_[rng.uniform(0.5, 1.5, 2), 0, 0]
    on_bound = np.arange(N) < (3 if kind == "linear" else 1)
    gradient = on_bound * rng.uniform(0.5, 1.5, N) - p[:-1] @ A
    bends = np.r_[np.zeros((1, N)), rng.uniform(0, 0.5, (M - 2, N))]
    lower = np.r_[np.where(on_bound, z, z - 3), 0, -np.inf, -np.inf, 0]
    upper = np.r_[z + 3, 0, 0, 2, 0]
    Q, repeats, one = root @ root.T / N + np.eye(N), np.eye(M, M - 1), np.ones(())
    units = np.ones(N), np.ones(M), one, 0 * one
    return Part(z, p, Q, gradient, A, bends, repeats, lower, upper, *units)


def draw(seed, kind, change):
    """Two parts. The `change` leaves their Jacobians as they are."""
    rng = np.random.default_rng(seed)
    first, second = _part(rng, kind), _part(rng, kind)

    def factors(decades, *shape):
        return np.asarray(10 ** rng.uniform(-decades, decades, shape))

    if change in ("variables", "all"):
        first, second = first._replace(units=factors(6, N)), second._replace(units=factors(6, N))
    if change in ("rows", "all"):
        first = first._replace(row_units=factors(6, M))
    if change in ("f", "all"):
        size = factors(12)
        first, second = first._replace(size=size), second._replace(size=size)
    if change in ("constant", "all"):
        first = first._replace(constant=factors(3) * 1e3)
    if change in ("redundant", "all"):
        first = first._replace(repeats=np.r_[np.eye(M - 1), [[rng.uniform(-3, 3), 0, 0]]])
    if change in ("joined", "all"):
        second = second._replace(size=second.size * factors(12))
    if change == "joined" and seed % 2:
        second = second._replace(size=np.ones(()), units=factors(12) * np.ones(N))
    return first, second


def statement(parts, kind, change, ball):
    """f, the start and the keywords of `solve`. An idle `ball` decides the derivative rule."""

    def f(x):
        rest = jnp.sum((x[2] - 0.5) ** 2) * parts[0].size if ball else 0
        return sum(part.f(kind, x[k], change[k]) for k, part in enumerate(parts)) + rest

    def rows(x):
        return jnp.concatenate([part.rows(kind, x[k], change[k]) for k, part in enumerate(parts)])

    h = [prox.Box(part.lower[:N] / part.units, part.upper[:N] / part.units) for part in parts]
    lower = jnp.concatenate([part.lower[N:] * part.row_units for part in parts])
    upper = jnp.concatenate([part.upper[N:] * part.row_units for part in parts])
    start = (np.zeros(N),) * 2 + (np.zeros(2),) * bool(ball)
    held = jaspal.Constraint(rows, prox.Box(lower, upper))
    return f, start, {"h": (*h, *[ball] * bool(ball)), "constraints": held}


def solution(parts, ball):
    """x and the multipliers, in the units of the statement."""
    x = (*(part.z / part.units for part in parts), *[np.full(2, 0.5)] * bool(ball))
    return x, jnp.concatenate([part.size * part.p / part.row_units for part in parts])


def in_z(parts, x):
    return jnp.stack([part.units * x[k] for k, part in enumerate(parts)])


def jacobian(parts, kind):
    """With the axes (part, z, part, parameter)."""
    return np.einsum("aij,ab->aibj", [part.jacobian(kind) for part in parts], np.eye(2))
