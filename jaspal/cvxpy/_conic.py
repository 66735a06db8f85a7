"""Translate CVXPY's conic form, Ax + b in a product of cones, into jaspal's constraints.

CVXPY orders the rows of A as equalities, inequalities, and second-order, semidefinite, exponential
and power cones. All the equalities and inequalities become one constraint, and so do all the cones
of one kind and size.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeDims
from jax import Array

from jaspal import prox
from jaspal._backend import xp
from jaspal._backend.blas import Host
from jaspal._backend.kinds import MatrixLike
from jaspal._problem.constraints import Constraint
from jaspal.prox._cones import Shifted
from jaspal.prox._spectral import Triangles
from jaspal.prox._term import Cone

# If the second-order cones have more distinct sizes than this, each is padded with zeros to a power
# of two, which limits the number of groups.
MAX_SOC_SIZES = 4


class Group(NamedTuple):
    """The rows of A that form one constraint. The index −1 is padding: a row of zeros."""

    cone: Cone | None  # None for the equalities and inequalities
    rows: Host  # indices into A, of shape (number of cones, size of a cone) if there is a cone


def groups(dims: ConeDims) -> list[Group]:
    """Partition the rows of A into groups. Empty groups are left out."""
    linear, triangles = dims.zero + dims.nonneg, [n * (n + 1) // 2 for n in dims.psd]
    sizes = [linear, *dims.soc, *triangles, 3 * dims.exp, 3 * len(dims.p3d)]
    ranges = iter(np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1]))
    found = [Group(None, next(ranges))]

    def grouped_by_size(cone: Cone, parts: list[Host]) -> list[Group]:
        """One group for each size among `parts`, which holds the row indices of each cone."""
        by_size = itertools.groupby(sorted(parts, key=len), len)
        return [Group(cone, np.array(list(same))) for _, same in by_size]

    soc_rows = [next(ranges) for _ in dims.soc]
    if len(set(dims.soc)) > MAX_SOC_SIZES:
        soc_rows = [
            np.r_[r, np.full(2 ** (len(r) - 1).bit_length() - len(r), -1)] for r in soc_rows
        ]
    found += grouped_by_size(prox.SecondOrderCone(), soc_rows) + grouped_by_size(
        Triangles(), [next(ranges) for _ in dims.psd]
    )
    found.append(Group(prox.ExponentialCone(), next(ranges).reshape(-1, 3)))
    found.append(Group(prox.PowerCone(np.array(dims.p3d, float)), next(ranges).reshape(-1, 3)))
    return [group for group in found if group.rows.size]


def unsatisfiable(dims: ConeDims, b: Array) -> Array:
    """A mask of the equalities and inequalities that no x satisfies, because b is infinite."""
    rows = np.arange(len(b))
    return ((b == -np.inf) & (rows < dims.zero + dims.nonneg)) | (
        (b == np.inf) & (rows < dims.zero)
    )


def constraints(
    dims: ConeDims, rows_of: Callable[[Host], MatrixLike], b: Array
) -> list[Constraint]:
    """One constraint for each group. `rows_of(indices)` returns the rows of A at those indices."""
    b = xp.pad(b, len(b) + 1)  # The index −1 reads the appended zero.

    def constraint(cone: Cone | None, rows: Host) -> Constraint:
        if cone is not None:
            return Constraint(rows_of(rows.ravel()), Shifted(cone, b[rows]))
        return Constraint(
            rows_of(rows), prox.Box(-b[rows], xp.where(rows < dims.zero, -b[rows], np.inf))
        )

    return [constraint(*group) for group in groups(dims)]


def duals(dims: ConeDims, multipliers: list[Array], count: int) -> Host:
    """CVXPY's `count` dual variables: the multipliers, negated to lie in the dual cones."""
    found = np.zeros(count + 1)
    for group, p in zip(groups(dims), multipliers, strict=True):
        found[group.rows.ravel()] = -np.asarray(p)
    return found[:-1]


def within_domain(dims: ConeDims, A: Host, b: Host, x: Host) -> Host:
    """x, with each variable that a row alone requires to be nonnegative made so exactly.

    CVXPY evaluates the objective at x, where an entry of −1e-16 would make an entropy infinite.
    """
    first = len(b) - 3 * (dims.exp + len(dims.p3d))
    triples = np.arange(first, len(b)).reshape(-1, 3)
    signed = dims.zero + np.arange(dims.nonneg), triples[: dims.exp, 1:], triples[dims.exp :, :2]
    rows = np.concatenate(signed, axis=None)
    starts = A.indptr[rows[(np.diff(A.indptr)[rows] == 1) & (b[rows] == 0)]]
    columns = A.indices[starts[A.data[starts] > 0]]
    return xp.put_at(x, columns, np.maximum(x[columns], 0))
