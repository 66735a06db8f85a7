"""`solve`: check the arguments, run the solver, and attach the derivative rules.

A plain call is one outside `jit`, `vmap` and `grad`, where Python drives the iterations. Under one
of those transformations the call is traced.
"""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaspal import _arguments, _progress, _sharding
from jaspal._backend import flow, tree, xp
from jaspal._backend.kinds import Objective
from jaspal._backend.tree import Tree
from jaspal._core import tolerances
from jaspal._core.options import Options, number
from jaspal._core.request import UNLIMITED, Request
from jaspal._core.solution import Solution, Steps, blank_history
from jaspal._derivatives import implicit
from jaspal._plan import plans
from jaspal._plan.plans import Plan, Say
from jaspal._problem import intervals, scaling
from jaspal._problem.kept import Kept
from jaspal._problem.problem import Problem
from jaspal._run import plain, traced, unfinished
from jaspal._statement import Built, Statement
from jaspal._translation import Translation
from jaspal._working_set import choice

HISTORY = 1000  # the number of outer iterations that `history=True` records


class _Settings(NamedTuple):
    """The arguments that may hold arrays, besides the start and the problem."""

    tolerances: tuple[ArrayLike | None, ArrayLike | None, ArrayLike | None]
    max_iterations: int | Array
    warm_start: Solution | None
    options: Options | None
    smoothing: ArrayLike


