"""The quadratic model of the problem at a point with small residuals, in the scaled variables.

The constraints enter through a quadratic penalty whose parameter c is far above the curvature of f,
so that a step nearly satisfies them. A polyhedral term enters through its active set, a nonconvex
term of the library through its active manifold, and any other through the derivative of its prox.
"""

from typing import NamedTuple

from jax import Array

from jaspal._aspal.candidate import Candidate
from jaspal._aspal.lagrangian import Model
from jaspal._aspal.newton.curvature import Curvature
from jaspal._backend import xp
from jaspal._problem import ruiz, units
from jaspal._problem.blocks import Linear
from jaspal._problem.hessians import Magnitudes
from jaspal._problem.matrices import Matrix
from jaspal._problem.objectives import Local, QuadraticForm
from jaspal.prox import _geometry
from jaspal.prox._geometry import Manifolds


class ActiveSet(NamedTuple):
    """The active bounds and constraints, with the subgradients that are fixed by that choice."""

    free: Array  # the mask of the free variables
    binding: Array  # the mask of the active constraints
    s: Array  # the subgradient of h, in the user's units
    p: Array  # the multipliers of the inactive constraints: 0, or the slope of a penalty


class LocalModel(NamedTuple):
    """The derivatives at a point, and the magnitudes that the tests compare with."""

    model: Model
    at: Local  # the point, with the value, gradient and Hessian there
    value: Array  # f + h and the penalties
    z: Array  # the point in the scaled variables
    p: Array
    A: Linear  # the Jacobian
    Ax: Array
    r: Array  # the violation: Ax minus the point of S at which p is normal
    metric: Array  # an estimate of the diagonal of ∇²f, made positive
    objective_scale: Array  # the largest entry of `metric`, ignoring outliers
    z_norm: Array  # the norm of z, weighted by `metric`
    roundoff: Array  # the rounding error of each entry of the gradient
    c: Array  # the penalty parameter of the model
    curvatures: Array  # equal to `metric`, except that it is 0 where f has no curvature
    hessian_terms: Array  # about |∇²f|·|x|, in the user's units
    # The magnitude of the gradient terms of f, h and the penalties, in the user's units.
    objective_terms: Array
    constraint_terms: Array  # the magnitude of the terms of Jᵀp, in the user's units
    manifolds: Manifolds | None  # the active manifolds of h, or None if h is convex

    def with_model(self, model: Model) -> "LocalModel":
        """The same, with the matrices of an equal model whose arrays lie elsewhere."""
        problem, at = model.problem, self.at
        if problem.is_constant:
            at = at._replace(hessian=problem.f.hessian(at.x))
        manifolds = self.manifolds and self.manifolds._replace(h=problem.h)
        return self._replace(
            model=model,
            at=at,
            manifolds=manifolds,
            A=problem.A if isinstance(problem.A, Matrix) else self.A,
        )

    def for_factorisation(self) -> "LocalModel":
        """The model with a larger penalty parameter, which only a factorisation can afford."""
        larger = self.objective_scale * xp.eps(self.c) ** (-1 / 3)
        return self._replace(c=xp.maximum(self.c, larger))

    def multipliers(self, active: ActiveSet, r: Array) -> Array:
        """The multipliers after a step that leaves the violation r."""
        return xp.where(active.binding, self.p + self.c * self.model.scaling.weigh(r), active.p)

    def gradient(self, p: Array) -> Array:
        """The gradient of the smooth part of the Lagrangian, in the user's units."""
        return self.at.gradient + self.A.adjoint(p)

    def curvature(self, active: ActiveSet, damping: Array) -> Curvature:
        """The Hessian of the model on this active set, plus the diagonal `damping`."""
        S, one = self.model.problem.S, xp.like(1, self.c)
        H = Curvature(self.model, self.at.hessian, one, self.A, self.c, None, damping)
        if S.separable:
            return H if S.is_point else H._replace(binding=active.binding)
        step = 1 / (self.c * self.model.scaling.weights)
        return H._replace(binding=S.normal_part(self.Ax - self.r + self.p * step, step))


