"""How the second-order check changes the active set of the polyhedral terms."""

from jax import Array

from jaspal._aspal.certify.local_model import ActiveSet, LocalModel
from jaspal._backend import xp
from jaspal._core import closeness
from jaspal.prox._compose import Stack


def _excess(term: Stack, y: Array, target: Array) -> Array:
    """The part of `target` that no subgradient of the term at y can match."""
    return target - term.subgradient(y, target, target)


def _margins(local: LocalModel, margin: Array) -> tuple[Array, Array]:
    """Convert a margin on the scaled gradient to margins on the gradient and the multipliers."""
    scaling = local.model.scaling
    return scaling.from_user(margin), xp.norm(margin) * xp.sqrt(scaling.weights)


def drop_wrong_signs(local: LocalModel, active: ActiveSet, d: Array, p: Array) -> ActiveSet:
    """Drop the bounds and constraints whose multipliers have the wrong sign after the step d.

    p holds the multipliers of the constraints after that step.
    """
    (_, h, _, S, *_), scaling, x = local.model.problem, local.model.scaling, local.at.x
    on_x, on_p = _margins(local, 4 * local.roundoff)
    if S.separable and not S.is_point:
        wrong = abs(_excess(S, local.Ax - local.r, p)) > on_p
        slopes = xp.where(active.binding, S.subgradient(local.Ax - local.r, p, p), active.p)
        active = active._replace(binding=active.binding & ~wrong, p=slopes)
    if h.polyhedral:
        target = -local.gradient(p) - local.at.hessian(scaling.to_user(d))
        wrong = ~active.free & (abs(_excess(h, x, target)) > on_x)
        s = xp.where(active.free & ~h.free(x), active.s, h.subgradient(x, target, target))
        active = active._replace(free=active.free | wrong, s=s)
    return active


def add_blocking(local: LocalModel, active: ActiveSet, d: Array) -> ActiveSet:
    """Add the bounds and constraints that the step d reaches, although x is not quite on them."""
    (_, h, _, S, *_), d = local.model.problem, local.model.scaling.to_user(d)

    def meets(term: Stack, y: Array, move: Array) -> Array:
        return term.free(y) & ~term.free(term.project(y + move))

    if S.separable and not S.is_point:
        active = active._replace(binding=active.binding | meets(S, local.Ax - local.r, local.A(d)))
    return active._replace(free=active.free & ~meets(h, local.at.x, d)) if h.polyhedral else active


def feasible_sides(local: LocalModel, active: ActiveSet) -> tuple[Array, Array]:
    """The feasible side, +1 or −1, of each weakly active bound and constraint, and 0 for others.

    Weakly active means that the multiplier is 0 to within the residual and its roundoff.
    """
    (_, h, _, S, *_), scaling, x = local.model.problem, local.model.scaling, local.at.x
    target = -local.gradient(local.p)
    on_x, on_p = _margins(
        local, 100 * local.roundoff + xp.largest(scaling.to_user(target - active.s))
    )

    def feasible_side(term: Stack, y: Array, target: Array, margin: Array) -> Array:
        is_active = ~term.free(y)
        margin = xp.where(is_active, margin + xp.eps(y) ** 2 * local.objective_scale, 0)
        up, down = _excess(term, y, target + margin) > 0, _excess(term, y, target - margin) < 0
        return xp.where(is_active & up, 1, xp.where(is_active & down, -1, xp.full_like(y, 0)))

    in_x = feasible_side(h, x, target, on_x) if h.polyhedral else xp.full_like(x, 0)
    if not S.separable or S.is_point:
        return in_x, xp.full_like(local.p, 0)
    return in_x, feasible_side(S, local.Ax - local.r, local.p, on_p)


def drop_weakly_active(active: ActiveSet, weak_sides: tuple[Array, Array]) -> ActiveSet:
    """Drop the weakly active bounds and constraints, which `feasible_sides` has marked."""
    free, binding = active.free | (weak_sides[0] != 0), active.binding & (weak_sides[1] == 0)
    return active._replace(free=free, binding=binding)


def add_violated(
    local: LocalModel, active: ActiveSet, weak_sides: tuple[Array, Array], d: Array
) -> ActiveSet:
    """Add back the weakly active bounds and constraints that the direction d would violate.

    The sign of a direction of negative curvature is arbitrary, so −d is used if it violates less.
    """
    scaling = local.model.scaling
    in_x = weak_sides[0] * d
    in_constraints = weak_sides[1] * xp.sqrt(scaling.weights) * local.A(scaling.to_user(d))
    sign = closeness.feasible_sign(in_x, in_constraints)
    free, binding = active.free & (sign * in_x >= 0), active.binding | (sign * in_constraints < 0)
    return active._replace(free=free, binding=binding)


def differ(a: ActiveSet, b: ActiveSet) -> Array:
    return (a.free != b.free).any() | (a.binding != b.binding).any()