def solve(
    f: Objective,
    x0: Tree,
    *,
    h: Tree = None,
    A: Tree = None,
    b: Tree = None,
    within: Tree = None,
    constraints: Tree = None,
    penalties: Tree = None,
    args: Tree = (),
    tol: ArrayLike | None = None,
    stationarity_tol: ArrayLike | None = None,
    feasibility_tol: ArrayLike | None = None,
    max_iterations: int | Array = 1_000_000,
    time_limit: float | None = None,
    warm_start: Solution | None = None,
    options: Options | None = None,
    progress: bool = False,
    callback: Callable[[Solution], object] | None = None,
    history: bool | int = False,
    verbose: bool = False,
    has_aux: bool = False,
    smoothing: ArrayLike = 0.0,
) -> Solution:
    """Find a local minimum of f(x) + h(x) + the penalties, subject to `A` and the constraints.

    The call works under `jit`, `vmap` and `grad`, in any nesting; it is then said to be traced. The
    derivatives of `x`, the multipliers and `value` in the data of the problem come from the
    optimality conditions, and not from the iterations. They are NaN if the solve fails.

    Args:
        f: the smooth part of the objective: a pure JAX function `f(x, *args)` that returns a real
            scalar, or a `Quadratic`.
        x0: the starting point, any pytree of real or complex arrays. It sets the precision of the
            solve. Leaves that are not numbers are not variables, and stay as they are.
        h: a penalty or a set for x: a term from `jaspal.prox`, or a pytree of terms that matches
            `x0`.
        A: the map of the linear constraints: a dense or sparse matrix, or a linear function of x,
            real or complex. It needs either `b` or `within`.
        b: the right-hand side of Ax = b. A scalar applies to every row.
        within: in place of `b`, a set from `jaspal.prox` in which Ax must lie.
        constraints: further constraints, which may be nonlinear: a `Constraint`, or a list or
            dict of them.
        penalties: terms on functions of x, which are added to the objective: a `Penalty`, or a
            list or dict of them.
        args: further arguments of f.
        tol: the relative tolerance; 1e-7 in float64 and 1e-4 in float32 by default.
        stationarity_tol: an absolute bound on `Solution.stationarity`, the norm of the
            stationarity residual, in place of its relative test.
        feasibility_tol: an absolute bound on `Solution.feasibility`, the constraint violation, in
            place of its relative test.
        max_iterations: the limit on `Solution.iterations`. An iteration of AS-PAL is one trial
            point of a line search, and one of the interior method is one Newton step.
        time_limit: the limit in seconds, compilation included. No compilation starts after the
            limit, but one that is under way finishes. Not allowed in a traced call.
        warm_start: an earlier `Solution`. The solve starts from its point, in place of `x0`, and
            from its multipliers. AS-PAL also reuses its penalty parameter, up to a cap.
        options: the method and its settings: `Options()` by default, or `Options.paper(...)`.
        progress: whether to show a progress bar. Not allowed in a traced call.
        callback: a function that is called with the current `Solution` after each outer
            iteration, as `Solution.outer_iterations` counts them. It stops the solve by returning
            true, and otherwise changes no iterate. Not allowed in a traced call.
        history: whether to record the outer iterations in `Solution.history`. True records up to
            1000 of them, and an integer sets that limit.
        verbose: whether to print which steps and which linear solver are chosen, and why. Under
            `jit` the lines are printed while tracing.
        has_aux: whether f returns a pair `(value, aux)`. `Solution.aux` is then the pytree `aux`
            at the returned point.
        smoothing: a number κ ≥ 0 that smooths the derivatives. With κ > 0, `x` is still exact,
            but its derivative is that of the nearby point where the slack of each inequality
            times its multiplier is κ, and each cone has κ times its barrier. Boxes, simplices, l1
            terms, cones, `L2Ball` and `GroupL1` can be smoothed.

    Returns:
        A `Solution`. A numerical failure is reported in its `status`, and never as an exception.

    Raises:
        ValueError: an argument has the wrong shape or value, or is not allowed in a traced call.
        TypeError: an argument has the wrong type.
        Interrupted: on Ctrl-C. It is a `KeyboardInterrupt` whose `solution` is the best so far.
    """
    began = time.perf_counter()
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function, not {type(callback).__name__}")
    seconds = math.inf if time_limit is None else number(time_limit, "time_limit", inclusive=True)
    length, kept = _history_length(history), Kept.of(x0)

    def say(reason: str) -> None:
        if verbose:
            print(f"jaspal: {reason}")

    def run(x: Tree, built: Built, given: _Settings) -> Solution:
        (problem, aux), warm_start = built, given.warm_start
        limits = tolerances.given(*given.tolerances, problem.variables.dtype)
        method, records = _options(given.options, problem), blank_history(length, limits.relative)
        x, p, steps, cause = _starting_values(problem, x, warm_start)
        translation = Translation.of(problem, method, given.smoothing)
        budget = _budget(given.max_iterations)
        start = *translation.point(x, p, warm_start), steps, cause
        request = Request(translation.problem, method, limits, budget, records, *start)
        kappa = smoothing_of(given.smoothing, translation.problem)

        def finish(solution: Solution) -> Solution:
            solution = translation.to_user(solution)
            return dataclasses.replace(solution, aux=aux(solution)) if aux else solution

        if not flow.is_tracing():
            report = callback and (lambda solution: callback(with_kept_leaves(finish(solution))))
            converts = aux or translation.epigraph_form or problem.folded or problem.view
            if seconds < math.inf and converts:
                # Compile `finish` in advance, so that no compilation starts after the time limit.
                finish(unfinished.blank(request))
            try:
                with _progress.observer(progress, report) as observer:
                    return finish(plain.run(request, began + seconds, observer, say))
            except plain.Interrupted as interrupt:
                interrupt.solution = with_kept_leaves(finish(interrupt.solution))
                raise
        _refuse_when_traced(
            time_limit=time_limit is not None, progress=progress, callback=bool(callback)
        )
        # Copy NumPy arrays: a traced solve may read one later, after the user has overwritten it.
        request = jax.tree.map(lambda v: v.copy() if isinstance(v, np.ndarray) else v, request)
        plan = plans.choose(request.problem, method, None)
        return finish(attach(plan, _transformed(request, plan, say), kappa))

    def with_kept_leaves(solution: Solution) -> Solution:
        return dataclasses.replace(solution, x=kept.restore(solution.x))

    x = _arguments.variables(kept.remove(x0))
    parts = _arguments.ProblemArguments(h, A, b, within, args, constraints, penalties)
    if isinstance(warm_start, Solution):
        warm_start = dataclasses.replace(warm_start, x=kept.remove(warm_start.x), aux=None)
    limits = tol, stationarity_tol, feasibility_tol
    settings = _Settings(limits, max_iterations, warm_start, options, smoothing)
    statement = Statement(f, parts, kept, has_aux)
    return with_kept_leaves(_sharding.solve(run, x, statement, settings))


def smoothing_of(smoothing: ArrayLike, problem: Problem) -> Array | None:
    """The checked smoothing parameter κ, or None if the exact derivative is wanted."""
    kappa = number(smoothing, "smoothing", inclusive=True)
    if not tree.is_traced(kappa) and kappa in (0, math.inf):
        if kappa:
            raise ValueError("`smoothing` must be finite")
        return None
    if not intervals.can_state(problem):
        raise ValueError(
            "`smoothing` needs terms that have a barrier: boxes, l1 terms, cones, `L2Ball`, "
            "`GroupL1` and, in `h`, simplices. This problem has another kind of term"
        )
    return xp.cast(kappa, problem.variables.dtype)


