"""The set-up of AS-PAL for a problem: its variant, its scaling and its Newton steps."""

from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaspal._aspal.default.loop import Default
from jaspal._aspal.lagrangian import Model
from jaspal._aspal.newton import dense, newton_step, preconditioners
from jaspal._aspal.newton.preconditioners import Kind
from jaspal._aspal.paper.outer import Paper
from jaspal._aspal.variant import Variant
from jaspal._backend import flow, xp
from jaspal._backend.tree import Tree
from jaspal._core.options import Options
from jaspal._core.solution import Steps
from jaspal._problem import hessians, scaling, units
from jaspal._problem.matrices import Dense, Matrix
from jaspal._problem.objectives import Local, QuadraticForm
from jaspal._problem.problem import Problem

# The fixed cost of a first-order step; the unit of every cost is the time of one entry of a dense
# product.
STEP_OVERHEAD = 5_000


def allows_dense(problem: Problem) -> bool:
    """Whether the structure of the problem allows Newton steps by a dense factorisation.

    Such steps also need the constraint matrix to fit densely, which is not tested here.
    """
    return problem.h.polyhedral and problem.S.separable and has_dense_hessian(problem)


def has_dense_hessian(problem: Problem) -> bool:
    """Whether the Hessian is given as a dense matrix, or is small enough to be formed as one."""
    f, n = problem.f, problem.variables.size
    return n <= scaling.DENSE_VARIABLES or (isinstance(f, QuadraticForm) and isinstance(f.Q, Dense))


def cholesky(problem: Problem, on_host: bool = True) -> dense.Cholesky:
    m, n = problem.A.shape
    # A column of the Hessian takes twice the matrix products of a gradient.
    products = 4 * sum(program.product_work for program in problem.programs())
    return dense.Cholesky(n, m, problem.f.costs()[1] + products, on_host)


def step_cost(problem: Problem) -> float:
    """The estimated cost of one first-order step."""
    products = problem.A.cost() + sum(
        program.work + program.product_work for program in problem.programs()
    )
    return STEP_OVERHEAD + 40 * problem.variables.size + problem.f.costs()[0] + 2 * products


class Setting(NamedTuple):
    """The scaled problem and the plan for Newton steps, for one run.

    The problem must have been through `Problem.prepared`.
    """

    model: Model
    plan: newton_step.Plan | None
    at: Local  # the value and derivatives at the origin of the run
    curvature: Array  # the typical curvature of f there, in the scaled variables


def _newton_plan(model: Model, options: Options, keeps_rows: bool) -> newton_step.Plan | None:
    problem, kind = model.problem, preconditioners.choose(model.problem)
    # A product with the derivative of a costly prox takes as long as several first-order steps,
    # which only a good preconditioner repays.
    if not options.newton or (problem.h.has_costly_prox and kind is Kind.DIAGONAL):
        return None
    if not problem.h.is_convex:  # the line searches of Newton steps need a convex h
        return None
    varying = keeps_rows and not problem.A.is_affine and scaling.fits_densely(problem.A)
    direct = varying or model.scaling.columns is not None
    solver = cholesky(problem, not xp.in_jax(model.scaling.weights)) if direct else None
    return newton_step.Plan(solver, step_cost(problem), problem.variables.size, kind)


def _probe(problem: Problem, at: Local, scale: Array | None) -> tuple[Array, Array]:
    """A pseudorandom direction in the domain of h, and its product with the scaled Hessian."""
    along, d = problem.h.along_domain, 1 if scale is None else scale
    direction = along(xp.pseudorandom(at.x))
    return direction, along(xp.finite_part(d * at.hessian(d * direction)))


def setting(
    problem: Problem, at: Local, options: Options, old: Array | None = None, first: Array = xp.NO
) -> Setting:
    """Choose the scaling of the problem, and the plan for its Newton steps if it has any.

    `old` is the scale of the variables in the last run, and `first` says that there was no such
    run.
    """
    kind = preconditioners.choose(problem)
    keeps_rows = options.newton and allows_dense(problem) and kind is not Kind.EIGENBASIS
    if options._constants is not None:
        model = Model(problem, scaling.choose(problem, at, False))
        return Setting(model, None, at, xp.like(np.nan, at.x))

    # To equilibrate a matrix-free Hessian takes many products. If one product shows that its rows
    # are alike, the first run does without, unless the columns of a constraint matrix may differ.
    is_even, probe = xp.NO, None
    has_matrix = isinstance(problem.A, Matrix) and problem.A.shape[0] > 0
    if isinstance(at.hessian, hessians.Products) and not flow.is_known_true(~first):
        probe = _probe(problem, at, None)
        is_even = first & units.looks_even(probe[1]) & (not has_matrix)
    found = scaling.choose(problem, at, options.scaling, keeps_rows, old, True, first, is_even)
    if probe is None or not (found.scale is None or flow.is_known_true(is_even)):
        probe = _probe(problem, at, found.scale)
    length, image = xp.norms(*probe)
    model = Model(problem, found)
    plan = _newton_plan(model, options, keeps_rows)
    return Setting(model, plan, at, image / xp.positive_or_one(length))


def variant(options: Options, dtype: DTypeLike) -> Variant[Tree]:
    if options._constants is None:
        return Default()
    *steps, grow_within = (xp.cast(value, dtype) for value in options._constants)
    return Paper(Steps(*steps), grow_within)
