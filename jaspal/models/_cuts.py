"""A cut from the factor of the max-cut relaxation: random hyperplanes, then local improvement."""

import numpy as np

from jaspal._backend import clock
from jaspal._backend.blas import Host

# The best few of many roundings are improved. The roundings come in blocks, which bounds their
# memory.
BLOCKS, BLOCK_SIZE, IMPROVED = 4, 32, 4
LEAST_GAIN = 1e-12  # a move must gain this fraction of the node's weights, to rule out cycles


def weight_of(W: Host, sides: Host) -> float:
    """The total weight of the edges between the two sides."""
    return float(sides @ (W @ (1.0 - sides)))


def _roundings(W: Host, Y: Host, deadline: float) -> list[Host]:
    """The signs of the best random hyperplanes (Goemans and Williamson, 1995), the best first."""
    random, scored = np.random.default_rng(0), []
    for _ in range(BLOCKS):
        signs = np.where(Y @ random.standard_normal((Y.shape[1], BLOCK_SIZE)) > 0, 1.0, -1.0)
        agreement = np.einsum("ij,ij->j", signs, W @ signs)
        scored += [(agreement[k], signs[:, k].copy()) for k in np.argsort(agreement)[:IMPROVED]]
        if clock.is_late(deadline):
            break
    return [signs for _, signs in sorted(scored, key=lambda pair: pair[0])[:IMPROVED]]


def _improved(W: Host, signs: Host) -> Host:
    """Move one node at a time to the other side, until no such move raises the cut."""
    least_gains = LEAST_GAIN * abs(W).sum(axis=1)
    while True:
        field = W @ signs  # moving node i gains signs[i]·field[i]
        gains = signs * field
        nodes = np.flatnonzero(gains > least_gains)
        if not len(nodes):
            return signs
        for i in nodes[np.argsort(-gains[nodes])].tolist():
            if signs[i] * field[i] > least_gains[i]:
                signs[i] = -signs[i]
                edges = slice(W.indptr[i], W.indptr[i + 1])
                field[W.indices[edges]] += 2 * signs[i] * W.data[edges]


def best_cut(W: Host, Y: Host, deadline: float) -> Host:
    """A boolean for each node. W is a symmetric SciPy matrix in CSR format, with a zero diagonal.

    The empty cut is a candidate too, since with negative weights a rounding may weigh less.
    """
    cuts = []
    for signs in _roundings(W, Y, deadline):
        cuts.append(_improved(W, signs) > 0)
        if clock.is_late(deadline):
            break
    if max(weight_of(W, sides) for sides in cuts) < 0:
        return _improved(W, np.ones(len(Y))) < 0
    return max(cuts, key=lambda sides: weight_of(W, sides))
