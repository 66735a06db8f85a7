"""A sparse matrix with its rows padded to equal length (ELLPACK format), for products in XLA.

A product in this format is a sum of gathers, which XLA fuses with the surrounding operations, and
is three to five times faster than a scatter. The entries that do not fit, in the few long rows, are
kept in coordinate format and scattered.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from jaspal._backend.blas import Host

MAX_WIDTH = 32  # the longest padded row, limited because the sum over a row is unrolled
MIN_OCCUPANCY = 0.25  # the padded rows have a k-th slot only if this fraction of the rows fill it

_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def scatter(out: Array, values: Array, rows: Array, columns: Array, x: Array) -> Array:
    """`out` plus the product with x of a matrix in coordinate format."""
    if not len(values):
        return out
    # Without the barrier, XLA recomputes an entry of x for each use.
    x = lax.optimization_barrier(x)
    return out.at[rows].add(values * x.at[columns].get(**_IN_BOUNDS), **_IN_BOUNDS)


class Padded(NamedTuple):
    values: Array  # the k-th entry of row i is at [k, i]
    columns: Array
    rest: tuple[Host, Host, Host]  # the values, rows and columns of the entries that do not fit

    def add_to(self, out: Array, x: Array) -> Array:
        for values, columns in zip(self.values, self.columns, strict=True):
            out += values * x.at[columns].get(**_IN_BOUNDS)
        return scatter(out, *self.rest, x)

    def map(self, function: Callable[[Array], Array]) -> "Padded":
        values, rows, columns = self.rest
        return self._replace(values=function(self.values), rest=(function(values), rows, columns))


def pad(matrix: Host) -> Padded:
    """Convert a SciPy matrix in CSR format."""
    lengths = np.diff(matrix.indptr)
    width = min(int(np.quantile(lengths, 1 - MIN_OCCUPANCY)), MAX_WIDTH)
    rows = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    place, columns = np.arange(matrix.nnz) - matrix.indptr[rows], matrix.indices.astype(np.int32)
    rest, slots = np.flatnonzero(place >= width), np.minimum(place, width) * len(lengths) + rows

    def table(entries: Host) -> Host:
        out = np.zeros((width + 1, len(lengths)), entries.dtype)
        out.ravel()[slots] = entries
        return out[:width]

    return Padded(
        table(matrix.data), table(columns), (matrix.data[rest], rows[rest], columns[rest])
    )
