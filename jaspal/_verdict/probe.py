"""Solve the Newton equations of a neighbourhood, down to the rounding error of their right side.

Conjugate gradients do it, preconditioned by a damped factorisation or by the diagonal. Their steps
grow in length, so the first that reaches rounding is about the shortest that does. That makes a
singular Hessian harmless. They also stop on a direction that is not convex.
"""

from typing import NamedTuple

from jax import Array

from jaspal._base import flow, xp
from jaspal._linear import conic, conjugate, deflation, eigenbasis, matrix_free
from jaspal._linear.conjugate import Conjugate
from jaspal._linear.matrix_free import Equations
from jaspal._linear.system import Inverse, Solver, System
from jaspal._problem.curvature import Curvature
from jaspal._verdict.neighbourhood import Face, Neighbourhood

LONG = 150  # products
FAR = 10  # times the size of x, a step that need not be followed further


class Question(NamedTuple):
    rhs: Array
    bending: Array  # only a concave direction is wanted
    notable: Array  # a fall in value that is worth seeking below the rounding error
    direct: Array  # factorise
    budget: Array


class Probe(NamedTuple):
    step: Array  # the first to reach rounding, or else the last
    gain: Array  # the fall in value that it predicts
    last: Array  # the last step; if `bending`, the last direction
    last_gain: Array  # or half the curvature along that, negated
    reached: Array
    blown: Array  # the step is far longer than x
    definite: Array  # by the factorisation
    products: Array


def _diagonal(near: Neighbourhood) -> Array:
    return near.stiffness + near.c if len(near.p) else near.stiffness


def _on_face(
    near: Neighbourhood, face: Face, H: Curvature, inverse: Inverse | None, deflate: bool = False
) -> Equations:
    h, diagonal = near.model.problem.h, _diagonal(near)
    soft, light = (xp.where(face.free, 1 / v, 0) for v in (near.stiffness, diagonal))
    rough = None
    if conic.pays(H.model.problem):
        rough = conic.preconditioner(H, face.free, None, diagonal)
    elif inverse is None and eigenbasis.pays(H.model.problem):
        rough = eigenbasis.preconditioner(H, near.z)
    elif deflate:
        rough = deflation.preconditioner(H, light)
    approximate = matrix_free.on_face(H, h, light, rough).precondition

    def precondition(r: Array) -> Array:
        plain = approximate(r)
        if inverse is None:
            return plain
        exact = inverse.apply(r)
        return xp.where(xp.isnan(exact), plain, exact)

    return matrix_free.on_face(H, h, soft)._replace(precondition=precondition)


def _through_prox(near: Neighbourhood, face: Face, H: Curvature, bending: Array) -> Equations:
    h, scaling = near.model.problem.h, near.model.scaling
    diagonal = xp.exp2(h.even_out(xp.log2(_diagonal(near))))
    step = scaling.to_user(scaling.to_user(1 / diagonal))
    normal = h.normal_part(near.at.x + step * face.s, step)
    plain = matrix_free.through_prox(H, normal, diagonal, _diagonal(near))
    if conic.pays(H.model.problem):
        plain = plain._replace(precondition=conic.preconditioner(H, face.free, normal, diagonal))
    elif eigenbasis.pays(H.model.problem):
        plain = plain._replace(precondition=eigenbasis.preconditioner(H, near.z))
    # A random direction may point out of a cone, but then its opposite does not.
    return plain._replace(
        restrict=lambda r: plain.restrict(r) + xp.where(bending, plain.restrict(-r) / 2, 0)
    )


class _Run(NamedTuple):
    now: Conjugate
    step: Array
    gain: Array
    residual: Array
    reached: Array
    blown: Array


def _iterate(near: Neighbourhood, face: Face, equations: Equations, asked: Question) -> Probe:
    rhs, root, eps = equations.restrict(asked.rhs), xp.sqrt(near.stiffness), xp.eps(near.z)
    first, noise = xp.norms(rhs / root, xp.where(face.free, near.noise / root, 0))
    # Differences of a prox have half the digits, and so many suffice to find a concave direction.
    rough = asked.bending | (not near.model.problem.h.polyhedral)
    noise = xp.where(asked.bending, 0, noise) + first * xp.where(
        rough, 30 * eps**0.5, xp.like(eps, first)
    )
    least = xp.clip(asked.notable / xp.positive_or_one(near.size), eps**0.5 * noise, noise)
    least = xp.where(rough, noise, least)

    def going(run: _Run) -> Array:
        convex = (run.now.curvature > 0) & ~run.blown
        return convex & (run.residual > least) & (run.now.steps < asked.budget)

    def advance(run: _Run) -> _Run:
        now = conjugate.step(equations.product, equations.precondition, near.stiffness, run.now)
        residual, length = xp.norms(now.r / root, now.d * root)
        step, gain = flow.choose(run.reached, (run.step, run.gain), (now.d, now.gain))
        blown = ~asked.bending & (length > FAR * near.size)
        return _Run(now, step, gain, residual, run.reached | (residual <= noise), blown)

    start = conjugate.begin(rhs)
    end = flow.loop(going, advance, _Run(start, start.d, start.gain, first, first <= noise, xp.NO))
    now, reached = end.now, end.reached | end.blown | (end.now.curvature <= 0)
    last = flow.choose(asked.bending, (now.p, -now.curvature / 2), (now.d, now.gain))
    step = equations.extend(end.step)
    last = equations.extend(last[0]), last[1]
    return Probe(step, end.gain, *last, reached, end.blown, xp.NO, now.steps)


def run(near: Neighbourhood, face: Face, solver: Solver | None, asked: Question) -> Probe:
    h, eps = near.model.problem.h, xp.eps(near.z)
    damping = eps**0.6 * near.stiffness + (30 * eps * near.c if len(near.p) else 0)
    H = near.curvature(face, xp.where(asked.bending, damping, 0))
    if not h.polyhedral:
        return _iterate(near, face, _through_prox(near, face, H, asked.bending), asked)

    def by_diagonal(_: Probe | None) -> Probe:
        # Its set-up repays only a long run, and such a run follows only a long solve.
        deflate = (
            solver is None
            and deflation.pays(H.model.problem)
            and not flow.surely(asked.budget < LONG)
        )
        return _iterate(near, face, _on_face(near, face, H, None, deflate), asked)

    def by_factor(inverse: Inverse) -> Probe:
        definite = inverse.shift == 0
        budget = xp.where(asked.bending & definite, xp.ZERO, asked.budget)
        equations = _on_face(near, face, H, inverse)
        found = _iterate(near, face, equations, asked._replace(budget=budget))
        return found._replace(definite=definite)

    if solver is None:
        return by_diagonal(None)
    soft = xp.where(face.free, near.stiffness.min() / near.stiffness, 0)
    tangent = None if h.separable else lambda d: h.confine(soft, d)
    system = System(near.curvature(face, damping), face.free & asked.direct, tangent, soft)
    zeros, zero = xp.full_like(soft, 0), xp.like(0, soft)
    empty = Probe(zeros, zero, zeros, zero, xp.YES, xp.NO, xp.YES, xp.ZERO)
    found = solver.using(system, 1e-3 * near.unit, by_factor, empty)
    return flow.when(~asked.direct, by_diagonal, found)
