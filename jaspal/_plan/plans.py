"""The choice between AS-PAL and the interior method, from the structure of a problem alone.

The interior method needs polyhedral or conic terms and a factorisation of the KKT matrix. It runs
from the start if the problem is small, or if the factorisation is cheap and the constraints are
sparse, conic or nonlinear, since such constraints are seldom well conditioned. Otherwise AS-PAL
runs first, and the interior method takes over only if AS-PAL has spent the cost of several
factorisations without finishing. A large problem whose conic terms AS-PAL handles well stays with
AS-PAL. `Options.method` overrides this choice.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from jax import Array

from jaspal._aspal.newton import dense
from jaspal._aspal.setup import allows_dense, cholesky, has_dense_hessian, step_cost
from jaspal._backend import host_calls, xp
from jaspal._cones import costs
from jaspal._core.options import Options
from jaspal._linalg import kkt
from jaspal._plan import structure
from jaspal._plan.structure import Structure
from jaspal._problem import intervals, scaling
from jaspal._problem.blocks import Stacked
from jaspal._problem.matrices import Sparse
from jaspal._problem.objectives import GeneralObjective, QuadraticForm
from jaspal._problem.operators import Mapped
from jaspal._problem.problem import Problem
from jaspal._tracing.patterns import TooDense
from jaspal.prox._spectral import PSDCone
from jaspal.prox._term import Cone

# The numbers of variables up to which the interior method runs from the start.
SMALL = 256  # a Hessian of this order is cheap
SMALL_FOR_DIFFERENCES = 30  # the limit if derivatives come from finite differences
SMALL_SIMPLEX = 1000  # the limit for a problem on a simplex that is not a QP

# Costs and waits are measured in first-order steps of AS-PAL.
# A factorisation counts as cheap up to this cost. For a QP on the host, whose wait is short anyway,
# the limit is divided by SWITCH_COST_RATIO.
CHEAP_FACTORISATION = 500
CHEAP_WITH_CONES = 10_000  # the limit with cones on constraints, on which AS-PAL is slow
# On a QP, AS-PAL may spend the cost of this many factorisations; on other problems ten times that.
SWITCH_COST_RATIO = 3
# The steps added to the wait of a problem that is not a QP. A QP waits at least half as many.
BASE_WAIT = 1000
# The wait before the expensive sparsity analysis. It is a tenth of this if Q is sparse.
STEPS_BEFORE_ANALYSIS = 20_000

ASPAL, INTERIOR = "first-order steps of AS-PAL", "barrier steps of the interior method"
UNKNOWN_TERM = "it takes only boxes, l1 terms, cones, `L2Ball`, `GroupL1` and, in `h`, simplices"

Say: TypeAlias = Callable[[str], None]  # a function that reports the reason for each plan


class Plan(NamedTuple):
    """Which method runs first, for how long, and with which linear solver."""

    problem: Problem  # the problem in the form that `solver` needs
    solver: kkt.Solver | None  # the KKT solver of the interior method, or None if there is none
    # The first-order steps that AS-PAL may take before the interior method starts, or before the
    # plan is made again with `full_analysis`. With 0, the interior method runs from the start.
    wait: float
    reason: str = ""  # the explanation that `verbose` prints


def _dense_cost(problem: Problem) -> float:
    """The cost of a dense factorisation, or ∞ if one is impossible or too large."""
    (m, n), copies = problem.A.shape, costs.entries(problem.h)
    solver = cholesky(problem)._replace(m=m + copies)
    fits = (
        has_dense_hessian(problem) and n <= dense.LARGEST and solver.m * n <= scaling.DENSE_ENTRIES
    )
    rotation = n * costs.ROTATION * (copies + costs.entries(problem.S))
    if problem.is_quadratic:  # the Hessian of a QP is formed only once
        solver = solver._replace(column_cost=0)
    return float(solver.cost(xp.cast(n, float))) + rotation if fits else math.inf


def _functions_to_differentiate(problem: Problem) -> list[GeneralObjective | Mapped]:
    """The functions whose second derivatives are needed."""
    f, A = problem.f, problem.A
    parts = f, *(A.blocks if isinstance(A, Stacked) and not A.is_affine else ())
    return [part for part in parts if isinstance(part, GeneralObjective | Mapped)]


def _factorisation(
    problem: Problem, x: Array | None, full_analysis: bool
) -> tuple[Structure | None, str]:
    """The cheaper of the dense and sparse factorisations (None if neither fits), and the reason."""
    work = _dense_cost(problem)
    try:
        found = (
            structure.in_program(problem, full_analysis)
            if x is None
            else structure.on_host(problem, x, full_analysis)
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


def _is_small(problem: Problem) -> bool:
    """Whether the Hessian is so cheap that the interior method should run from the start."""
    functions, n = _functions_to_differentiate(problem), problem.variables.size
    callbacks = {"pure_callback", host_calls.CALL.name}
    if any(callbacks & part.function.program.operations for part in functions):
        return False
    if not all(part.mode.is_exact for part in functions):
        return n <= SMALL_FOR_DIFFERENCES
    return n <= (SMALL if not problem.h.count_of_sums or problem.is_quadratic else SMALL_SIMPLEX)


def _suits_interior(problem: Problem) -> bool:
    """Whether the interior method can take the terms, and may be faster on them.

    On a large simplex most variables of a QP end at exactly 0, so AS-PAL's Newton steps on the free
    variables are far cheaper than the interior method. The variables of a likelihood or an entropy
    end near 0 but not on it, where only the interior method finds them.
    """
    is_dense_nlp = not problem.is_quadratic and allows_dense(problem)
    suits = not problem.h.count_of_sums or is_dense_nlp or _is_small(problem)
    return suits and intervals.can_state(problem)


def _has_hard_cones(problem: Problem, is_sparse: bool) -> bool:
    """Whether there are conic terms on which AS-PAL is slow: on constraints, and many or curved.

    AS-PAL is fast with a conic term in h, whose prox it applies exactly, and with a ball or a few
    norms on dense constraints.
    """
    S = problem.S
    has_cone = any(isinstance(term, Cone | PSDCone) for term in S.terms)
    return has_cone or (is_sparse and costs.entries(S) > 0)


def _wait(problem: Problem, found: Structure, on_host: bool) -> float:
    """The first-order steps that AS-PAL may take before the interior method takes over."""
    A, (m, n) = problem.A, problem.A.shape
    cost = found.work / (step_cost(problem) + costs.projections(problem.h + problem.S))
    # Many constraints with a cheap product count as sparse, even if the factorisation is dense.
    has_cheap_product = m > scaling.MAX_EXPLICIT_ROWS and A.cost() < m * n / 2
    sparse_or_nonlinear = (found.solver.is_sparse and m > 0) or has_cheap_product or not A.is_affine
    cheap = CHEAP_FACTORISATION / (SWITCH_COST_RATIO if problem.is_quadratic and on_host else 1)
    if _is_small(problem) or (sparse_or_nonlinear and cost <= cheap):
        return 0
    if _has_hard_cones(problem, found.solver.is_sparse):
        if cost <= CHEAP_WITH_CONES:
            return 0
    elif not intervals.is_polyhedral(problem):
        return math.inf
    if problem.is_quadratic:
        return max(SWITCH_COST_RATIO * cost, BASE_WAIT / 2)
    return BASE_WAIT + 10 * SWITCH_COST_RATIO * cost


def _interior_only(problem: Problem, x: Array | None) -> Plan:
    """The interior method's plan for a problem. Raises ValueError if the method cannot take it."""
    found, reason = None, UNKNOWN_TERM
    if intervals.can_state(problem):
        found, reason = _factorisation(problem, x, full_analysis=True)
        reason = reason if found else f"there are {reason}"
    if found is None:
        raise ValueError(
            f'The interior method cannot take this problem: {reason}. Use method="auto" or "aspal".'
        )
    return Plan(found.problem, found.solver, 0, f"{INTERIOR} with {reason}")


