"""The Newton system of a subproblem, and its matrix-free solution."""

import functools
from collections.abc import Callable

from jax import Array

from jaspal._aspal.lagrangian import Model
from jaspal._aspal.newton import eigenbasis, matrix_free, preconditioners, proximal_newton
from jaspal._aspal.newton.curvature import Curvature
from jaspal._aspal.newton.preconditioners import Kind
from jaspal._aspal.newton.system import Direction, System
from jaspal._aspal.subproblem import Centre, Point
from jaspal._backend import xp
from jaspal._backend.compiled import compiled
from jaspal._core.solution import Steps
from jaspal._problem import hessians
from jaspal._problem.problem import Problem


def system(model: Model, centre: Centre, steps: Steps, at: Point, free: Array) -> System:
    """The Newton system of ψ_s, whose Hessian is λ(∇²f + c·AᵀWA over active constraints) + I."""
    problem, scaling, (lam, c, _) = model.problem, model.scaling, steps
    (_, h, A, S, *_), x, p = problem, scaling.to_user(at.x), centre.p
    binding: Array | Callable[[Array], Array] | None = None
    if not (S.is_point and A.is_affine):
        Ax, step = A(x), 1 / (c * scaling.weights)
        _, p, _, v = model.augmentation(Ax, centre.p, c)
        if not S.is_point:
            binding = ~S.free(v) if S.separable else S.normal_part(Ax + centre.p * step, step)
    hessian, weight = problem.hessian(x, p, centre.weight)
    J = problem.jacobian(x)
    H = Curvature(model, hessian, lam * weight, J, lam * c, binding, xp.like(1, x))
    # The projection is weighted by |x|, not uniformly, so that the large curvature of tiny entries
    # does not mix with the other entries.
    tangent = (
        None
        if h.separable or not h.polyhedral
        else functools.partial(
            h.project_on_active_set, xp.where(free, abs(x) + xp.like(x == 0, x), 0)
        )
    )
    return System(H, free, tangent, at.x)


@compiled
def without_matrix(
    model: Model, centre: Centre, steps: Steps, at: Point, L: Array, budget: Array
) -> tuple[Direction, Array]:
    """A matrix-free Newton direction d and, if h is not polyhedral, the product H·d."""
    (h, scaling), x = (model.problem.h, model.scaling), at.x
    free = h.free(scaling.to_user(x)) if h.polyhedral else xp.full_like(x, True, bool)
    H = system(model, centre, steps, at, free).H
    H = H._replace(hessian=hessians.linearised(H.hessian))
    problem, normal = H.model.problem, None
    if has_proximal_newton(problem):
        return _proximal_newton(H, steps.lam, at, L)
    if not h.polyhedral:
        forward = scaling.to_user(x + (at.u - at.gradient) / L)
        normal = h.normal_part(forward, scaling.to_user(scaling.to_user(steps.lam / L)))
    kind, sizes = preconditioners.choose(problem), xp.full_like(x, 1)
    probes = xp.count(eigenbasis.PRODUCTS if kind is Kind.EIGENBASIS else 0)
    if kind in (Kind.NYSTROM, Kind.DIAGONAL):
        sizes, probes = matrix_free.diagonal(H, free, x)
    weights = xp.where(free, 1 / sizes, 0)
    preconditioner = preconditioners.build(kind, H, weights)
    if normal is None:
        equations = matrix_free.on_free_variables(H, h, weights, preconditioner)
    else:
        equations = matrix_free.through_prox(H, normal, L, sizes, preconditioner)
    along = matrix_free.direction(equations, -at.u, sizes, xp.where(free, x, 0), budget)
    cost = probes + along.products * (1 if h.polyhedral else 2)
    return along._replace(products=cost), x[:0] if h.polyhedral else H(along.d)


def has_proximal_newton(problem: Problem) -> bool:
    h, has_eigenbasis = problem.h, preconditioners.choose(problem) is Kind.EIGENBASIS
    return has_eigenbasis and h.separable and not (h.is_zero or problem.A.shape[0])


def _proximal_newton(H: Curvature, lam: Array, at: Point, L: Array) -> tuple[Direction, Array]:
    """A proximal Newton direction d, and H·d. An ADMM sweep costs about a third of a product."""
    (h, scaling), fitted = (H.model.problem.h, H.model.scaling), eigenbasis.fit(H, at.x)
    gradient, s = scaling.from_user(at.gradient), scaling.from_user(at.u - at.gradient)
    d, sweeps = proximal_newton.direction(
        fitted, lambda v, step: h.prox(v, lam * step)[0], scaling.to_user(at.x), gradient, s
    )
    cost = eigenbasis.PRODUCTS + sweeps // 3
    return Direction(scaling.from_user(d), 0 * L, L, cost), scaling.to_user(fitted(d))
