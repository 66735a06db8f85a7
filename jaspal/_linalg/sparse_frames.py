"""Sparse KKT solves with a Jacobian in the coordinates of the cones' frames.

A frame mixes the rows of its cone, so each row of QᵀJ has the columns of all the cone's rows. For a
small cone that dense block is formed.

A large cone with a `Radial` frame is expanded instead. Its tangential coordinates share one C, and

    ‖(I − uuᵀ)·v‖² = min over τ of ‖v − u·τ‖².

So the rows of v stay as they are, with that C and an added variable τ. Only the one or two
coordinates that are not tangential become dense rows. The enlarged system has one more variable and
one more row for each such cone, which follow the given variables and rows.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._backend import tree, xp
from jaspal._backend.blas import Host
from jaspal._backend.tree import Tree
from jaspal._cones.frames import Radial
from jaspal._cones.norms import Ball, Norm
from jaspal._cones.product import Cones, Group
from jaspal._cones.protocol import Frame
from jaspal._cones.second_order import SecondOrder
from jaspal._linalg import kkt
from jaspal._linalg.rotated import Rotated
from jaspal._linalg.tiled import Places
from jaspal._problem.linearisation import Matrices
from jaspal._problem.matrices import Sparse
from jaspal._tracing.patterns import TooDense

# A group of cones is expanded if that divides the number of its entries by more than this. A
# smaller saving does not pay for the added variables and rows.
MIN_SAVING = 2
# The cost of rotating an entry, in the units of `Matrix.cost`, is twice this for a `Radial` frame.
# Otherwise it is this times the root of the dimension, which is about a semidefinite cone's order.
ROTATION_COST = 10


def _indices(values: Host) -> Host:
    return np.asarray(values, np.int32)


class _Entries(NamedTuple):
    """The entries of J in the rows of one group, and the distinct pairs of a cone and a column."""

    chosen: Host  # the indices of the entries in J
    coordinate: Host  # for each entry, its row within its cone
    pair: Host  # for each entry, the index of its pair
    owners: Host  # the cone of each pair, in ascending order
    columns: Host  # the column of each pair

    @staticmethod
    def of(group: Group, J: Places, shape: tuple[int, int]) -> "_Entries":
        place = np.full(shape[0], -1)
        place[group.rows.ravel()] = np.arange(group.rows.size)
        chosen = np.flatnonzero(place[J[0]] >= 0)
        coordinate, cone = np.divmod(place[J[0][chosen]], group.rows.shape[1])
        keys, pair = np.unique(cone * shape[1] + J[1][chosen], return_inverse=True)
        return _Entries(chosen, coordinate, pair, *np.divmod(keys, shape[1]))


class _Block(tree.Node):
    """The dense blocks of a group, as one array of the `shape` (batch, d, count) of a frame.

    If all cones have equally many columns, the batch is those columns and `owners` is None.
    Otherwise the last axis lists all pairs of a cone and a column, and `owners` has their cones.
    """

    _data = ("chosen", "slots", "owners")
    _static = ("shape",)

    def __init__(self, group: Group, entries: _Entries) -> None:
        d, count = group.rows.shape
        widths = np.bincount(entries.owners, minlength=count)
        is_uniform = widths.min() == widths.max() > 0
        self.shape = (int(widths[0]), d, count) if is_uniform else (1, d, len(entries.owners))
        self.owners = None if is_uniform else _indices(entries.owners)
        last, batch = np.divmod(entries.pair, self.shape[0])
        self.chosen = _indices(entries.chosen)
        self.slots = _indices((batch * d + entries.coordinate) * self.shape[2] + last)

    def places(self, group: Group, entries: _Entries) -> Places:
        rows = group.rows if self.owners is None else group.rows[:, self.owners]
        columns = entries.columns.reshape(-1, self.shape[0]).T[:, None]
        return np.broadcast_to(rows, self.shape), np.broadcast_to(columns, self.shape)

    def gathered(self, values: Array) -> Array:
        chosen = xp.take(values, self.chosen, 0)
        return xp.sums(self.slots, chosen, math.prod(self.shape)).reshape(self.shape)

    def rotated(self, gathered: Array, frame: Frame) -> list[Array]:
        frame = frame if self.owners is None else frame.take(self.owners)
        return [frame.inward(gathered).ravel()]


class _Expansion(tree.Node):
    """The entries of an expanded group: the rows of v, the dense rows, and the columns −u.

    The last coordinate that is not tangential has the added row. With a height, the first
    coordinate has the row of the height. For each entry in a row of v, `weights` has the index in
    the flattened u of its coefficient in ⟨u, v⟩.
    """

    _data = ("of_v", "pairs", "weights", "of_height", "pairs_of_height")
    _static = ("head", "count_of_pairs")

    def __init__(self, head: int, count: int, entries: _Entries) -> None:
        self.head, self.count_of_pairs = head, len(entries.owners)
        in_v = entries.coordinate >= head - 1
        self.of_v, self.of_height = _indices(entries.chosen[in_v]), _indices(entries.chosen[~in_v])
        self.pairs, self.pairs_of_height = (_indices(entries.pair[k]) for k in (in_v, ~in_v))
        coordinate = entries.coordinate[in_v] - (head - 1)
        self.weights = _indices(coordinate * count + entries.owners[self.pairs])

    def places(self, group: Group, entries: _Entries, J: Places, added: Places) -> list[Places]:
        rows_of_v = group.rows[self.head - 1 :]
        dense = [group.rows[0], added[0]][2 - self.head :]
        return [
            (J[0][self.of_v], J[1][self.of_v]),
            *((rows[entries.owners], entries.columns) for rows in dense),
            (rows_of_v, np.broadcast_to(added[1], rows_of_v.shape)),
        ]

    def gathered(self, values: Array) -> tuple[Array, Array]:
        heights = xp.take(values, self.of_height, 0)
        heights = xp.sums(self.pairs_of_height, heights, self.count_of_pairs)
        return heights, xp.take(values, self.of_v, 0)

    def rotated(self, gathered: tuple[Array, Array], frame: Frame) -> list[Array]:
        assert isinstance(frame, Radial)
        (t, v), u = gathered, frame.u.ravel()
        along = xp.sums(self.pairs, xp.take(u, self.weights, 0) * v, self.count_of_pairs)
        dense = [(t + along) * 0.5**0.5, (t - along) * 0.5**0.5] if frame.has_height else [along]
        return [v, *dense, -u]


def _head(group: Group) -> int:
    """`Radial.head` for the group's frames, or 0 if they are of another type."""
    return 1 if isinstance(group.cone, Norm | Ball) else 2 * isinstance(group.cone, SecondOrder)


