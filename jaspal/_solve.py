"""`solve`, the one entry to the method."""

import dataclasses
import math
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaspal import _auxiliary, _progress, _sharding
from jaspal._base import flow, tree, xp
from jaspal._base.kinds import Objective
from jaspal._base.tree import Tree
from jaspal._derivatives import implicit
from jaspal._drivers import python, traced
from jaspal._drivers.request import UNLIMITED, Request
from jaspal._drivers.solution import Solution, blank_history
from jaspal._kinked import Translation
from jaspal._method import plans
from jaspal._method.options import Options, number
from jaspal._method.plans import Plan, Say
from jaspal._method.state import Steps
from jaspal._problem import arguments, intervals, scaling
from jaspal._problem.kept import Kept
from jaspal._problem.problem import Problem
from jaspal._verdict import tolerances

HISTORY = 1000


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

    The call works under `jit`, `vmap` and `grad`, in any nesting.

    Args:
        f: a pure JAX function `f(x, *args)` that returns a scalar, or a `Quadratic`.
        x0: the start, any pytree of arrays. It sets the dtype of the solve. Leaves that are not
            numbers stay as they are.
        h: a term from `jaspal.prox`, or a pytree of them that matches `x0`.
        A: a dense or sparse matrix, or a linear function of x.
        b: the right-hand side of Ax = b.
        within: in place of `b`, a set from `jaspal.prox` that must hold Ax.
        constraints: a `Constraint`, or a list or dict of them.
        penalties: a `Penalty`, or a list or dict of them.
        args: further arguments of f.
        tol: the relative tolerance; 1e-7 in float64 and 1e-4 in float32 by default.
        stationarity_tol: an absolute bound on ‖w‖, in place of its relative test.
        feasibility_tol: an absolute bound on the violation, in place of its relative test.
        max_iterations: the budget of prox evaluations.
        time_limit: the budget in seconds, compilation included. Not under tracing.
        warm_start: an earlier solution, whose point, multipliers and steps replace `x0`.
        options: `Options()` by default, or `Options.paper(...)`.
        progress: show a progress bar. Not under tracing.
        callback: called with the current `Solution` after each outer iteration; it stops
            the solve by returning true. Not under tracing.
        history: record the outer iterations in `Solution.history`: up to 1000, or as many
            as the number given.
        verbose: print which steps and which linear solver are chosen, and why. Under `jit`
            that happens while tracing.
        has_aux: f returns `(value, aux)`, and `Solution.aux` is that pytree at the returned point.
        smoothing: with kappa > 0, `x` is still exact, but its derivative is that of the nearby
            point where the slack of each inequality times its multiplier is kappa.

    Returns:
        A `Solution`. A numerical failure is its `status`, and never an exception.

    Raises:
        ValueError, TypeError: an argument has the wrong shape or type.
        Interrupted: on Ctrl-C. It is a `KeyboardInterrupt` that carries the `solution`.
    """
    began = time.perf_counter()
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function, not {type(callback).__name__}")
    seconds = math.inf if time_limit is None else number(time_limit, "time_limit", inclusive=True)
    length, kept = _history_length(history), Kept.of(x0)

    def whole(solution: Solution) -> Solution:
        return dataclasses.replace(
            solution, x=kept.restore(solution.x), aux=aux and aux(solution.x)
        )

    def say(reason: str) -> None:
        if verbose:
            print(f"jaspal: {reason}")

    def run(x: Tree, problem: Problem, warm_start: Solution | None) -> Solution:
        limits = tolerances.given(tol, stationarity_tol, feasibility_tol, problem.variables.dtype)
        method, records = _options(options, problem), blank_history(length, limits.relative)
        (x, p, steps, cause), form = (
            _origin(problem, x, warm_start),
            Translation.of(problem, method),
        )
        origin = *form.point(x, p, warm_start), steps, cause
        request = Request(form.problem, method, limits, _budget(max_iterations), records, *origin)
        kappa = smoothing_of(smoothing, form.problem)
        if not flow.is_tracing():
            report = callback and (lambda solution: callback(whole(form.back(solution))))
            try:
                with _progress.observer(progress, report) as observer:
                    return form.back(python.run(request, began + seconds, observer, say))
            except python.Interrupted as interrupt:
                interrupt.solution = whole(form.back(interrupt.solution))
                raise
        _refuse(time_limit=time_limit is not None, progress=progress, callback=bool(callback))
        # A traced solve may read an array late, after the user has refilled it.
        request = jax.tree.map(lambda v: v.copy() if isinstance(v, np.ndarray) else v, request)
        plan = plans.choose(request.problem, method, None)
        solution = _transformed(request, plan, say)
        return form.back(attach(plan, solution, kappa))

    def build_and_run(
        x: Tree, f: Objective, parts: arguments.Stated, warm_start: Solution | None
    ) -> Solution:
        # Only now do the arrays that the functions close over come to light.
        return _sharding.automatically(run, x, arguments.build(f, x, parts, kept), warm_start)

    x = arguments.variables(kept.remove(x0))
    whole_f, f = f, _auxiliary.value_only(f) if has_aux else f
    parts = arguments.Stated(h, A, b, within, args, constraints, penalties)
    aux = _auxiliary.aux(whole_f, x, args, kept) if has_aux else None
    if isinstance(warm_start, Solution):
        warm_start = dataclasses.replace(warm_start, x=kept.remove(warm_start.x), aux=None)
    return whole(_sharding.automatically(build_and_run, x, f, parts, warm_start))


def smoothing_of(smoothing: ArrayLike, problem: Problem) -> Array | None:
    """None for the exact derivative."""
    kappa = number(smoothing, "smoothing", inclusive=True)
    if not tree.is_traced(kappa) and kappa in (0, math.inf):
        if kappa:
            raise ValueError("`smoothing` must be finite")
        return None
    if not intervals.can_state(problem):
        raise ValueError(
            "`smoothing` needs inequalities with slacks: boxes, simplices and l1 terms in `h`, "
            "and boxes and l1 terms on rows. This problem has another kind of term"
        )
    return xp.cast(kappa, problem.variables.dtype)


def attach(plan: Plan, solution: Solution, kappa: Array | None) -> Solution:
    is_sparse = plan.solver is not None and plan.solver.is_sparse
    if not (kappa is None or is_sparse or scaling.fits_densely(plan.problem.A)):
        raise ValueError(
            f"`smoothing` needs factors, and those of {plan.problem.variables.size} variables are "
            "here neither small nor sparse enough"
        )
    return implicit.attach(plan.problem, solution, plan.solver, kappa)


def _transformed(request: Request, plan: Plan, say: Say) -> Solution:
    """The solve within a transformation, with no derivative. A bare `grad` hides no numbers."""
    request, problem = jax.tree.map(
        lambda v: lax.stop_gradient(v) if tree.is_traced(v) else v, (request, plan.problem)
    )
    if not (tree.is_traced(request) or flow.is_staging()):
        with jax.core.eval_context():
            return python.run(request, math.inf, None, say)
    if sets := plans.working(request.problem, request.options, False):
        say(sets.reason)
    say(plan.reason)
    solution = traced.run(request, plan._replace(problem=problem), sets)
    _await(solution.success)
    return solution


def _await(result: object) -> None:
    """Under a bare `vmap` the user's array lies within a tracer, where no copy can protect it."""
    while isinstance(result, jax.core.Tracer):
        result = getattr(result, "val", None)
    if isinstance(result, Array):
        result.block_until_ready()


