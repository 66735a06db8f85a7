"""The peers of `models.semidefinite` and `models.max_cut`. Each is told the optimum."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax
from jax.experimental.sparse import BCSR

from benchmarks import report
from benchmarks.problems.semidefinite import Program

SCS_TOLERANCES = 1e-3, 1e-4, 1e-5, 1e-6, 1e-7
SCS_SCALES = 1.0, 0.1  # The second is the default. The first is several times faster on max-cut.
LOOP_RANKS = 12, 16, 24, 32
LOOP_STEPS = 0.5, 0.7, 0.9  # over the norm of W, as a power iteration would give it
MAX_LOOP_STEPS = 5000


def scs_seconds(program: Program, optimum: float, tol: float, time_limit: float) -> float:
    """SCS's time at its loosest tolerance that gives the value and the rows to within `tol`.

    SCS gets the dual without the trace bound, on which it is faster, and the better of two initial
    scales. The result is ∞ if SCS runs out of time.
    """
    import scs

    n, (k, i, j) = program.size, program.entries
    first, second = np.triu_indices(n)
    factor, place = np.where(first == second, 1, 2**0.5), np.zeros((n, n), int)
    place[first, second] = place[second, first] = np.arange(len(first))
    A = sp.csc_matrix((1 / factor[place[i, j]], (place[i, j], k)), (len(first), len(program.b)))
    c = factor * program.cost(np.eye(n))[first, second]
    data = {"A": -A, "b": c, "c": program.b}
    solve, best = functools.partial(scs.solve, data, {"s": [n]}, verbose=False), np.inf
    for scale in SCS_SCALES:
        for eps in SCS_TOLERANCES:
            limit = min(best, time_limit)
            settings = {"eps_abs": eps, "eps_rel": eps, "scale": scale, "time_limit_secs": limit}
            result, seconds = report.timed(functools.partial(solve, **settings))
            if seconds >= limit:
                break
            violation = np.linalg.norm(A.T @ result["y"] - program.b) / np.linalg.norm(program.b)
            if violation <= tol and abs(c @ result["y"] - optimum) <= tol * abs(optimum):
                best = seconds
                break
    return best


class _Momentum(NamedTuple):
    Y: Array
    WY: Array
    ahead: Array
    W_ahead: Array
    since_restart: Array
    steps: Array


@jax.jit
def _on_spheres(
    W: BCSR, start: Array, size: Array, goal: Array, most: Array
) -> tuple[Array, Array]:
    """FISTA with the gradient restart, until ⟨Y, WY⟩ is down to `goal`. One product a step."""

    def unit(Y: Array) -> Array:
        return Y / jnp.sqrt(Y * Y @ jnp.ones(Y.shape[1]))[:, None]

    def step(now: _Momentum) -> _Momentum:
        Y = unit(now.ahead - size * now.W_ahead)
        count = jnp.where(jnp.vdot(now.ahead - Y, Y - now.Y) > 0, 0, now.since_restart + 1)
        WY, momentum = W @ Y, count / (count + 3)
        ahead, W_ahead = Y + momentum * (Y - now.Y), WY + momentum * (WY - now.WY)
        return _Momentum(Y, WY, ahead, W_ahead, count, now.steps + 1)

    Y, zero = unit(start), jnp.zeros(())
    WY = W @ Y
    end = lax.while_loop(
        lambda now: (jnp.vdot(now.Y, now.WY) > goal) & (now.steps < most),
        step,
        _Momentum(Y, WY, Y, WY, zero, zero),
    )
    return jnp.vdot(end.Y, end.WY) <= goal, end.steps


def loop_seconds(W: sp.csr_array, relaxed_cut: float, tol: float) -> float:
    """The warm time in which an accelerated loop on spheres comes within `tol` of the relaxed cut.

    The loop has the best rank and step size of a grid, and proves nothing.
    """
    matrix, goal = BCSR.from_scipy_sparse(W), W.sum() - 4 * relaxed_cut * (1 - tol)
    norm = abs(
        sp.linalg.eigsh(W, 1, tol=1e-3, v0=np.ones(W.shape[0]) + np.arange(W.shape[0]))[0][0]
    )
    best, most = np.inf, MAX_LOOP_STEPS
    for rank in LOOP_RANKS[::-1]:
        start = jnp.asarray(np.random.default_rng(0).normal(size=(W.shape[0], rank)))
        for step in LOOP_STEPS:
            call = functools.partial(_on_spheres, matrix, start, step / norm, goal, most)
            has_reached, steps = call()
            if has_reached:
                best, most = min(best, report.warm(call)[1]), min(most, 3 * int(steps))
    return best