def _counts(group: Group, entries: _Entries) -> tuple[int, int]:
    """The number of entries of the group's dense blocks, and of its expansion if it has one."""
    head, pairs = _head(group), len(entries.owners)
    dense = len(group.rows) * pairs
    return dense, len(entries.chosen) + head * pairs + group.rows.size if head else dense


class Rotation(tree.Node):
    """The index tables that take J to the Jacobian of the enlarged system, of this `shape`.

    `plain` lists the entries of J outside the cones, and `parts` has the tables of each group.
    `sources` gives, for each row of the enlarged system, the given row whose C it has. `tangential`
    gives a tangential row for each expanded cone, and is None if there is no such cone.
    """

    _data = ("plain", "parts", "places", "sources", "tangential")
    _static = ("shape", "work")

    def __init__(self, cones: Cones, J: Places, shape: tuple[int, int], max_entries: float) -> None:
        """Raises `TooDense` if the result would have more than `max_entries` entries."""
        found = [_Entries.of(group, J, shape) for group in cones.groups]
        counts = list(map(_counts, cones.groups, found))
        expands = [dense > MIN_SAVING * expanded for dense, expanded in counts]
        self.plain = _indices(np.flatnonzero(cones.order[J[0]] < shape[0]))
        sizes = [both[is_expanded] for both, is_expanded in zip(counts, expands, strict=True)]
        if len(self.plain) + sum(sizes) > max_entries:
            raise TooDense(f"the rows of the cones would have {sum(sizes)} entries")

        self.parts: list[_Block | _Expansion] = []
        places, (m, n), self.work = [(J[0][self.plain], J[1][self.plain])], shape, 0.0
        sources, tangential = [np.arange(m)], []
        for group, entries, is_expanded, size in zip(
            cones.groups, found, expands, sizes, strict=True
        ):
            (d, count), head = group.rows.shape, _head(group)
            self.work += ROTATION_COST * size * (2 if head else math.sqrt(d))
            if is_expanded:
                self.parts.append(expansion := _Expansion(head, count, entries))
                added = m + np.arange(count), n + np.arange(count)
                places += expansion.places(group, entries, J, added)
                sources[0][group.rows[head - 1]] = group.rows[head]
                sources.append(group.rows[head - 1])
                tangential.append(group.rows[head])
                m, n = m + count, n + count
            else:
                self.parts.append(block := _Block(group, entries))
                places.append(block.places(group, entries))
        rows, columns = (np.concatenate(side, axis=None) for side in zip(*places, strict=True))
        self.places: Places = _indices(rows), _indices(columns)
        self.shape, self.sources = (m, n), _indices(np.concatenate(sources))
        self.tangential = _indices(np.concatenate(tangential)) if tangential else None

    def _gathered(self, J: Sparse) -> tuple[Array, list[Tree]]:
        """The entries of J, sorted for each group. On the host, the last result is kept."""
        last = vars(self).get("_last")
        if last is not None and last[0] is J.values:
            return last[1]
        found = xp.take(J.values, self.plain, 0), [part.gathered(J.values) for part in self.parts]
        if not xp.in_jax(found[0]):
            self._last = J.values, found
        return found

    def __call__(self, J: Rotated) -> Sparse:
        assert isinstance(J.matrix, Sparse)
        plain, gathered = self._gathered(J.matrix)
        values = [plain]
        for part, entries, frame in zip(self.parts, gathered, J.frames.each, strict=True):
            values += part.rotated(entries, frame)
        return Sparse(xp.concatenate(values), *self.places, self.shape)


