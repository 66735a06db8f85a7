"""IPOPT through CasADi, for quadratic programs, with the constant exact Hessian."""

from collections.abc import Callable
from typing import Any

import casadi
import numpy as np
import scipy.sparse

from benchmarks.problems.instance import Instance
from benchmarks.solvers.answer import Answer


def _matrix(M: Any) -> Any:
    if scipy.sparse.issparse(M):
        M = scipy.sparse.csc_matrix(M, dtype=float).sorted_indices()
    return casadi.DM(M)


def build(Q: Any, c: Any, A: Any, equalities_only: bool, **options: Any) -> Any:
    """A solver of min ½xᵀQx + cᵀx over bounds on x and on Ax, which each call supplies."""
    Q, c, A = _matrix(Q), casadi.DM(c), _matrix(A)
    x, none = casadi.MX.sym("x", Q.shape[0]), casadi.MX.sym("p", 0)
    weight, p = casadi.MX.sym("weight"), casadi.MX.sym("multipliers", A.shape[0])
    Qx, Ax = (casadi.densify(casadi.mtimes(M, x)) for M in (Q, A))
    f = casadi.dot(x, Qx / 2 + c)
    ipopt = {"print_level": 0, "sb": "yes", "hessian_constant": "yes", "jac_c_constant": "yes"}
    if not equalities_only:
        ipopt["jac_d_constant"] = "yes"
    settings: dict[str, Any] = {
        "grad_f": casadi.Function("grad_f", [x, none], [f, Qx + c]),
        "jac_g": casadi.Function("jac_g", [x, none], [Ax, casadi.MX(A)]),
        "hess_lag": casadi.Function("hess_lag", [x, none, weight, p], [weight * casadi.triu(Q)]),
        "print_time": False,
        "calc_lam_p": False,
        "no_nlp_grad": True,
        "ipopt": ipopt | options,
    }
    program: dict[str, Any] = {"x": x, "f": f, "g": Ax}
    return casadi.nlpsol("ipopt", "ipopt", program, settings)


def prepare(instance: Instance, accuracy: float) -> Callable[..., Answer]:
    """A solve of a box or simplex QP; `accuracy` scales the instance's tolerance."""
    reference, radius = instance.reference, instance.extras["radius"]
    A, rows = reference.A, len(reference.lower)
    if radius is None:
        A = np.vstack([A, np.ones(A.shape[1])])
    tol = accuracy * instance.tolerance
    solver = build(
        instance.extras["Q"], instance.extras["c"], A, True, tol=tol, bound_relax_factor=0
    )
    lower, upper = (0, np.inf) if radius is None else (-radius, radius)

    def solve(b: Any = reference.lower) -> Answer:
        b = np.r_[b, 1] if radius is None else b
        out = solver(x0=reference.x0, lbx=lower, ubx=upper, lbg=b, ubg=b)
        gradients = solver.stats()["n_call_nlp_grad_f"]
        return Answer(out["x"].full().ravel(), out["lam_g"].full().ravel()[:rows], gradients, 0)

    return solve
