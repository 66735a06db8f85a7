"""CVXPY's form, Ax + b in a product of cones, as one constraint for each kind of cone."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeDims
from jax import Array

from jaspal import prox
from jaspal._base import xp
from jaspal._base.blas import Host
from jaspal._base.kinds import MatrixLike
from jaspal._problem.constraints import Constraint
from jaspal.prox._cones import Shifted
from jaspal.prox._spectral import Triangles
from jaspal.prox._term import Cone

SIZES = 4  # of second-order cones, beyond which they are padded to powers of two


class Group(NamedTuple):
    """Row −1 is a row of zeros."""

    cone: Cone | None  # None for the equalities and inequalities
    rows: Host  # for a cone, with a last axis along it


def groups(dims: ConeDims) -> list[Group]:
    linear, triangles = dims.zero + dims.nonneg, [n * (n + 1) // 2 for n in dims.psd]
    sizes = [linear, *dims.soc, *triangles, 3 * dims.exp, 3 * len(dims.p3d)]
    ranges = iter(np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1]))
    found = [Group(None, next(ranges))]

    def alike(cone: Cone, parts: list[Host]) -> list[Group]:
        by_size = itertools.groupby(sorted(parts, key=len), len)
        return [Group(cone, np.array(list(same))) for _, same in by_size]

    norms = [next(ranges) for _ in dims.soc]
    if len(set(dims.soc)) > SIZES:
        norms = [np.r_[r, np.full(2 ** (len(r) - 1).bit_length() - len(r), -1)] for r in norms]
    found += alike(prox.SecondOrderCone(), norms) + alike(
        Triangles(), [next(ranges) for _ in dims.psd]
    )
    found.append(Group(prox.ExponentialCone(), next(ranges).reshape(-1, 3)))
    found.append(Group(prox.PowerCone(np.array(dims.p3d, float)), next(ranges).reshape(-1, 3)))
    return [group for group in found if group.rows.size]


def constraints(
    dims: ConeDims, rows_of: Callable[[Host], MatrixLike], b: Array
) -> list[Constraint]:
    """`rows_of` gives those rows of A."""
    b = xp.pad(b, len(b) + 1)

    def of(cone: Cone | None, rows: Host) -> Constraint:
        if cone is not None:
            return Constraint(rows_of(rows.ravel()), Shifted(cone, b[rows]))
        return Constraint(
            rows_of(rows), prox.Box(-b[rows], xp.where(rows < dims.zero, -b[rows], np.inf))
        )

    return [of(*group) for group in groups(dims)]


def duals(dims: ConeDims, multipliers: list[Array], count: int) -> Host:
    """In CVXPY's order, and in the dual cones."""
    found = np.zeros(count + 1)
    for group, p in zip(groups(dims), multipliers, strict=True):
        found[group.rows.ravel()] = -np.asarray(p)
    return found[:-1]
