"""The sparsity analysis: a problem in sparse matrices, with a KKT solver for their pattern.

`on_host` serves a solve in NumPy and `in_program` a compiled one. Each raises `TooDense`, with the
reason, if a sparse factorisation is impossible or not worthwhile.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaspal._backend import tree, xp
from jaspal._linalg import kkt, tiled
from jaspal._linalg.sparse import Ldl
from jaspal._linalg.sparse_frames import InFrames, Rotation
from jaspal._linalg.tiled import Places
from jaspal._problem import blocks, intervals, scaling, sparsity
from jaspal._problem.blocks import Stacked
from jaspal._problem.matrices import Matrix, Sparse
from jaspal._problem.objectives import QuadraticForm
from jaspal._problem.problem import Problem
from jaspal._tracing.patterns import TooDense

# Up to this many variables and constraints, a dense factorisation is the fastest for any pattern.
MAX_ALWAYS_DENSE = 100
# From this many variables and constraints, a plain call gains by detecting the sparsity patterns of
# functions.
MIN_SIZE_FOR_DETECTION = 500
# Matrices with more nonzeros than this are analysed only after AS-PAL has used up its wait.
MAX_QUICK_ENTRIES = 2_000_000
MAX_ROTATED_ENTRIES = 10_000_000  # the analysis of a Jacobian with more would take gigabytes
MAX_DENSITY = 0.2  # the largest fraction of nonzeros with which Q and A count as sparse


class Structure(NamedTuple):
    """A problem in the form that its KKT solver needs, with that solver and its cost."""

    problem: Problem
    solver: kkt.Solver
    work: float  # the cost of a factorisation, in the time of one entry of a dense product


def _in_numpy(matrix: Matrix) -> Matrix:
    """The matrix with every array that is not traced converted to NumPy."""
    return jax.tree.map(lambda v: v if tree.is_traced(v) else np.asarray(v), matrix)


def _as_sparse(matrix: Matrix) -> Sparse:
    """The matrix in sparse form. A traced dense matrix has no known zeros, so it keeps them all."""
    if isinstance(matrix := _in_numpy(matrix), Sparse):
        if tree.is_traced((matrix.rows, matrix.columns)):
            raise TooDense("the indices of a sparse matrix are traced")
        return matrix
    if tree.is_traced(matrix):
        indices = np.indices(matrix.shape, np.int32).reshape(2, -1)
        return Sparse(matrix.values.ravel(), *indices, matrix.shape)  # type: ignore[call-arg]
    return Sparse.of(matrix)


def _check_entries(entries: int, shape: tuple[int, int], max_entries: float = np.inf) -> None:
    if entries > min(MAX_DENSITY * shape[1] * sum(shape), max_entries):
        raise TooDense(f"the matrices have {entries} entries")


def _with_sparse_matrices(problem: Problem, full_analysis: bool) -> Problem:
    """The problem with Q and each matrix block of A in sparse form. Functions stay as they are."""
    (f, h, A, *_), (m, n) = problem, problem.A.shape
    if h.count_of_sums:
        raise TooDense("a simplex couples its variables")
    if n + m <= MAX_ALWAYS_DENSE:
        raise TooDense(f"there are only {n + m} variables and constraints")
    parts = f.Q if isinstance(f, QuadraticForm) else f, *blocks.parts(A)
    entries = sum(part.nonzeros() for part in parts if isinstance(part, Matrix))
    _check_entries(entries, (m, n), np.inf if full_analysis else MAX_QUICK_ENTRIES)
    if isinstance(f, QuadraticForm):
        f = QuadraticForm(_as_sparse(f._replace(Q=_in_numpy(f.Q)).prepared().Q), f.c)
    rows = [_as_sparse(block) if isinstance(block, Matrix) else block for block in blocks.parts(A)]
    return problem._replace(f=f, A=A._replace(blocks=rows) if isinstance(A, Stacked) else rows[0])


def _is_in_matrices(problem: Problem) -> bool:
    """Whether f and A are given by matrices, so that no pattern has to be detected."""
    return isinstance(problem.f, QuadraticForm) and isinstance(problem.A, Matrix)


def _rotation(problem: Problem, J: Places, full_analysis: bool) -> Rotation | None:
    """The tables for the problem's Jacobian in the frames of its cones, or None without cones."""
    if intervals.is_polyhedral(problem) or (cones := intervals.of(problem).cones) is None:
        return None
    (m, n), (rows, columns) = problem.A.shape, J
    if cones.copied is not None:
        rows = np.concatenate([rows, m + np.arange(len(cones.copied))])
        columns, m = np.concatenate([columns, cones.copied]), m + len(cones.copied)
    limit = MAX_ROTATED_ENTRIES if full_analysis else MAX_QUICK_ENTRIES
    return Rotation(cones, (rows, columns), (m, n), min(MAX_DENSITY * n * (n + m), limit))


