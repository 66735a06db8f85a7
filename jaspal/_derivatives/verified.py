"""Iterative refinement, with a test of the result in each equation separately.

The system is Kz = b. Let M be an approximation of the matrix K, r = b − Kz the residual, and e =
M⁻¹r the correction. The size of the terms of equation i is tᵢ = |bᵢ| + (|K||z|)ᵢ, and the largest
|rᵢ|/tᵢ is the componentwise backward error (Oettli and Prager, 1964). That error does not depend on
the units, so large equations cannot hide an error in small ones. Two cases need more:

- If K is singular and there is no solution, z grows, and t would grow with z. So t is capped at t⁰,
  the size of the terms at the first approximation M⁻¹b, and |K||e| must be far smaller than t⁰.
- An entry of z whose true value is zero holds only roundoff, as large as its own correction. So
  only the converged entries of z count in t. An equation that has no other terms uses t⁰.

If no iterate passes the test, the result is NaN, and so is the derivative that needs the result.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaspal._backend import flow, xp

Map: TypeAlias = Callable[[Array], Array]

MEMORY = 8  # iterations between restarts of Anderson acceleration
NULL_PART_REFINEMENTS = 3

# Each tolerance below is the machine epsilon ε to the given power, so that it suits both float32
# and float64. A larger power is stricter: fewer inaccurate derivatives are accepted, but more
# derivatives of ill-conditioned problems are NaN.
TARGET_POWER = 0.55  # Refinement stops at this backward error.
ACCEPTABLE_POWER = 0.45  # An iterate with this backward error is used if none is better.
# A residual this small, relative to the largest terms of any equation, counts as roundoff.
ROUNDOFF_POWER = 0.6
# The largest |K||e| relative to t⁰. The corrections of a system with no solution do not shrink, so
# this test rejects such a system.
CORRECTION_POWER = 0.2
# A correction may exceed the roundoff of the residual by the reciprocal of this tolerance, since
# M⁻¹ amplifies roundoff.
AMPLIFICATION_POWER = 0.25
# An entry of z has converged if its correction is this small relative to the entry.
CONVERGED_POWER = 0.25


class System(NamedTuple):
    """Kz = b, scaled so that the largest entry in each row of K is about 1."""

    product: Map  # the product with K
    magnitudes: Map  # the product with |K|, or an estimate of it
    approximate_inverse: Map  # the product with M⁻¹


class Result(NamedTuple):
    """An approximate solution with its error."""

    z: Array  # NaN if no iterate was acceptable
    error: Array  # the componentwise backward error of z, or infinity

    @staticmethod
    def first(b: Array) -> "Result":
        """The result before any iteration: exact if b is zero, whatever K is, and otherwise NaN."""
        is_zero = (b == 0).all()
        return Result(jnp.where(is_zero, b, jnp.nan), xp.like(jnp.where(is_zero, 0, jnp.inf), b))

    @property
    def is_accurate(self) -> Array:
        return self.error <= _target(self.error)


def _target(v: Array) -> float:
    """The componentwise backward error at which refinement stops, for the dtype of v."""
    return float(xp.eps(v) ** TARGET_POWER)


class _Anderson(NamedTuple):
    """Anderson acceleration of the iteration z ← z + e.

    The acceleration finds the few directions in which M is far from K.
    """

    z: Array  # the combination of the iterates whose correction is least
    e: Array  # the correction at z
    weights: Array  # the weight of each entry in the norm of a correction
    steps: Array  # the stored steps in z, one in each row
    images: Array  # the weighted decrease of e along each step; the images are orthonormal

    def extended(self, e: Array, slot: Array) -> "_Anderson":
        """The state with one more step, stored in row `slot` of `steps` and `images`.

        The argument e is the correction at `self.z + self.e`. The change in the correction is
        orthogonalised against the stored images by Gram-Schmidt.
        """
        image = (self.e - e) * self.weights
        overlaps = xp.matmul(self.images, image)
        image -= xp.matmul(overlaps, self.images)
        new_step = self.e - xp.matmul(overlaps, self.steps)
        square, along = xp.dots((image, image), (image, self.e * self.weights))
        length = jnp.where(square > 0, 1 / jnp.sqrt(square), 0)
        image, new_step, t = length * image, length * new_step, length * along
        steps, images = xp.put(self.steps, slot, new_step), xp.put(self.images, slot, image)
        e = self.e - t * image / self.weights
        return _Anderson(self.z + t * new_step, e, self.weights, steps, images)


class _State(NamedTuple):
    """The state of the refinement loop."""

    iteration: Array
    iterates: _Anderson
    first_terms: Array  # t⁰, the size of the terms at the first approximation
    best: Result  # the most accurate acceptable iterate so far


def _refined(system: System, b: Array, max_iterations: int) -> Result:
    """The most accurate of the acceptable iterates, or NaN if no iterate is acceptable.

    Roundoff can keep an equation with tiny terms from ever being accurate relative to those terms.
    So an iterate is acceptable if each residual is small relative either to the terms of its own
    equation or to the largest terms of any equation. The iterations continue, up to the limit,
    until every residual is small relative to the terms of its own equation.
    """
    eps, zeros = xp.eps(b), jnp.zeros_like(b)
    empty = jnp.zeros((MEMORY, len(b)), b.dtype)

    def step(now: _State) -> _State:
        z = now.iterates.z + now.iterates.e
        r = b - system.product(z)
        e = system.approximate_inverse(r)
        converged = jnp.where(abs(e) <= eps**CONVERGED_POWER * abs(z), z, 0)
        change, terms = jax.vmap(system.magnitudes)(abs(jnp.stack([e, converged])))
        r, terms = abs(r), abs(b) + terms
        first_terms = jnp.where(now.first_terms > 0, now.first_terms, r + change)
        terms = jnp.where(terms > 0, jnp.minimum(terms, first_terms), first_terms)
        ratios = r / xp.positive_or_one(terms)
        unsolved_residuals = jnp.where(ratios > _target(b), r, 0)
        error, largest, unsolved = xp.maxima(ratios, first_terms, unsolved_residuals)
        roundoff = eps**ROUNDOFF_POWER * largest
        small_residual = r <= eps**ACCEPTABLE_POWER * terms + roundoff
        small_correction = change <= (
            eps**CORRECTION_POWER * first_terms + roundoff / eps**AMPLIFICATION_POWER
        )
        acceptable = small_residual & small_correction
        # An entry that its own correction cancels is only roundoff, and is set to zero.
        found = Result(jnp.where(abs(z + e) > abs(e) / 2, z, 0), error)
        best = flow.choose(acceptable.all() & (error < now.best.error), found, now.best)

        # The weights take effect at a restart. With them, the roundoff in the equations that are
        # solved does not outweigh the residuals of the equations that are not.
        weights = 1 / xp.positive_or_one(unsolved + _target(b) * terms)
        slot = now.iteration % MEMORY
        restarted = _Anderson(z, e, weights, empty, empty)
        iterates = flow.choose(slot == 0, restarted, now.iterates.extended(e, slot))
        return _State(now.iteration + 1, iterates, first_terms, best)

    def continues(now: _State) -> Array:
        return (
            ~now.best.is_accurate
            & (now.iteration < max_iterations)
            & jnp.isfinite(now.iterates.e).all()
        )

    iterates = _Anderson(zeros, zeros, zeros + 1, empty, empty)
    return flow.loop(continues, step, _State(xp.ZERO, iterates, zeros, Result.first(b))).best


def _without_null_part(system: System, b: Array, slack: Array) -> Array:
    """b without its part in the null space of K, if that part is at most the fraction `slack` of b.

    M⁻¹ is regularised, so that part is what refinement cannot reduce.
    """

    def refined(_: Array, r: Array) -> Array:
        return r - system.product(system.approximate_inverse(r))

    def reduced(_: Array, b: Array) -> Array:
        return b - jax.lax.fori_loop(0, NULL_PART_REFINEMENTS, refined, b)

    # The second reduction removes the error of the first, which M⁻¹ has amplified.
    consistent = jax.lax.fori_loop(0, 2, reduced, b)
    return jnp.where(xp.norm(b - consistent) <= slack * xp.norm(b), consistent, jnp.nan)


def solve(
    scaled: Callable[[Array], tuple[Array, System]],
    scalings: int,
    b: Array,
    max_iterations: int,
    slack: Array | None = None,
) -> Array:
    """The solution of Kz = b, or NaN if no acceptable solution is found.

    `scaled(k)` gives the k-th vector of scales d, and the `System` of diag(d)·K·diag(d). The number
    of such scalings is `scalings`. They are tried in turn, each with at most `max_iterations` of
    refinement, until one gives an accurate solution.

    `slack` is the relative error of b, if K may be singular and b inconsistent by that error alone.
    If no scaling gives a solution, a last attempt then drops the inconsistent part.
    """

    def attempt(state: tuple[Array, Result]) -> tuple[Array, Result]:
        (k, best), (d, system) = state, scaled(jnp.minimum(state[0], scalings - 1))
        rhs = d * b
        if slack is not None:
            rhs = flow.when(k == scalings, lambda b: _without_null_part(system, b, slack), rhs)
        z, error = _refined(system, rhs, max_iterations)
        return k + 1, flow.choose(error < best.error, Result(d * z, error), best)

    def goes_on(state: tuple[Array, Result]) -> Array:
        k, best = state
        has_last_attempt = (k == scalings) & (best.error == jnp.inf) & (slack is not None)
        return (~best.is_accurate & (k < scalings)) | has_last_attempt

    return flow.loop(goes_on, attempt, (xp.ZERO, Result.first(b)))[1].z
