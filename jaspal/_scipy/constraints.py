"""SciPy's three kinds of constraint as `Constraint`s, and their multipliers in SciPy's terms."""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from jaspal import prox
from jaspal._base.blas import Host
from jaspal._problem.constraints import Constraint
from jaspal._scipy.functions import Domain, OnHost, convert


class Block(NamedTuple):
    function: Any  # or a matrix
    lower: Host
    upper: Host
    host: OnHost | None

    def stated(self) -> Constraint:
        equal = np.array_equal(self.lower, self.upper)
        return Constraint(self.function, self.lower if equal else prox.Box(self.lower, self.upper))

    def at(self, x: Host) -> Host:
        if self.host is not None:
            return self.host.value(x)
        return np.array(self.function(x) if callable(self.function) else self.function @ x)


def given(value: Any) -> Any:
    """A derivative, unless it is SciPy's word or object for an approximation."""
    return value if callable(value) and not hasattr(value, "update") else None


def _of_dict(constraint: dict[str, Any], domain: Domain) -> tuple[Any, OnHost | None, float, float]:
    kind, args, jac = (
        str(constraint.get("type")).lower(),
        constraint.get("args", ()),
        constraint.get("jac"),
    )
    if kind not in ("eq", "ineq") or not callable(constraint.get("fun")):
        raise ValueError("a constraint dict needs a `type`, 'eq' or 'ineq', and a function `fun`")
    derivative = given(jac) and (lambda x: jac(x, *args))  # type: ignore[misc]
    function, host = convert(domain, lambda x: constraint["fun"](x, *args), derivative)
    return function, host, 0, 0 if kind == "eq" else np.inf


def _block(constraint: Any, domain: Domain) -> Block:
    from scipy.optimize import LinearConstraint, NonlinearConstraint

    n = len(domain.start)
    if isinstance(constraint, LinearConstraint):
        if constraint.A.shape[1] != n:
            raise ValueError(f"`constraints` has {constraint.A.shape[1]} columns for {n} variables")
        A = constraint.A if scipy.sparse.issparse(constraint.A) else np.asarray(constraint.A)
        return Block(A, constraint.lb, constraint.ub, None)
    if isinstance(constraint, dict):
        function, host, *bounds = _of_dict(constraint, domain)
    elif isinstance(constraint, NonlinearConstraint):
        hess = given(constraint.hess) and (lambda x, i: constraint.hess(x, np.eye(1, m, i)[0]))
        function, host = convert(domain, constraint.fun, given(constraint.jac), hess)
        bounds = [constraint.lb, constraint.ub]
    else:
        raise TypeError(
            "each of `constraints` must be a dict, a LinearConstraint or a NonlinearConstraint, "
            f"not {type(constraint).__name__}"
        )
    m: int = jax.eval_shape(function, domain.start).size
    lower, upper = (np.broadcast_to(np.asarray(bound, float).ravel(), m) for bound in bounds)
    return Block(function, lower, upper, host)


def read(constraints: Any, domain: Domain) -> list[Block]:
    if not isinstance(constraints, list | tuple):
        constraints = [] if constraints is None else [constraints]
    return [_block(constraint, domain) for constraint in constraints]


def multipliers(blocks: list[Block], v: list[Host]) -> Host:
    """SLSQP's: those of the equalities, then one ≥ 0 for each finite side, lower sides first.

    If every constraint is a `LinearConstraint` they are `v` joined, as they have always been.
    """
    if not any(callable(block.function) for block in blocks):
        return np.concatenate([np.zeros(0), *v])
    equalities, sides = [], []
    for (_, lower, upper, _), p in zip(blocks, v, strict=True):
        equal = lower == upper
        equalities.append(-p[equal])
        sides += [np.maximum(-p, 0)[np.isfinite(lower) & ~equal]]
        sides += [np.maximum(p, 0)[np.isfinite(upper) & ~equal]]
    return np.concatenate(equalities + sides)
