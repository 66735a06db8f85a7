"""The least violation of the constraints, and the certificate of infeasibility that it yields.

Minimising ½·dist²(Ax, S) over the domain of h is a convex problem, whatever f is. At a point y let
r be the violation, q = Wr, which is normal to S, and u ∈ Aᵀq + N(y), with N the normal cone of the
domain. A feasible y′ has ⟨u, y − y′⟩ ≥ ⟨q, r⟩, so it lies at least ⟨q, r⟩/‖u‖ from y. That distance
is the radius of the certificate.

Roundoff in y keeps ‖u‖ above ε‖y‖, which hides a narrow gap between the sets. So for polyhedra the
search continues `locally`: y stays fixed, the variable is a small move from y, and each set is
replaced by its tangent cone. Then q is still normal to S, and ‖u‖ falls to ε‖q‖.

For nonlinear constraints or a nonconvex domain all this holds only near y, so a certificate shows
only that y is a stationary point of the violation.
"""

from jax import Array

from jaspal._aspal.certify.fista import Iterate, Objective
from jaspal._aspal.lagrangian import Model
from jaspal._backend import flow, xp
from jaspal._core import failure
from jaspal._problem.blocks import Stacked

MINIMAL_MARGIN = 10  # a residual within this factor of its roundoff marks a minimum
VIOLATION_MARGIN = 100  # a violation must exceed its roundoff by this factor to count


def _has_exact_normals(model: Model) -> bool:
    return model.problem.h.polyhedral and model.problem.h.is_set


def can_refine(model: Model) -> bool:
    """Whether the search can continue `locally`: the constraints are linear, the sets polyhedra."""
    _, _, A, S, *_ = model.problem
    return _has_exact_normals(model) and S.polyhedral and S.is_set and A.is_affine


def objective(model: Model, base: Array, evenly: Array, locally: Array) -> Objective:
    """The problem of minimising the violation: over points, or `locally` over moves from `base`.

    The constraint rows are normalised. With `evenly` they keep the relative weights that the user
    gave them.
    """
    (_, _, A, S, *_), scaling = model.problem, model.scaling
    weights = scaling.weights
    if scaling.scale is None and S.separable:  # without scaling, all the weights are 1
        weights = 1 / xp.positive_or_one(scaling.row_norms) ** 2
    weights = xp.where(evenly, 1 / xp.maximum(xp.largest(scaling.row_norms), 1e-15) ** 2, weights)
    at_base = A(scaling.to_user(base))
    nearest = S.project(at_base)
    r0 = at_base - nearest
    if isinstance(A, Stacked):  # a move changes Ax by the linear part of A alone
        r0 -= A(xp.full_like(base, 0)) if can_refine(model) else 0

    def value_and_gradient(y: Array) -> tuple[Array, Array]:
        Ax = A(x := scaling.to_user(y))
        r = model.problem.violation(Ax)
        if can_refine(model):
            r = flow.choose(locally, S.subgradient(nearest, r0 + Ax, r0 + Ax), r)
        return xp.matmul(weights * r, r) / 2, scaling.to_user(A.pullback(x, weights * r))

    def project(v: Array) -> Array:
        y = model.project(v)
        if can_refine(model):
            y = flow.choose(locally, v - model.subgradient(base, v), y)
        return y

    return Objective(value_and_gradient, project)


def certificate_tests(
    model: Model, inner: Iterate, base: Array, locally: Array
) -> tuple[Array, Array, Array]:
    """Whether the iterate proves infeasibility, minimises the violation, and is really violated.

    "Really" means by more than roundoff. A proof needs a radius beyond the reach of the precision
    or, once u is down to roundoff, a radius far larger than y.
    """
    point, eps, exact = inner.point, xp.eps(inner.L), _has_exact_normals(model)
    y = flow.choose(locally, base, point.x)
    u = point.gradient + model.subgradient(y, -point.gradient) if exact else point.u
    size, variable, residual = xp.norms(y, point.x, u)
    violation = xp.sqrt(2 * point.value)
    L = xp.clip(inner.L, 1, max(len(model.scaling.weights), 1))
    roundoff = eps * (xp.sqrt(L) * violation + L * variable)
    uncertain = eps * (violation if exact else xp.sqrt(L) * violation + inner.L * variable)

    gap = 2 * point.value - xp.where(locally, xp.matmul(point.gradient, point.x), 0)
    radius = gap / (residual + uncertain) / (1 + size + violation)
    minimal = residual <= MINIMAL_MARGIN * roundoff
    is_violated = (violation > VIOLATION_MARGIN * eps * xp.sqrt(L) * size) & inner.has_moved
    proof = failure.proves_infeasibility(radius, minimal, minimal & locally)
    return is_violated & proof, minimal, is_violated
