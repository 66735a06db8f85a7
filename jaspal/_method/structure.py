"""A problem in sparse matrices, with a solver for their pattern: on the host, or in a program.

Either search raises `TooDense` with the reason, if it finds nothing worth having.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaspal._base import tree, xp
from jaspal._base.patterns import TooDense
from jaspal._linear import kkt, tiled
from jaspal._linear.sparse import Ldl
from jaspal._problem import blocks, scaling, sparsity
from jaspal._problem.blocks import Stacked
from jaspal._problem.matrices import Matrix, Sparse
from jaspal._problem.objectives import Form
from jaspal._problem.problem import Problem

FEW = 100  # variables and rows, with which dense factors are the fastest, whatever the pattern
SEARCHED = 500  # of them, from which a plain call gains by the patterns of functions
HUGE = 2_000_000  # entries, whose analysis must be earned by first-order steps
SPARSE = 0.2  # the part of their entries that Q and A may hold


class Structure(NamedTuple):
    problem: Problem
    solver: kkt.Solver
    work: float  # of a factorisation, in the time of one entry of a dense product


def _at_hand(matrix: Matrix) -> Matrix:
    return jax.tree.map(lambda v: v if tree.is_traced(v) else np.asarray(v), matrix)


def _stored(matrix: Matrix) -> Sparse:
    """Only entries that are known to be zero are left out."""
    if isinstance(matrix := _at_hand(matrix), Sparse):
        if tree.is_traced((matrix.rows, matrix.columns)):
            raise TooDense("the indices of a sparse matrix are traced")
        return matrix
    if tree.is_traced(matrix):
        places = np.indices(matrix.shape, np.int32).reshape(2, -1)
        return Sparse(matrix.values.ravel(), *places, matrix.shape)  # type: ignore[call-arg]
    return Sparse.of(matrix)


def _check_entries(entries: int, shape: tuple[int, int], most: float = np.inf) -> None:
    if entries > min(SPARSE * shape[1] * sum(shape), most):
        raise TooDense(f"the matrices have {entries} entries")


def _with_sparse_matrices(problem: Problem, patient: bool) -> Problem:
    (f, h, A, *_), (m, n) = problem, problem.A.shape
    if not h.separable:
        raise TooDense("a simplex couples its variables")
    if n + m <= FEW:
        raise TooDense(f"there are only {n + m} variables and rows")
    parts = f.Q if isinstance(f, Form) else f, *blocks.parts(A)
    entries = sum(part.nonzeros() for part in parts if isinstance(part, Matrix))
    _check_entries(entries, (m, n), np.inf if patient else HUGE)
    if isinstance(f, Form):
        f = Form(_stored(f._replace(Q=_at_hand(f.Q)).prepared().Q), f.c)
    rows = [_stored(block) if isinstance(block, Matrix) else block for block in blocks.parts(A)]
    return problem._replace(f=f, A=A._replace(blocks=rows) if isinstance(A, Stacked) else rows[0])


def _is_in_matrices(problem: Problem) -> bool:
    return isinstance(problem.f, Form) and isinstance(problem.A, Matrix)


def on_host(problem: Problem, x: Array, patient: bool) -> Structure:
    """Some searches are slow, and wait for a `patient` caller, unless there are many rows."""
    m, n = problem.A.shape
    if not _is_in_matrices(problem) and n + m > FEW:
        if n + m < SEARCHED or not (patient or m > scaling.SWEPT_ROWS):
            raise TooDense("the patterns of the functions are not yet worth a search")
        patient = True
    problem = _with_sparse_matrices(problem, patient)
    if not _is_in_matrices(problem):
        x = problem.nearby(problem.h.project(x))
        problem = problem._replace(sparsity=sparsity.Checked(problem.f, problem.A, x))
    H = problem.hessian(x, xp.like(np.ones(m), x), xp.like(1, x))[0]
    solver = Ldl(H, problem.jacobian(x), patient)  # type: ignore[arg-type]
    if not solver.affordable:
        raise TooDense("sparse factors would fill in too much")
    return Structure(problem, solver, solver.work)


def in_program(problem: Problem) -> Structure:
    """The real numbers may be traced. The program keeps what is found as tables of integers."""
    m, n = problem.A.shape
    if not (_is_in_matrices(problem) or m > scaling.SWEPT_ROWS or n <= scaling.DENSE_VARIABLES):
        raise TooDense("there are few rows and many variables")
    problem = _with_sparse_matrices(problem, False)
    f, A = problem.f, problem.A
    if isinstance(f, Form) and isinstance(f.Q, Sparse) and isinstance(A, Sparse):
        return Structure(problem, *tiled.of((f.Q.rows, f.Q.columns), (A.rows, A.columns), (m, n)))
    found = sparsity.Sparsity(f, A, xp.cast(np.zeros(n), problem.variables.dtype))
    _check_entries(len(found.second.found.rows) + len(found.places[0]), (m, n))
    solver, work = tiled.of(found.second.found[:2], found.places, (m, n))
    return Structure(problem._replace(sparsity=found), solver, work)
