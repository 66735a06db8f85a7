"""jaspal as a custom method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable, Iterable
from inspect import Parameter
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaspal._arguments import variables
from jaspal._backend.kinds import Numbers
from jaspal._core.solution import Solution
from jaspal._core.status import Status
from jaspal._scipy.constraints import derivative
from jaspal._scipy.differences import Steps
from jaspal._scipy.host import UserFunction
from jaspal._scipy.program import Program

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# The options that are passed to `jaspal.solve` unchanged.
_PASSED_ON = "stationarity_tol feasibility_tol time_limit warm_start options max_iterations"
# Options of SLSQP and trust-constr that have no counterpart in jaspal, and are ignored silently.
_IGNORED = """ftol gtol xtol iprint verbose barrier_tol workers
sparse_jacobian factorization_method initial_tr_radius initial_constr_penalty
initial_barrier_parameter initial_barrier_tolerance"""


def _takes_state(parameters: Iterable[Parameter]) -> bool:
    """Whether a callback with these parameters has trust-constr's form, `callback(x, state)`.

    SciPy chooses between that form and SLSQP's `callback(x)` by the name of the method. Here a
    second positional parameter selects trust-constr's form, unless that parameter only binds a
    default value, as in `lambda x, log=log: ...`.
    """
    positional = [p for p in parameters if p.kind <= p.VAR_POSITIONAL]
    if len(positional) < 2:
        return False
    second = positional[1]
    return second.default is second.empty or second.default is None or second.name == "state"


def _report(callback: Callable[..., object], result: "OptimizeResult") -> bool:
    """Call the user's callback in the form that it expects. Return whether it asks to stop.

    The forms are `callback(x)`, `callback(intermediate_result)` and `callback(x, state)`.
    """
    try:
        names = dict(inspect.signature(callback).parameters)
    except ValueError:  # a built-in without a signature
        names = {}
    try:
        if _takes_state(names.values()):
            return bool(callback(result.x.copy(), result))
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
    """A method for `scipy.optimize.minimize`, to use in place of SLSQP or trust-constr.

    Call `minimize(fun, x0, method=jaspal.scipy_method, ...)`. The arguments from `maxiter` on go in
    the `options` dict of `minimize`. The solve is in float64, as in SciPy.

    An objective or constraint function without a `jac` is compiled and differentiated by JAX, for
    as long as its trace agrees with calls on NumPy arrays. Any other function is called with NumPy
    arrays on the caller's thread, always within the bounds, and its missing derivatives come from
    finite differences.

    Args:
        fun: the objective, `fun(x, *args)`, which returns a scalar.
        x0: the starting point.
        args: further arguments for `fun`, `jac`, `hess` and `hessp`.
        jac: the gradient, `jac(x, *args)`. A string such as "2-point" counts as no gradient.
        hess: the Hessian, `hess(x, *args)`, as an array, a sparse matrix or a `LinearOperator`. A
            string or a quasi-Newton strategy counts as no Hessian. It is not used if `fun` is
            compiled.
        hessp: the Hessian times a vector, `hessp(x, v, *args)`, used if there is no `hess`.
        bounds: a `scipy.optimize.Bounds`, or a pair (lower, upper) for each variable, with None for
            no bound.
        constraints: a dict, a `LinearConstraint` or a `NonlinearConstraint`, or a sequence of them.
            `keep_feasible` is ignored, with a warning.
        callback: called after each outer iteration, as `callback(x)`,
            `callback(intermediate_result)` or `callback(x, state)`, according to its signature. It
            stops the solve by raising `StopIteration` or, in the last form, by returning true.
        tol: the relative tolerance, as for `jaspal.solve`.
        maxiter: the limit on the number of outer iterations, which the result reports as `nit`.
        disp: whether to show progress, as `progress` does for `jaspal.solve`.
        **options: `eps` and `finite_diff_rel_step` set the absolute or the relative step of the
            finite differences. `max_iterations`, `stationarity_tol`, `feasibility_tol`,
            `time_limit`, `warm_start` and `options` are passed to `jaspal.solve`. The tuning
            options of SLSQP and trust-constr, such as `ftol` and `gtol`, are ignored. Any other
            option gives an `OptimizeWarning`.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `jac`, `success`, `status`, `message`, `nit`, `nfev`
        and `njev`, and with trust-constr's `grad`, `lagrangian_grad`, `constr`, `optimality`,
        `constr_violation`, `niter`, `execution_time` and `v`. `status` is a value of
        `jaspal.Status`. `v` lists the multipliers of each constraint, with trust-constr's sign.
        `multipliers` is one vector in SLSQP's order and sign, unless every constraint is a
        `LinearConstraint`: then it is the concatenation of `v`.
    """
    from scipy.optimize import OptimizeWarning

    passed = {name: options.pop(name) for name in _PASSED_ON.split() if name in options}
    steps = (options.pop(name, None) for name in ("eps", "finite_diff_rel_step"))
    user_steps = Steps(*(None if step is None else np.asarray(step, float) for step in steps))
    # SciPy may add parameters of its own, which a method must accept.
    if unknown := [k for k, v in options.items() if v is not None and k not in _IGNORED.split()]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 3)
    if maxiter == 0:
        passed["max_iterations"] = 0
    objective = UserFunction(
        lambda x: fun(x, *args),
        derivative(jac, args),
        derivative(hess, args),
        derivative(hessp, args),
        user_steps,
        is_objective=True,
    )

    with jax.enable_x64(True):
        if np.iscomplexobj(start := variables(x0)):
            raise TypeError("`x0` is complex, but SciPy's problems are real: use `jaspal.solve`")
        x0 = np.asarray(start, float)
        program, stopped = Program(x0, objective, bounds, constraints), False

        def should_stop(solution: Solution) -> bool:
            nonlocal stopped
            stopped = callback is not None and _report(callback, program.result(solution))
            at_limit = (
                maxiter is not None
                and program.earlier_iterations + solution.outer_iterations >= maxiter
            )
            return bool(stopped or at_limit)

        needs_callback = callback is not None or maxiter is not None
        solution = program.solve(
            x0, should_stop if needs_callback else None, tol=tol, progress=disp, **passed
        )
        result = program.result(solution)
        # A start that is already a solution counts as one iteration, so it gets one callback.
        if (
            callback is not None
            and result.nit > program.earlier_iterations + solution.outer_iterations
        ):
            _report(callback, program.result(solution))
    if result.status == Status.STOPPED and not stopped:
        result.update(status=int(Status.MAX_ITERATIONS), message="`maxiter` was reached.")
    elif result.status == Status.STOPPED:
        result.update(message="`callback` raised `StopIteration`, or returned true to stop.")
    return result
