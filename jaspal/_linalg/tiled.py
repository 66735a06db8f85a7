"""Sparse KKT solves inside a compiled program: an LDLᵀ factorisation in small square tiles.

The order of the operations is a `Schedule` that is computed on the host. The matrix is the
quasi-definite one of the module `sparse`, so no pivoting is needed. A factor stores L⁻ᵀ in each
diagonal tile, and −Lᵀ in each off-diagonal tile.
"""

import functools
import operator
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaspal._backend import tree, xp
from jaspal._backend.blas import Host
from jaspal._linalg import fill, schedule, tiling
from jaspal._linalg.schedule import Schedule
from jaspal._linalg.tiling import Tiling
from jaspal._problem.linearisation import Matrices
from jaspal._tracing.patterns import TooDense

# The row and column indices of the entries of a sparse matrix.
Places: TypeAlias = tuple[Host, Host]

MAX_FLOPS = 1e10  # an ordering whose factorisation needs more operations is not used
MAX_UNROLLED_SIZE = 16  # up to this tile size, a call of BLAS costs more than the arithmetic


def _get(array: Array, places: Array) -> Array:
    return array.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _add(array: Array, places: Array, values: Array) -> Array:
    return array.at[places].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _set(array: Array, places: Array, values: Array) -> Array:
    return array.at[places].set(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _products(left: Array, right: Array) -> Array:
    """leftᵀ·right, for stacks of matrices."""
    if left.shape[1] > MAX_UNROLLED_SIZE:
        return xp.matmul(left.mT, right)
    terms = (left[:, k, :, None] * right[:, k, None, :] for k in range(left.shape[1]))
    return functools.reduce(operator.add, terms)


def _eliminated(tiles: Array) -> tuple[Array, Array]:
    """L⁻ᵀ and the diagonal D for each of a stack of symmetric tiles, from its upper triangle."""
    size = tiles.shape[1]
    i, j = (lax.broadcasted_iota(np.int32, (1, size, size), axis) for axis in (1, 2))

    def eliminate(k: Array, M: Array) -> Array:
        row = lax.dynamic_index_in_dim(M, k, 1, allow_negative_indices=False)
        ratios = row.mT / lax.dynamic_index_in_dim(row, k, 2, allow_negative_indices=False)
        return jnp.where(i > k, jnp.where(j == k, -ratios, M - ratios * row), M)

    M = lax.fori_loop(xp.ZERO, xp.count(size - 1), eliminate, tiles)
    return jnp.where(i < j, M.mT, xp.like(i == j, M)), jnp.where(i == j, M, 0).sum(1)


class Factor(NamedTuple):
    tiles: Array
    pivots: Array


def _round(factor: Factor, tables: tuple[Array, Array, Array]) -> tuple[Factor, None]:
    """One round of the schedule: factorise diagonal tiles, solve the panels, apply the updates."""
    (tiles, pivots) = factor
    ((chosen,), (diagonal, off_diagonal), (owner, left, right, target)) = tables
    last = len(pivots) - 1
    inverses, found = _eliminated(_get(tiles, chosen))
    tiles, pivots = _set(tiles, chosen, inverses), _set(pivots, jnp.minimum(chosen, last), found)
    if len(off_diagonal):
        scales = -_get(pivots, jnp.minimum(diagonal, last))[:, :, None]
        tiles = _set(
            tiles,
            off_diagonal,
            _products(_get(tiles, diagonal), _get(tiles, off_diagonal)) / scales,
        )
        scaled = -_get(pivots, jnp.minimum(owner, last))[:, :, None] * _get(tiles, left)
        tiles = _add(tiles, target, _products(scaled, _get(tiles, right)))
    return Factor(tiles, pivots), None


class Tiled(tree.Node):
    """A `kkt.Solver` for fixed patterns of a symmetric H and of J.

    `places` holds the position of each row of the KKT matrix in the tiled ordering, and `slots` the
    position of each entry of H and J in the flattened tiles. There are `count` tiles of order
    `size`, of which `pivots` are on the diagonal.
    """

    _data = ("schedule", "places", "slots")
    _static = ("size", "pivots", "count")
    is_sparse = True

    def __init__(self, layout: Tiling, H: Places, J: Places) -> None:
        """H and J give the positions of their entries within the whole KKT matrix."""
        self.size, self.pivots, self.count = layout.size, layout.pivots, len(layout.rows)
        self.schedule: Schedule = schedule.of(layout)
        self.places = layout.places.astype(np.int32)
        rows, columns = np.c_[layout.places[np.array(H)], np.sort(layout.places[np.array(J)], 0)]
        (i, down), (j, across) = np.divmod(rows, self.size), np.divmod(columns, self.size)
        tiles = np.where(rows <= columns, layout.find(i, j), self.count)
        self.slots = ((tiles * self.size + down) * self.size + across).astype(np.int32)

    def __call__(self, local: Matrices, C: Array) -> "_Loaded":
        entries = jnp.concatenate([local.weight * local.H.values, local.J.values])
        flat = _add(jnp.zeros((self.count + 1) * self.size**2, C.dtype), self.slots, entries)
        return _Loaded(self, local, flat, C)


class _Loaded(NamedTuple):
    """The `kkt.Factors` of a `Tiled` solver. `flat` holds H and J, scattered into the tiles."""

    solver: Tiled
    local: Matrices
    flat: Array
    C: Array

    @property
    def _slots(self) -> Array:
        """The positions of the diagonal entries in `flat`."""
        places, size = self.solver.places, self.solver.size
        return places * size + places % size

    @property
    def diagonal(self) -> Array:
        J = self.local.J
        squares = J.map(lambda values: values * values)
        return abs(_get(self.flat, self._slots[: J.shape[1]])) + squares.adjoint(1 / self.C)

    def blank(self) -> Factor:
        size = self.solver.size
        pivots = jnp.ones((self.solver.pivots + 1, size), self.C.dtype)
        return Factor(self.flat.reshape(-1, size, size), pivots)

    def factor(self, D: Array) -> tuple[Factor, Array]:
        solver, (tiles, ones) = self.solver, self.blank()
        diagonal = _set(ones[1:].ravel(), solver.places, jnp.concatenate([D, -self.C]))
        diagonal = xp.pad(diagonal, len(tiles) * solver.size).reshape(len(tiles), 1, -1)
        tiles += diagonal * np.eye(solver.size, dtype=D.dtype)[None]
        found = lax.scan(_round, Factor(tiles, ones), tuple(solver.schedule[:3]))[0]
        pivots = found.pivots[:-1]
        is_regular = ((abs(pivots) > 0) & (abs(pivots) < np.inf)).all()
        return found, is_regular & ((pivots < 0).sum() == len(self.C))

    def solve(self, factor: Factor, b: Array) -> Array:
        (tiles, pivots), solver = factor, self.solver

        def forward(y: Array, table: Array) -> tuple[Array, None]:
            found = _products(_get(y, table[1])[:, :, None], _get(tiles, table[0]))
            return _add(y, table[2], found[:, 0]), None

        def backward(y: Array, table: Array) -> tuple[Array, None]:
            found = _products(_get(y, table[2])[:, :, None], _get(tiles, table[0]).mT)
            return _add(y, table[1], found[:, 0]), None

        count, sweep = solver.pivots, solver.schedule.sweep
        y = _set(jnp.zeros((2 * count + 1) * solver.size, b.dtype), solver.places, b)
        y = lax.scan(forward, y.reshape(-1, solver.size), sweep)[0]
        y = jnp.pad(y[count:-1] / pivots[:-1], ((count, 1), (0, 0)))
        return _get(lax.scan(backward, y, sweep, reverse=True)[0].ravel(), solver.places)


def _tilings(pattern: scipy.sparse.csr_array) -> Iterator[Tiling]:
    """Candidate tilings, for up to two orderings and two tile sizes each.

    Minimum degree gives the least fill, but for a chain-like pattern its elimination tree is tall.
    Only then is nested dissection tried, which shortens the tree by repeated bisection.
    """
    for method in ("amd", "scotch"):
        ordering = tiling.order(pattern, method)
        flops = np.square(ordering.counts, dtype=float).sum()
        if flops > MAX_FLOPS:
            return
        mean_column_count = flops / ordering.counts.sum()
        for size in (
            (4, 8) if mean_column_count < 40 else (8, 16) if mean_column_count < 300 else (16, 32)
        ):
            yield (found := tiling.tile(pattern, ordering, size))
        if not schedule.is_tall(found):
            return


@functools.lru_cache(maxsize=8)
def _analyse(places: tuple[bytes, ...], shape: tuple[int, int]) -> tuple[Tiled, float] | None:
    """The cheapest solver for these patterns and its cost, or None if no tiling is affordable."""
    i, j, rows, columns = (np.frombuffer(v, np.int32) for v in places)
    H, J, diagonal = (i, j), (shape[1] + rows, columns), np.arange(sum(shape))
    entries = np.r_[i, j, J[0], J[1], diagonal], np.r_[j, i, J[1], J[0], diagonal]
    pattern = scipy.sparse.csr_array((np.ones(len(entries[0]), bool), entries))
    if fill.estimate(scipy.sparse.triu(pattern, format="csc"), False)[0] > 100 * MAX_FLOPS:
        return None
    fitting = (found for found in _tilings(pattern) if schedule.fits(found))
    best = min(fitting, key=schedule.cost, default=None)
    return best and (Tiled(best, H, J), schedule.cost(best))


def of(H: Places, J: Places, shape: tuple[int, int]) -> tuple[Tiled, float]:
    """The solver for these patterns, and its cost in the units of `Matrix.cost`."""
    found = _analyse(tuple(np.asarray(v, np.int32).tobytes() for v in (*H, *J)), shape)
    if found is None:
        raise TooDense("sparse factors would fill in too much")
    return found
