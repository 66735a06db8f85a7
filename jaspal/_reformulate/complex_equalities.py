"""Multiplies both sides of each complex equality by e^(iθ), so that neither part is only roundoff.

A complex row may be real up to roundoff, as zᴴHz is for a Hermitian H, or the Nyquist coefficient
of a real signal. The solver scales each real row and tests it against its own terms. So it would
take the imaginary part of such a row for a constraint, and enforce the rounding errors.

After the rotation, both parts are multiples of the real row, and are dependent up to roundoff. Both
methods allow such rows. The rotation keeps norms, and its inverse gives the user's multipliers.
"""

import itertools
import math

import jax
import numpy as np
from jax import Array

from jaspal._backend import flow, pairs, tree, xp
from jaspal._backend.tree import Layout, Tree
from jaspal._problem.matrices import Dense, Matrix, Sparse, as_matrix
from jaspal._problem.operators import Mapped, Operator
from jaspal._tracing import closure
from jaspal.prox._boxes import Point
from jaspal.prox._compose import Stack

# θ, in radians. It is no rational multiple of π, so no root of unity is rotated onto an axis.
ANGLE = 1.0
_COS, _SIN = math.cos(ANGLE), math.sin(ANGLE)


def _rotated(view: Array, sign: int) -> Array:
    """The view of e^(±iθ)·z, from the view of z."""
    real, imaginary, sin = view[..., :1], view[..., 1:], sign * _SIN
    return xp.concatenate([_COS * real - sin * imaginary, sin * real + _COS * imaginary])


def rotated(view: Tree, marks: tuple[bool, ...], sign: int = 1) -> Tree:
    """A real view with its marked leaves multiplied by e^(iθ), or by e^(−iθ) if `sign` is −1."""
    leaves, structure = tree.flatten(view)
    marked = zip(leaves, marks, strict=True)
    return structure.unflatten([_rotated(v, sign) if mark else v for v, mark in marked])


def _rotated_matrix(M: Matrix) -> Matrix:
    """The rotation of a matrix whose rows are real and imaginary parts in turn."""
    if not isinstance(M, Sparse):
        (m, n), columns = M.shape, M.values.T
        return Dense(_rotated(columns.reshape(n, m // 2, 2), 1).reshape(n, m).T)
    with flow.eagerly((M.rows, M.columns)):
        rows, columns = xp.concatenate([M.rows, M.rows ^ 1]), xp.concatenate([M.columns] * 2)
    across = _SIN * xp.where(M.rows % 2 == 0, M.values, -M.values)
    result = Sparse(xp.concatenate([_COS * M.values, across]), rows, columns, M.shape)
    return result if xp.in_jax(result.values) else as_matrix(result.on_host, "A")


def _complex_points(S: Stack, result: Tree) -> tuple[bool, ...]:
    """For each leaf of the result, whether it is complex and S is a `Point` there."""
    term_ends = itertools.accumulate(layout.size for layout in S.layouts)
    terms = zip(S.terms, S.layouts, term_ends, strict=True)
    points = {(end - at.size, end) for term, at, end in terms if isinstance(term, Point)}
    leaves = jax.tree.leaves(result)
    ends = np.cumsum([0, *(tree.size(pairs.to_real(leaf)) for leaf in leaves)]).tolist()
    places = zip(leaves, itertools.pairwise(ends), strict=True)
    return tuple(pairs.is_complex(leaf) and place in points for leaf, place in places)


def of(
    block: Operator, S: Stack, result: Tree, x: Layout, is_all_complex: bool
) -> tuple[Operator, Stack, tuple[bool, ...]]:
    """The constraint block(x) ∈ S with its complex equalities rotated, and which leaves those are.

    `result` has the shapes and dtypes of the user's function. If every variable is complex, both
    parts of a matrix row have the same norm, so a matrix needs no rotation.
    """
    unchanged = block, S, (False,) * len(jax.tree.leaves(result))
    if not pairs.has_complex(result) or (is_all_complex and isinstance(block, Matrix)):
        return unchanged
    if not any(marks := _complex_points(S, result)):
        return unchanged
    rows = Layout.of(pairs.to_real(result), x.dtype)

    def rotated_rows(v: Array) -> Array:
        return rows.flatten(rotated(rows.unflatten(v), marks))

    if isinstance(block, Mapped):
        given, flat = block.function, jax.ShapeDtypeStruct((x.size,), x.dtype)
        function = closure.convert(lambda v: rotated_rows(given.flat(v)), (flat,))
        block = Mapped(function, x, block.mode)
    else:
        block = _rotated_matrix(block)
    pieces = [
        term.b.ravel() if isinstance(term, Point) else np.zeros(layout.size, x.dtype)
        for term, layout in zip(S.terms, S.layouts, strict=True)
    ]
    with np.errstate(invalid="ignore"):  # the solve reports a b that is not finite
        b = rotated_rows(xp.concatenate(pieces))
    terms = [Point(part) if isinstance(term, Point) else term for term, part in S._parts(b)]
    return block, Stack(terms, [*S.layouts]), marks
