"""Read SciPy's bounds and constraints, and report multipliers in SLSQP's convention.

A constraint is a dict, a `LinearConstraint` or a `NonlinearConstraint`.
"""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaspal import prox
from jaspal._backend.blas import Host
from jaspal._backend.tree import Tree
from jaspal._problem.constraints import Constraint
from jaspal._scipy.differences import Domain, Steps
from jaspal._scipy.functions import Function
from jaspal._scipy.host import UserFunction


def _limits(values: Iterable[Host], missing: float) -> Host:
    """Bounds as floats, with `missing` for None and NaN. A bound may be an array of size 1."""
    limits = np.array([missing if v is None else np.asarray(v).item() for v in values], float)
    return np.where(np.isnan(limits), missing, limits)


def bounds(given: Tree, n: int) -> tuple[Host, Host] | None:
    """The lower and upper bounds on x, from a `Bounds` or a sequence of pairs. None if absent."""
    lower: Host
    upper: Host
    try:
        if hasattr(given, "lb"):
            lower, upper = np.ravel(given.lb), np.ravel(given.ub)
        elif pairs := [] if given is None else list(given):
            lower, upper = zip(*pairs, strict=True)
        else:
            return None
        sides = _limits(lower, -np.inf), _limits(upper, np.inf)
        lower, upper = (np.broadcast_to(side, n).copy() for side in sides)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`bounds` must be {n} pairs (lower, upper), or a scipy Bounds") from error
    prox.Box(lower, upper)  # Raises an error if a lower bound exceeds its upper bound.
    return lower, upper


class Block(NamedTuple):
    """One of SciPy's constraints, as lower ≤ function(x) ≤ upper."""

    function: Function | Host  # a matrix, for a `LinearConstraint`
    lower: Host
    upper: Host

    def as_constraint(self) -> Constraint:
        equal = np.array_equal(self.lower, self.upper)
        return Constraint(self.function, self.lower if equal else prox.Box(self.lower, self.upper))

    def at(self, x: Host) -> Host:
        """The value of the constraint function at x, from the user's own code or matrix."""
        if isinstance(self.function, Function):
            return self.function.host.value(x).copy()
        return np.array(self.function @ x)


def derivative(value: Tree, args: tuple[object, ...] = ()) -> Callable[..., Host] | None:
    """The user's derivative function with `args` bound, or None if it is to be approximated.

    SciPy asks for an approximation by a string such as "2-point", or by a quasi-Newton object,
    which has an `update` method.
    """
    if not callable(value) or hasattr(value, "update"):
        return None
    return lambda *inputs: value(*inputs, *args)


def _block(constraint: Tree, domain: Domain, steps: Steps) -> Block:
    from scipy.optimize import LinearConstraint, NonlinearConstraint

    n = len(domain.start)
    if isinstance(constraint, LinearConstraint):
        if constraint.A.shape[1] != n:
            raise ValueError(f"`constraints` has {constraint.A.shape[1]} columns for {n} variables")
        A = constraint.A if scipy.sparse.issparse(constraint.A) else np.asarray(constraint.A)
        if np.iscomplexobj(A):
            raise TypeError(
                "a `LinearConstraint` must be real: use `jaspal.solve` for a complex one"
            )
        return Block(A, constraint.lb, constraint.ub)
    if isinstance(constraint, Mapping):
        kind, fun = str(constraint.get("type")).lower(), constraint.get("fun")
        if kind not in ("eq", "ineq") or not callable(fun):
            raise ValueError(
                "a constraint dict needs a `type`, 'eq' or 'ineq', and a function `fun`"
            )
        args, sides = tuple(constraint.get("args", ())), (0, 0 if kind == "eq" else np.inf)
        given = UserFunction(
            lambda x: fun(x, *args), derivative(constraint.get("jac"), args), steps=steps
        )
    elif isinstance(constraint, NonlinearConstraint):
        if constraint.finite_diff_rel_step is not None:
            steps = Steps(relative=np.asarray(constraint.finite_diff_rel_step, float))
        jac, hess = derivative(constraint.jac), derivative(constraint.hess)
        given = UserFunction(constraint.fun, jac, hess, steps=steps)
        sides = constraint.lb, constraint.ub
    else:
        raise TypeError(
            "each of `constraints` must be a dict, a LinearConstraint or a NonlinearConstraint, "
            f"not {type(constraint).__name__}"
        )
    function = Function(domain, given)
    limits = _limits(np.ravel(sides[0]), -np.inf), _limits(np.ravel(sides[1]), np.inf)
    return Block(function, *(np.broadcast_to(side, function.size) for side in limits))


def read(constraints: Tree, domain: Domain, steps: Steps) -> list[Block]:
    """One `Block` for each constraint. `constraints` is None, one constraint or an iterable."""
    from scipy.optimize import OptimizeWarning

    if isinstance(constraints, Mapping) or not isinstance(constraints, Iterable):
        constraints = [] if constraints is None else [constraints]
    constraints = list(constraints)
    if any(np.any(getattr(constraint, "keep_feasible", False)) for constraint in constraints):
        warnings.warn(
            "Constraint option `keep_feasible` is ignored by this method: only `bounds` hold at "
            "every point where a function is called.",
            OptimizeWarning,
            stacklevel=5,  # Attribute the warning to the caller of `minimize`.
        )
    return [_block(constraint, domain, steps) for constraint in constraints]


def multipliers(blocks: list[Block], v: list[Host]) -> Host:
    """SLSQP's vector of multipliers, from the multipliers `v` of each block in trust-constr's sign.

    The equalities come first. Then each constraint has one multiplier ≥ 0 for each finite bound of
    its inequalities, lower bounds first. SciPy moves the inequalities of a constraint that also has
    equalities behind all the others.

    If every constraint is a `LinearConstraint`, the result is instead the concatenation of `v`, for
    backward compatibility.
    """
    if not any(isinstance(block.function, Function) for block in blocks):
        return np.concatenate([np.zeros(0), *v])
    equalities: list[Host] = []
    inequalities: list[Host] = []
    deferred: list[Host] = []
    for (_, lower, upper), p in zip(blocks, v, strict=True):
        equal = lower == upper
        equalities.append(-p[equal])
        below = np.maximum(-p, 0)[np.isfinite(lower) & ~equal]
        above = np.maximum(p, 0)[np.isfinite(upper) & ~equal]
        (deferred if equal.any() else inequalities).extend([below, above])
    return np.concatenate(equalities + inequalities + deferred)
