"""The part of an active-set step that concerns the cones: Newton's method on v = Π(v + y/ρ).

Π is the projection on the cone, or the prox of the norm. Moreau's decomposition of v + y/ρ gives a
point v̂ of the cone and a multiplier that is exactly normal there. These take the place of an active
bound and its multiplier, so the residuals of an iterate include its complementarity. The Jacobian
of Π tells which directions are active, and adds the curvature of the cone's boundary.

Variables in a cone are put on their v̂, so a variable at an apex is exactly 0, and f is evaluated
only within the domain of h.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._backend import flow, xp
from jaspal._cones.product import Cones, Frames, Group
from jaspal._cones.protocol import Frame
from jaspal._core.tolerances import ROUNDING
from jaspal._interior.metric import Metric


class Projected(NamedTuple):
    """The decomposition for one group. Its last three arrays are in the frame's coordinates."""

    nearest: Array  # v̂
    y: Array
    y_terms: Array  # for each cone, the size of the terms from which y is computed
    frame: Frame
    C: Array
    margin: Array  # the change of a multiplier that may free its direction; ∞ if it is free


def _first_rho(group: Group, v: Array, y: Array, x: Array) -> Array:
    """A ρ that balances v and y, for the start of a phase, when no sizes are known yet.

    Without multipliers ρ is huge, so that the prox of a norm leaves v where it is. Variables start
    within their cones, and their multipliers are only estimates. So their ρ is large too.
    """
    eps, largest = xp.eps(v), xp.largest(y)
    length = xp.positive_or_one(xp.maximum(xp.largest(v), eps**0.5 * xp.largest(x)))
    length = length if group.variables is None else length * eps**0.25
    return xp.where(largest > 0, largest / length, eps**-3)


def _project(group: Group, v: Array, y: Array, rho: Array, is_first: Array, x: Array) -> Projected:
    """Decompose the group's values v and multipliers y, with a ρ for each cone."""
    s = v + group.offset
    rho = flow.cheap_cond(
        is_first, lambda: xp.broadcast_to(_first_rho(group, s, y, x), rho.shape), lambda: rho
    )
    point = s + y / rho[None]
    nearest, normal, frame, ratios, depth = group.cone.split(point, rho)
    # A start outside a cone says nothing of the multipliers.
    factor = xp.where(is_first & (y == 0).all(), 0, rho) if group.cone.is_set else rho
    size, is_inside = abs(point).max(0), (normal == 0).all(0)
    if group.variables is not None:  # a multiplier that turns out to be 0 must not move the start
        stays = is_first & ((ratios == np.inf) | (depth == np.inf)).all(0)
        nearest = xp.where(stays[None], s, nearest)
    cancelled = xp.where(is_inside | is_first, 0, size) if group.cone.is_set else 0
    # A direction with a multiplier at the level of roundoff is free, or it could hide a saddle.
    is_active = (ratios == 0) & (depth > ROUNDING * xp.eps(v) * size[None])
    return Projected(
        nearest - group.offset,
        factor[None] * normal,
        factor * (abs(normal).max(0) + cancelled),
        frame,
        xp.where((ratios == 0) & ~is_active, np.inf, ratios / rho[None]),
        xp.where(is_active, rho[None] * depth, np.inf),
    )


class Decomposition(NamedTuple):
    cones: Cones
    each: list[Projected]

    @property
    def nearest(self) -> list[Array]:
        return [part.nearest for part in self.each]

    @property
    def frames(self) -> Frames:
        return Frames(self.cones, [part.frame for part in self.each])

    def multipliers(self, y: Array) -> Array:
        return self.cones.put(y, [part.y for part in self.each])

    def multiplier_terms(self, y: Array) -> Array:
        """|y|, with the size of the terms of each cone's multipliers in all its entries."""
        return self.cones.put(abs(y), [part.y_terms for part in self.each])

    def inverse_sigma(self, C: Array) -> Array:
        return self.cones.put(C, [part.C for part in self.each])

    def to_drop(self, dy: Array) -> Array:
        """The active directions that this step of the multipliers, in the frames, may free."""
        return abs(dy) > self.cones.put(xp.full_like(dy, np.inf), [p.margin for p in self.each])


class Projector:
    """Decomposes each group of cones once, though the variables are needed before the rest."""

    def __init__(
        self, cones: Cones, x: Array, y: Array, last: Metric, is_first: Array, on_barrier: Array
    ) -> None:
        """`last` is the metric of the last iterate, whose sizes of v and y give ρ."""
        rho = last.unit_curvature * (last.dual_scale / last.objective_scale)
        self.cones, self.x, self.is_first = cones, x, is_first
        self.y, self.rho = cones.parts(y), cones.per_cone(rho)
        self.on_barrier = on_barrier
        self.known: dict[int, Projected] = {}

    def _of_group(self, k: int, v: Array) -> Projected:
        if k not in self.known:
            group, y, is_first = self.cones.groups[k], self.y[k], self.is_first
            if group.variables is not None:
                # A barrier iterate's variables stay where they are, with their own subgradient.
                y, is_first = xp.where(self.on_barrier, 0, y), is_first | self.on_barrier
            self.known[k] = _project(group, v, y, self.rho[k], is_first, self.x)
        return self.known[k]

    def variables(self) -> Array:
        """x, with the variables in cones at their projections."""
        parts = [
            None if places is None else self._of_group(k, xp.take(self.x, places, 0)).nearest
            for k, places in enumerate(group.variables for group in self.cones.groups)
        ]
        return self.cones.with_copies(self.x, parts)

    def decomposition(self, v: Array) -> Decomposition:
        parts = enumerate(self.cones.parts(v))
        return Decomposition(self.cones, [self._of_group(*part) for part in parts])
