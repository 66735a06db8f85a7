"""The problem to second order about a point whose residuals pass, in the scaled variables.

The rows enter through a penalty c that is far stiffer than f, so that a step keeps to them. A
polyhedral term enters through its face, and any other through the derivative of its prox.
"""

from typing import NamedTuple

from jax import Array

from jaspal._base import xp
from jaspal._problem import units
from jaspal._problem.blocks import Linear
from jaspal._problem.curvature import Curvature
from jaspal._problem.lagrangian import Model
from jaspal._problem.objectives import Form, Local
from jaspal._verdict.candidate import Candidate


class Face(NamedTuple):
    free: Array
    binding: Array  # the rows that are held
    s: Array  # the subgradient of h, in the user's units
    p: Array  # the multipliers of the rows that are not held: 0, or the slope of a penalty


class Neighbourhood(NamedTuple):
    model: Model
    at: Local
    value: Array  # f + h and the penalties
    z: Array
    p: Array
    A: Linear  # the Jacobian
    Ax: Array
    r: Array  # Ax less the point of S at which p is normal
    stiffness: Array  # about the diagonal of ∇²f, and positive
    unit: Array  # the largest of it, but for outliers
    size: Array  # of z, in the metric of the stiffness
    noise: Array  # the rounding error of each entry of the gradient
    c: Array

    def multipliers(self, face: Face, r: Array) -> Array:
        """After a step that leaves the violation r."""
        return xp.where(face.binding, self.p + self.c * self.model.scaling.weigh(r), face.p)

    def gradient(self, p: Array) -> Array:
        """Of the smooth part of the Lagrangian, in the user's units."""
        return self.at.gradient + self.A.adjoint(p)

    def curvature(self, face: Face, damping: Array) -> Curvature:
        S, one = self.model.problem.S, xp.like(1, self.c)
        H = Curvature(self.model, self.at.hessian, one, self.A, self.c, None, damping)
        if S.separable:
            return H if S.is_point else H._replace(binding=face.binding)
        step = 1 / (self.c * self.model.scaling.weights)
        return H._replace(binding=S.normal_part(self.Ax - self.r + self.p * step, step))


def about(
    model: Model, point: Candidate, factorised: bool, penalty: Array
) -> tuple[Neighbourhood, Face]:
    """With the face that holds the point. The penalty is stiffer if systems are `factorised`.

    It is also stiffer than the method's `penalty`. Where rows are nearly dependent, a small
    violation hides a long way to the feasible set, which only a step under such a penalty reveals.
    """
    (_, h, A, S, *_), scaling, x, p = model.problem, model.scaling, point.x, point.multipliers
    at, z, eps = model.problem.local(x, p), scaling.from_user(x), xp.eps(x)
    sizes, scale = at.hessian.magnitudes(), scaling.to_user(xp.full_like(x, 1))
    if h.decomposes:  # each product is dear, and the term takes one stiffness anyway
        bent = abs(at.hessian(scale * xp.sign(xp.scatter(x)))) * scale
        stiffness = h.even_out(bent, lambda v: xp.sqrt((v * v).mean()))
        terms = stiffness * abs(z) / scale
    else:
        stiffness = units.equilibrate(sizes, scale, units.ROUGHLY_EVEN)[1] * scale * scale
        terms = xp.finite_part(sizes(abs(x)))
    if isinstance(model.problem.f, Form):
        terms = Form.ULPS * terms
    octaves = xp.log2(xp.where(stiffness > 0, stiffness, stiffness.max()))
    typical = xp.minimum(stiffness.max(), 100 * xp.exp2(octaves.mean()))
    J, Ax = model.problem.jacobian(x), A(x)
    pull = J.adjoint(p)
    force = at.gradient if S.is_set else abs(at.gradient) + abs(J.adjoint(xp.scatter(p) * p))
    slope, length = xp.norms(scale * force, z)
    unit = xp.positive_or_one(xp.maximum(typical, 1e-3 * slope / xp.positive_or_one(length)))
    # The last term is for a gradient that is a sum of large terms which cancel, as in a fit.
    noise = scale * (terms + abs(force) + abs(pull))
    noise = eps * (noise + xp.sqrt(stiffness * abs(at.value)))
    stiffness = xp.where(stiffness > 0, stiffness, unit)
    size, c = xp.norm(xp.sqrt(stiffness) * z), unit * (eps ** (-1 / 3) if factorised else 10)
    c = xp.maximum(c, xp.minimum(10 * penalty, unit * eps**-0.75))

    # A long step tells which bounds hold. On a cone it would turn the error of p into a violation.
    gradient, step = at.gradient + pull, 1 / ((c if S.has_cones else unit) * scaling.weights)
    held = S.prox(Ax + p * step, step)[0]
    s = h.subgradient(x, -gradient, xp.finite_part(point.residual - gradient))
    free = h.free(x) | (gradient + s != 0) if h.polyhedral else xp.full_like(x, True, bool)
    binding = ~S.free(held) if S.separable else xp.full_like(p, True, bool)
    face = Face(free, binding, s, S.subgradient(held, p, p))
    near = Neighbourhood(
        model, at, point.value, z, p, J, Ax, Ax - held, stiffness, unit, size, noise, c
    )
    return near, face