def choose(
    problem: Problem, options: Options, x: Array | None, full_analysis: bool = False
) -> Plan:
    """The plan for a problem.

    x is the start if the solve runs in NumPy on the host, and None if it runs as a compiled
    program. `full_analysis` is set once AS-PAL has used up its wait: expensive sparsity analyses
    are then allowed, and the interior method starts at once if it can.

    For a compiled program, call this outside any `jit` that would turn the index arrays of the
    problem into tracers.
    """
    if options.method == "interior":
        return _interior_only(problem, x)
    if options.method == "aspal" or not options.newton:
        return Plan(problem, None, math.inf, f"{ASPAL}, as the options require")
    if not _suits_interior(problem):
        return Plan(problem, None, math.inf, f"{ASPAL}, as the terms require")
    found, reason = _factorisation(problem, x, full_analysis)
    if found is None:
        has_pattern = isinstance(problem.f, QuadraticForm) and isinstance(problem.f.Q, Sparse)
        wait = STEPS_BEFORE_ANALYSIS / (10 if has_pattern else 1)
        may_follow = intervals.is_polyhedral(problem) or _has_hard_cones(problem, False)
        wait = wait if may_follow and not (x is None or full_analysis) else math.inf
        return Plan(problem, None, wait, f"{ASPAL} with {reason}")
    wait = 0 if full_analysis else _wait(problem, found, x is not None)
    if wait == math.inf:
        return Plan(problem, None, wait, f"{ASPAL}, since a factorisation would cost too much")
    first = f"{wait:.0f} {ASPAL}, then " if wait else ""
    return Plan(found.problem, found.solver, wait, f"{first}{INTERIOR} with {reason}")
