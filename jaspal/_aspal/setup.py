"""The set-up of AS-PAL for a problem: its schedule, its scaling and its Newton steps."""

from jax import Array
from jax.typing import DTypeLike

from jaspal._aspal.lagrangian import Model
from jaspal._aspal.newton import dense, newton_step, preconditioners
from jaspal._aspal.newton.preconditioners import Kind
from jaspal._aspal.schedule_adaptive import Adaptive
from jaspal._aspal.schedule_paper import Paper
from jaspal._aspal.state import Method
from jaspal._backend import xp
from jaspal._core.options import Options
from jaspal._core.solution import Steps
from jaspal._problem import scaling
from jaspal._problem.matrices import Dense
from jaspal._problem.objectives import Local, QuadraticForm
from jaspal._problem.problem import Problem

# The fixed cost of a first-order step; the unit of every cost is the time of one entry of a dense
# product.
STEP_OVERHEAD = 5_000


def allows_dense(problem: Problem) -> bool:
    """Whether the structure of the problem allows Newton steps by a dense factorisation.

    Such steps also need the constraint matrix to fit densely, which is not tested here.
    """
    f, n = problem.f, problem.variables.size
    if not (problem.h.polyhedral and problem.S.separable):
        return False
    return n <= scaling.DENSE_VARIABLES or (isinstance(f, QuadraticForm) and isinstance(f.Q, Dense))


def cholesky(problem: Problem, on_host: bool = True) -> dense.Cholesky:
    m, n = problem.A.shape
    return dense.Cholesky(n, m, problem.f.costs()[1], on_host)


def step_cost(problem: Problem) -> float:
    """The estimated cost of one first-order step."""
    products = problem.A.cost() + sum(program.work for program in problem.programs())
    return STEP_OVERHEAD + 40 * problem.variables.size + problem.f.costs()[0] + 2 * products


def model_and_newton_plan(
    problem: Problem, at: Local, options: Options, old: Array | None = None, first: Array = xp.NO
) -> tuple[Model, newton_step.Plan | None]:
    """Choose the scaling of the problem, and the plan for its Newton steps if it has any.

    `old` is the scale of the variables in the last run, and `first` says that there was no such
    run.
    """
    kind = preconditioners.choose(problem)
    keep_rows = options.newton and allows_dense(problem) and kind is not Kind.EIGENBASIS
    model = Model(
        problem, scaling.choose(problem, at, options.scaling, keep_rows, old, first=first)
    )
    if not options.newton:
        return model, None
    varying = keep_rows and not problem.A.is_affine and scaling.fits_densely(problem.A)
    direct = varying or model.scaling.columns is not None
    solver = cholesky(problem, not xp.in_jax(at.x)) if direct else None
    preconditioned = not direct and kind is not Kind.DIAGONAL
    inexact_prox = problem.h.has_large_spectral_term and not preconditioned
    n = problem.variables.size
    return model, newton_step.Plan(solver, step_cost(problem), n, preconditioned, inexact_prox)


def schedule(options: Options, dtype: DTypeLike) -> Method:
    """The paper's rules for λ and c, or the default ones."""
    if options._constants is None:
        return Adaptive()
    *steps, grow_within = (xp.cast(value, dtype) for value in options._constants)
    return Paper(Steps(*steps), grow_within)
