"""Which linear solver serves the Newton steps of a problem, and the scaling that suits it."""

import numpy as np
from jax import Array

from jaspal._base import xp
from jaspal._inner.newton import Plan
from jaspal._linear import deflation, dense
from jaspal._linear.sparse import Ldl
from jaspal._linear.system import Solver
from jaspal._problem import scaling, sparsity
from jaspal._problem.lagrangian import Model
from jaspal._problem.matrices import Dense, Matrix, Sparse
from jaspal._problem.objectives import Form, Local
from jaspal._problem.problem import Problem

STEP_OVERHEAD = 5_000  # of a first-order step, in the time of one entry of a dense product
FEW_VARIABLES = 100  # with which dense factors are the fastest, whatever the pattern
SEARCHED = 500  # variables and rows, from which the sparsity of functions is worth finding
HUGE = 2_000_000  # entries, whose analysis must be earned by first-order steps
SPARSE = 0.2  # the part of their entries that Q and A may hold


def allows_dense(problem: Problem) -> bool:
    """Whether the structure allows dense factors. They also need dense rows."""
    f, n = problem.f, problem.variables.size
    if not (problem.h.polyhedral and problem.S.separable):
        return False
    return n <= scaling.DENSE_VARIABLES or (isinstance(f, Form) and isinstance(f.Q, Dense))


def _cholesky(problem: Problem, on_host: bool = True) -> dense.Cholesky:
    m, n = problem.A.shape
    return dense.Cholesky(n, m, problem.f.costs()[1], on_host)


def _if_best(problem: Problem, solver: Ldl) -> tuple[Problem, Solver] | None:
    dense_cost = _cholesky(problem).cost(xp.cast(problem.variables.size, float))
    beaten = scaling.fits_densely(problem.A) and dense_cost < solver.work
    return (problem, solver) if solver.affordable and not beaten else None


def sparse_form(problem: Problem, x: Array, patient: bool) -> tuple[Problem, Solver] | None:
    """For data on the host: the problem with sparse matrices and their solver, if that is best.

    Some searches are slow, and wait for a `patient` caller, who has tried without. Many rows
    justify that for the patterns of functions.
    """
    (f, h, A, S, *_), (m, n) = problem, problem.A.shape
    if not (h.separable and S.separable) or n + m <= FEW_VARIABLES:
        return None
    if isinstance(f, Form) and isinstance(A, Matrix):
        entries = f.Q.nonzeros() + A.nonzeros()
        if entries > SPARSE * n * (n + m) or (entries > HUGE and not patient):
            return None
        Q, A = Sparse.of(f.prepared().Q), Sparse.of(A)
        return _if_best(problem._replace(f=Form(Q, f.c), A=A), Ldl(Q, A, True, patient))
    if n + m < SEARCHED or not (patient or m > scaling.SWEPT_ROWS):
        return None
    x = problem.nearby(h.project(x))
    if (found := sparsity.find(f := f.prepared(), A, x)) is None:
        return None
    problem = problem._replace(f=f, sparsity=found)
    H = found.hessian(x, xp.like(np.ones(m), x), xp.like(1, x))
    return _if_best(problem, Ldl(H, found.jacobian(x), f.is_quadratic and A.is_affine))


def choose(
    problem: Problem,
    at: Local,
    rescale: bool = True,
    newton: bool = True,
    old: Array | None = None,
    solver: Solver | None = None,
) -> tuple[Model, Plan | None]:
    """`old` is the scale in use, and `solver` that of `sparse_form`."""
    keep_rows = newton and solver is None and allows_dense(problem)
    model = Model(problem, scaling.choose(problem, at, rescale, keep_rows, old, solver is None))
    if not newton:
        return model, None
    n = problem.variables.size
    step = STEP_OVERHEAD + 40 * n + problem.f.costs()[0] + 2 * problem.A.cost()
    varying = keep_rows and not problem.A.is_affine and scaling.fits_densely(problem.A)
    if varying or model.scaling.columns is not None:
        solver = _cholesky(problem, not xp.in_jax(at.x))
    deflated = solver is None and deflation.pays(problem)
    return model, Plan(solver, step, n, deflated, problem.h.decomposes)
