"""The symbolic analysis of a sparse factorisation in square tiles of one size, on the host.

A nested dissection gives an elimination tree that is short, so that many pivots can be taken at
once. Its vertices are grouped into tiles, and the fill is found between tiles.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaspal._base.blas import Host
from jaspal._linear import fill

FULL = 10  # times the root of the size: a row with more entries joins the border


class Ordering(NamedTuple):
    vertices: Host  # in the order of elimination
    parents: Host  # of each of those in its tree, or −1
    counts: Host  # of the entries in each of those columns of the factor


def _along_separators(pattern: scipy.sparse.csr_array, parents: Host, counts: Host) -> Host:
    """Within a separator, the vertices that one subtree touches should share their tiles.

    A separator is a path in the tree with no branch to speak of, whose columns are about alike.
    """
    sizes = [1] * (len(parents) + 1)
    for k, parent in enumerate(parents.tolist()):
        sizes[parent] += sizes[k]
    below = np.array(sizes[:-1])
    goes_on = (parents >= 0) & (below > 0.9 * below[parents]) & (counts[parents] < 1.2 * counts)
    separators = list(range(len(parents)))
    for k in np.flatnonzero(goes_on)[::-1].tolist():
        separators[k] = separators[parents[k]]
    first, moved = np.minimum.reduceat(pattern.indices, pattern.indptr[:-1]), np.empty_like(below)
    moved[np.argsort(separators, kind="stable")] = np.lexsort((first, np.array(separators)))
    return moved


def order(pattern: scipy.sparse.csr_array, method: str) -> Ordering:
    """For a symmetric pattern with its diagonal. The border comes last, as a chain."""
    import feral

    is_full = np.diff(pattern.indptr) > FULL * pattern.shape[0] ** 0.5
    thin, border = np.flatnonzero(~is_full), np.flatnonzero(is_full)
    vertices = parents = counts = thin[:0]
    if len(thin):
        matrix = fill.for_feral(scipy.sparse.tril(pattern[thin][:, thin], format="csc"))
        found = feral.analyze(matrix, ordering=method)
        vertices, parents, counts = thin[found.perm], found.etree_parent, found.col_counts
        vertices = vertices[_along_separators(pattern[vertices][:, vertices], parents, counts)]
    parents = np.r_[
        np.where(parents < 0, len(thin), parents), 1 + len(thin) + np.arange(len(border))
    ]
    return Ordering(
        np.r_[vertices, border],
        np.where(parents < pattern.shape[0], parents, -1),
        np.r_[counts + len(border), len(border) - np.arange(len(border))],
    )


class _Group(NamedTuple):
    vertices: list[int]
    length: int  # of its last column
    before: list["_Group"]  # those that it could not take in


def _groups(ordering: Ordering, size: int) -> list[list[int]]:
    """A vertex takes in the groups of its children that fit, unless their columns are far shorter.

    The groups that come just before one group share tiles among themselves.
    """
    waiting: dict[int, list[_Group]] = {}
    closed: list[list[int]] = []

    def close(groups: list[_Group]) -> None:
        first = len(closed)
        for group in sorted(groups, key=lambda group: group.length):
            if len(closed) > first and len(closed[-1]) + len(group.vertices) <= size:
                closed[-1] += group.vertices
            else:
                closed.append(group.vertices)

    for k, (parent, count) in enumerate(zip(*(v.tolist() for v in ordering[1:]), strict=True)):
        own = _Group([], count, [])
        for child in sorted(waiting.pop(k, []), key=lambda group: -group.length):
            if len(own.vertices) + len(child.vertices) < size and count < 2 * (child.length + size):
                own.vertices.extend(child.vertices)
                own.before.extend(child.before)
            else:
                close(child.before)
                own.before.append(child)
        own.vertices.append(k)
        waiting.setdefault(parent, []).append(own)
    for root in waiting[-1]:
        close(root.before)
    close(waiting[-1])
    return closed


class Tiling(NamedTuple):
    """Tile k is the k-th on the diagonal. The others follow by rows, and lie above it."""

    size: int
    places: Host  # of the vertices, along the diagonal
    rows: Host  # of the tiles
    columns: Host
    levels: Host  # of the diagonal tiles in their tree, by which they are sorted

    @property
    def pivots(self) -> int:
        return len(self.levels)

    @property
    def height(self) -> int:
        return int(self.levels[-1]) + 1

    @property
    def lengths(self) -> Host:
        """The tiles beside the diagonal in each row."""
        return np.bincount(self.rows) - 1

    def find(self, rows: Host, columns: Host) -> Host:
        """The tiles at these places, which must be filled."""
        count = np.int64(self.pivots)
        keys = (self.rows * count + self.columns)[count:]
        return np.where(
            rows == columns, rows, count + np.searchsorted(keys, rows * count + columns)
        )


def tile(pattern: scipy.sparse.csr_array, ordering: Ordering, size: int) -> Tiling:
    groups = _groups(ordering, size)
    count, lengths = len(groups), list(map(len, groups))
    vertices, owners = ordering.vertices[np.concatenate(groups)], np.empty(sum(lengths), int)
    owners[vertices] = np.repeat(np.arange(count), lengths)
    i, j = (owners[v] for v in pattern.nonzero())
    upper = scipy.sparse.csr_array(
        (np.ones((i < j).sum(), bool), (i[i < j], j[i < j])), (count,) * 2
    )
    indices, levels = upper.indices.tolist(), [0] * count
    filled = [set(indices[a:b]) for a, b in itertools.pairwise(upper.indptr.tolist())]
    for k, row in enumerate(filled):
        if row:
            parent = min(row)
            filled[parent] |= row - {parent}
            levels[parent] = max(levels[parent], levels[k] + 1)

    rank, places = np.argsort(np.argsort(levels, kind="stable")), np.empty_like(owners)
    places[vertices] = rank[owners[vertices]] * size + within(np.array(lengths))
    rows = np.repeat(rank, list(map(len, filled)))
    columns = rank[np.fromiter(itertools.chain.from_iterable(filled), int, len(rows))]
    by_rows, diagonal = np.lexsort((columns, rows)), np.arange(count)
    rows, columns = (np.r_[diagonal, v[by_rows]] for v in (rows, columns))
    return Tiling(size, places, rows, columns, np.sort(levels))


def within(lengths: Host) -> Host:
    """0, 1, … along each of these stretches."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
