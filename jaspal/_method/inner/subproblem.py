"""The problem that an inner solver is given, and the state that it returns.

Minimise ψ = ψ_s + ψ_n from the centre z, until a point y and a residual
u ∈ ∇ψ_s(y) + ∂ψ_n(y) pass the relative-error test ‖u‖ ≤ σ‖y − z‖.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaspal import _tree
from jaspal._tree import Tree

RUNNING, SOLVED, AT_ROUNDING, FAILED, UNSTARTED = range(5)


class Subproblem(NamedTuple):
    smooth: Callable[[Tree], tuple[Array, Tree]]  # ψ_s and its gradient
    prox: Callable[[Tree, Array], tuple[Tree, Array]]  # the prox of step·ψ_n, and ψ_n there
    centre: Tree
    sigma: float
    negligible: Any = 0.0  # a residual this small counts as zero


class Point(NamedTuple):
    x: Tree
    value: Array  # ψ
    nonsmooth: Array  # ψ_n
    gradient: Tree  # of ψ_s
    u: Tree


class Iterate(NamedTuple):
    point: Point
    L: Array  # the estimate of the curvature of ψ_s
    outcome: Array
    trials: Array  # prox evaluations
    steps: Array  # accepted trials
    undefined: Array  # a trial met NaN or infinity
    memory: Any  # what one solver keeps besides


def begin(point: Point, L: Array, memory: Any) -> Iterate:
    zero = jnp.int32(0)
    return Iterate(point, L, jnp.int32(RUNNING), zero, zero, jnp.array(False), memory)


def value_noise(a: Array, b: Array, L: Array, xx: Array) -> Array:
    """A bound on the rounding error in the difference of two values of ψ; `xx` is ‖x‖².

    The term in L covers a value that is small because large terms cancel inside it.
    """
    return 8 * _tree.eps(a) * (jnp.abs(a) + jnp.abs(b) + L * xx)


def outcome(sub: Subproblem, uu: Array, moved: Array, xx: Array, L: Array) -> Array:
    """How a solve stands, given the squares of ‖u‖, ‖y − z‖ and ‖y‖.

    A residual below ε·L‖y‖ is the rounding error of y itself, so no step can reduce it.
    """
    u = jnp.sqrt(uu)
    solved = u <= jnp.maximum(sub.sigma * jnp.sqrt(moved), sub.negligible)
    at_rounding = u <= _tree.eps(uu) / 2 * L * jnp.sqrt(xx)
    return jnp.where(solved, SOLVED, jnp.where(at_rounding, AT_ROUNDING, RUNNING)).astype(jnp.int32)
