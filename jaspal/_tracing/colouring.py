"""Column colouring, to recover a matrix of known pattern from few matrix-vector products.

Columns that share no row get one colour, and one product gives them all (Curtis, Powell and Reid,
1974). A long row, one with many nonzeros, would force many colours. So it is computed separately,
by a product with the transpose.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaspal._backend.blas import Host
from jaspal._tracing.patterns import MAX_PRODUCTS, Pattern, TooDense


class Colouring(NamedTuple):
    """Which products to compute, and where each nonzero is found in their results."""

    rows: Host  # the row of each nonzero
    columns: Host  # the column of each nonzero
    colours: Host  # the colour of each column; −1 if it has nonzeros only in long rows, or none
    long: Host  # the indices of the long rows
    # The position of each nonzero in the concatenation of the products and then the long rows.
    places: Host

    @property
    def colour_count(self) -> int:
        return int(self.colours.max(initial=-1)) + 1


def _greedy(pattern: Pattern) -> Host:
    """Give each column the first colour that none of its rows has. Sets are stored as bit masks."""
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
    """Choose the long rows and colour the rest. It raises `TooDense` beyond `MAX_PRODUCTS`."""
    (m, n), lengths = pattern.shape, np.diff(pattern.indptr)
    order = np.argsort(-lengths)[:MAX_PRODUCTS]
    # Without the k longest rows, the length of the next row is a lower bound on the colours.
    last = 0 if m <= MAX_PRODUCTS else MAX_PRODUCTS
    lower_bounds = np.concatenate([lengths[order], [last]]) + np.arange(len(order) + 1)
    if lower_bounds.min() > MAX_PRODUCTS:
        raise TooDense(f"it would take over {MAX_PRODUCTS} products")
    long, long_index = order[: lower_bounds.argmin()], np.full(m, -1)
    long_index[long] = np.arange(len(long))
    colours, (rows, columns) = _greedy(pattern[long_index < 0]), pattern.nonzero()
    count = int(colours.max(initial=-1)) + 1
    if count + len(long) > MAX_PRODUCTS:
        raise TooDense(f"it would take {count + len(long)} products")
    places = colours[columns].astype(np.int64) * m + rows
    places = np.where(long_index[rows] < 0, places, count * m + long_index[rows] * n + columns)
    return Colouring(rows.astype(np.int32), columns.astype(np.int32), colours, long, places)
