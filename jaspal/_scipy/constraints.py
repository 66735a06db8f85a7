"""SciPy's bounds and three kinds of constraint, and their multipliers in SciPy's terms."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaspal import prox
from jaspal._base.blas import Host
from jaspal._base.tree import Tree
from jaspal._problem.constraints import Constraint
from jaspal._scipy.differences import Domain, Steps
from jaspal._scipy.functions import Function
from jaspal._scipy.host import Given


def _limits(values: Iterable[Host], missing: float) -> Host:
    """None and NaN are no limit, and an array of one number is that number."""
    limits = np.array([missing if v is None else np.asarray(v).item() for v in values], float)
    return np.where(np.isnan(limits), missing, limits)


def bounds(given: Tree, n: int) -> tuple[Host, Host] | None:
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
    prox.Box(lower, upper)  # which refuses bounds that cross
    return lower, upper


class Block(NamedTuple):
    function: Function | Host  # or a matrix
    lower: Host
    upper: Host

    def stated(self) -> Constraint:
        equal = np.array_equal(self.lower, self.upper)
        return Constraint(self.function, self.lower if equal else prox.Box(self.lower, self.upper))

    def at(self, x: Host) -> Host:
        if isinstance(self.function, Function):
            return self.function.host.value(x).copy()
        return np.array(self.function @ x)


def derivative(value: Tree, args: tuple[object, ...] = ()) -> Callable[..., Host] | None:
    """With `args` bound, unless it is SciPy's word or object for an approximation."""
    if not callable(value) or hasattr(value, "update"):
        return None
    return lambda *inputs: value(*inputs, *args)


def _block(constraint: Tree, domain: Domain, steps: Steps) -> Block:
    from scipy.optimize import LinearConstraint, NonlinearConstraint

    n = len(domain.start)
    function: Function
    if isinstance(constraint, LinearConstraint):
        if constraint.A.shape[1] != n:
            raise ValueError(f"`constraints` has {constraint.A.shape[1]} columns for {n} variables")
        A = constraint.A if scipy.sparse.issparse(constraint.A) else np.asarray(constraint.A)
        return Block(A, constraint.lb, constraint.ub)
    if isinstance(constraint, Mapping):
        kind, fun = str(constraint.get("type")).lower(), constraint.get("fun")
        if kind not in ("eq", "ineq") or not callable(fun):
            raise ValueError(
                "a constraint dict needs a `type`, 'eq' or 'ineq', and a function `fun`"
            )
        args, sides = tuple(constraint.get("args", ())), (0, 0 if kind == "eq" else np.inf)
        given = Given(lambda x: fun(x, *args), derivative(constraint.get("jac"), args), steps=steps)
    elif isinstance(constraint, NonlinearConstraint):
        if constraint.finite_diff_rel_step is not None:
            steps = Steps(relative=np.asarray(constraint.finite_diff_rel_step, float))
        given = Given(constraint.fun, derivative(constraint.jac), steps=steps)
        if hess := derivative(constraint.hess):
            given = given._replace(hess=lambda x, i: hess(x, np.eye(1, function.size, i)[0]))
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
    if isinstance(constraints, Mapping) or not isinstance(constraints, Iterable):
        constraints = [] if constraints is None else [constraints]
    return [_block(constraint, domain, steps) for constraint in constraints]


def multipliers(blocks: list[Block], v: list[Host]) -> Host:
    """SLSQP's: those of the equalities, then one ≥ 0 for each finite side, lower sides first.

    SciPy moves the inequalities of a constraint that also has equalities behind all the others.
    If every constraint is a `LinearConstraint` they are `v` joined, as they have always been.
    """
    if not any(isinstance(block.function, Function) for block in blocks):
        return np.concatenate([np.zeros(0), *v])
    equalities: list[Host] = []
    sides: list[Host] = []
    moved: list[Host] = []
    for (_, lower, upper), p in zip(blocks, v, strict=True):
        equal = lower == upper
        equalities.append(-p[equal])
        below = np.maximum(-p, 0)[np.isfinite(lower) & ~equal]
        above = np.maximum(p, 0)[np.isfinite(upper) & ~equal]
        (moved if equal.any() else sides).extend([below, above])
    return np.concatenate(equalities + sides + moved)
