"""The least violation of the rows, and the certificate of infeasibility that it yields.

Minimising ½·dist²(Ax, S) over the domain of h is a convex problem whatever f is. At a point y
let r be the violation, q = Wr, which is normal to S, and u ∈ Aᵀq + N(y), with N the normal cone
of the domain. A feasible y′ has ⟨u, y − y′⟩ ≥ ⟨q, r⟩, so it lies at least ⟨q, r⟩/‖u‖ from y.

The rounding of y keeps ‖u‖ above ε‖y‖, which hides a narrow gap. So for polyhedra the search
goes on `locally`: y stays fixed, the variable is a small move from it, and each set is replaced
by its tangent cone. Then q is still normal to S, and ‖u‖ falls to ε‖q‖.

Of nonlinear rows this holds for their linearisation: y is a stationary point of the violation.
"""

from jax import Array

from jaspal._base import flow, xp
from jaspal._inner.subproblem import Carries, Iterate, Subproblem
from jaspal._problem.blocks import Stacked
from jaspal._problem.lagrangian import Model

FAR, FAR_LOCALLY = 300, 10  # times the size of y: the radius that suffices once u is rounding


def _has_exact_normals(model: Model) -> bool:
    return model.problem.h.polyhedral and model.problem.h.is_set


def can_refine(model: Model) -> bool:
    _, _, A, S, *_ = model.problem
    return _has_exact_normals(model) and S.polyhedral and S.is_set and A.is_affine


def _normal(model: Model, y: Array, target: Array) -> Array:
    """A normal of the domain at y, near the target."""
    scaling, target = model.scaling, model.scaling.from_user(target)
    return scaling.to_user(model.problem.h.subgradient(scaling.to_user(y), target, target))


def subproblem(model: Model, base: Array, evenly: Array, locally: Array) -> Subproblem:
    """The violation at a point, or `locally` after a move from `base`.

    The rows are normalised, unless they are to weigh `evenly`, as the user wrote them.
    """
    (_, h, A, S, *_), scaling = model.problem, model.scaling
    weights = scaling.weights
    if scaling.scale is None and S.separable:  # without scaling they are all 1
        weights = 1 / xp.positive_or_one(scaling.row_norms) ** 2
    weights = xp.where(evenly, 1 / xp.maximum(xp.largest(scaling.row_norms), 1e-15) ** 2, weights)
    at_base = A(scaling.to_user(base))
    nearest = S.project(at_base)
    r0 = at_base - nearest
    if isinstance(A, Stacked):  # a move changes the rows by their linear part alone
        r0 -= A(xp.full_like(base, 0)) if can_refine(model) else 0

    def smooth(y: Array) -> tuple[Array, Array, tuple[()]]:
        Ax = A(x := scaling.to_user(y))
        r = model.problem.violation(Ax)
        if can_refine(model):
            r = flow.choose(locally, S.subgradient(nearest, r0 + Ax, r0 + Ax), r)
        return xp.matmul(weights * r, r) / 2, scaling.to_user(A.pull(x, weights * r)), ()

    def prox(v: Array, step: Array, carry: Carries) -> tuple[Array, Array, Carries]:
        y = scaling.from_user(h.project(scaling.to_user(v)))
        if can_refine(model):
            y = flow.choose(locally, v - _normal(model, base, v), y)
        return y, xp.like(0, y), carry

    return Subproblem(smooth, prox, base, 0.0)


def verdict(
    model: Model, inner: Iterate, base: Array, locally: Array
) -> tuple[Array, Array, Array]:
    """Three findings: a proof, a minimum of the violation, and a violation above rounding.

    The radius of a proof is beyond the reach of the precision, or, when u is down to
    rounding, far beyond y.
    """
    point, eps, exact = inner.point, xp.eps(inner.L), _has_exact_normals(model)
    y = flow.choose(locally, base, point.x)
    u = point.gradient + _normal(model, y, -point.gradient) if exact else point.u
    size, variable, residual = xp.norms(y, point.x, u)
    violation = xp.sqrt(2 * point.value)
    L = xp.clip(inner.L, 1, max(len(model.scaling.weights), 1))
    noise = eps * (xp.sqrt(L) * violation + L * variable)
    uncertain = eps * (violation if exact else xp.sqrt(L) * violation + inner.L * variable)

    gap = 2 * point.value - xp.where(locally, xp.matmul(point.gradient, point.x), 0)
    radius = gap / (residual + uncertain) / (1 + size + violation)
    minimal = residual <= 10 * noise
    real = (violation > 100 * eps * xp.sqrt(L) * size) & (inner.steps > 0)
    far = (radius > FAR) | (locally & (radius > FAR_LOCALLY))
    return real & ((radius > eps**-0.75) | (minimal & far)), minimal, real
