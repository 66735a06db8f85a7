"""The optimality conditions as a fixed point, in units where they are well scaled.

With G(x, p) = (∇f(x) + Aᵀp, −Ax), a solution is a fixed point of the step
(x, p) ↦ P((x, p) − γG), where P is the prox of h in x and of the conjugate of S in p.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaspal._base import xp
from jaspal._problem import scaling
from jaspal._problem.problem import Problem

Pair: TypeAlias = tuple[Array, Array]

GAMMA = 0.4  # I − γG′ must be invertible, and ‖G′‖ < 1.7 in the units of a Frame
POWER_ITERATIONS = 6


class Frame(NamedTuple):
    """Units for x and p in which the Hessian of f and the rows of A have norm about 1.

    A vector in these units holds x and then p.
    """

    x: Array
    rows: Array  # the factors that give them that norm
    f: Array

    @property
    def p(self) -> Array:
        return self.f * self.rows

    def to_user(self, v: Array) -> Pair:
        return self.x * v[: len(self.x)], self.p * v[len(self.x) :]

    def steps(self) -> Pair:
        """γ in the user's units."""
        return GAMMA * self.x * (self.x / self.f), GAMMA * self.p * (self.p / self.f)


def _norm_of(apply: Callable[[Array], Array], x: Array) -> Array:
    def multiply(_: Array, state: Pair) -> Pair:
        v = apply(state[0])
        return v / xp.positive_or_one(xp.norm(v)), xp.norm(v)

    start = xp.scatter(jnp.zeros_like(x)), xp.like(0, x)
    return xp.finite_part(lax.fori_loop(0, POWER_ITERATIONS, multiply, start)[1])


def frame(problem: Problem, x: Array, p: Array) -> Frame:
    """The units are constants: any choice gives the same derivatives."""
    problem, x, p = lax.stop_gradient((problem, x, p))
    _, _, gradient, hessian = at = problem.local(x, p)
    chosen = scaling.choose(problem, at)
    scale, A = chosen.to_user, problem.jacobian(x)
    curvature = _norm_of(lambda v: scale(hessian(scale(v))), x)
    slope = xp.norm(scale(gradient)) / jnp.maximum(xp.norm(chosen.from_user(x)), 1)
    unit = xp.positive_or_one(jnp.maximum(curvature, slope / 10))
    gram = xp.positive_or_one(_norm_of(lambda v: scale(A.adjoint(chosen.weights * A(scale(v)))), x))
    return Frame(scale(jnp.ones_like(x)), jnp.sqrt(chosen.weights / gram), unit)


def field(problem: Problem, x: Array, p: Array) -> Pair:
    """∇f(x) + Aᵀp, and Ax."""
    return problem.f.value_and_gradient(x)[1] + problem.A.pull(x, p), problem.A(x)


class Step(NamedTuple):
    gradient: Array  # ∇f(x) + Aᵀp
    Ax: Array
    forward: Array  # the input of the prox of h
    size: Array  # and its step
    shifted: Array  # the input of the prox of S
    row_size: Array
    held: Array  # and its result


def step(problem: Problem, frame: Frame, x: Array, p: Array) -> Step:
    (gradient, Ax), (primal, dual) = field(problem, x, p), frame.steps()
    shifted, size = Ax + p / dual, 1 / dual
    held = problem.S.prox(shifted, size)[0]
    return Step(gradient, Ax, x - primal * gradient, primal, shifted, size, held)


def residual(problem: Problem, frame: Frame, x: Array, p: Array) -> Array:
    """(x, p) minus its step, in the units of the frame. The part for p is Moreau's identity."""
    at = step(problem, frame, x, p)
    in_x = x - problem.h.prox(at.forward, at.size)[0]
    in_p = at.held - at.Ax
    return jnp.concatenate([in_x / frame.x, GAMMA * (frame.p / frame.f) * in_p])


def lagrangian(problem: Problem, at: Step, x: Array, p: Array) -> Array:
    """Up to a constant, with each term as its envelope."""
    in_h = problem.h.envelope(x, -at.gradient, at.forward, at.size)
    in_S = problem.S.envelope(at.Ax, p, at.shifted, at.row_size)
    return problem.f(x) + xp.matmul(p, problem.A(x)) + in_h + in_S


def symmetriser(problem: Problem, frame: Frame, x: Array, p: Array) -> Callable[[Array], Array]:
    """The symmetric map ΣM, with M = I − γG′ and Σ = diag(I, −I).

    The Jacobian of the residual is I − P′M, so ΣM times it is ΣM − MᵀΣP′M: symmetric too.
    """
    linear = jax.linearize(lambda pair: field(problem, *pair), (x, p))[1]

    def apply(v: Array) -> Array:
        bent = frame.to_user(-GAMMA / frame.f * jnp.concatenate(linear(frame.to_user(v))))
        return jnp.concatenate([bent[0] + v[: len(x)], bent[1] - v[len(x) :]])

    return apply
