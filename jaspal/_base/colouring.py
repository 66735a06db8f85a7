"""The few products that give every entry of a matrix whose pattern is known.

Columns that share no row get one colour, and one product gives them all (Curtis, Powell and Reid,
1974). A long row would force many colours, so it is read by a product with the transpose.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaspal._base.blas import Host
from jaspal._base.patterns import PRODUCTS, Pattern, TooDense


class Colouring(NamedTuple):
    rows: Host  # of the entries
    columns: Host
    colours: Host  # of the columns
    long: Host  # the rows that are read apart
    places: Host  # of the entries, in the products and then the long rows, laid end to end

    @property
    def colour_count(self) -> int:
        return int(self.colours.max(initial=-1)) + 1


def _greedy(pattern: Pattern) -> Host:
    """Each column takes the first colour that its rows lack. A set of colours is an integer."""
    by_columns, used, colours = pattern.tocsc(), [0] * pattern.shape[0], []
    indices, ends = by_columns.indices.tolist(), by_columns.indptr.tolist()
    for start, end in itertools.pairwise(ends):
        rows, taken = indices[start:end], 0
        for row in rows:
            taken |= used[row]
        free = ~taken & (taken + 1)
        for row in rows:
            used[row] |= free
        colours.append(free.bit_length() - 1 if rows else -1)
    return np.array(colours, np.int32)


def colour(pattern: Pattern) -> Colouring:
    (m, n), lengths = pattern.shape, np.diff(pattern.indptr)
    order = np.argsort(-lengths)[:PRODUCTS]
    # With the k longest rows apart, the next one bounds the colours from below.
    least = np.append(lengths[order], 0 if m <= PRODUCTS else PRODUCTS) + np.arange(len(order) + 1)
    if least.min() > PRODUCTS:
        raise TooDense(f"it would take over {PRODUCTS} products")
    long, apart = order[: least.argmin()], np.full(m, -1)
    apart[long] = np.arange(len(long))
    colours, (rows, columns) = _greedy(pattern[apart < 0]), pattern.nonzero()
    count = int(colours.max(initial=-1)) + 1
    if count + len(long) > PRODUCTS:
        raise TooDense(f"it would take {count + len(long)} products")
    places = colours[columns].astype(np.int64) * m + rows
    places = np.where(apart[rows] < 0, places, count * m + apart[rows] * n + columns)
    return Colouring(rows.astype(np.int32), columns.astype(np.int32), colours, long, places)
