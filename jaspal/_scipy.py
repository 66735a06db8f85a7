"""jaspal as a custom method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaspal import prox
from jaspal._drivers.solution import Solution
from jaspal._problem.arguments import variables
from jaspal._solve import solve
from jaspal._verdict.status import Status

_PASSED_ON = ("stationarity_tol", "feasibility_tol", "time_limit", "warm_start", "options")


class _OnHost:
    """A NumPy function with its gradient, as a JAX function. It keeps what they raise."""

    def __init__(self, fun: Any, jac: Any, args: tuple[Any, ...]) -> None:
        self.fun, self.jac, self.args = fun, jac, args
        self.error: Exception | None = None

    def evaluate(self, x: Any) -> Any:
        """The value and the gradient, computed in float64 as SciPy's users expect."""
        point = np.array(x, float)
        try:
            if self.error is None:
                value = np.reshape(self.fun(point.copy(), *self.args), 1)
                gradient = np.reshape(self.jac(point, *self.args), x.shape)
                return np.concatenate([value, gradient]).astype(x.dtype)
        except Exception as error:  # raised again once the compiled loop has been left
            self.error = error
        return np.full(len(x) + 1, np.nan, x.dtype)

    def as_jax(self) -> Callable[[jax.Array], jax.Array]:
        def both(x: jax.Array) -> jax.Array:
            # As 32-bit words, since a callback's thread may not share the caller's x64 mode.
            def on_words(words: Any) -> Any:
                result = self.evaluate(np.array(words).ravel().view(x.dtype))
                return result.view(np.uint32).reshape(-1, *words.shape[1:])

            words = jax.lax.bitcast_convert_type(x, jnp.uint32)
            shape = jax.ShapeDtypeStruct((len(x) + 1, *words.shape[1:]), jnp.uint32)
            result = jax.pure_callback(on_words, shape, words, vmap_method="sequential")
            return jax.lax.bitcast_convert_type(result, x.dtype)

        def rule(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
            result = both(*primals)
            return result[0], jnp.sum(result[1:] * tangents[0])

        function = jax.custom_jvp(lambda x: both(x)[0])
        function.defjvp(rule)
        return function


def _traceable(fun: Any, x0: Any, args: tuple[Any, ...]) -> Callable[[jax.Array], jax.Array]:
    def function(x: jax.Array) -> jax.Array:
        return jnp.reshape(fun(x, *args), ())

    try:
        jax.eval_shape(function, x0)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "JAX cannot differentiate `fun`. Write it with jax.numpy, or keep NumPy and pass "
            f"its gradient as `jac`. Tracing it failed with: {str(error).splitlines()[0]}"
        ) from error
    return function


def _box(bounds: Any, n: int) -> prox.Box | None:
    if bounds is None:
        return None
    if hasattr(bounds, "lb"):
        return prox.Box(bounds.lb, bounds.ub)
    if len(bounds) not in (1, n) or any(len(pair) != 2 for pair in bounds):
        raise ValueError(f"`bounds` must be {n} pairs (lower, upper), or a scipy Bounds")
    return prox.Box(
        [-np.inf if low is None else float(low) for low, _ in bounds],
        [np.inf if high is None else float(high) for _, high in bounds],
    )


def _rows(constraints: Any, n: int) -> tuple[dict[str, Any], list[int]]:
    """The constraint arguments of `solve`, and the number of rows in each constraint."""
    from scipy.optimize import LinearConstraint

    if not isinstance(constraints, list | tuple):
        constraints = [] if constraints is None else [constraints]
    for constraint in constraints:
        if not isinstance(constraint, LinearConstraint):
            raise TypeError(
                "`constraints` must be linear: write each as scipy.optimize.LinearConstraint"
                "(A, lb, ub). For a nonlinear constraint use method='SLSQP' or 'trust-constr'."
            )
        if constraint.A.shape[1] != n:
            raise ValueError(f"`constraints` has {constraint.A.shape[1]} columns for {n} variables")
    if not constraints:
        return {}, []
    blocks = [constraint.A for constraint in constraints]
    if any(map(scipy.sparse.issparse, blocks)):
        A = scipy.sparse.vstack([scipy.sparse.coo_array(block) for block in blocks])
    else:
        A = np.vstack(blocks)
    lower, upper = (np.concatenate([getattr(c, end) for c in constraints]) for end in ("lb", "ub"))
    target = {"b": lower} if np.array_equal(lower, upper) else {"within": prox.Box(lower, upper)}
    return {"A": A, **target}, [block.shape[0] for block in blocks]


def _result(solution: Solution, sizes: list[int]) -> Any:
    from scipy.optimize import OptimizeResult

    multipliers = np.array(solution.multipliers)
    return OptimizeResult(
        x=np.array(solution.x),
        fun=float(solution.value),
        success=bool(solution.success),
        status=int(solution.status),
        message=solution.message,
        nit=int(solution.outer_iterations),
        nfev=int(solution.gradient_evaluations),
        njev=int(solution.gradient_evaluations),
        optimality=float(solution.stationarity),
        constr_violation=float(solution.feasibility),
        multipliers=multipliers,
        v=np.split(multipliers, np.cumsum(sizes))[:-1] if sizes else [],
    )


def _report(callback: Any, result: Any) -> bool:
    """Call back in either of SciPy's two styles; true if that asks to stop."""
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in without a signature
        wants_result = False
    try:
        callback(intermediate_result=result) if wants_result else callback(result.x)
    except StopIteration:
        return True
    return False


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Any = None,
    tol: float | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    **options: Any,
) -> Any:
    """Pass this as `method=` to `scipy.optimize.minimize`.

    It computes in float64, as SciPy does. `fun` is differentiated by JAX, or, if `jac` is
    given, called on the host with NumPy arrays. `maxiter` bounds `nit`, the outer iterations.
    Further options are `disp`, `max_iterations`, `stationarity_tol`, `feasibility_tol`,
    `time_limit`, `warm_start` and `options`, as for `jaspal.solve`.

    Returns:
        An `OptimizeResult`. `multipliers` holds those of all rows, `v` the same split by
        constraint, and `status` is a value of `jaspal.Status`.
    """
    from scipy.optimize import OptimizeWarning

    passed = {
        name: options.pop(name) for name in (*_PASSED_ON, "max_iterations") if name in options
    }
    # SciPy may add parameters of its own, such as `hess`, which a method must accept.
    if unknown := [k for k, value in options.items() if value is not None and "hess" not in k]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 3)
    if maxiter == 0:
        passed["max_iterations"] = 0

    with jax.enable_x64(True):
        x0 = variables(x0).astype(float)
        host = _OnHost(fun, jac, args)
        f = host.as_jax() if callable(jac) else _traceable(fun, x0, args)
        rows, sizes = _rows(constraints, len(x0))
        stopped = False

        def watch(solution: Solution) -> bool:
            nonlocal stopped
            stopped = callback is not None and _report(callback, _result(solution, sizes))
            spent = maxiter is not None and solution.outer_iterations >= maxiter
            return bool(stopped or spent)

        watched = callback is not None or maxiter is not None
        box, observer = _box(bounds, len(x0)), watch if watched else None
        solution = solve(f, x0, h=box, tol=tol, progress=disp, callback=observer, **rows, **passed)
        if host.error is not None:
            raise host.error
        result = _result(solution, sizes)
    if result.status == Status.STOPPED and not stopped:
        result.update(status=int(Status.MAX_ITERATIONS), message="`maxiter` was reached.")
    return result