def _metric(sizes: Magnitudes, scale: Array) -> Array:
    """An estimate of the diagonal of the scaled Hessian, whose magnitudes are `sizes`.

    Random estimates that agree to within their noise all get one value. As a preconditioner they
    would otherwise spread eigenvalues that are clustered.
    """
    end = ruiz.equilibrate(sizes, scale, units.even_if_noisy(len(scale)))
    metric = end.curvatures * scale * scale
    if isinstance(sizes, Matrix):
        return metric
    return xp.where((end.sweeps == 1) & (metric.min() > 0), metric.mean(), metric)


def about(model: Model, point: Candidate, penalty: Array) -> tuple[LocalModel, ActiveSet]:
    """The quadratic model at a point, and the active set there.

    The penalty parameter is larger than the `penalty` of the method: if constraints are nearly
    dependent, a small violation can hide a long distance to the feasible set, which only a step
    under such a penalty reveals.
    """
    (_, h, A, S, *_), scaling, x, p = model.problem, model.scaling, point.x, point.multipliers
    at, z, eps = model.problem.local(x, p), scaling.from_user(x), xp.eps(x)
    sizes, scale = at.hessian.magnitudes(), scaling.to_user(xp.full_like(x, 1))
    # With a spectral term each Hessian product is expensive, and the prox takes one step size for
    # the whole matrix anyway, so one product serves.
    if h.has_large_spectral_term:
        product = abs(at.hessian(scale * xp.sign(xp.pseudorandom(x)))) * scale
        metric = h.equalise_within_terms(product, lambda v: xp.sqrt((v * v).mean()))
        terms = metric * abs(z) / scale
    else:
        metric = _metric(sizes, scale)
        terms = xp.finite_part(sizes(abs(x)))
    if isinstance(model.problem.f, QuadraticForm):
        terms = QuadraticForm.ULPS * terms
    J, Ax = model.problem.jacobian(x), A(x)
    JTp = J.adjoint(p)
    gradient = at.gradient + JTp
    s = h.subgradient(x, -gradient, xp.finite_part(point.residual - gradient))
    manifolds = None if h.is_convex else _geometry.manifolds(h, x, s)
    if manifolds is not None:
        # One product estimates the curvature of the manifolds. Its mean makes up for the entries
        # that are small by chance.
        bending = abs(scale * manifolds.curvature(scale * xp.sign(xp.pseudorandom(x))))
        metric = metric + bending + h.equalise_within_terms(bending) / 4
    log_diagonal = xp.log2(xp.where(metric > 0, metric, metric.max()))
    typical = xp.minimum(metric.max(), 100 * xp.exp2(log_diagonal.mean()))
    # The terms of Jᵀp may cancel, so their magnitude is estimated with random signs.
    constraint_terms = abs(J.adjoint(xp.pseudorandom(p) * p))
    gradient_terms = abs(at.gradient) if S.is_set else abs(at.gradient) + constraint_terms
    slope, length = xp.norms(scale * gradient_terms, z)
    objective_scale = xp.positive_or_one(
        xp.maximum(typical, 1e-3 * slope / xp.positive_or_one(length))
    )
    # The last term is for a gradient that is a sum of large terms which cancel, as in a fit.
    roundoff = scale * (terms + gradient_terms + abs(JTp))
    roundoff = eps * (roundoff + xp.sqrt(metric * abs(at.value)))
    curvatures, metric = metric, xp.where(metric > 0, metric, objective_scale)
    z_norm = xp.norm(xp.sqrt(metric) * z)
    c = xp.clip(10 * penalty, 10 * objective_scale, objective_scale * eps**-0.75)

    # A prox with a long step identifies the active constraints. On a cone a long step would turn
    # the error of p into a violation, so there the step is short.
    step = 1 / ((c if S.has_cones else objective_scale) * scaling.weights)
    projected = S.prox(Ax + p * step, step)[0]
    free = h.free(x) | (gradient + s != 0) if h.polyhedral else xp.full_like(x, True, bool)
    binding = ~S.free(projected) if S.separable else xp.full_like(p, True, bool)
    active = ActiveSet(free, binding, s, S.subgradient(projected, p, p))
    magnitudes = (
        curvatures,
        terms,
        gradient_terms if h.is_set else gradient_terms + abs(s),
        constraint_terms + abs(JTp),
    )
    local = LocalModel(
        model,
        at,
        point.value,
        z,
        p,
        J,
        Ax,
        Ax - projected,
        metric,
        objective_scale,
        z_norm,
        roundoff,
        c,
        *magnitudes,
        manifolds,
    )
    return local, active
