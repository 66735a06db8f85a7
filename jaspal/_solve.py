"""`solve`, the one entry to the method."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state

from jaspal import _progress, _sharding, _tree
from jaspal._derivatives import implicit
from jaspal._method import outer, python_driver, stopping, traced_driver
from jaspal._method.options import Options, number
from jaspal._method.solution import Solution
from jaspal._method.state import Origin, Settings, Steps
from jaspal._method.status import Status
from jaspal._problem import arguments
from jaspal._problem.problem import Problem
from jaspal._tree import Tree

HISTORY = 1000


def solve(
    f: Callable[..., Any],
    x0: Tree,
    *,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    within: Any = None,
    args: Any = (),
    tol: Any = None,
    stationarity_tol: Any = None,
    feasibility_tol: Any = None,
    max_iterations: Any = 1_000_000,
    time_limit: float | None = None,
    warm_start: Solution | None = None,
    options: Options | None = None,
    progress: bool = False,
    callback: Callable[[Solution], Any] | None = None,
    history: bool | int = False,
) -> Solution:
    """Find a stationary point of f(x) + h(x) subject to Ax = b, or to Ax in a set.

    The call works under `jit`, `vmap` and `grad`, in any nesting.

    Args:
        f: a pure JAX function `f(x, *args)` that returns a scalar, or a `Quadratic`.
        x0: the start, any pytree of arrays. It sets the dtype of the solve.
        h: a term from `jaspal.prox`, or a pytree of them that matches `x0`.
        A: a dense or sparse matrix, or a linear function of x.
        b: the right-hand side of Ax = b.
        within: in place of `b`, a set from `jaspal.prox` that must hold Ax.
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
    length = _history_length(history)

    def run(x: Tree, problem: Problem, warm_start: Solution | None) -> Solution:
        tolerances = stopping.tolerances(tol, stationarity_tol, feasibility_tol, x)
        settings = Settings(_options(options), tolerances, _budget(max_iterations))
        inputs = problem, settings, _origin(problem, x, warm_start)
        if _is_tracing():
            _refuse(time_limit=time_limit is not None, progress=progress, callback=bool(callback))
            return implicit.attach(problem, traced_driver.run(*lax.stop_gradient(inputs), length))
        with _progress.observer(progress, callback) as observer:
            return python_driver.run(*inputs, length, began + seconds, observer)

    def build_and_run(x: Tree, f: Any, parts: Any, warm_start: Solution | None) -> Solution:
        # Only now do the arrays that the functions close over come to light.
        return _sharding.automatically(run, x, arguments.build(f, x, *parts), warm_start)

    x = arguments.variables(x0)
    return _sharding.automatically(build_and_run, x, f, (h, A, b, within, args), warm_start)


def _is_tracing() -> bool:
    """Whether a transformation is active; `jit` stages operations even on constants."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


def _options(options: Options | None) -> Options:
    if not isinstance(options, Options | None):
        raise TypeError(f"`options` must be a jaspal.Options, not {type(options).__name__}")
    return options or Options()


def _budget(max_iterations: Any) -> Any:
    most = outer.UNLIMITED // 2
    count = most if max_iterations is None else number(max_iterations, "max_iterations", 0, True)
    if _tree.is_traced(count):
        return jnp.minimum(count, most).astype(jnp.int32)
    return np.int32(min(count, most))


def _history_length(history: bool | int) -> int:
    if not isinstance(history, int | np.integer) or history < 0:
        raise TypeError(f"`history` must be True, False or a number of entries, not {history!r}")
    return HISTORY if history is True else int(history)


def _origin(problem: Problem, x: Tree, warm_start: Solution | None) -> Origin:
    dtype, rows = _tree.dtype(x), arguments.row_shapes(problem.A, x)
    if warm_start is None:
        p = jax.tree.map(lambda leaf: np.zeros(leaf.shape, dtype), rows)
        return Origin(x, p, Steps(*[_tree.cast(np.nan, dtype)] * 3))
    if not isinstance(warm_start, Solution):
        raise TypeError(
            f"`warm_start` must be a Solution, not {type(warm_start).__name__}; "
            "a bare point goes in `x0`"
        )
    x = arguments.conform(warm_start.x, x, "warm_start.x", "`x0`")
    p = arguments.conform(warm_start.multipliers, rows, "warm_start.multipliers", "A(x0)")
    steps = jax.tree.map(lambda leaf: _tree.cast(leaf, dtype), warm_start._steps)
    return Origin(x, *_usable(p, steps, warm_start._cause))


@jax.jit
def _usable(p: Tree, steps: Steps, cause: jax.Array) -> tuple[Tree, Steps]:
    """After a failure the multipliers and steps have run wild, and are chosen afresh."""
    resumable = [Status.SOLVED, Status.MAX_ITERATIONS, Status.TIME_LIMIT, Status.STOPPED]
    sane = jnp.any(cause // 10 == np.array(resumable, np.int32))
    return (
        jax.tree.map(lambda p: jnp.where(sane, p, 0), p),
        jax.tree.map(lambda step: jnp.where(sane, step, jnp.nan), steps),
    )


def _refuse(**given: bool) -> None:
    for name in (name for name, value in given.items() if value):
        raise ValueError(
            f"`{name}` needs Python to run between iterations, but this solve is traced by jit, "
            "vmap or grad into one compiled program. Use `max_iterations` and `history=True` "
            "instead, or call solve outside the transformation."
        )
