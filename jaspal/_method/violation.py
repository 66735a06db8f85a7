"""The least violation of the rows, and the certificate of infeasibility that it yields.

Minimising ½·dist²(Ax, S) over the domain of h is a convex problem whatever f is. At a point y
let r be the violation, q = Wr, which is normal to S, and u ∈ Aᵀq + N(y), with N the normal cone
of the domain. A feasible y′ has ⟨u, y − y′⟩ ≥ ⟨q, r⟩, so it lies at least ⟨q, r⟩/‖u‖ from y.

The rounding of y keeps ‖u‖ above ε‖y‖, which hides a narrow gap. So for polyhedra the search
goes on `locally`: y stays fixed, the variable is a small move from it, and each set is replaced
by its tangent cone. Then q is still normal to S, and ‖u‖ falls to ε‖q‖.
"""

from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

from jaspal import _tree
from jaspal._method.inner.subproblem import Iterate, Subproblem
from jaspal._problem.lagrangian import Model
from jaspal._tree import Tree

FAR, FAR_LOCALLY = 300, 10  # times the size of y: the radius that suffices once u is rounding


def _has_exact_normals(model: Model) -> bool:
    return model.problem.h._polyhedral and model.problem.h._is_set


def can_refine(model: Model) -> bool:
    return _has_exact_normals(model) and model.problem.S._polyhedral


def _normal(model: Model, y: Tree, target: Tree) -> Tree:
    """A normal of the domain at y, near the target."""
    scaling, target = model.scaling, model.scaling.from_user(target)
    return scaling.to_user(model.problem.h._subgradient(scaling.to_user(y), target, target))


def subproblem(model: Model, weights: Tree, base: Tree, locally: Array) -> Subproblem:
    """The weighted violation at a point, or `locally` after a move from `base`."""
    problem, scaling = model
    at_base = problem.rows(scaling.to_user(base))
    nearest = problem.S._project(at_base)
    r0 = optax.tree.sub(at_base, nearest)

    def smooth(y: Tree) -> tuple[Array, Tree]:
        Ax, adjoint = problem.rows_and_adjoint(scaling.to_user(y))
        r = problem.violation(Ax)
        if can_refine(model):
            moved = optax.tree.add(r0, Ax)
            r = _tree.where(locally, problem.S._subgradient(nearest, moved, moved), r)
        q = optax.tree.mul(weights, r)
        return _tree.dot(q, r) / 2, scaling.to_user(adjoint(q))

    def prox(v: Tree, step: Array) -> tuple[Tree, Array]:
        y = scaling.from_user(problem.h._project(scaling.to_user(v)))
        if can_refine(model):
            y = _tree.where(locally, optax.tree.sub(v, _normal(model, base, v)), y)
        return y, jnp.zeros_like(step)

    return Subproblem(smooth, prox, base, 0.0)


def verdict(model: Model, inner: Iterate, base: Tree, locally: Array) -> tuple[Any, Any, Any]:
    """Three findings: a proof, a minimum of the violation, and a violation above rounding.

    The radius of a proof is beyond the reach of the precision, or, when u is down to
    rounding, far beyond y.
    """
    point, eps = inner.point, _tree.eps(inner.L)
    y = _tree.where(locally, base, point.x)
    size, variable = _tree.norm(y), _tree.norm(point.x)
    violation, u = jnp.sqrt(2 * point.value), point.u
    L = jnp.clip(inner.L, 1, max(_tree.size(model.scaling.weights), 1))
    noise = eps * (jnp.sqrt(L) * violation + L * variable)
    uncertain = eps * (jnp.sqrt(L) * violation + inner.L * variable)
    if _has_exact_normals(model):
        s = _normal(model, y, optax.tree.scale(-1, point.gradient))
        u, uncertain = optax.tree.add(point.gradient, s), eps * violation

    gap = violation**2 - jnp.where(locally, _tree.dot(point.gradient, point.x), 0)
    residual = _tree.norm(u)
    radius = gap / (residual + uncertain) / (1 + size + violation)
    minimal = residual <= 10 * noise
    real = (violation > 100 * eps * jnp.sqrt(L) * size) & (inner.steps > 0)
    far = radius > jnp.where(locally, FAR_LOCALLY, FAR)
    return real & ((radius > eps**-0.75) | (minimal & far)), minimal, real
