"""The faces of polyhedral terms that an examination visits, after the one that holds the point."""

from jax import Array

from jaspal._base import xp
from jaspal._verdict.neighbourhood import Face, Neighbourhood
from jaspal.prox._compose import Stack


def _excess(term: Stack, y: Array, target: Array) -> Array:
    """The part of a force that the term cannot absorb at y."""
    return target - term.subgradient(y, target, target)


def _margins(near: Neighbourhood, margin: Array) -> tuple[Array, Array]:
    """A force on the scaled variables, as one on x and as one on the rows."""
    scaling = near.model.scaling
    return scaling.from_user(margin), xp.norm(margin) * xp.sqrt(scaling.weights)


def released(near: Neighbourhood, face: Face, d: Array, p: Array) -> Face:
    """Without the bounds and rows whose multipliers have the wrong sign after a step to d, p."""
    (_, h, _, S, *_), scaling, x = near.model.problem, near.model.scaling, near.at.x
    on_x, on_rows = _margins(near, 4 * near.noise)
    if S.separable and not S.is_point:
        wrong = abs(_excess(S, near.Ax - near.r, p)) > on_rows
        slopes = xp.where(face.binding, S.subgradient(near.Ax - near.r, p, p), face.p)
        face = face._replace(binding=face.binding & ~wrong, p=slopes)
    if h.polyhedral:
        force = -near.gradient(p) - near.at.hessian(scaling.to_user(d))
        wrong = ~face.free & (abs(_excess(h, x, force)) > on_x)
        s = xp.where(face.free & ~h.free(x), face.s, h.subgradient(x, force, force))
        face = face._replace(free=face.free | wrong, s=s)
    return face


def blocked(near: Neighbourhood, face: Face, d: Array) -> Face:
    """With the bounds and rows held that d runs into, though x is not quite on them."""
    (_, h, _, S, *_), d = near.model.problem, near.model.scaling.to_user(d)

    def meets(term: Stack, y: Array, move: Array) -> Array:
        return term.free(y) & ~term.free(term.project(y + move))

    if S.separable and not S.is_point:
        face = face._replace(binding=face.binding | meets(S, near.Ax - near.r, near.A(d)))
    return face._replace(free=face.free & ~meets(h, near.at.x, d)) if h.polyhedral else face


def sides(near: Neighbourhood, face: Face) -> tuple[Array, Array]:
    """For the bounds and rows that hold with next to no force, the side that is open: ±1, or 0."""
    (_, h, _, S, *_), scaling, x = near.model.problem, near.model.scaling, near.at.x
    force = -near.gradient(near.p)
    on_x, on_rows = _margins(near, 100 * near.noise + xp.largest(scaling.to_user(force - face.s)))

    def open_side(term: Stack, y: Array, force: Array, margin: Array) -> Array:
        held = ~term.free(y)
        margin = xp.where(held, margin + xp.eps(y) ** 2 * near.unit, 0)
        up, down = _excess(term, y, force + margin) > 0, _excess(term, y, force - margin) < 0
        return xp.where(held & up, 1, xp.where(held & down, -1, xp.full_like(y, 0)))

    in_x = open_side(h, x, force, on_x) if h.polyhedral else xp.full_like(x, 0)
    if not S.separable or S.is_point:
        return in_x, xp.full_like(near.p, 0)
    return in_x, open_side(S, near.Ax - near.r, near.p, on_rows)


def widened(face: Face, open_sides: tuple[Array, Array]) -> Face:
    free, binding = face.free | (open_sides[0] != 0), face.binding & (open_sides[1] == 0)
    return face._replace(free=free, binding=binding)


def narrowed(near: Neighbourhood, face: Face, open_sides: tuple[Array, Array], d: Array) -> Face:
    """With the bounds and rows held again that d would cross, or −d if that crosses less."""
    scaling = near.model.scaling
    in_x = open_sides[0] * d
    in_rows = open_sides[1] * xp.sqrt(scaling.weights) * near.A(scaling.to_user(d))
    sign = xp.where(
        xp.matmul(in_x, abs(in_x)) + xp.matmul(in_rows, abs(in_rows)) < 0, -1, xp.like(1, d)
    )
    free, binding = face.free & (sign * in_x >= 0), face.binding | (sign * in_rows < 0)
    return face._replace(free=free, binding=binding)


def differ(a: Face, b: Face) -> Array:
    return (a.free != b.free).any() | (a.binding != b.binding).any()
