"""The low end of the spectrum of a symmetric operator, from products alone.

A library's eigensolver returns a Ritz value, which lies above the least eigenvalue. Its residual
shows that some eigenvalue is near, but not that none is lower. So the Lanczos recurrence is run
here, since its coefficients give a lower bound after any number of steps (van Dorsselaer,
Hochstenbach and van der Vorst, 2001):

The Lanczos vector vⱼ is pⱼ(S)·v₀ for a polynomial pⱼ, and has unit length. So if λ is the least
eigenvalue and u its unit eigenvector, |pⱼ(λ)|·|⟨u, v₀⟩| ≤ 1. For a random unit vector v₀ of order
n, the chance of |⟨u, v₀⟩| < δ is below δ·√n. For any other v₀, |pⱼ(λ)| ≤ 1/δ for every j. Below the
least Ritz value each |pⱼ(t)| grows as t falls, so λ is at least the t at which one reaches 1/δ.

The argument needs no orthogonality among the vⱼ, so only the last two are stored.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax

from jaspal._backend import clock, xp
from jaspal._backend.blas import Host
from jaspal._core import host
from jaspal.prox._norms import safe_norm

FAILURE_CHANCE = 1e-6  # the chance, over the random start, that one lower bound is too high
ROUNDING = 4  # the allowance for the rounding error of a product, in ε times the size of its terms
# The steps end once their error is this share of that allowance, or as small as float64 can show.
EXACT_SHARE = 0.05
# The bound is computed after FIRST_STEPS steps, and whenever the steps have grown by STEP_GROWTH.
FIRST_STEPS, STEP_GROWTH = 24, 1.25
# A cluster of least eigenvalues takes about 10/√e steps for an error of e times the norm, so this
# limit allows an error of 1e-9.
MAX_STEPS = 300_000
MAX_SLICE_STEPS = 512  # the most steps in one compiled call
BISECTIONS = 16  # of the logarithm of the error, which is then known to within 0.1%
# The least eigenvector has a share of about 1/√n in a random vector. `lowest_vectors` amplifies it
# by this factor times √n, which also brings out the next eigenvectors.
AMPLIFICATION = 1000
MAX_FILTER_DEGREE = 2000  # beyond this degree the solve itself finds the vectors sooner


class Operator(Protocol):
    """A symmetric matrix, as a pytree that multiplies a vector or the columns of a matrix."""

    def __call__(self, v: Array, /) -> Array: ...


class Spectrum(NamedTuple):
    lower: float  # a lower bound on the least eigenvalue
    least: float  # the least Ritz value, which is an upper bound on that eigenvalue
    greatest: float  # the greatest Ritz value
    allowance: float = 0  # the amount that was subtracted from `lower` for rounding errors

    @property
    def norm(self) -> float:
        return max(-self.least, self.greatest)


class _Recurrence(NamedTuple):
    """The last two Lanczos vectors, and the coefficient that couples them."""

    v: Array
    previous: Array
    beta: Array


@jax.jit
def _lanczos_steps(S: Operator, start: _Recurrence, count: Array) -> tuple[_Recurrence, Array]:
    """Take `count` steps. The first `count` rows of the second result hold their α and β."""

    def step(j: Array, carry: tuple[_Recurrence, Array]) -> tuple[_Recurrence, Array]:
        (v, previous, beta), coefficients = carry
        w = S(v) - beta * previous
        alpha = jnp.sum(w * v)
        w -= alpha * v
        beta = safe_norm(w, None).reshape(())
        return _Recurrence(w / beta, v, beta), coefficients.at[j].set(jnp.stack([alpha, beta]))

    return lax.fori_loop(0, count, step, (start, jnp.zeros((MAX_SLICE_STEPS, 2), start.v.dtype)))


def _log_largest_polynomial(alpha: Host, beta: Host, t: float) -> float:
    """The largest log |pⱼ(t)|, or −∞ if t is not below the least Ritz value.

    With T the tridiagonal matrix of the first j steps, |pⱼ(t)| = det(T − tI) / (β₁ ⋯ βⱼ).
    """
    pivots, _, failed = scipy.linalg.lapack.dpttrf(alpha - t, beta[:-1])
    return -math.inf if failed else float(np.cumsum(np.log(pivots / beta)).max())


def _extreme_ritz_values(alpha: Host, beta: Host) -> tuple[float, float]:
    eigenvalues = functools.partial(scipy.linalg.eigvalsh_tridiagonal, alpha, beta[:-1])
    try:
        values = [eigenvalues("i", (k, k))[0] for k in (0, len(alpha) - 1)]
    except np.linalg.LinAlgError:
        # LAPACK's bisection may fail to select one of many equal eigenvalues, as for a multiple of
        # the identity. Its documented remedy is to compute them all.
        values = eigenvalues(lapack_driver="sterf")
    return float(values[0]), float(values[-1])


def _from_coefficients(alpha: Host, beta: Host, order: int) -> Spectrum:
    """What the coefficients of the recurrence show, before any allowance for rounding."""
    if is_invariant := not beta.all():  # the Ritz values are then all the eigenvalues
        steps = np.flatnonzero(beta == 0)[0] + 1
        alpha, beta = alpha[:steps], beta[:steps]
    if not np.isfinite(alpha + beta).all():
        return Spectrum(-math.inf, math.nan, math.nan)
    least, greatest = _extreme_ritz_values(alpha, beta)
    if is_invariant:
        return Spectrum(least, least, greatest)
    limit = math.log(math.sqrt(order) / FAILURE_CHANCE)
    # At the larger error the first polynomial alone has passed the limit.
    size = max(-least, greatest, beta.max())
    small, large = math.log(size * np.finfo(float).eps), math.log(size) + limit
    for _ in range(BISECTIONS):
        middle = (small + large) / 2
        is_bound = _log_largest_polynomial(alpha, beta, least - math.exp(middle)) >= limit
        small, large = (small, middle) if is_bound else (middle, large)
    return Spectrum(least - math.exp(large), least, greatest)


def bounded(
    S: Operator,
    start: Host,
    is_enough: Callable[[Spectrum], bool],
    deadline: float,
    cancelled: float = 0,
) -> Spectrum:
    """Run the Lanczos recurrence until the result `is_enough`, or until the deadline.

    `start` is a vector of independent standard normal entries. `cancelled` is the norm of any terms
    that may cancel within S, whose rounding errors remain.
    """
    order, dtype = len(start), start.dtype
    unit = (start / np.linalg.norm(start)).astype(dtype)
    state, rows = _Recurrence(*jax.device_put((unit, 0 * unit, dtype.type(0)))), np.zeros((0, 2))
    slices, wanted = host.Slices(host.SLICE_SECONDS / FIRST_STEPS, deadline, 0), FIRST_STEPS

    def advance(most: Array) -> Array:
        nonlocal state, rows
        count = np.int32(min(int(most), wanted - len(rows), MAX_SLICE_STEPS))
        state, new = _lanczos_steps(S, state, count)
        rows = np.concatenate([rows, np.asarray(new)[:count]])
        return xp.count(count)

    while True:
        slices.run(advance)
        is_late = len(rows) >= FIRST_STEPS and clock.is_late(deadline)
        if len(rows) < wanted and not is_late:
            continue
        found = _from_coefficients(rows[:, 0], rows[:, 1], order)
        if math.isnan(found.least):
            return found
        allowance, of_host = (
            ROUNDING * float(np.finfo(kind).eps) * (found.norm + cancelled)
            for kind in (dtype, float)
        )
        is_exact = found.least - found.lower <= max(EXACT_SHARE * allowance, of_host)
        found = found._replace(lower=found.lower - allowance, allowance=allowance)
        if is_late or is_exact or wanted >= MAX_STEPS or is_enough(found):
            return found
        wanted = math.ceil(STEP_GROWTH * wanted)


@jax.jit
def _chebyshev_steps(
    S: Operator, pair: tuple[Array, Array], centre: Array, radius: Array, count: Array
) -> tuple[Array, Array]:
    def step(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        V, previous = pair
        return (2 / radius) * (centre * V - S(V)) - previous, V

    return lax.fori_loop(0, count, step, pair)


def lowest_vectors(
    S: Operator, spectrum: Spectrum, level: float, start: Host, deadline: float
) -> Host:
    """Orthonormal columns that lie mostly in the span of the eigenvectors below `level`.

    They come from the random columns `start`, by a Chebyshev polynomial in S that is at most 1 on
    the spectrum above `level`. Unlike the Lanczos recurrence from one vector, this finds several
    eigenvectors of a repeated eigenvalue.
    """
    top = max(spectrum.greatest, level) + (spectrum.greatest - spectrum.lower) / 100
    centre, radius = (top + level) / 2, (top - level) / 2
    # The rate at the lower bound is the highest possible, so the columns cannot overflow.
    rate = math.acosh(max((centre - spectrum.lower) / radius, 1))
    growth = math.log(AMPLIFICATION * math.sqrt(len(start)))
    left = math.ceil(growth / max(rate, growth / MAX_FILTER_DEGREE))
    V = jax.device_put(start)
    pair, interval = (V, V), np.array([centre, radius], start.dtype)
    slices = host.Slices(host.SLICE_SECONDS, deadline, 0)

    def advance(most: Array) -> Array:
        nonlocal pair, left
        count = np.int32(min(int(most), left))
        pair, left = (
            jax.block_until_ready(_chebyshev_steps(S, pair, *interval, count)),
            left - int(count),
        )
        return xp.count(count)

    while left and not clock.is_late(deadline):
        slices.run(advance)
    filtered = np.asarray(pair[0])
    return np.linalg.qr(filtered if np.isfinite(filtered).all() else start)[0]
