"""jaspal as a custom method of `scipy.optimize.minimize`."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaspal import prox
from jaspal._base import xp
from jaspal._base.blas import Host
from jaspal._base.kinds import Numbers
from jaspal._drivers.solution import Solution
from jaspal._problem.arguments import variables
from jaspal._scipy import constraints as rows
from jaspal._scipy.constraints import given
from jaspal._scipy.functions import Domain, convert
from jaspal._solve import solve
from jaspal._verdict.status import Cause, Status

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_PASSED_ON = "stationarity_tol feasibility_tol time_limit warm_start options max_iterations"
# Those of SLSQP and trust-constr that tune what jaspal has no need of.
_IGNORED = """ftol gtol xtol eps iprint verbose barrier_tol finite_diff_rel_step workers
sparse_jacobian factorization_method initial_tr_radius initial_constr_penalty
initial_barrier_parameter initial_barrier_tolerance"""


def _bounds(bounds: Any, n: int) -> tuple[Host, Host]:
    if bounds is None or hasattr(bounds, "lb"):
        box = prox.Box() if bounds is None else prox.Box(bounds.lb, bounds.ub)
    elif len(bounds) not in (1, n) or any(len(pair) != 2 for pair in bounds):
        raise ValueError(f"`bounds` must be {n} pairs (lower, upper), or a scipy Bounds")
    else:
        box = prox.Box(
            [-np.inf if low is None else float(low) for low, _ in bounds],
            [np.inf if high is None else float(high) for _, high in bounds],
        )
    return np.broadcast_to(box.lower, n).astype(float), np.broadcast_to(box.upper, n).astype(float)


class _Program:
    """The user's problem, in JAX's terms."""

    def __init__(self, x0: Host, functions: list[Any], bounds: Any, constraints: Any) -> None:
        self.domain = Domain(x0, *_bounds(bounds, len(x0)))
        self.function, self.host = convert(self.domain, *functions)
        if (size := jax.eval_shape(self.function, x0).size) != 1:
            raise ValueError(f"`fun` must return a scalar, but returns {size} numbers")
        self.blocks = rows.read(constraints, self.domain)
        self.stated: dict[str, Any] = {
            "h": None if bounds is None else prox.Box(self.domain.lower, self.domain.upper),
            "constraints": [block.stated() for block in self.blocks] or None,
        }

    def solve(self, x0: Host, **keywords: Any) -> Solution:
        solution = solve(lambda x: self.function(x)[0], x0, **self.stated, **keywords)
        if self.domain.error is not None:
            raise self.domain.error
        return solution

    def resuming(self, old: Solution) -> Solution:
        """A solution whose multipliers are those of one `A` that holds all the rows."""
        if old.constraint_multipliers is not None or not np.size(old.multipliers):
            return old
        v = np.split(np.asarray(old.multipliers), np.cumsum([len(b.lower) for b in self.blocks]))
        return dataclasses.replace(old, multipliers=np.zeros(0), constraint_multipliers=v[:-1])

    def noise(self, solution: Solution) -> float:
        """The rounding error that differences leave in the stationarity."""
        x, v = np.array(solution.x), solution.constraint_multipliers or []
        pairs = zip([self.host, *(b.host for b in self.blocks)], [np.ones(1), *v], strict=True)
        return float(np.linalg.norm(sum(np.abs(p) @ host.noise(x) for host, p in pairs if host)))

    def result(self, solution: Solution) -> "OptimizeResult":
        from scipy.optimize import OptimizeResult

        x, v = np.array(solution.x), list(map(np.array, solution.constraint_multipliers or []))
        host, evaluations = self.host, int(solution.gradient_evaluations)
        gradient = np.array((host.jacobian(x) if host else jax.jacrev(self.function)(x))[0])
        return OptimizeResult(
            x=x,
            fun=float(solution.value),
            jac=gradient,
            grad=gradient,
            lagrangian_grad=np.array(solution.residual),
            constr=[block.at(x) for block in self.blocks],
            success=bool(solution.success),
            status=int(solution.status),
            message=solution.message,
            nit=int(solution.outer_iterations),
            nfev=host.calls if host else evaluations,
            njev=host.jacobians if host else evaluations,
            optimality=float(solution.stationarity),
            constr_violation=float(solution.feasibility),
            multipliers=rows.multipliers(self.blocks, v),
            v=v,
        )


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

    It computes in float64, as SciPy does. A function without a `jac` is differentiated by JAX if
    that can trace it. Any other is called on the host with NumPy arrays, always within the bounds,
    and the derivatives that it lacks come from differences. `maxiter` bounds `nit`, the outer
    iterations. Further options are `disp`, `max_iterations`, `stationarity_tol`, `feasibility_tol`,
    `time_limit`, `warm_start` and `options`, as for `jaspal.solve`.

    Returns:
        An `OptimizeResult`. `v` holds the multipliers of each constraint with trust-constr's sign,
        and `multipliers` holds SLSQP's, unless every constraint is a `LinearConstraint`: then it is
        `v` joined. `status` is a value of `jaspal.Status`.
    """
    from scipy.optimize import OptimizeWarning

    passed = {name: options.pop(name) for name in _PASSED_ON.split() if name in options}
    # SciPy may add parameters of its own, which a method must accept.
    if unknown := [k for k, v in options.items() if v is not None and k not in _IGNORED.split()]:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 3)
    if maxiter == 0:
        passed["max_iterations"] = 0
    functions = [
        lambda x: fun(x, *args),
        given(jac) and (lambda x: jac(x, *args)),
        given(hess) and (lambda x, _: hess(x, *args)),
        given(hessp) and (lambda x, v: hessp(x, v, *args)),
    ]

    with jax.enable_x64(True):
        x0 = np.asarray(variables(x0), float)
        program, stopped = _Program(x0, functions, bounds, constraints), False

        def watch(solution: Solution) -> bool:
            nonlocal stopped
            stopped = callback is not None and _report(callback, program.result(solution))
            spent = maxiter is not None and solution.outer_iterations >= maxiter
            return bool(stopped or spent)

        if isinstance(passed.get("warm_start"), Solution):
            passed["warm_start"] = program.resuming(passed["warm_start"])
        watched = callback is not None or maxiter is not None
        solution = program.solve(
            x0, tol=tol, progress=disp, callback=watch if watched else None, **passed
        )
        if solution.status == Status.STALLED and "stationarity_tol" not in passed:
            noise = program.noise(solution)
            if solution.stationarity <= noise:  # differences can show no more
                # A warm start keeps the multipliers of a solve that was stopped, not of a stall.
                kept = dataclasses.replace(solution, _cause=xp.count(Cause.STOPPED))
                again = program.solve(x0, tol=tol, stationarity_tol=noise, warm_start=kept)
                solution = again if again.success else solution
        result = program.result(solution)
    if result.status == Status.STOPPED and not stopped:
        result.update(status=int(Status.MAX_ITERATIONS), message="`maxiter` was reached.")
    return result
