"""The test for success. `docs/statuses.md` states it for users.

Each scale is measured at the point under test, so a far start loosens nothing, and each
is proportional to f or to its row of A, so their units do not matter.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaspal import _tree
from jaspal._method.options import number
from jaspal._problem.problem import Problem
from jaspal._tree import Tree

DEFAULT_TOL = {np.dtype(np.float32): 1e-4, np.dtype(np.float64): 1e-7}
PROBES = 2  # gradients that the relative test evaluates


class Tolerances(NamedTuple):
    """An absolute tolerance that is negative was not given."""

    relative: Any
    stationarity: Any
    feasibility: Any


def tolerances(tol: Any, stationarity_tol: Any, feasibility_tol: Any, x: Tree) -> Tolerances:
    dtype = _tree.dtype(x)

    def given(value: Any, name: str, default: float) -> Any:
        return _tree.cast(default if value is None else number(value, name, inclusive=True), dtype)

    return Tolerances(
        given(tol, "tol", DEFAULT_TOL[dtype]),
        given(stationarity_tol, "stationarity_tol", -1),
        given(feasibility_tol, "feasibility_tol", -1),
    )


def ratio(residual: Array, limit: Array) -> Array:
    """residual / limit, with 0/0 = 0 and NaN = ∞: at most 1 passes."""
    error = residual / limit
    return jnp.where(residual == 0, 0, jnp.where(jnp.isnan(error), jnp.inf, error))


def feasibility_error(tol: Tolerances, row_norms: Tree, x: Tree, Ax: Tree, r: Tree) -> Array:
    """The violation r over its limit. The relative test judges each row on its own."""
    eps, length = _tree.eps(x), _tree.norm(x)
    per_norm = tol.relative * jnp.clip(length, eps ** (1 / 3), 1)
    per_norm += jnp.minimum(4 * eps, tol.relative) * length
    errors = jax.tree.map(
        lambda r, Ax, norm: ratio(jnp.abs(r), tol.relative * jnp.abs(Ax) + per_norm * norm),
        r,
        Ax,
        row_norms,
    )
    absolute = ratio(_tree.norm(r), tol.feasibility)
    return jnp.where(tol.feasibility < 0, _tree.largest(errors), absolute)


def _bend(problem: Problem, x: Tree, gradient: Tree, at_least: Array) -> tuple[Array, Array]:
    """How fast ∇f changes as each entry of x changes in proportion, and that weighted by x."""

    def secant(delta: Array) -> Array:
        probe = jax.tree.map(lambda x, e: x + delta * e * x, x, _tree.scatter(x))
        change = optax.tree.sub(problem.value_and_gradient(probe)[1], gradient)
        change = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0), change)
        weighted = optax.tree.mul(change, x)
        return jnp.sqrt(jnp.stack(_tree.dots((change, change), (weighted, weighted)))) / delta

    # A kink would inflate a short secant, and a steep wall nearby a long one.
    deltas = jnp.maximum(at_least, np.array([_tree.eps(x) ** 0.5, 0.02], _tree.dtype(x)))
    plain, weighted = jnp.min(lax.map(secant, deltas), axis=0)
    return plain, weighted


class Limits(NamedTuple):
    """Bounds on ‖w‖, from the tightest.

    The loosest can pass a poor point when the Hessian is badly conditioned, or when the
    gradient is large only where a bound absorbs it. So the solver holds itself to more.
    """

    aim: Array
    settle: Array  # for a solve that can get no further
    passing: Array  # tol·(‖∇f‖ + ‖∇²f·x‖), for `check`


def stationarity_limits(
    tol: Tolerances, problem: Problem, x: Tree, gradient: Tree, s: Tree, w: Tree
) -> Limits:
    """The limits at x, where `s` is the subgradient of h within the residual w."""

    def relative() -> Limits:
        h, eps = problem.h, _tree.eps(x)
        held = s if not h._is_set else optax.tree.zeros_like(s)
        terms = jax.tree.map(lambda g, s: jnp.abs(g) + jnp.abs(s), gradient, held)
        active = h._tangent(x, terms) if h._separable else terms
        vectors = terms, active, x, w, optax.tree.mul(terms, x), optax.tree.mul(w, x)
        norms = jnp.sqrt(jnp.stack(_tree.dots(*((v, v) for v in vectors))))
        whole, moving, length, size, weighted_whole, weighted_size = norms

        # At a solution where x and ∇f vanish nothing has a size, so a fixed tiny distance
        # serves. It is probed at full length, which a singular gradient does not survive.
        tiny = tol.relative * eps**0.5 / jnp.maximum(length, eps**2)
        bend, weighted_bend = _bend(problem, x, gradient, tiny)

        fine = jnp.minimum(jnp.maximum(1e-3 * tol.relative, 10 * eps), tol.relative)
        rounding = jnp.minimum(100 * eps, tol.relative) * whole
        aim = tol.relative * moving + rounding + (fine + tiny / 2) * bend
        settle = tol.relative * whole + jnp.minimum(3 * fine, tol.relative) * bend
        limits = aim, settle, tol.relative * (whole + bend)

        # A variable in huge units has a tiny gradient, which hides in a norm. So w∘x, which
        # has no such units, must pass a looser test of the same form.
        allowed = tol.relative * weighted_whole + (tol.relative + tiny) * weighted_bend
        allowed = 100 * allowed + rounding * length
        cap = jnp.where(weighted_size > allowed, size * (allowed / weighted_size), jnp.inf)
        return Limits(*(jnp.minimum(jnp.maximum(aim, limit), cap) for limit in limits))

    return lax.cond(tol.stationarity < 0, relative, lambda: Limits(*[tol.stationarity] * 3))
