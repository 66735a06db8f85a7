"""New columns for a factor that is stationary but not optimal."""

import math

import numpy as np

from jaspal._backend.blas import Host
from jaspal.models._factored import spectrum
from jaspal.models._factored.spectrum import Operator, Spectrum

# A column is spare if its squared singular value is below this fraction of tr X over the rank.
SPARE = 1e-3
# A new column is as long as the mean column if the deficit is at least this fraction of the slack's
# norm. With a smaller deficit Y is nearer to a solution, so the squared length falls with it.
LARGE_DEFICIT = 0.003


def spare(Y: Host, trace: float) -> int:
    """The number of columns that a rotation of Y would make negligible."""
    return int(np.sum(np.linalg.eigvalsh(Y.T @ Y) <= SPARE * trace / Y.shape[1]))


def least_singular_value(Y: Host, trace: float) -> float:
    """The least singular value of Y, over the root of tr X."""
    return math.sqrt(max(np.linalg.eigvalsh(Y.T @ Y)[0], 0) / trace)


def renewed(
    Y: Host,
    trace: float,
    S: Operator,
    found: Spectrum,
    deficit: float,
    start: Host,
    deadline: float,
) -> Host:
    """Y without its spare columns, and with one low eigenvector of S for each column of `start`."""
    kept = Y @ np.linalg.eigh(Y.T @ Y)[1][:, spare(Y, trace) :]
    new = spectrum.lowest_vectors(S, found, found.least + deficit, start, deadline)
    share = min(1, deficit / (LARGE_DEFICIT * found.norm))
    length = math.sqrt(share * trace / (kept.shape[1] + new.shape[1]))
    return np.concatenate([kept, (length * new).astype(Y.dtype)], axis=1)
