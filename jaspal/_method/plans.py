"""Which linear solver serves the Newton steps of a problem, and the scaling that suits it."""

import jax

from jaspal._base import xp
from jaspal._inner.newton import Plan
from jaspal._linear import deflation, dense
from jaspal._linear.sparse import Ldl
from jaspal._linear.system import Solver
from jaspal._problem import scaling
from jaspal._problem.lagrangian import Model
from jaspal._problem.matrices import Dense, Matrix, Sparse
from jaspal._problem.objectives import Form, Local
from jaspal._problem.problem import Problem

STEP_OVERHEAD = 5_000  # of a first-order step, in the time of one entry of a dense product
FEW_VARIABLES = 100  # with which dense factors are the fastest, whatever the pattern
SPARSE = 0.2  # the part of their entries that Q and A may hold


def allows_dense(problem: Problem) -> bool:
    """Whether the structure allows dense factors. They also need dense rows."""
    f, n = problem.f, problem.variables.size
    if not (problem.h.polyhedral and problem.S.separable):
        return False
    fits = n <= scaling.DENSE_VARIABLES or (isinstance(f, Form) and isinstance(f.Q, Dense))
    return fits and f.has_hessian(jax.ShapeDtypeStruct((n,), problem.variables.dtype))


def _cholesky(problem: Problem, on_host: bool = True) -> dense.Cholesky:
    m, n = problem.A.shape
    return dense.Cholesky(n, m, problem.f.costs()[1], on_host)


def sparse_form(problem: Problem) -> tuple[Problem, Solver] | None:
    """For data on the host: the problem in sparse matrices and their solver, if that is best."""
    (f, h, A, S, *_), (m, n) = problem, problem.A.shape
    if not (isinstance(f, Form) and isinstance(A, Matrix) and h.separable and S.separable):
        return None
    if n + m <= FEW_VARIABLES or f.Q.nonzeros() + A.nonzeros() > SPARSE * n * (n + m):
        return None
    Q, A = Sparse.of(f.prepared().Q), Sparse.of(A)
    solver = Ldl(Q, A)
    beaten = scaling.fits_densely(A) and _cholesky(problem).cost(xp.cast(n, float)) < solver.work
    if beaten or not solver.affordable:
        return None
    return problem._replace(f=Form(Q, f.c), A=A), solver


def choose(
    problem: Problem,
    at: Local,
    rescale: bool = True,
    newton: bool = True,
    old: jax.Array | None = None,
    solver: Solver | None = None,
) -> tuple[Model, Plan | None]:
    """`old` is the scale in use, and `solver` that of `sparse_form`."""
    keep_rows = newton and solver is None and allows_dense(problem)
    model = Model(problem, scaling.choose(problem, at, rescale, keep_rows, old, solver is None))
    if not newton:
        return model, None
    n = problem.variables.size
    step = STEP_OVERHEAD + 40 * n + problem.f.costs()[0] + 2 * problem.A.cost()
    if model.scaling.columns is not None:
        solver = _cholesky(problem, not xp.in_jax(at.x))
    return model, Plan(solver, step, n, solver is None and deflation.pays(problem))
