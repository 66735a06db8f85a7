"""What the owner of a large problem writes in an afternoon, as peers for `gradient-jobs`.

Each function returns calls that take no argument, one for each setting that the owner would try.
A call stops when its residual has fallen by the factor `tol`.
"""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

Call = Callable[[], Any]

MAX_STEPS = 5000
SECONDS = 20  # after which L-BFGS-B stops


class _Momentum(NamedTuple):
    x: Array
    ahead: Array
    since_restart: Array
    steps: Array
    residual: Array


def accelerated(
    f: Callable[[Array], Array],
    prox: Callable[[Array, Array], Array],
    x0: ArrayLike,
    step_sizes: Sequence[float],
    tol: float = 1e-6,
) -> list[Call]:
    """FISTA with a fixed step and the gradient restart of O'Donoghue and Candès, compiled."""

    @jax.jit
    def run(x0: Array, size: Array) -> Array:
        def step(now: _Momentum) -> _Momentum:
            x = prox(now.ahead - size * jax.grad(f)(now.ahead), size)
            count = jnp.where(jnp.vdot(now.ahead - x, x - now.x) > 0, 0, now.since_restart + 1)
            residual = jnp.linalg.norm((x - now.ahead).ravel()) / size
            return _Momentum(
                x, x + count / (count + 3) * (x - now.x), count, now.steps + 1, residual
            )

        limit, zero = tol * jnp.linalg.norm(jax.grad(f)(x0).ravel()), jnp.zeros((), x0.dtype)
        start = _Momentum(x0, x0, zero, zero, zero + jnp.inf)
        return lax.while_loop(lambda s: (s.residual > limit) & (s.steps < MAX_STEPS), step, start).x

    return [functools.partial(run, jnp.asarray(x0), size) for size in step_sizes]


class Rows(NamedTuple):
    """The constraints lower ≤ function(x) ≤ upper, with a first penalty parameter."""

    function: Callable[[Any], Array]
    lower: float
    upper: float
    penalty: float


def lbfgsb(
    f: Callable[[Any], Array],
    x0: Any,
    bounds: tuple[float, float] | None = None,
    rows: Rows | None = None,
    tol: float = 1e-6,
) -> list[Call]:
    """SciPy's L-BFGS-B on a compiled gradient, inside an augmented Lagrangian if there are rows."""
    start, unravel = ravel_pytree(x0)

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def augmented(v: Array, p: Array, c: Array) -> tuple[Array, Array]:
        if rows is None:
            return f(unravel(v)), p
        shifted = jnp.ravel(rows.function(unravel(v))) + p / c
        excess = shifted - jnp.clip(shifted, rows.lower, rows.upper)
        return f(unravel(v)) + c / 2 * jnp.vdot(excess, excess), c * excess

    def run() -> Any:
        deadline = time.perf_counter() + SECONDS

        def in_numpy(v: Any) -> tuple[float, Any]:
            (value, _), gradient = augmented(v, p, c)
            return float(value), np.asarray(gradient)

        def stop_if_late(_: Any) -> None:
            if time.perf_counter() > deadline:
                raise StopIteration

        v, c, last_violation = np.asarray(start), rows.penalty if rows else 1.0, np.inf
        p = np.zeros(count)
        slope, accuracy = abs(in_numpy(v)[1]).max(), 0.05 if rows else tol
        while time.perf_counter() < deadline:
            accuracy = max(accuracy / 5, tol)
            options = {"gtol": accuracy * slope, "ftol": 0, "maxiter": MAX_STEPS}
            v = scipy.optimize.minimize(
                in_numpy,
                v,
                jac=True,
                method="L-BFGS-B",
                bounds=box,
                options=options,
                callback=stop_if_late,
            ).x
            new = np.asarray(augmented(v, p, c)[0][1])
            violation, p = abs(new - p).max(initial=0) / c, new
            if violation <= tol and accuracy == tol:
                break
            c *= 5 if violation > max(last_violation / 4, tol) else 1
            last_violation = violation
        return unravel(jnp.asarray(v))

    count = jax.eval_shape(rows.function, x0).size if rows else 0
    box = bounds and scipy.optimize.Bounds(*bounds)
    return [run]


def primal_dual(
    f: Callable[[Array], Array],
    differences: Callable[[Array], Array],
    weight: float,
    x0: Array,
    counts: Sequence[int],
) -> list[Call]:
    """The method of Condat and Vũ for total variation in [0, 1], with a fixed number of steps.

    The step sizes suit an f whose gradient has the Lipschitz constant 1.
    """

    @jax.jit
    def run(x0: Array, count: Array) -> Array:
        def step(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            x, p = pair
            new = jnp.clip(x - jax.grad(f)(x) - jax.linear_transpose(differences, x)(p)[0], 0, 1)
            p += differences(2 * new - x) / 16.5
            return new, p / jnp.maximum(jnp.linalg.norm(p, axis=-1, keepdims=True) / weight, 1)

        return lax.fori_loop(0, count, step, (x0, jnp.zeros_like(differences(x0))))[0]

    return [functools.partial(run, jnp.asarray(x0), count) for count in counts]