class Explicit:
    """The enlarged system for one H and one `Rotated` J, and the maps to it and from it.

    A given vector has the n variables and then the m rows, in the frames' coordinates. Without an
    expanded cone, all the maps are identities.
    """

    def __init__(self, rotation: Rotation, local: Matrices) -> None:
        assert isinstance(local.J, Rotated)
        self.rotation, self.local, self.J = rotation, local, rotation(local.J)
        (self.m, self.n), self.size = local.J.shape, rotation.shape[1]
        self.H = local.H if self.size == self.n else local.H.padded_to((self.size, self.size))
        groups = zip(rotation.parts, local.J.frames.cones.groups, local.J.frames.each, strict=True)
        self._expanded = [
            (group.rows, frame)
            for part, group, frame in groups
            if isinstance(part, _Expansion) and isinstance(frame, Radial)
        ]

    def _hessian_product(self, dx: Array) -> Array:
        return xp.pad(self.local.exact(dx[: self.n]), self.size)

    @functools.cached_property
    def matrices(self) -> Matrices:
        """H, with zeros for the added variables, and J, both as `Sparse` matrices."""
        H, J = self.H, self.J
        return Matrices(
            H, self.local.weight, J, self._hessian_product, H.magnitudes(), J.magnitudes()
        )

    def variables(self, v: Array) -> Array:
        """A vector over the variables, such as D, with zeros for the added ones."""
        return xp.pad(v, self.size)

    def rows(self, v: Array) -> Array:
        """A diagonal over the rows, such as C, that is constant on each cone's tangential rows."""
        return xp.take(v, self.rotation.sources, 0) if self._expanded else v

    def mask(self, unknown: Array) -> Array:
        """A mask over the variables and rows. A variable τ follows its cone's tangential rows."""
        if self.rotation.tangential is None:
            return unknown
        rows = unknown[self.n :]
        added = xp.take(rows, self.rotation.tangential, 0)
        return xp.concatenate([unknown[: self.n], added, self.rows(rows)])

    def regularisation(self, C: Array) -> Array:
        """The entries of D that the added variables need in a factorisation, for the given C.

        With θ/C for τ, where C is the tangential value, the curvature along u is too large by θ/C.
        That is a relative error of θ·r, where r is the largest C of the cone over the tangential
        one. An ordering that eliminates τ first adds a relative rounding error of ε/θ. So θ is
        √(ε/r), but at least ε^¾, which keeps the signs of the pivots.
        """
        eps, parts = xp.eps(C), [C[:0]]
        for rows, frame in self._expanded:
            own = xp.take(C, rows[: frame.head + 1], 0)
            parts.append(xp.sqrt(eps * xp.maximum(own[-1] / own.max(0), eps**0.5)) / own[-1])
        return xp.concatenate(parts)

    def right_side(self, b: Array) -> Array:
        if not self._expanded:
            return b
        given, added = b[self.n :], []
        for rows, frame in self._expanded:
            own, head = xp.take(given, rows, 0), frame.head
            is_tangential = (np.arange(len(rows)) >= head)[:, None]
            v = frame.outward(xp.where(is_tangential, own, 0)[None])[0, head - 1 :]
            given = xp.put_at(given, rows[head - 1 :].ravel(), v.ravel())
            added.append(own[head - 1])
        return xp.concatenate([self.variables(b[: self.n]), given, *added])

    def solution(self, d: Array) -> Array:
        if not self._expanded:
            return d
        start = self.size + self.m
        dy = d[self.size : start]
        for rows, frame in self._expanded:
            head, end = frame.head, start + rows.shape[1]
            tangential = frame.inward(xp.take(dy, rows, 0)[None])[0, head:]
            values = xp.concatenate([d[start:end], tangential.ravel()])
            dy, start = xp.put_at(dy, rows[head - 1 :].ravel(), values), end
        return xp.concatenate([d[: self.n], dy])