def attach(plan: Plan, solution: Solution, kappa: Array | None) -> Solution:
    """The solution with its derivative rules. Raises ValueError if smoothing is too expensive."""
    is_sparse = plan.solver is not None and plan.solver.is_sparse
    if not (kappa is None or is_sparse or scaling.fits_densely(plan.problem.A)):
        raise ValueError(
            "`smoothing` needs factors of the KKT matrix, but this problem, with "
            f"{plan.problem.variables.size} variables, is neither small nor sparse enough for them."
            ' Sparse factors also need `newton=True`, and a `method` other than "aspal"'
        )
    return implicit.attach(plan.problem, solution, plan.solver, kappa)


def _transformed(request: Request, plan: Plan, say: Say) -> Solution:
    """Solve under a JAX transformation, with no derivative attached.

    Under `grad` alone the numbers are known once their gradients are stopped, so the solve runs as
    a plain call. Otherwise it runs as a traced program.
    """
    request, problem = jax.tree.map(
        lambda v: lax.stop_gradient(v) if tree.is_traced(v) else v, (request, plan.problem)
    )
    if not (tree.is_traced(request) or flow.is_staging()):
        with jax.core.eval_context():
            return plain.run(request, math.inf, None, say)
    if sets := choice.working(request.problem, request.options, False):
        say(sets.reason)
    say(plan.reason)
    solution = traced.run(request, plan._replace(problem=problem), sets)
    _await(solution.success)
    return solution


def _await(result: object) -> None:
    """Wait for the result, so that the user cannot overwrite an input that is still being read.

    Under `vmap` without `jit`, a NumPy array of the user's lies inside a tracer, where it cannot be
    protected by a copy.
    """
    while isinstance(result, jax.core.Tracer):
        result = getattr(result, "val", None)
    if isinstance(result, Array):
        result.block_until_ready()


def _options(options: Options | None, problem: Problem) -> Options:
    """The checked options, or the default ones."""
    if not isinstance(options, Options | None):
        raise TypeError(f"`options` must be a jaspal.Options, not {type(options).__name__}")
    if options and options._constants is not None and not problem.A.is_affine:
        raise ValueError(
            "`Options.paper` takes only affine constraints and penalties: the paper's rule for the "
            "penalty parameter, and its bound, rest on a constant Jacobian. Use `Options()`."
        )
    if options and options._constants is not None and not problem.h.is_convex:
        raise ValueError(
            "`Options.paper` takes only a convex `h`: the paper's test of a subproblem, and its "
            "bound, rest on the convexity of h. Use `Options()`."
        )
    return options or Options()


def _budget(max_iterations: int | Array) -> Array:
    """The checked iteration limit, capped so that it fits the solver's counters."""
    most = int(UNLIMITED) - 1
    count = most if max_iterations is None else number(max_iterations, "max_iterations", 0, True)
    return xp.count(jnp.minimum(count, most) if tree.is_traced(count) else min(count, most))


def _history_length(history: bool | int) -> int:
    """The number of outer iterations to record."""
    if not isinstance(history, int | np.integer) or history < 0:
        raise TypeError(f"`history` must be True, False or a number of entries, not {history!r}")
    return HISTORY if history is True else int(history)


def _starting_values(
    problem: Problem, x: Tree, warm_start: Solution | None
) -> tuple[Tree, Tree, Steps, Array | None]:
    """The starting point, multipliers and step sizes, and the cause that ended the warm start.

    Without a warm start the multipliers are zero, the step sizes are NaN, which means not yet
    chosen, and the cause is None.
    """
    dtype = problem.variables.dtype
    if warm_start is None:
        return x, _arguments.zero_multipliers(problem), Steps(*[xp.cast(np.nan, dtype)] * 3), None
    if not isinstance(warm_start, Solution):
        raise TypeError(
            f"`warm_start` must be a Solution, not {type(warm_start).__name__}; "
            "a bare point goes in `x0`"
        )
    x = _arguments.conform(warm_start.x, x, "warm_start.x", "`x0`")
    p = _arguments.multipliers(warm_start._all_multipliers, problem, "warm_start.")
    return x, p, Steps(*(xp.cast(step, dtype) for step in warm_start._steps)), warm_start._cause


def _refuse_when_traced(**given: bool) -> None:
    """Raise ValueError if any of these arguments, which need a plain call, was given."""
    for name in (name for name, value in given.items() if value):
        raise ValueError(
            f"`{name}` needs Python to run between iterations, but this solve is traced by jit, "
            "vmap or grad into one compiled program. Use `max_iterations` and `history=True` "
            "instead, or call solve outside the transformation."
        )
