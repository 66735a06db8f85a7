"""The operations of a factorisation in tiles, dealt into rounds of one shape.

Each kind of operation has a queue. A round takes from each what is ready, up to its width, and is
filled up with operations on a spare tile. So one loop of a few kernels serves every pattern.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaspal._base.blas import Host
from jaspal._linear.tiling import Tiling, within

SOLVES = 4  # for each factorisation
MOST_UPDATES, MOST_ENTRIES = 4e6, 3e7  # which bound the tables and the factor


class Schedule(NamedTuple):
    """Each table has a row for each round, and in that a row for each operand."""

    pivots: Host  # the diagonal tile to factorise
    panels: Host  # a diagonal tile, and one beside it
    updates: Host  # a diagonal tile, two beside it, and the tile that loses their product
    sweep: Host  # a tile, the stretch of a vector that it multiplies, and the one that gains that


def _overheads() -> tuple[float, float]:
    """Of a round of a factorisation and of a solve. Costs are in nanoseconds of a CPU's work."""
    if jax.default_backend() != "cpu":
        return 2e6, 2e5
    # From this version XLA compiles a loop of small kernels as one function.
    return (400, 40) if jax.__version_info__ >= (0, 12) else (1800, 150)


def _work(tiling: Tiling) -> tuple[float, float]:
    """The arithmetic of a factorisation, and of one sweep of a solve."""
    size, lengths = tiling.size, tiling.lengths.astype(float)
    products = (lengths * (lengths + 3) / 2 + 8).sum()
    return products * (8 + size**2 + 0.12 * size**3), len(tiling.rows) * (6 + 0.5 * size**2)


def _loops(tiling: Tiling) -> list[tuple[float, int, float]]:
    """For each of the two its work, its longest chain of rounds, and the overhead of one."""
    return list(zip(_work(tiling), (tiling.height, 2 * tiling.height), _overheads(), strict=True))


def cost(tiling: Tiling) -> float:
    """Of a factorisation and its solves, in nanoseconds."""
    factor, sweep = (
        work + height * overhead + math.sqrt(work * height * overhead) / 2
        for work, height, overhead in _loops(tiling)
    )
    return factor + 2 * SOLVES * sweep


def is_tall(tiling: Tiling) -> bool:
    """Whether the number of rounds adds much to the cost."""
    return tiling.height * _overheads()[0] > _work(tiling)[0] / 5


def fits(tiling: Tiling) -> bool:
    updates = np.square(tiling.lengths, dtype=float).sum() / 2
    return bool(updates <= MOST_UPDATES and len(tiling.rows) * tiling.size**2 <= MOST_ENTRIES)


def _rounds(work: float, height: int, overhead: float) -> float:
    """How many the work should fill. The wider they are, the more is idle on a long chain."""
    return max(math.sqrt(height * work / overhead), height / 4, 1)


def _deal(
    queues: list[Host], needs: list[Host], spare: list[list[int]], rounds: float
) -> list[Host]:
    """An operation `needs` so many of the queue before its own, which for the first is the last."""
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


def _last(targets: Host, count: int) -> Host:
    """For each place, the number of operations up to the last that writes there."""
    ends = np.zeros(count, int)
    np.maximum.at(ends, targets, np.arange(1, len(targets) + 1))
    return ends


def _factorisation(tiling: Tiling, rounds: float) -> list[Host]:
    (_, _, rows, columns, _), count, lengths = tiling, tiling.pivots, tiling.lengths
    beside, ends, spare = np.arange(count, len(rows)), np.cumsum(lengths), len(rows)
    partners = lengths[rows[beside]] - within(lengths)
    left = np.repeat(beside, partners)
    right = left + within(partners)
    targets = tiling.find(columns[left], columns[right])
    queues = [
        np.arange(count)[None],
        np.array([rows[beside], beside]),
        np.array([rows[left], left, right, targets]),
    ]
    needs = [_last(rows[targets], count), rows[beside] + 1, ends[rows[left]]]
    return _deal(queues, needs, [[spare] * len(queue) for queue in queues], rounds)


def _sweep(tiling: Tiling, rounds: float) -> Host:
    """Forward substitution, from the first half of a vector to the second.

    In reverse and transposed it is the backward one.
    """
    (_, _, rows, columns, levels), count = tiling, tiling.pivots
    is_diagonal = rows == columns
    sources = np.where(is_diagonal, rows, count + rows)
    targets = np.where(is_diagonal, count + rows, columns)
    tiles = np.argsort(2 * levels[rows] + ~is_diagonal, kind="stable")
    queue = np.array([tiles, sources[tiles], targets[tiles]])
    needs = _last(queue[2], 2 * count)[queue[1]]
    return _deal([queue], [needs], [[len(rows), 2 * count, 2 * count]], rounds)[0]


def of(tiling: Tiling) -> Schedule:
    factor, sweep = (_rounds(*loop) for loop in _loops(tiling))
    pivots, panels, updates = _factorisation(tiling, min(factor, tiling.pivots))
    return Schedule(pivots, panels, updates, _sweep(tiling, sweep))
