"""Which steps solve a problem, and which linear solver serves them, from its structure alone.

Barrier steps need polyhedral terms and a factorisation. They come at once if that is cheap, or if
the rows are sparse or nonlinear, since those are seldom well conditioned. Otherwise first-order
steps come first, and barrier steps follow only if these have cost as much and not ended the solve.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from jax import Array

from jaspal._base import batches, tree, xp
from jaspal._base.patterns import TooDense
from jaspal._inner import newton
from jaspal._linear import conic, deflation, dense, eigenbasis, kkt
from jaspal._method import structure
from jaspal._method.options import Options
from jaspal._method.structure import Structure
from jaspal._problem import columns, intervals, scaling
from jaspal._problem.blocks import Stacked
from jaspal._problem.columns import Columns
from jaspal._problem.lagrangian import Model
from jaspal._problem.matrices import Dense, Sparse
from jaspal._problem.objectives import Form, Local, Plain
from jaspal._problem.operators import Mapped
from jaspal._problem.problem import Problem
from jaspal._problem.unfolding import Unfolded

# Costs are in the time of one entry of a dense product, and waits in first-order steps.
STEP_OVERHEAD = 5_000
SMALL, SMALL_FOR_DIFFERENCES = 256, 30  # variables, with which a Hessian is cheap
SMALL_SIMPLEX = 1000  # or worth its cost
LIGHT = 500  # first-order steps, with which a factorisation is; fewer where the wait is short
EARNED = 3  # factorisations, whose cost first-order steps may spend on a QP
RESORT = 1000  # the wait of any other problem, besides ten times that
HEAVY = 4_000_000  # the cost of a gradient, from which working sets pay
SPENT = 30  # gradients, the most that the Hessians of one working set may cost
TRACED_SET = 1024  # variables in a program, where every set has the same size
PATIENT = 20_000  # the wait for a slow search for sparsity, and a tenth of it for a sparse Q

Say: TypeAlias = Callable[[str], None]  # is told the reason of each plan


class Plan(NamedTuple):
    problem: Problem  # in the form that the solver needs
    solver: kkt.Solver | None  # for barrier steps
    wait: float  # before them, or before a `patient` plan is made
    reason: str = ""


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
    products = problem.A.cost() + sum(program.work for program in problem.programs())
    return STEP_OVERHEAD + 40 * problem.variables.size + problem.f.costs()[0] + 2 * products


def _dense_cost(problem: Problem) -> float:
    m, n = problem.A.shape
    fits = allows_dense(problem) and n <= dense.LARGEST and m * n <= scaling.DENSE_ENTRIES
    solver = _cholesky(problem)
    if problem.is_quadratic:  # its Hessian is formed once
        solver = solver._replace(column_cost=0)
    return float(solver.cost(xp.cast(n, float))) if fits else math.inf


def _curved(problem: Problem) -> list[Plain | Mapped]:
    """The functions whose second derivatives are needed."""
    f, A = problem.f, problem.A
    parts = f, *(A.blocks if isinstance(A, Stacked) and not A.is_affine else ())
    return [part for part in parts if isinstance(part, Plain | Mapped)]


def _factors(problem: Problem, x: Array | None, patient: bool) -> tuple[Structure | None, str]:
    """The cheaper of dense and sparse ones, if either fit, and why."""
    work = _dense_cost(problem)
    try:
        found = (
            structure.in_program(problem) if x is None else structure.on_host(problem, x, patient)
        )
    except TooDense as error:
        why = str(error)
    else:
        if found.work <= work:
            gain = f"{work / found.work:.1f} times as much" if work < math.inf else "too much"
            kind = "in tiles" if x is None else "on the host"
            return found, f"sparse factors {kind}, since dense ones would cost {gain}"
        why = "sparse ones would cost more"
    if work < math.inf:
        return Structure(problem, kkt.Dense(), work), f"dense factors, since {why}"
    return None, f"no factors, since dense ones are too large and {why}"


def choose(problem: Problem, options: Options, x: Array | None, patient: bool = False) -> Plan:
    """x is the start, if the solve runs on the host. A `patient` plan follows first-order steps.

    For a program, call this outside any `jit` that would hide the integers of the problem.
    """
    (f, h, A, *_), functions = problem, _curved(problem)
    exact = all(part.mode.is_exact for part in functions)
    on_host = any("pure_callback" in part.function.program.operations for part in functions)
    # On a large simplex most entries of a QP end at 0, and Newton steps on that face are far
    # cheaper. Those of a likelihood or an entropy end near 0, where only a barrier finds them.
    is_curved_simplex = not (h.separable or problem.is_quadratic)
    most = SMALL_FOR_DIFFERENCES if not exact else SMALL_SIMPLEX if is_curved_simplex else SMALL
    is_small = A.shape[1] <= most and not on_host
    suits = h.separable or is_small or (is_curved_simplex and allows_dense(problem))
    if not (options.newton and intervals.can_state(problem) and suits):
        why = "the terms" if options.newton else "the options"
        return Plan(problem, None, math.inf, f"first-order steps, as {why} require")
    found, reason = _factors(problem, x, patient)
    if found is None:
        has_pattern = isinstance(f, Form) and isinstance(f.Q, Sparse)
        wait = math.inf if x is None or patient else PATIENT / 10 if has_pattern else PATIENT
        return Plan(problem, None, wait, f"first-order steps with {reason}")

    m, n = A.shape
    is_thin = m > scaling.SWEPT_ROWS and A.cost() < m * n / 2  # whatever the factors are
    awkward = (found.solver.is_sparse and m > 0) or is_thin or not A.is_affine
    cost, reason = found.work / _step_cost(problem), f"barrier steps with {reason}"
    light = LIGHT / EARNED if problem.is_quadratic and x is not None else LIGHT
    if patient or is_small or (awkward and cost <= light):
        return Plan(found.problem, found.solver, 0, reason)
    wait = max(EARNED * cost, RESORT / 2) if problem.is_quadratic else RESORT + 10 * EARNED * cost
    return Plan(found.problem, found.solver, wait, f"{wait:.0f} first-order steps, then {reason}")


class Working(tree.Node):
    """Working sets of at most so many variables come before the other steps."""

    _data, _static = ("f",), ("most",)

    def __init__(self, f: Columns, most: int) -> None:
        self.f, self.most = f, most

    @property
    def reason(self) -> str:
        return f"working sets of up to {self.most} variables, while few are free"


def working_size(problem: Problem, options: Options, on_host: bool) -> int:
    """Or 0. A gradient must cost far more than a barrier step on a few hundred variables."""
    (f, h, A, S, *_), (m, n) = problem, problem.A.shape
    suits = intervals.can_state(problem) and S.is_set and A.is_affine and not h.is_everything
    if not (options.newton and suits and f.costs()[0] >= HEAVY) or problem.kinks:
        return 0
    f = f.base if isinstance(f, Unfolded) else f
    # The Hessian of a function on k variables costs about k²/12n gradients, and a round takes
    # a few unless it is constant.
    affordable = (
        n if isinstance(f, Form) else (SPENT * 12 * n / (1 if f.is_quadratic else 3)) ** 0.5
    )
    most = int(min(n / 2, affordable, scaling.DENSE_VARIABLES))
    most = most if on_host else min(most, TRACED_SET)
    return most if most >= SMALL >= 4 * (m + h.count_of_sums) else 0


def working(problem: Problem, options: Options, on_host: bool) -> Working | None:
    most = working_size(problem, options, on_host) if on_host or batches.on_one_cpu() else 0
    found = columns.of(problem.f, problem.variables, on_host) if most else None
    return None if found is None else Working(found, most)


def proximal(
    problem: Problem, at: Local, options: Options, old: Array | None = None
) -> tuple[Model, newton.Plan | None]:
    """The scaling for first-order steps, and the Newton steps among them. `old` is that in use."""
    keep_rows = options.newton and allows_dense(problem) and not eigenbasis.pays(problem)
    model = Model(problem, scaling.choose(problem, at, options.scaling, keep_rows, old))
    if not options.newton:
        return model, None
    varying = keep_rows and not problem.A.is_affine and scaling.fits_densely(problem.A)
    direct = varying or model.scaling.columns is not None
    solver = _cholesky(problem, not xp.in_jax(at.x)) if direct else None
    deflated = not direct and (
        deflation.pays(problem) or eigenbasis.pays(problem) or conic.pays(problem)
    )
    rough, n = problem.h.decomposes and not deflated, problem.variables.size
    return model, newton.Plan(solver, _step_cost(problem), n, deflated, rough)
