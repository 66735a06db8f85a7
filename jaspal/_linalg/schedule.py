"""A static schedule for a tiled factorisation: its operations, grouped into rounds of one shape.

Each kind of operation has a queue. A round takes from each queue the operations whose inputs are
ready, up to a fixed number, the queue's width. Unused slots are filled with dummy operations on a
spare tile. All rounds thus have the same shape, and one loop of a few kernels serves every sparsity
pattern.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaspal._backend import placement
from jaspal._backend.blas import Host
from jaspal._linalg.tiling import Tiling, within

SOLVES_PER_FACTOR = 4  # the number of solves that the cost model assumes for each factorisation
# Limits on the tile updates, which bound the size of the tables, and on the entries of the factor.
MAX_UPDATES, MAX_ENTRIES = 4e6, 3e7


class Schedule(NamedTuple):
    """Index tables, each of shape (rounds, operands, width). The comments list the operands."""

    pivots: Host  # the diagonal tile to factorise
    panels: Host  # a diagonal tile, and a tile in its row that is solved with it
    # A diagonal tile, two tiles in its row, and the tile from which their product is subtracted.
    updates: Host
    # For a triangular solve: a tile, the block of the vector that the tile multiplies, and the
    # block to which the product is added.
    sweep: Host


def _overheads() -> tuple[float, float]:
    """The overhead of one round of a factorisation, and of a solve, in nanoseconds of CPU work."""
    if not placement.is_cpu():
        return 2e6, 2e5
    # From this version XLA compiles a loop of small kernels as one function.
    return (400, 40) if jax.__version_info__ >= (0, 12) else (1800, 150)


def _work(tiling: Tiling) -> tuple[float, float]:
    """The arithmetic cost of a factorisation, and of one triangular solve, in nanoseconds."""
    size, lengths = tiling.size, tiling.lengths.astype(float)
    products = (lengths * (lengths + 3) / 2 + 8).sum()
    return products * (8 + size**2 + 0.12 * size**3), len(tiling.rows) * (6 + 0.5 * size**2)


def _loops(tiling: Tiling) -> list[tuple[float, int, float]]:
    """For the factorisation and for a triangular solve: (work, critical path, round overhead).

    The critical path is the length of the longest chain of rounds that depend on each other.
    """
    return list(zip(_work(tiling), (tiling.height, 2 * tiling.height), _overheads(), strict=True))


def cost(tiling: Tiling) -> float:
    """The estimated time of a factorisation and its solves, in nanoseconds."""
    factor, sweep = (
        work + height * overhead + math.sqrt(work * height * overhead) / 2
        for work, height, overhead in _loops(tiling)
    )
    return factor + 2 * SOLVES_PER_FACTOR * sweep


def is_tall(tiling: Tiling) -> bool:
    """Whether the elimination tree is so tall that the rounds' overhead adds much to the cost."""
    return tiling.height * _overheads()[0] > _work(tiling)[0] / 5


def fits(tiling: Tiling) -> bool:
    """Whether the tables and the factor stay within their size limits."""
    updates = np.square(tiling.lengths, dtype=float).sum() / 2
    return bool(updates <= MAX_UPDATES and len(tiling.rows) * tiling.size**2 <= MAX_ENTRIES)


def _rounds(work: float, height: int, overhead: float) -> float:
    """The number of rounds over which to spread the work.

    Fewer rounds have less overhead, but are wider, so more of their slots are idle along a long
    chain of dependent operations.
    """
    return max(math.sqrt(height * work / overhead), height / 4, 1)


def _assign_to_rounds(
    queues: list[Host], needs: list[Host], spare: list[list[int]], rounds: float
) -> list[Host]:
    """Distribute the operations of the queues over rounds. Returns one table for each queue.

    Operation i of queue k can start once `needs[k][i]` operations of queue k − 1 are done. The
    first queue depends on the last. `spare[k]` holds the operands of queue k's dummy operation.
    """
    widths = [math.ceil(queue.shape[1] / rounds) for queue in queues]
    needs, totals = list(map(np.maximum.accumulate, needs)), [q.shape[1] for q in queues]
    done, ends = [0] * len(queues), [[0] * len(queues)]
    while done != totals:
        for k, need in enumerate(needs):
            done[k] = min(done[k] + widths[k], int(need.searchsorted(done[k - 1], "right")))
        ends.append(done.copy())
    tables = []
    for queue, width, blank, end in zip(queues, widths, spare, np.transpose(ends), strict=True):
        table = np.tile(np.array(blank, np.int32)[:, None], (len(end) - 1, 1, width))
        taken = np.diff(end)
        table[np.repeat(np.arange(len(taken)), taken), :, within(taken)] = queue.T
        tables.append(table)
    return tables


def _after_last_write(targets: Host, count: int) -> Host:
    """For each of `count` locations, the number of operations up to the last that writes to it."""
    ends = np.zeros(count, int)
    np.maximum.at(ends, targets, np.arange(1, len(targets) + 1))
    return ends


def _factorisation(tiling: Tiling, rounds: float) -> list[Host]:
    """The tables `pivots`, `panels` and `updates` of a `Schedule`."""
    (_, _, rows, columns, _), count, lengths = tiling, tiling.pivots, tiling.lengths
    off_diagonal, ends, spare = np.arange(count, len(rows)), np.cumsum(lengths), len(rows)
    partners = lengths[rows[off_diagonal]] - within(lengths)
    left = np.repeat(off_diagonal, partners)
    right = left + within(partners)
    targets = tiling.find(columns[left], columns[right])
    queues = [
        np.arange(count)[None],
        np.array([rows[off_diagonal], off_diagonal]),
        np.array([rows[left], left, right, targets]),
    ]
    needs = [_after_last_write(rows[targets], count), rows[off_diagonal] + 1, ends[rows[left]]]
    return _assign_to_rounds(queues, needs, [[spare] * len(queue) for queue in queues], rounds)


def _sweep(tiling: Tiling, rounds: float) -> Host:
    """The table for forward substitution, from the first half of a work vector to the second.

    Run in reverse with the tiles transposed, the same table performs back substitution.
    """
    (_, _, rows, columns, levels), count = tiling, tiling.pivots
    is_diagonal = rows == columns
    sources = np.where(is_diagonal, rows, count + rows)
    targets = np.where(is_diagonal, count + rows, columns)
    tiles = np.argsort(2 * levels[rows] + ~is_diagonal, kind="stable")
    queue = np.array([tiles, sources[tiles], targets[tiles]])
    needs = _after_last_write(queue[2], 2 * count)[queue[1]]
    return _assign_to_rounds([queue], [needs], [[len(rows), 2 * count, 2 * count]], rounds)[0]


def of(tiling: Tiling) -> Schedule:
    factor, sweep = (_rounds(*loop) for loop in _loops(tiling))
    pivots, panels, updates = _factorisation(tiling, min(factor, tiling.pivots))
    return Schedule(pivots, panels, updates, _sweep(tiling, sweep))
