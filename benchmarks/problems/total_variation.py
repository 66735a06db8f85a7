"""Denoising by isotropic total variation, with a weight for each pixel."""

from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaspal
from benchmarks.problems.instance import Vector
from jaspal import prox


def differences(x: jax.Array) -> jax.Array:
    """Forward differences down and across, which are zero at the far edges."""
    return jnp.stack([jnp.diff(x, axis=0, append=x[-1:]), jnp.diff(x, append=x[:, -1:])], -1)


def _misfit(x: jax.Array, noisy: jax.Array) -> jax.Array:
    return jnp.sum((x - noisy) ** 2) / 2


class Denoising(NamedTuple):
    """min ½‖x − noisy‖² + Σ weight·‖the pixel's two differences‖₂."""

    noisy: Vector
    weights: Vector

    def solve(self, time_limit: float | None = None) -> jaspal.Solution:
        penalty = jaspal.Penalty(differences, prox.GroupL1(self.weights))
        return jaspal.solve(
            _misfit, self.noisy, args=(self.noisy,), penalties=penalty, time_limit=time_limit
        )

    def problem(self) -> cp.Problem:
        n, x = len(self.noisy), cp.Variable(self.noisy.shape)
        following = np.minimum(np.arange(n) + 1, n - 1)
        pairs = cp.vstack(
            [cp.vec(moved - x, order="C") for moved in (x[following], x[:, following])]
        )
        variation = self.weights.ravel() @ cp.norm(pairs, axis=0)
        return cp.Problem(cp.Minimize(cp.sum_squares(x - self.noisy) / 2 + variation))


def generate(seed: int, scale: float = 1) -> Denoising:
    """Four discs on a ramp, in about `scale` times 32×32 pixels."""
    rng, n = np.random.default_rng(seed), max(round(32 * scale**0.5), 3)
    down, across = np.mgrid[:n, :n] / n
    image = across / 2
    for row, column, radius, level in rng.uniform([0, 0, 0.1, -1], [1, 1, 0.3, 1], (4, 4)):
        image += level * (np.hypot(down - row, across - column) < radius)
    return Denoising(image + rng.normal(size=(n, n)) / 10, rng.uniform(0.05, 0.15, (n, n)))
