"""The tools that users pick for convex jobs. Each call includes the tool's own set-up."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse as sp

from benchmarks.problems.instance import Vector
from benchmarks.problems.outside import QP


def piqp(qp: QP) -> Vector:
    """At its default tolerances."""
    import piqp

    (lower, upper), solver = qp.rows, piqp.SparseSolver()
    equal, A = lower == upper, sp.csr_matrix(qp.A)
    equalities = A[equal].tocsc(), lower[equal]
    others = A[~equal].tocsc(), lower[~equal], upper[~equal]
    solver.setup(sp.csc_matrix(qp.Q), qp.c, *equalities, *others, *qp.bounds)
    solver.solve()
    return np.array(solver.result.x)


def dense_piqp(qp: QP) -> Vector:
    """For equality rows."""
    import piqp

    solver = piqp.DenseSolver()
    solver.setup(
        qp.Q.T, qp.c, np.asfortranarray(qp.A), qp.rows[0], x_l=qp.bounds[0], x_u=qp.bounds[1]
    )
    solver.solve()
    return np.array(solver.result.x)


def lasso(X: Vector, y: Vector, weight: float, term: str) -> Vector:
    from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

    gamma = {"L1": (), "MCP": (3.0,), "SCAD": (3.7,)}[term]
    penalty = getattr(penalties, term.replace("MCP", "MCPenalty"))(weight, *gamma)
    solver = solvers.AndersonCD(tol=1e-6, fit_intercept=False)
    return GeneralizedLinearEstimator(datafits.Quadratic(), penalty, solver).fit(X, y).coef_


def graphical_lasso(S: Vector, weight: float) -> Vector:
    from sklearn.covariance import graphical_lasso

    return np.ravel(graphical_lasso(S, weight, tol=1e-5, enet_tol=1e-7, max_iter=500)[1])


def gibbs_state(C: Vector) -> Vector:
    """min ⟨C, X⟩ + tr X log X with diag X = 1/n. For multipliers p it is exp(−C − diag p − I)."""

    def state(p: Vector) -> Vector:
        values, U = np.linalg.eigh(C + np.diag(p))
        return (U * np.exp(-values - 1)) @ U.T

    def dual(p: Vector) -> tuple[float, Vector]:
        diagonal = state(p).diagonal()
        return float(diagonal.sum() + p.mean()), 1 / len(p) - diagonal

    given: dict[str, Any] = {"jac": True, "options": {"ftol": 0, "gtol": 1e-8}}
    start = np.full(len(C), np.log(len(C)))
    return state(scipy.optimize.minimize(dual, start, method="L-BFGS-B", **given).x).ravel()


def svc(X: Vector, y: Vector, gamma: float, C: float) -> Vector:
    from sklearn.svm import SVC

    model, alpha = SVC(C=C, gamma=gamma, tol=1e-4, cache_size=500).fit(X, y), np.zeros(len(y))
    alpha[model.support_] = abs(model.dual_coef_[0])
    return alpha


def lbfgsb(value_and_gradient: Callable[[Vector], tuple[float, Vector]], n: int) -> Vector:
    """Over x ≥ 0. Its default `ftol` stops far from the answer."""
    options = {"ftol": 1e-10, "maxiter": 10**5, "maxfun": 10**5}
    given: dict[str, Any] = {"jac": True, "bounds": [(0, None)] * n, "options": options}
    return scipy.optimize.minimize(value_and_gradient, np.zeros(n), method="L-BFGS-B", **given).x


def clarabel_denoising(y: Vector, D: Any, weight: float) -> Vector:
    """min ½‖x − y‖² + weight·Σt subject to |Dx| ≤ t."""
    import clarabel

    (m, n), settings = D.shape, clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_rel = settings.tol_feas = 1e-6
    P = sp.csc_matrix(sp.diags_array(np.repeat([1.0, 0.0], [n, m])))
    A = sp.csc_matrix(sp.block_array([[D, -sp.eye_array(m)], [-D, -sp.eye_array(m)]]))
    q, cones = np.r_[-y, np.full(m, weight)], [clarabel.NonnegativeConeT(2 * m)]
    return np.array(clarabel.DefaultSolver(P, q, A, np.zeros(2 * m), cones, settings).solve().x)[:n]


def scs_unit_diagonal(C: Vector) -> Vector:
    """min ⟨C, X⟩ over X ⪰ 0 with a unit diagonal. SCS gets the dual, on which it is faster."""
    import scs

    n, (columns, rows) = len(C), np.triu_indices(len(C))
    factor, diagonal = np.where(rows == columns, 1, 2**0.5), np.flatnonzero(rows == columns)
    A = sp.csc_matrix((np.ones(n), (diagonal, np.arange(n))), (len(rows), n))
    data = {"A": A, "b": factor * C[rows, columns], "c": -np.ones(n)}
    y = scs.solve(data, {"s": [n]}, eps_abs=1e-6, eps_rel=1e-6, verbose=False)["y"]
    X = np.zeros((n, n))
    X[rows, columns] = X[columns, rows] = y / factor
    return X.ravel()
