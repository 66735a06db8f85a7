"""Which steps solve a problem, and which linear solver serves them, from its structure alone.

Barrier steps need polyhedral terms and a factorisation. They come at once if that is cheap, or if
the rows are sparse or nonlinear, since those are seldom well conditioned. Otherwise first-order
steps come first, and barrier steps follow only if these have cost as much and not ended the solve.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._base import xp
from jaspal._inner import newton
from jaspal._linear import deflation, dense, kkt
from jaspal._linear.sparse import Ldl
from jaspal._method.options import Options
from jaspal._problem import intervals, scaling, sparsity
from jaspal._problem.blocks import Stacked
from jaspal._problem.lagrangian import Model
from jaspal._problem.matrices import Dense, Matrix, Sparse
from jaspal._problem.objectives import Form, Local, Plain
from jaspal._problem.operators import Mapped
from jaspal._problem.problem import Problem

# Costs are in the time of one entry of a dense product, and waits in first-order steps.
STEP_OVERHEAD = 5_000
SMALL, SMALL_FOR_DIFFERENCES = 256, 30  # variables, with which a Hessian is cheap
LIGHT = 500  # first-order steps, with which a factorisation is
EARNED = 3  # factorisations, whose cost first-order steps may spend on a QP
RESORT = 1000  # the wait of any other problem, besides ten times that
PATIENT = 20_000  # the wait for a slow search for sparsity, and a tenth of it for a sparse Q
FEW_VARIABLES = 100  # with which dense factors are the fastest, whatever the pattern
SEARCHED = 500  # variables and rows, from which the sparsity of functions is worth finding
HUGE = 2_000_000  # entries, whose analysis must be earned by first-order steps
SPARSE = 0.2  # the part of their entries that Q and A may hold


class Plan(NamedTuple):
    problem: Problem  # in the form that the solver needs
    solver: kkt.Solver | None  # for barrier steps
    wait: float  # before them, or before a `patient` plan is made


def allows_dense(problem: Problem) -> bool:
    """Whether the structure allows dense factors. They also need dense rows."""
    f, n = problem.f, problem.variables.size
    if not (problem.h.polyhedral and problem.S.separable):
        return False
    return n <= scaling.DENSE_VARIABLES or (isinstance(f, Form) and isinstance(f.Q, Dense))


def _cholesky(problem: Problem, on_host: bool = True) -> dense.Cholesky:
    m, n = problem.A.shape
    return dense.Cholesky(n, m, problem.f.costs()[1], on_host)


def _step_cost(problem: Problem) -> float:
    return STEP_OVERHEAD + 40 * problem.variables.size + problem.f.costs()[0] + 2 * problem.A.cost()


def _dense_cost(problem: Problem) -> float:
    m, n = problem.A.shape
    fits = allows_dense(problem) and n <= dense.LARGEST and m * n <= scaling.DENSE_ENTRIES
    return float(_cholesky(problem).cost(xp.cast(n, float))) if fits else math.inf


def _sparse(problem: Problem, x: Array, patient: bool) -> tuple[Problem, Ldl] | None:
    """For data on the host: the problem with sparse matrices, and their solver.

    Some searches are slow, and wait for a `patient` caller. Many rows justify that for the patterns
    of functions.
    """
    (f, h, A, *_), (m, n) = problem, problem.A.shape
    if not h.separable or n + m <= FEW_VARIABLES:
        return None
    if isinstance(f, Form) and isinstance(A, Matrix):
        entries = f.Q.nonzeros() + A.nonzeros()
        if entries > SPARSE * n * (n + m) or (entries > HUGE and not patient):
            return None
        Q, A = Sparse.of(f.prepared().Q), Sparse.of(A)
        return problem._replace(f=Form(Q, f.c), A=A), Ldl(Q, A, patient)
    if n + m < SEARCHED or not (patient or m > scaling.SWEPT_ROWS):
        return None
    x = problem.nearby(h.project(x))
    if (found := sparsity.find(f := f.prepared(), A, x)) is None:
        return None
    H = found.hessian(x, xp.like(np.ones(m), x), xp.like(1, x))
    return problem._replace(f=f, sparsity=found), Ldl(H, found.jacobian(x))


def _curved(problem: Problem) -> list[Plain | Mapped]:
    """The functions whose second derivatives are needed."""
    f, A = problem.f, problem.A
    parts = f, *(A.blocks if isinstance(A, Stacked) and not A.is_affine else ())
    return [part for part in parts if isinstance(part, Plain | Mapped)]


def choose(problem: Problem, options: Options, x: Array | None, patient: bool = False) -> Plan:
    """x is the start, if the solve runs on the host. A `patient` plan follows first-order steps."""
    (f, h, A, *_), functions = problem, _curved(problem)
    exact = all(part.mode.is_exact for part in functions)
    on_host = any("pure_callback" in part.function.program.operations for part in functions)
    is_small = A.shape[1] <= (SMALL if exact else SMALL_FOR_DIFFERENCES) and not on_host
    # On a large simplex most entries end at 0, and Newton steps on that face are far cheaper.
    if not (options.newton and intervals.can_state(problem) and (h.separable or is_small)):
        return Plan(problem, None, math.inf)
    work, step = _dense_cost(problem), _step_cost(problem)
    solver: kkt.Solver | None = kkt.Dense() if work < math.inf else None
    found = None if x is None else _sparse(problem, x, patient)
    if found and found[1].affordable and found[1].work <= work:
        problem, solver, work = *found, found[1].work
    if solver is None:
        has_pattern = isinstance(f, Form) and isinstance(f.Q, Sparse)
        wait = PATIENT / 10 if has_pattern else PATIENT
        return Plan(problem, None, math.inf if x is None or patient else wait)

    # A trace cannot tell which rows are sparse, and takes it that many are.
    many = x is None and A.shape[0] > scaling.SWEPT_ROWS and isinstance(A, Sparse | Stacked)
    awkward = (solver.is_sparse and A.shape[0] > 0) or not A.is_affine
    cost = work / step
    if patient or is_small or (awkward and cost <= LIGHT) or many:
        return Plan(problem, solver, 0)
    wait = max(EARNED * cost, RESORT / 2) if problem.is_quadratic else RESORT + 10 * EARNED * cost
    return Plan(problem, solver, wait)


def proximal(
    problem: Problem, at: Local, options: Options, old: Array | None = None
) -> tuple[Model, newton.Plan | None]:
    """The scaling for first-order steps, and the Newton steps among them. `old` is that in use."""
    keep_rows = options.newton and allows_dense(problem)
    model = Model(problem, scaling.choose(problem, at, options.scaling, keep_rows, old))
    if not options.newton:
        return model, None
    varying = keep_rows and not problem.A.is_affine and scaling.fits_densely(problem.A)
    direct = varying or model.scaling.columns is not None
    solver = _cholesky(problem, not xp.in_jax(at.x)) if direct else None
    deflated, n = not direct and deflation.pays(problem), problem.variables.size
    return model, newton.Plan(solver, _step_cost(problem), n, deflated, problem.h.decomposes)
