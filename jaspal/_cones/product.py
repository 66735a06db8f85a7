"""The cones of a problem, as groups of like cones on entries of one vector.

The cones act on constraint values. A cone on variables acts on copies of them, which are appended
to the constraint values. A vector that the methods here take ends with all the constraint values,
and may have the variables in front, as the vectors v and y of the interior method do.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jax import Array

from jaspal._backend import flow, tree, xp
from jaspal._backend.blas import Host
from jaspal._cones.frames import lengths
from jaspal._cones.norms import Norm
from jaspal._cones.protocol import Cone, Frame, Pair


class Group(NamedTuple):
    """The condition that v[rows] + offset lies in `cone`, or the cost of that norm."""

    cone: Cone
    rows: Host  # (d, count): indices of constraint values
    offset: Array  # (d, count)
    # Whether each cone is in force, or None if all are. A norm or a ball whose parameter is 0 or ∞
    # is not: its entries are all free or all fixed, and its pair never moves.
    present: Array | None
    variables: Host  # (d, count): the variables of which the rows are copies, or None

    @property
    def degree(self) -> int:
        return self.cone.degree(len(self.rows))

    def masked(self, values: Array) -> Array:
        """The values, with 0 for the cones that are not in force."""
        if self.present is None:
            return values
        return xp.where(self.present if values.ndim == 1 else self.present[None], values, 0)

    def inner(self, at: Pair) -> Array:
        """The inner point v̂ of a barrier iterate."""
        return self.cone.inner(at.s) - self.offset

    def multipliers(self, at: Pair) -> Array:
        return -self.cone.inner(at.z)


class Cones(tree.Node):
    """The groups of a problem, with the maps between a vector and their entries.

    To write the groups' entries to a vector, they are appended to its constraint values. `order`
    then picks each value from that longer vector.
    """

    _data = ("groups", "order", "copied")

    def __init__(self, groups: list[Group], size: int) -> None:
        """`size` is the number of constraint values, with the copies and any other added rows."""
        rows = np.concatenate([group.rows.ravel() for group in groups])
        self.groups = groups
        self.order: Host = np.arange(size)
        self.order[rows] = size + np.arange(len(rows))
        copies = [group.variables.ravel() for group in groups if group.variables is not None]
        # The variable of each copy. The copies follow one another in the order of the groups.
        self.copied: Host = np.concatenate(copies) if copies else None

    @property
    def has_costs(self) -> bool:
        return not all(group.cone.is_set for group in self.groups)

    def parts(self, v: Array) -> list[Array]:
        """The entries of each group, with shape (..., d, count)."""
        rows = v[..., v.shape[-1] - len(self.order) :]
        return [xp.take(rows, group.rows, -1) for group in self.groups]

    def _replaced(self, v: Array, parts: Sequence[Array]) -> Array:
        start, flat = v.shape[-1] - len(self.order), (p.reshape(*v.shape[:-1], -1) for p in parts)
        rows = xp.take(xp.concatenate([v[..., start:], *flat]), self.order, -1)
        return xp.concatenate([v[..., :start], rows]) if start else rows

    def put(self, v: Array, parts: Sequence[Array]) -> Array:
        """The vector v with these entries for the cones in force. A part may have one per cone."""
        whole = [
            xp.broadcast_to(part, group.rows.shape) if part.ndim < 2 else part
            for group, part in zip(self.groups, parts, strict=True)
        ]
        if all(group.present is None for group in self.groups):
            return self._replaced(v, whole)
        chosen = [
            new if group.present is None else xp.where(group.present[None], new, old)
            for group, new, old in zip(self.groups, whole, self.parts(v), strict=True)
        ]
        return self._replaced(v, chosen)

    def per_cone(self, v: Array) -> list[Array]:
        """For each group, the value of v in each cone, where v is constant within a cone."""
        rows = v[len(v) - len(self.order) :]
        return [xp.take(rows, group.rows[0], 0) for group in self.groups]

    def equalised(self, v: Array) -> Array:
        """The vector v with the largest entry of each cone in all the entries of that cone."""
        parts = (xp.broadcast_to(p.max(0, keepdims=True), p.shape) for p in self.parts(v))
        return self._replaced(v, list(parts))

    def with_copies(self, x: Array, parts: Sequence[Array | None]) -> Array:
        """x, or a vector that begins with x, with these values for the variables in cones."""
        for group, part in zip(self.groups, parts, strict=True):
            if group.variables is not None and part is not None:
                if group.present is not None:
                    part = xp.where(group.present[None], part, xp.take(x, group.variables, 0))
                x = xp.put_at(x, group.variables.ravel(), part.ravel())
        return x

    def weighted(self, factor: Array) -> Self:
        """The cones, without the norms if `factor` is 0. Otherwise `factor` must be 1."""
        if not self.has_costs or flow.is_known_true(factor > 0):
            return self

        def weigh(group: Group) -> Group:
            present = xp.broadcast_to(factor > 0, group.rows.shape[1:])
            return group._replace(
                present=present if group.present is None else present & group.present
            )

        return self._replace(groups=[g if g.cone.is_set else weigh(g) for g in self.groups])

    def weights(self, v: Array) -> Array:
        """A vector like v with the weight of the norm in which each entry lies, and else 0."""
        zeros = xp.full_like(v, 0)
        parts = [
            group.masked(part + group.cone.weight[None]) if isinstance(group.cone, Norm) else part
            for group, part in zip(self.groups, self.parts(zeros), strict=True)
        ]
        return self.with_copies(self._replaced(zeros, parts), parts)

    def value(self, v: Array) -> Array:
        """The sum of the norms at v."""
        total = xp.like(0, v)
        for group, part in zip(self.groups, self.parts(v), strict=True):
            if isinstance(group.cone, Norm):
                total += group.masked(group.cone.weight * lengths(part)).sum()
        return total


class Frames(NamedTuple):
    """An orthogonal change of the coordinates of each cone, which leaves other entries alone.

    The methods take a vector, or a matrix with one vector in each row.
    """

    cones: Cones
    each: list[Frame]  # one for each group

    def _changed(self, v: Array, method: str) -> Array:
        rows = v[None] if v.ndim == 1 else v
        pairs = zip(self.each, self.cones.parts(rows), strict=True)
        changed = self.cones._replaced(rows, [getattr(f, method)(part) for f, part in pairs])
        return changed[0] if v.ndim == 1 else changed

    def inward(self, v: Array) -> Array:
        return self._changed(v, "inward")

    def outward(self, coordinates: Array) -> Array:
        return self._changed(coordinates, "outward")