def _in_frames(found: Structure, rotation: Rotation | None) -> Structure:
    if rotation is None:
        return found
    return Structure(found.problem, InFrames(rotation, found.solver), found.work + rotation.work)


def on_host(problem: Problem, x: Array, full_analysis: bool) -> Structure:
    """The structure for a sparse LDLᵀ factorisation on the host.

    Detecting the pattern of a function is slow, so it waits for `full_analysis` unless there are
    many constraints.
    """
    m, n = problem.A.shape
    if not _is_in_matrices(problem) and n + m > MAX_ALWAYS_DENSE:
        if n + m < MIN_SIZE_FOR_DETECTION or not (full_analysis or m > scaling.MAX_EXPLICIT_ROWS):
            raise TooDense("detecting the sparsity of the functions is not yet worthwhile")
        full_analysis = True
    problem = _with_sparse_matrices(problem, full_analysis)
    if not _is_in_matrices(problem):
        x = problem.nearby(problem.h.project(x))
        problem = problem._replace(sparsity=sparsity.Checked(problem.f, problem.A, x))
    H = problem.hessian(x, xp.like(np.ones(m), x), xp.like(1, x))[0]
    J = problem.jacobian(x)
    assert isinstance(H, Sparse) and isinstance(J, Sparse)
    if rotation := _rotation(problem, (J.rows, J.columns), full_analysis):
        J = Sparse(np.zeros(len(rotation.places[0])), *rotation.places, rotation.shape)
    solver = Ldl(H, J, full_analysis)
    if not solver.affordable:
        raise TooDense("sparse factors would fill in too much")
    return _in_frames(Structure(problem, solver, solver.work), rotation)


def in_program(problem: Problem, full_analysis: bool) -> Structure:
    """The structure for a tiled sparse factorisation within a compiled program.

    The floating-point data may be traced. The program holds the pattern as tables of integers.
    """
    m, n = problem.A.shape
    is_worth_detecting = m > scaling.MAX_EXPLICIT_ROWS or n <= scaling.DENSE_VARIABLES
    if not (full_analysis or is_worth_detecting or _is_in_matrices(problem)):
        raise TooDense("there are few constraints and many variables")
    problem = _with_sparse_matrices(problem, full_analysis)
    f, A = problem.f, problem.A
    if isinstance(f, QuadraticForm) and isinstance(f.Q, Sparse) and isinstance(A, Sparse):
        H, J = (f.Q.rows, f.Q.columns), (A.rows, A.columns)
    else:
        found = sparsity.Sparsity(f, A, xp.cast(np.zeros(n), problem.variables.dtype))
        problem, H, J = problem._replace(sparsity=found), found.second.found[:2], found.places
        _check_entries(len(H[0]) + len(J[0]), (m, n))
    rotation = _rotation(problem, J, full_analysis)
    J, shape = (J, (m, n)) if rotation is None else (rotation.places, rotation.shape)
    return _in_frames(Structure(problem, *tiled.of(H, J, shape)), rotation)
