"""The face of each cone in which a solution lies, and the curvature of the cone there.

With s the values of a cone and y their multipliers, `Cone.split` finds both from the point s + y/ρ.
Any ρ would do for an exact solution. But one of s and y is often zero up to the error of the solve,
and that error must not look like a value. So ρ is chosen to let the more reliable one decide:

- The variables in a cone are the result of a projection, and their multipliers have the error of
  the gradient. So s decides.
- The multipliers of constraint rows are normal to the cone, and the rows have the error of the
  feasibility. So ρ is the curvature of the objective along the rows.

No argument of this module may be differentiated.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaspal._backend import xp
from jaspal._cones.frames import Bases, Radial, lengths
from jaspal._cones.norms import Ball, Norm
from jaspal._cones.product import Cones, Group
from jaspal._cones.protocol import Cone, Frame
from jaspal._cones.semidefinite import Congruence
from jaspal._problem.linearisation import Matrices

# The next four constants are powers of the machine epsilon ε, and bound the ratio of the smaller of
# s and y/ρ to the larger. A smaller ratio decides more cases, but the curvature has a relative
# error of ε over the ratio.
ROWS_POWER = 0.3  # the least ratio for constraint rows
VARIABLES_POWERS = 0.6, 0.2  # the least and the largest ratio for variables
# Rows count as zero within ERROR_FACTOR times the error of the solve, relative to their terms. That
# distance is at least the first power, and at most the second.
APEX_POWERS, ERROR_FACTOR = (0.85, 0.4), 30
# Values that differ by this fraction from their projection hold only the error of the solve.
INCONSISTENT = 0.1
# A derivative is NaN if roundoff changes the curvature of a cone by more than ε to this power.
CURVATURE_POWER = 0.25


class Face(NamedTuple):
    """The result for one group of cones."""

    point: Array  # s + y/ρ, for an s and a y that are exactly complementary
    rho: Array  # for each cone, a ρ with which s and y/ρ have equal size unless one is zero
    frame: Frame
    C: Array  # in the frame, 0 for an active direction and ∞ for a free one
    at_apex: Array  # whether each cone has s = 0, and keeps it if its parameter changes
    is_reliable: Array  # a scalar


def _aligned(frame: Frame, at_apex: Array) -> Frame:
    """The frame, with the coordinate axes at an apex, where any axes serve and these are exact."""
    if isinstance(frame, Radial):
        first = xp.like(np.arange(len(frame.u)) == 0, frame.u)[:, None]
        return Radial(jnp.where(at_apex[None], first, frame.u), frame.has_height)
    if isinstance(frame, Bases):
        axes = xp.eye(len(frame.vectors), frame.vectors)[:, :, None]
        return Bases(jnp.where(at_apex[None, None], axes, frame.vectors))
    assert isinstance(frame, Congruence)
    axes = xp.eye(frame.storage.order, frame.U)[None]
    return Congruence(frame.storage, jnp.where(at_apex[:, None, None], axes, frame.U))


def _quotient(a: Array, b: Array, otherwise: Array) -> Array:
    """a/b if that is positive and finite."""
    return jnp.where((a / b > 0) & (a / b < np.inf), a / b, otherwise)


def _fixes(given: Cone) -> Array:
    """Whether the weight of each norm is ∞, or the radius of each ball is 0."""
    if isinstance(given, Norm):
        return given.weight == np.inf
    assert isinstance(given, Ball)
    return given.radius == 0


def _is_reliable(group: Group, s: Array, rho: Array, stiffness: Array, diagonal: Array) -> Array:
    """Whether the multipliers of variables in a set are known well enough, or are surely 0.

    They have the rounding error ε·|H||x|, where `stiffness` is |H||x|. The curvature that they give
    the boundary is about `rho`, and adds to the `diagonal` of H.
    """
    cone, size, eps = group.cone, lengths(s), xp.eps(s)
    margin = 2 * eps ** VARIABLES_POWERS[1] * size
    if isinstance(cone, Ball):
        is_inside = size + margin < cone.radius
    else:
        is_inside = jnp.isfinite(cone.barrier(cone.pushed(s, -margin)))
    is_known = eps * stiffness.max(0) <= eps**CURVATURE_POWER * size * (rho + diagonal.min(0))
    return ~group.masked(xp.like(~(is_inside | is_known | (size == 0)), s)).any()


def _face(group: Group, given: Cone, s: Array, y: Array, curvature: Array, terms: Array) -> Face:
    """The face of one group. `terms` is the size of the terms of s, for each cone."""
    cone, eps, size, force = group.cone, xp.eps(s), lengths(s), lengths(y)
    on_variables, is_idle = group.variables is not None, force == 0
    if isinstance(cone, Norm):
        force, is_idle = jnp.maximum(force, cone.weight), jnp.zeros_like(is_idle)
    powers = VARIABLES_POWERS[::-1] if on_variables else (-ROWS_POWER, ROWS_POWER)
    least, most = (_quotient(force, size * eps**power, curvature) for power in powers)
    rho = jnp.clip(curvature, least, most)
    nearest, normal, frame, ratios, depth = cone.split(s + y / rho[None], rho)

    if isinstance(cone, Ball):
        at_apex = jnp.zeros_like(is_idle)
    elif on_variables:
        at_apex = size == 0
    else:
        # If the multipliers are not unique, those at an apex may lie on the boundary of their set.
        error = lengths(s - nearest)
        relative = ERROR_FACTOR * group.masked(xp.finite_part(error / terms)).max()
        is_zero = size <= terms * jnp.clip(relative, *(eps**power for power in APEX_POWERS))
        at_apex = ~is_idle & (is_zero | (error > INCONSISTENT * size))
    is_free = is_idle[None] & ((ratios > 0) | (depth < np.inf))
    C = jnp.where(is_free, np.inf, ratios / rho[None])
    normal = rho[None] * normal
    if group.present is not None:
        present, fixes = group.present, _fixes(given)
        at_apex = jnp.where(present, at_apex, fixes & isinstance(cone, Norm))
        C = jnp.where(present[None], C, jnp.where(fixes, 0, xp.like(np.inf, s))[None])
        nearest = jnp.where(present[None], nearest, jnp.where(fixes[None], 0, s))
        normal = jnp.where(present[None], normal, jnp.where(fixes[None], y, 0))
    rho = _quotient(lengths(normal), jnp.where(at_apex, 0, lengths(nearest)), curvature)
    C = jnp.where(at_apex[None], 0, C)
    return Face(nearest + normal / rho[None], rho, _aligned(frame, at_apex), C, at_apex, xp.YES)


def find(
    cones: Cones, given: list[Cone], local: Matrices, v: Array, y: Array, is_linear: bool
) -> list[Face]:
    """The faces at the values v and multipliers y. `given` has the user's weights and radii."""
    n = local.J.shape[1]
    x, diagonal = v[:n], abs(local.weight * local.H.diagonal())
    # A variable without curvature is given that of its constraints, as if they were spheres.
    forces = local.abs_J.adjoint(abs(y[n:])) / xp.positive_or_one(xp.largest(x))
    scales = xp.finite_part(jnp.where(diagonal > 0, diagonal, forces) ** -0.5)
    rows = cones.parts(xp.rows(local.abs_J.row_maxima(scales), local.abs_J(abs(x))))
    faces = []
    for group, own, values, multipliers, (reach, terms) in zip(
        cones.groups, given, cones.parts(v), cones.parts(y), rows, strict=True
    ):
        s, curvature = values + group.offset, xp.positive_or_one(reach.max(0)) ** -2
        face = _face(group, own, s, multipliers, curvature, (terms + abs(group.offset)).max(0))
        if group.variables is not None and group.cone.is_set and not is_linear:
            stiffness = local.weight * local.abs_H(abs(x))
            of_cones = (xp.take(u, group.variables, 0) for u in (stiffness, diagonal))
            rho = _quotient(lengths(multipliers), lengths(s), xp.like(0, s))
            face = face._replace(is_reliable=_is_reliable(group, s, rho, *of_cones))
        faces.append(face)
    return faces
