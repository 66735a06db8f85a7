"""jaspal as a custom method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaspal._base.kinds import Numbers
from jaspal._drivers.solution import Solution
from jaspal._problem.arguments import variables
from jaspal._scipy.constraints import derivative
from jaspal._scipy.differences import Steps
from jaspal._scipy.host import Given
from jaspal._scipy.program import Program
from jaspal._verdict.status import Status

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_PASSED_ON = "stationarity_tol feasibility_tol time_limit warm_start options max_iterations"
# Those of SLSQP and trust-constr that tune what jaspal has no need of.
_IGNORED = """ftol gtol xtol iprint verbose barrier_tol workers
sparse_jacobian factorization_method initial_tr_radius initial_constr_penalty
initial_barrier_parameter initial_barrier_tolerance"""


def _report(callback: Callable[..., object], result: "OptimizeResult") -> bool:
    """Call back in one of SciPy's three styles; true if that asks to stop."""
    try:
        names = inspect.signature(callback).parameters
    except ValueError:  # a built-in without a signature
        names = {}  # type: ignore[assignment]
    required = [p for p in names.values() if p.default is p.empty and p.kind < p.VAR_POSITIONAL]
    try:
        if len(required) == 2:
            return bool(callback(result.x, result))
        wants_result = set(names) == {"intermediate_result"}
        callback(intermediate_result=result) if wants_result else callback(result.x)
    except StopIteration:
        return True
    return False


def scipy_method(
    fun: Callable[..., Numbers],
    x0: Numbers,
    args: tuple[object, ...] = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., object] | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    **options: Any,
) -> "OptimizeResult":
    """Pass this as `method=` to `scipy.optimize.minimize`, in place of SLSQP or trust-constr.

    It computes in float64, as SciPy does. A function without a `jac` is compiled and differentiated
    by JAX for as long as its trace agrees with calls on NumPy arrays. Any other is called on the
    host, always within the bounds, and the derivatives that it lacks come from differences, with
    steps `eps` or `finite_diff_rel_step` if they are given. `maxiter` bounds `nit`, the outer
    iterations. Further options are `disp`, `max_iterations`, `stationarity_tol`, `feasibility_tol`,
    `time_limit`, `warm_start` and `options`, as for `jaspal.solve`.

    Returns:
        An `OptimizeResult`. `v` holds the multipliers of each constraint with trust-constr's sign,
        and `multipliers` holds SLSQP's, unless every constraint is a `LinearConstraint`: then it is
        `v` joined. `status` is a value of `jaspal.Status`.
    """
    from scipy.optimize import OptimizeWarning

    passed = {name: options.pop(name) for name in _PASSED_ON.split() if name in options}
    steps = (options.pop(name, None) for name in ("eps", "finite_diff_rel_step"))
    given = Steps(*(None if step is None else np.asarray(step, float) for step in steps))
    # SciPy may add parameters of its own, which a method must accept.
    if unknown := [k for k, v in options.items() if v is not None and k not in _IGNORED.split()]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 3)
    if maxiter == 0:
        passed["max_iterations"] = 0
    second = derivative(hess, args)
    objective = Given(
        lambda x: fun(x, *args),
        derivative(jac, args),
        None if second is None else lambda x, _: second(x),
        derivative(hessp, args),
        given,
        is_objective=True,
    )

    with jax.enable_x64(True):
        x0 = np.asarray(variables(x0), float)
        program, stopped = Program(x0, objective, bounds, constraints), False

        def watch(solution: Solution) -> bool:
            nonlocal stopped
            stopped = callback is not None and _report(callback, program.result(solution))
            spent = maxiter is not None and program.earlier + solution.outer_iterations >= maxiter
            return bool(stopped or spent)

        watched = callback is not None or maxiter is not None
        solution = program.solve(x0, watch if watched else None, tol=tol, progress=disp, **passed)
        result = program.result(solution)
        if callback is not None and result.nit > program.earlier + solution.outer_iterations:
            _report(callback, program.result(solution))
    if result.status == Status.STOPPED and not stopped:
        result.update(status=int(Status.MAX_ITERATIONS), message="`maxiter` was reached.")
    elif result.status == Status.STOPPED:
        result.update(message="`callback` raised `StopIteration`, or returned true to stop.")
    return result