class _Enlarged(NamedTuple):
    """The `kkt.Factors` of the given system, from those of the enlarged one."""

    system: Explicit
    inner: kkt.Factors[Tree]
    regularisation: Array

    @property
    def diagonal(self) -> Array:
        """An upper bound, which has the terms that cancel in the factorisation."""
        return self.inner.diagonal[: self.system.n]

    def blank(self) -> Tree:
        return self.inner.blank()

    def factor(self, D: Array) -> tuple[Tree, Array]:
        return self.inner.factor(xp.concatenate([D, self.regularisation]))

    def solve(self, factor: Tree, b: Array) -> Array:
        return self.system.solution(self.inner.solve(factor, self.system.right_side(b)))


class InFrames(tree.Node):
    """A `kkt.Solver` for a `Rotated` J. The `inner` solver has the pattern `rotation.places`."""

    _data = ("rotation", "inner")
    is_sparse = True

    def __init__(self, rotation: Rotation, inner: kkt.Solver) -> None:
        self.rotation, self.inner = rotation, inner

    def explicit(self, local: Matrices) -> Explicit:
        return Explicit(self.rotation, local)

    def __call__(self, local: Matrices, C: Array) -> kkt.Factors[Tree]:
        system = self.explicit(local)
        # A sparse solver reads only H, its weight and J.
        factors = self.inner(local._replace(H=system.H, J=system.J), system.rows(C))
        if self.rotation.tangential is None:
            return factors
        return _Enlarged(system, factors, system.regularisation(C))
