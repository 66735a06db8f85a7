"""A sparse matrix in rows of equal length, for products in XLA.

Such a product is a sum of gathers, which fuses with what surrounds it, and is three to five times
faster than a scatter. The entries that do not fit, in the few long rows, are still scattered.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from jaspal._base.blas import Host

WIDEST = 32  # the sum is unrolled
FILLED = 0.25  # a place in the rows is kept if at least this part of them use it

_TRUSTED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def scatter(out: Array, values: Array, rows: Array, columns: Array, x: Array) -> Array:
    """`out` plus the product of entries in coordinate format with x."""
    if not len(values):
        return out
    x = lax.optimization_barrier(x)  # or XLA computes an entry of x anew for each use
    return out.at[rows].add(values * x.at[columns].get(**_TRUSTED), **_TRUSTED)


class Padded(NamedTuple):
    values: Array  # the k-th entry of row i is at [k, i]
    columns: Array
    rest: tuple[Host, Host, Host]  # values, rows and columns

    def add_to(self, out: Array, x: Array) -> Array:
        for values, columns in zip(self.values, self.columns, strict=True):
            out += values * x.at[columns].get(**_TRUSTED)
        return scatter(out, *self.rest, x)

    def map(self, function: Callable[[Array], Array]) -> "Padded":
        values, rows, columns = self.rest
        return self._replace(values=function(self.values), rest=(function(values), rows, columns))


def pad(matrix: Host) -> Padded:
    """Of a SciPy matrix in CSR format."""
    lengths = np.diff(matrix.indptr)
    width = min(int(np.quantile(lengths, 1 - FILLED)), WIDEST)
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
