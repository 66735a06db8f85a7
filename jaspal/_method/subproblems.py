"""The prox subproblem of an outer iteration, as the inner solvers see it.

ψ_s = λ(L_c(·, p) − h) + ½‖· − z‖² and ψ_n = λh, in the scaled variables.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaspal import _tree
from jaspal._method.inner.hybrid import Plan
from jaspal._method.inner.newton import Faces
from jaspal._method.inner.subproblem import Subproblem
from jaspal._method.state import State
from jaspal._problem.lagrangian import Model
from jaspal._problem.matrices import Dense, Matrix
from jaspal._problem.problem import Problem
from jaspal._problem.quadratic import Quadratic
from jaspal._problem.scaling import DENSE_VARIABLES
from jaspal._tree import Tree, matmul

SMALL_SYSTEM = 96
HESSIAN_BATCH = 128  # columns at a time, which bounds the memory that a large f needs
FEWEST_BATCHES = 6


def subproblem(model: Model, state: State, sigma: float, negligible: Any) -> Subproblem:
    problem, scaling = model
    lam, c, _ = state.steps

    def smooth(y: Tree) -> tuple[Array, Tree]:
        x, move = scaling.to_user(y), optax.tree.sub(y, state.z)
        value, gradient = problem.value_and_gradient(x)
        penalty = model.penalty(x, state.p, c)
        gradient = scaling.to_user(optax.tree.add(gradient, penalty.gradient))
        value = lam * (value + penalty.value) + _tree.dot(move, move) / 2
        return value, optax.tree.add_scale(move, lam, gradient)

    def prox(v: Tree, step: Array) -> tuple[Tree, Array]:
        y, value = model.prox(v, lam * step)
        return y, lam * value

    return Subproblem(smooth, prox, state.z, sigma, negligible)


def faces(model: Model, state: State) -> Faces:
    problem, scaling = model
    h, (lam, c, _) = problem.h, state.steps

    def subgradient(y: Tree, target: Tree) -> Tree:
        target = optax.tree.scale(1 / lam, scaling.from_user(target))
        s = h._subgradient(scaling.to_user(y), target, target)
        return optax.tree.scale(lam, scaling.to_user(s))

    def hessian(y: Tree, chosen: Array | None) -> Array:
        x, columns = scaling.to_user(y), scaling.columns
        assert columns is not None
        H = _hessian_of_f(problem, x, chosen)
        pick = slice(None) if chosen is None else chosen
        if scaling.scale is not None:
            d = _tree.ravel(scaling.scale)[0][pick]
            H = d[:, None] * H * d[None, :]
        columns = binding = columns[pick]
        if not problem.is_equality:
            slack = problem.S._free(model.nearest(problem.rows(x), state.p, c)[1])
            binding = jnp.where(_tree.ravel(slack)[0][None, :], 0, columns)
        return lam * (H + c * matmul(binding, columns.T)) + jnp.eye(len(H), dtype=H.dtype)

    return Faces(
        free=lambda y: h._free(scaling.to_user(y)),
        tangent=lambda y, d: h._tangent(scaling.to_user(y), d),
        subgradient=subgradient,
        hessian=hessian,
        nonsmooth=lambda y: lam * h._value(scaling.to_user(y)),
        separable=h._separable,
    )


def _hessian_of_f(problem: Problem, x: Tree, chosen: Array | None) -> Array:
    if isinstance(problem.f, Quadratic):
        Q = problem.f._Q.dense()
        return Q if chosen is None else Q[chosen][:, chosen]
    flat, unravel = _tree.ravel(x)
    entries = jnp.arange(len(flat))
    wanted = entries if chosen is None else chosen

    def gradient(v: Array) -> Array:
        return _tree.ravel(problem.value_and_gradient(unravel(v))[1])[0]

    times_hessian = jax.linearize(gradient, flat)[1]

    @jax.vmap
    def columns(i: Array) -> Array:
        product: Array = times_hessian((entries == i).astype(flat.dtype))
        return product if chosen is None else product[chosen]

    size = len(wanted)
    if chosen is None and size <= HESSIAN_BATCH:
        return columns(wanted)
    # The chosen entries begin with the free ones, and only their columns are needed.
    batch = min(HESSIAN_BATCH, -(-size // FEWEST_BATCHES))
    needed = size if chosen is None else jnp.sum(_tree.ravel(problem.h._free(x))[0])
    batches = jnp.pad(wanted, (0, -size % batch)).reshape(-1, batch)
    H = lax.fori_loop(
        0,
        jnp.minimum(-(-needed // batch), len(batches)),
        lambda k, H: H.at[k].set(columns(batches[k])),
        jnp.zeros((*batches.shape, size), flat.dtype),
    )
    return H.reshape(-1, size)[:size]


def allows_newton(problem: Problem, x: Tree) -> bool:
    """Whether the structure allows Newton steps. They also need dense rows."""
    if not (problem.h._polyhedral and problem.S._separable):
        return False
    if isinstance(problem.f, Quadratic):
        return _tree.size(x) <= DENSE_VARIABLES or isinstance(problem.f._Q, Dense)
    if _tree.size(x) > DENSE_VARIABLES:
        return False
    try:
        jax.eval_shape(lambda x: _hessian_of_f(problem, x, jnp.zeros(1, int)), x)
    except (TypeError, ValueError, NotImplementedError):  # f has no second derivative
        return False
    return True


def plan(model: Model) -> Plan | None:
    """The sizes of the Newton systems and a rough model of their cost, or None."""
    problem, scaling = model
    if scaling.columns is None:
        return None
    n, m = scaling.columns.shape
    sizes = [n]
    if n > 2 * SMALL_SYSTEM:
        sizes = [SMALL_SYSTEM] + [n // 2] * (n > 4 * SMALL_SYSTEM) + [n]
    if n > DENSE_VARIABLES:
        sizes = [SMALL_SYSTEM, 8 * SMALL_SYSTEM]

    def product(matrix: Any) -> float:
        if isinstance(matrix, Matrix):
            return float(matrix.values.size * (1 if isinstance(matrix, Dense) else 20))
        return sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(matrix))

    # In units of the time that a dense product spends on one entry.
    plain = not isinstance(problem.f, Quadratic)
    gradient = product(problem.f._Q) if isinstance(problem.f, Quadratic) else 2 * product(problem.f)
    step = 60_000 + 40 * n + gradient + 2 * product(problem.A)

    def system(k: int) -> float:
        columns = k / FEWEST_BATCHES if k == SMALL_SYSTEM < n else k
        return 800_000 + k**3 / 10 + k * k * (30 + m / 3) + plain * columns * gradient / 4

    return Plan(sizes, [2 + int(system(k) / step) for k in sizes])
