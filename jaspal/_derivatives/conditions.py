"""The optimality conditions as a fixed point, in units where they are well scaled.

With G(x, p) = (∇f(x) + Aᵀp, −Ax), a solution is a fixed point of the step
(x, p) ↦ P((x, p) − γG), where P is the prox of h in x and of the support function of S in p.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaspal import _tree
from jaspal._problem import scaling
from jaspal._problem.problem import Problem
from jaspal._tree import Tree

Pair: TypeAlias = tuple[Tree, Tree]

GAMMA = 0.4  # I − γG′ must be invertible, and ‖G′‖ < 1.7 in the units of a Frame
POWER_ITERATIONS = 6


class Frame(NamedTuple):
    """Units for x and p in which the Hessian of f and the rows of A have norm about 1."""

    x: Tree
    p: Tree
    f: Array

    def to_user(self, pair: Pair) -> Pair:
        return optax.tree.mul(self.x, pair[0]), optax.tree.mul(self.p, pair[1])

    def steps(self) -> Pair:
        """γ in the user's units."""
        return jax.tree.map(lambda unit: GAMMA * unit * (unit / self.f), (self.x, self.p))


def _norm_of(apply: Callable[[Tree], Tree], like: Tree) -> Array:
    def multiply(_: Array, state: tuple[Tree, Array]) -> tuple[Tree, Array]:
        v = apply(state[0])
        length = _tree.norm(v)
        return optax.tree.scale(1 / jnp.where(length > 0, length, 1), v), length

    start = _tree.scatter(like), jnp.zeros((), _tree.dtype(like))
    length: Array = lax.fori_loop(0, POWER_ITERATIONS, multiply, start)[1]
    return jnp.where(jnp.isfinite(length), length, 0)


def frame(problem: Problem, x: Tree) -> Frame:
    """The units are constants: any choice gives the same derivatives."""
    problem, x = lax.stop_gradient((problem, x))
    chosen = scaling.choose(problem, x, rescale=True, keep_rows=False)
    scale = chosen.to_user

    gradient, hessian = jax.linearize(lambda x: problem.value_and_gradient(x)[1], x)
    curvature = _norm_of(lambda v: scale(hessian(scale(v))), x)
    slope = _tree.norm(scale(gradient)) / jnp.maximum(_tree.norm(chosen.from_user(x)), 1)
    unit = jnp.maximum(curvature, slope / 10)
    unit = jnp.where(unit > 0, unit, 1)

    adjoint = problem.rows_and_adjoint(x)[1]
    gram = _norm_of(
        lambda v: scale(adjoint(optax.tree.mul(chosen.weights, problem.rows(scale(v))))), x
    )
    gram = jnp.where(gram > 0, gram, 1)
    ones = jax.tree.map(lambda _: jnp.ones_like(unit), x)
    return Frame(
        scale(ones), jax.tree.map(lambda w: unit * jnp.sqrt(w / gram), chosen.weights), unit
    )


def field(problem: Problem, x: Tree, p: Tree) -> Pair:
    """∇f(x) + Aᵀp, and Ax."""
    Ax, adjoint = problem.rows_and_adjoint(x)
    return optax.tree.add(problem.value_and_gradient(x)[1], adjoint(p)), Ax


class Step(NamedTuple):
    gradient: Tree  # ∇f(x) + Aᵀp
    Ax: Tree
    forward: Tree  # the input of the prox of h
    size: Tree  # and its step
    shifted: Tree  # the input of the projection on S


def step(problem: Problem, frame: Frame, x: Tree, p: Tree) -> Step:
    gradient, Ax = field(problem, x, p)
    primal, dual = frame.steps()
    return Step(
        gradient,
        Ax,
        jax.tree.map(lambda x, step, g: x - step * g, x, primal, gradient),
        primal if problem.h._separable else jax.tree.leaves(primal)[0],
        jax.tree.map(lambda a, p, step: a + p / step, Ax, p, dual),
    )


def residual(problem: Problem, frame: Frame, x: Tree, p: Tree) -> Pair:
    """(x, p) minus its step, in the units of the frame. The part for p is Moreau's identity."""
    at = step(problem, frame, x, p)
    in_x = optax.tree.sub(x, problem.h._prox_value(at.forward, at.size)[0])
    in_p = optax.tree.sub(problem.S._project(at.shifted), at.Ax)
    return (
        optax.tree.div(in_x, frame.x),
        jax.tree.map(lambda r, unit: GAMMA * (unit / frame.f) * r, in_p, frame.p),
    )


def symmetriser(problem: Problem, frame: Frame, x: Tree, p: Tree) -> Callable[[Pair], Pair]:
    """The symmetric map ΣM, with M = I − γG′ and Σ = diag(I, −I).

    The Jacobian of the residual is I − P′M, so ΣM times it is ΣM − MᵀΣP′M: symmetric too.
    """
    linear = jax.linearize(lambda pair: field(problem, *pair), (x, p))[1]

    def apply(v: Pair) -> Pair:
        bent = optax.tree.scale(-GAMMA / frame.f, frame.to_user(linear(frame.to_user(v))))
        return optax.tree.add(bent[0], v[0]), optax.tree.sub(bent[1], v[1])

    return apply