def _options(options: Options | None, problem: Problem) -> Options:
    if not isinstance(options, Options | None):
        raise TypeError(f"`options` must be a jaspal.Options, not {type(options).__name__}")
    if options and options._constants is not None and not problem.A.is_affine:
        raise ValueError(
            "`Options.paper` takes only affine constraints and penalties: the paper's rule for the "
            "penalty parameter, and its bound, rest on a constant Jacobian. Use `Options()`."
        )
    return options or Options()


def _budget(max_iterations: int | Array) -> Array:
    most = int(UNLIMITED) - 1
    count = most if max_iterations is None else number(max_iterations, "max_iterations", 0, True)
    return xp.count(jnp.minimum(count, most) if tree.is_traced(count) else min(count, most))


def _history_length(history: bool | int) -> int:
    if not isinstance(history, int | np.integer) or history < 0:
        raise TypeError(f"`history` must be True, False or a number of entries, not {history!r}")
    return HISTORY if history is True else int(history)


def _origin(
    problem: Problem, x: Tree, warm_start: Solution | None
) -> tuple[Tree, Tree, Steps, Array | None]:
    dtype = problem.variables.dtype
    if warm_start is None:
        return x, problem.rows.zeros(), Steps(*[xp.cast(np.nan, dtype)] * 3), None
    if not isinstance(warm_start, Solution):
        raise TypeError(
            f"`warm_start` must be a Solution, not {type(warm_start).__name__}; "
            "a bare point goes in `x0`"
        )
    x = arguments.conform(warm_start.x, x, "warm_start.x", "`x0`")
    p = arguments.multipliers(warm_start._all_multipliers, problem, "warm_start.")
    return x, p, Steps(*(xp.cast(step, dtype) for step in warm_start._steps)), warm_start._cause


def _refuse(**given: bool) -> None:
    for name in (name for name, value in given.items() if value):
        raise ValueError(
            f"`{name}` needs Python to run between iterations, but this solve is traced by jit, "
            "vmap or grad into one compiled program. Use `max_iterations` and `history=True` "
            "instead, or call solve outside the transformation."
        )
