"""Sparse solves within a program: LDLᵀ in small square tiles, by a schedule made on the host.

The matrix is the quasi-definite one of `sparse`, so no pivoting is needed. A factor holds L⁻ᵀ in
each diagonal tile, and −Lᵀ in each tile beside it.
"""

import functools
import operator
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaspal._base import tree, xp
from jaspal._base.blas import Host
from jaspal._base.patterns import TooDense
from jaspal._linear import fill, schedule, tiling
from jaspal._linear.schedule import Schedule
from jaspal._linear.tiling import Tiling
from jaspal._problem.linearisation import Matrices

Places: TypeAlias = tuple[Host, Host]  # rows and columns

MOST_FLOPS = 1e10
UNROLLED = 16  # the size of a tile up to which a call of BLAS costs more than the arithmetic


def _get(array: Array, places: Array) -> Array:
    return array.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _add(array: Array, places: Array, values: Array) -> Array:
    return array.at[places].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _set(array: Array, places: Array, values: Array) -> Array:
    return array.at[places].set(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _products(left: Array, right: Array) -> Array:
    """leftᵀ·right, for stacks of matrices."""
    if left.shape[1] > UNROLLED:
        return xp.matmul(left.mT, right)
    terms = (left[:, k, :, None] * right[:, k, None, :] for k in range(left.shape[1]))
    return functools.reduce(operator.add, terms)


def _eliminated(tiles: Array) -> tuple[Array, Array]:
    """L⁻ᵀ and D, from the upper triangles."""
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
    (tiles, pivots), ((chosen,), (diagonal, beside), (owner, left, right, target)) = factor, tables
    last = len(pivots) - 1
    inverses, found = _eliminated(_get(tiles, chosen))
    tiles, pivots = _set(tiles, chosen, inverses), _set(pivots, jnp.minimum(chosen, last), found)
    if len(beside):
        scales = -_get(pivots, jnp.minimum(diagonal, last))[:, :, None]
        tiles = _set(tiles, beside, _products(_get(tiles, diagonal), _get(tiles, beside)) / scales)
        scaled = -_get(pivots, jnp.minimum(owner, last))[:, :, None] * _get(tiles, left)
        tiles = _add(tiles, target, _products(scaled, _get(tiles, right)))
    return Factor(tiles, pivots), None


class Tiled(tree.Node):
    """A `kkt.Solver` for the patterns of a symmetric H and of J."""

    _data = ("schedule", "places", "slots")
    _static = ("size", "pivots", "count")
    is_sparse = True

    def __init__(self, found: Tiling, H: Places, J: Places) -> None:
        """The places are those in the whole matrix."""
        self.size, self.pivots, self.count = found.size, found.pivots, len(found.rows)
        self.schedule: Schedule = schedule.of(found)
        self.places = found.places.astype(np.int32)
        rows, columns = np.c_[found.places[np.array(H)], np.sort(found.places[np.array(J)], 0)]
        (i, down), (j, across) = np.divmod(rows, self.size), np.divmod(columns, self.size)
        tiles = np.where(rows <= columns, found.find(i, j), self.count)
        self.slots = ((tiles * self.size + down) * self.size + across).astype(np.int32)

    def __call__(self, local: Matrices, C: Array) -> "_Loaded":
        entries = jnp.concatenate([local.weight * local.H.values, local.J.values])
        flat = _add(jnp.zeros((self.count + 1) * self.size**2, C.dtype), self.slots, entries)
        return _Loaded(self, local, flat, C)


class _Loaded(NamedTuple):
    solver: Tiled
    local: Matrices
    flat: Array
    C: Array

    @property
    def _slots(self) -> Array:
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
    """Minimum degree fills in least, but its tree is tall for a chain. Dissection halves that."""
    for method in ("amd", "scotch"):
        ordering = tiling.order(pattern, method)
        flops = np.square(ordering.counts, dtype=float).sum()
        if flops > MOST_FLOPS:
            return
        usual = flops / ordering.counts.sum()
        for size in (4, 8) if usual < 40 else (8, 16) if usual < 300 else (16, 32):
            yield (found := tiling.tile(pattern, ordering, size))
        if not schedule.is_tall(found):
            return


@functools.lru_cache(maxsize=8)
def _analyse(places: tuple[bytes, ...], shape: tuple[int, int]) -> tuple[Tiled, float] | None:
    i, j, rows, columns = (np.frombuffer(v, np.int32) for v in places)
    H, J, diagonal = (i, j), (shape[1] + rows, columns), np.arange(sum(shape))
    rows, columns = np.r_[i, j, J[0], J[1], diagonal], np.r_[j, i, J[1], J[0], diagonal]
    pattern = scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)))
    if fill.estimate(scipy.sparse.triu(pattern, format="csc"), False)[0] > 100 * MOST_FLOPS:
        return None
    fitting = (found for found in _tilings(pattern) if schedule.fits(found))
    best = min(fitting, key=schedule.cost, default=None)
    return best and (Tiled(best, H, J), schedule.cost(best))


def of(H: Places, J: Places, shape: tuple[int, int]) -> tuple[Tiled, float]:
    """The solver, and the cost of its work in the time of one entry of a dense product."""
    found = _analyse(tuple(np.asarray(v, np.int32).tobytes() for v in (*H, *J)), shape)
    if found is None:
        raise TooDense("sparse factors would fill in too much")
    return found
