"""The symbolic analysis, on the host, of a sparse factorisation in square tiles of one size.

A nested dissection ordering gives a short elimination tree, so that many pivots can be eliminated
at once. The vertices of the tree (the rows of the matrix) are grouped into tiles, and the fill is
then computed tile by tile.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaspal._backend.blas import Host
from jaspal._linalg import fill

# A row with more entries than this times √(order of the matrix) counts as dense. The dense rows
# form a border, which is eliminated last.
DENSE_ROW_FACTOR = 10


class Ordering(NamedTuple):
    vertices: Host  # the rows of the matrix, in the order of elimination
    parents: Host  # the parent of each position in the elimination tree, or −1 for a root
    counts: Host  # the number of entries in each column of the factor


def _along_separators(pattern: scipy.sparse.csr_array, parents: Host, counts: Host) -> Host:
    """A permutation within each separator, so that vertices next to one subtree share tiles.

    A separator is recognised as a path in the elimination tree that has only small side branches,
    and whose columns have about the same number of entries.
    """
    sizes = [1] * (len(parents) + 1)
    for k, parent in enumerate(parents.tolist()):
        sizes[parent] += sizes[k]
    subtree_sizes = np.array(sizes[:-1])
    continues_separator = (
        (parents >= 0)
        & (subtree_sizes > 0.9 * subtree_sizes[parents])
        & (counts[parents] < 1.2 * counts)
    )
    separators = list(range(len(parents)))
    for k in np.flatnonzero(continues_separator)[::-1].tolist():
        separators[k] = separators[parents[k]]
    first = np.minimum.reduceat(pattern.indices, pattern.indptr[:-1])
    moved = np.empty_like(subtree_sizes)
    moved[np.argsort(separators, kind="stable")] = np.lexsort((first, np.array(separators)))
    return moved


def order(pattern: scipy.sparse.csr_array, method: str) -> Ordering:
    """Order a symmetric pattern that includes its diagonal, by FERAL's ordering `method`.

    The dense rows come last, and form a chain in the elimination tree.
    """
    import feral

    is_dense = np.diff(pattern.indptr) > DENSE_ROW_FACTOR * pattern.shape[0] ** 0.5
    sparse_rows, border = np.flatnonzero(~is_dense), np.flatnonzero(is_dense)
    vertices = parents = counts = sparse_rows[:0]
    if len(sparse_rows):
        matrix = fill.for_feral(
            scipy.sparse.tril(pattern[sparse_rows][:, sparse_rows], format="csc")
        )
        found = feral.analyze(matrix, ordering=method)
        vertices, parents, counts = sparse_rows[found.perm], found.etree_parent, found.col_counts
        vertices = vertices[_along_separators(pattern[vertices][:, vertices], parents, counts)]
    parents = np.r_[
        np.where(parents < 0, len(sparse_rows), parents),
        1 + len(sparse_rows) + np.arange(len(border)),
    ]
    return Ordering(
        np.r_[vertices, border],
        np.where(parents < pattern.shape[0], parents, -1),
        np.r_[counts + len(border), len(border) - np.arange(len(border))],
    )


class _Group(NamedTuple):
    """Vertices that will share a diagonal tile."""

    vertices: list[int]
    length: int  # the number of entries in the factor's column for the group's last vertex
    before: list["_Group"]  # the child groups that could not be merged into this group


def _groups(ordering: Ordering, size: int) -> list[list[int]]:
    """Partition the vertices into groups of at most `size`, in an order of elimination.

    Each vertex is merged with those groups of its children that fit, unless their columns are far
    shorter than its own. The unmerged children of one group are packed together into shared tiles.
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
    """The nonzero tiles of the upper triangular factor.

    The diagonal tiles are numbered first, in order. The tiles above the diagonal follow, row by
    row.
    """

    size: int  # the number of rows and of columns in a tile
    places: Host  # the position of each vertex along the diagonal of the tiled matrix
    rows: Host  # the block row of each tile
    columns: Host  # the block column of each tile
    levels: Host  # the level of each diagonal tile in the elimination tree, in ascending order

    @property
    def pivots(self) -> int:
        """The number of diagonal tiles."""
        return len(self.levels)

    @property
    def height(self) -> int:
        """The number of levels of the elimination tree of the tiles."""
        return int(self.levels[-1]) + 1

    @property
    def lengths(self) -> Host:
        """The number of off-diagonal tiles in each block row."""
        return np.bincount(self.rows) - 1

    def find(self, rows: Host, columns: Host) -> Host:
        """The indices of the tiles at these block rows and columns, which must be nonzero tiles."""
        count = np.int64(self.pivots)
        keys = (self.rows * count + self.columns)[count:]
        return np.where(
            rows == columns, rows, count + np.searchsorted(keys, rows * count + columns)
        )


def tile(pattern: scipy.sparse.csr_array, ordering: Ordering, size: int) -> Tiling:
    """Group the vertices into tiles of this size, and find the tiles that fill in."""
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
    """The concatenation of range(length) for each of the lengths."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
