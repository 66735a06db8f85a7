"""Ordinary jobs, each as its user would write it for jaspal and for the usual tool."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.signal
import scipy.sparse as sp
import scipy.special
from scipy.spatial.distance import cdist

import jaspal
from benchmarks.problems.instance import Vector
from benchmarks.problems.outside import QP
from benchmarks.solvers import usual
from jaspal import prox


class Job(NamedTuple):
    solve: Callable[..., jaspal.Solution]
    peer: str
    by_peer: Callable[[], Vector]
    objective: Callable[[Vector], float]  # of the leading entries of a flat x, in NumPy
    violation: Callable[[Vector], float]


def _of_qp(qp: QP) -> Job:
    solve = functools.partial(jaspal.solve, qp.f(), qp.start(), **qp.arguments())
    return Job(solve, "PIQP", functools.partial(usual.piqp, qp), qp.objective, qp.violation)


def predictive_control(steps: int, rng: np.random.Generator) -> Job:
    """Six masses on springs between two walls, with a force on four of them."""
    springs = np.eye(6, k=1) + np.eye(6, k=-1) - 2 * np.eye(6)
    flow = np.zeros((16, 16))
    flow[:6, 6:12], flow[6:12, :6], flow[[6, 8, 9, 11], range(12, 16)] = np.eye(6), springs, 1
    F, G = np.hsplit(scipy.linalg.expm(0.1 * flow)[:12], [12])
    A = sp.hstack(
        [
            sp.eye_array(12 * steps) - sp.kron(sp.eye_array(steps, k=-1), F),
            -sp.kron(sp.eye_array(steps), G),
        ]
    ).tocsr()
    A.eliminate_zeros()
    b = np.r_[F @ rng.uniform(-2, 2, 12), np.zeros(12 * steps - 12)]
    weights, most = (np.repeat(pair, [12 * steps, 4 * steps]) for pair in ([1, 0.1], [6, 0.5]))
    Q = sp.diags_array(weights).tocsr()
    return _of_qp(QP("control", Q, 0 * most, 0, A, (b, b), (-most, most), np.nan))


def _differences(n: int) -> Any:
    return sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)


def heat_control(side: int, rng: np.random.Generator) -> Job:
    n, t = side**2, np.arange(1, side + 1) / (side + 1)
    second = (_differences(side + 1) @ _differences(side + 1).T) * (side + 1) ** 2
    A = sp.hstack([sp.kronsum(second, second), -sp.eye_array(n)]).tocsr()
    wave = np.outer(np.sin(2 * np.pi * t + rng.uniform(-0.2, 0.2)), np.sin(np.pi * t)).ravel()
    Q, most = sp.diags_array(np.repeat([1, 1e-4], n)).tocsr(), np.repeat([0.6, 40], n)
    c, b = np.r_[-wave, np.zeros(n)], np.zeros(n)
    return _of_qp(QP("heat", Q, c, float(wave @ wave / 2), A, (b, b), (-most, most), np.nan))


def convex_regression(n: int, rng: np.random.Generator) -> Job:
    y = np.linspace(-1, 1, n) ** 2 + 0.1 * rng.normal(size=n)
    A, free = (_differences(n - 1) @ _differences(n)).tocsr(), np.full(n, np.inf)
    rows = np.zeros(n - 2), free[2:]
    Q = sp.eye_array(n).tocsr()
    return _of_qp(QP("regression", Q, -y, float(y @ y / 2), A, rows, (-free, free), np.nan))


def factor_portfolio(n: int, rng: np.random.Generator, k: int = 50) -> Job:
    F, d = rng.normal(size=(n, k)) / k**0.5, rng.uniform(0.1, 1, n)
    mu, most = 0.1 * rng.normal(size=n), 50 / n

    def f(x: Any) -> Any:
        return ((x @ F) ** 2).sum() + (d * x**2).sum() - (mu * x).sum()

    A = sp.block_array([[sp.csr_array(F.T), -sp.eye_array(k)], [np.ones((1, n)), None]]).tocsr()
    b, free = np.r_[np.zeros(k), 1], np.full(k, np.inf)
    bounds = np.r_[np.zeros(n), -free], np.r_[np.full(n, most), free]
    Q = sp.diags_array(2 * np.r_[d, np.ones(k)]).tocsr()
    lifted = QP("portfolio", Q, np.r_[-mu, np.zeros(k)], 0, A, (b, b), bounds, np.nan)
    rest: dict[str, Any] = {"h": prox.Box(0, most), "A": np.ones((1, n)), "b": np.ones(1)}
    return Job(
        functools.partial(jaspal.solve, f, np.full(n, 1 / n), **rest),
        "PIQP",
        lambda: usual.piqp(lifted)[:n],
        f,
        lambda x: max(abs(x.sum() - 1), -x.min(), x.max() - most),
    )


def kernel_svm(n: int, rng: np.random.Generator, gamma: float = 0.1, C: float = 100) -> Job:
    X = rng.normal(size=(n, 10))
    y = np.sign(np.sin(X[:, 0]) + X[:, 1] * X[:, 2] + 0.5 * rng.normal(size=n))
    Q = np.exp(-gamma * cdist(X, X, "sqeuclidean")) * np.outer(y, y)
    rows, bounds = (np.zeros(1), np.zeros(1)), (np.zeros(n), np.full(n, C))
    job = _of_qp(QP("svm", Q, -np.ones(n), 0, y[None], rows, bounds, np.nan))
    return job._replace(peer="SVC", by_peer=functools.partial(usual.svc, X, y, gamma, C))


def logistic_regression(n: int, rng: np.random.Generator) -> Job:
    m = 3 * n // 4
    X = rng.normal(size=(m, n)) + rng.normal(size=(m, 20)) @ rng.normal(size=(20, n)) / 2
    truth = np.maximum(rng.normal(size=n), 0) * (rng.random(n) < 0.1)
    y = np.sign(X @ truth / np.linalg.norm(truth) + rng.logistic(size=m))
    X = y[:, None] * X * 10 ** rng.uniform(-1.5, 1.5, n)
    on_device = jnp.asarray(X)

    def f(w: Any) -> Any:
        return jnp.mean(jnp.logaddexp(0, -on_device @ w)) + 0.005 * jnp.sum(w**2)

    def in_numpy(w: Vector) -> tuple[float, Vector]:
        margins = X @ w
        value = np.logaddexp(0, -margins).mean() + 0.005 * w @ w
        return float(value), 0.01 * w - scipy.special.expit(-margins) @ X / m

    return Job(
        functools.partial(jaspal.solve, f, np.zeros(n), h=prox.NonNegative()),
        "L-BFGS-B",
        functools.partial(usual.lbfgsb, in_numpy, n),
        lambda w: in_numpy(w)[0],
        lambda w: float(-w.min()),
    )


def _correlated(m: int, n: int, rng: np.random.Generator) -> Vector:
    """Features of unit variance, each correlated by 0.6 with the one before."""
    return scipy.signal.lfilter([0.8], [1, -0.6], rng.normal(size=(m, n)))


def lasso(n: int, rng: np.random.Generator, term: str = "L1") -> Job:
    """Or with a folded concave term, whose larger weight keeps the fit from interpolating."""
    m = n // 20
    X, truth = np.asfortranarray(_correlated(m, n, rng)), rng.normal(size=n)
    y = X @ (truth * (rng.random(n) < 0.01)) + 3 * rng.normal(size=m)
    weight = abs(y @ X).max() / m / (20 if term == "L1" else 10)

    def f(w: Any) -> Any:
        return ((X @ w - y) ** 2).mean() / 2

    def penalty(t: Vector) -> Vector:
        knee, top = {
            "L1": (np.inf, np.inf),
            "MCP": (0, 3 * weight),
            "SCAD": (weight, 3.7 * weight),
        }[term]
        t = np.minimum(abs(t), top)
        return weight * (
            t - np.maximum(t - knee, 0) ** 2 / (2 * (top - knee if top < np.inf else 1))
        )

    return Job(
        functools.partial(jaspal.solve, f, np.zeros(n), h=getattr(prox, term)(weight)),
        "skglm",
        functools.partial(usual.lasso, X, y, weight, term),
        lambda w: f(w) + penalty(w).sum(),
        lambda w: 0,
    )


def sparse_portfolio(n: int, rng: np.random.Generator) -> Job:
    """Long only, with a dense covariance."""
    F = rng.normal(size=(n, n // 10)) * np.geomspace(0.3, 0.01, n // 10) + 0.02
    Q, c = F @ F.T + np.diag(rng.uniform(0.05, 0.5, n)), -0.05 * rng.normal(size=n)
    rows, bounds = (np.ones(1), np.ones(1)), (np.zeros(n), np.full(n, np.inf))
    qp = QP("portfolio", Q, c, 0, np.ones((1, n)), rows, bounds, np.nan)
    solve = functools.partial(jaspal.solve, qp.f(), np.full(n, 1 / n), h=prox.Simplex())
    return Job(solve, "PIQP", functools.partial(usual.dense_piqp, qp), qp.objective, qp.violation)


def total_variation(side: int, rng: np.random.Generator, as_penalty: bool = False) -> Job:
    weight = 0.3
    u, v = np.meshgrid(*[np.linspace(-1, 1, side)] * 2)
    y = (u**2 + v**2 < 0.4) + 0.5 * (u > 0.3) + 0.3 * rng.normal(size=u.shape)
    one, eye = _differences(side), sp.eye_array(side)
    D = sp.vstack([sp.kron(one, eye), sp.kron(eye, one)]).tocsr()

    def differences(x: Any) -> Any:
        return jnp.concatenate([jnp.diff(x, axis=0).ravel(), jnp.diff(x, axis=1).ravel()])

    solve = functools.partial(
        jaspal.solve,
        lambda v: jnp.sum((v[0] - y) ** 2) / 2,
        (y, np.zeros(D.shape[0])),
        h=(None, prox.L1(weight)),
        A=lambda v: differences(v[0]) - v[1],
        b=0,
    )
    if as_penalty:
        penalty = jaspal.Penalty(differences, prox.L1(weight))
        solve = functools.partial(
            jaspal.solve, lambda x: jnp.sum((x - y) ** 2) / 2, y, penalties=penalty
        )
    return Job(
        solve,
        "Clarabel",
        functools.partial(usual.clarabel_denoising, y.ravel(), D, weight),
        lambda x: ((x[: y.size] - y.ravel()) ** 2).sum() / 2 + weight * abs(D @ x[: y.size]).sum(),
        lambda x: float(abs(D @ x[: y.size] - x[y.size :]).max()) if len(x) > y.size else 0,
    )


def max_cut(n: int, rng: np.random.Generator) -> Job:
    edges = np.triu(rng.random((n, n)) < 10 / n, 1)
    C = -(np.diag((edges + edges.T).sum(1)) - (edges + edges.T)) / 4

    def violation(x: Vector) -> float:
        X = x.reshape(n, n)
        return float(max(abs(X.diagonal() - 1).max(), -np.linalg.eigvalsh(X)[0]))

    rest: dict[str, Any] = {"h": prox.PSDCone(), "A": jnp.diag, "b": np.ones(n)}
    return Job(
        functools.partial(jaspal.solve, lambda X: jnp.sum(C * X), np.eye(n), **rest),
        "SCS",
        functools.partial(usual.scs_unit_diagonal, C),
        lambda x: float(C.ravel() @ x),
        violation,
    )


def graphical_lasso(n: int, rng: np.random.Generator, as_term: bool = False) -> Job:
    root = np.eye(n) + 0.7 * np.triu(rng.normal(size=(n, n)) * (rng.random((n, n)) < 3 / n), 1)
    S = np.asarray(np.corrcoef(np.linalg.solve(root.T, rng.normal(size=(n, 3 * n)))))
    weights = 0.03 * (1 - np.eye(n))

    def f(X: Any) -> Any:
        return jnp.sum(S * X) - 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(X))).sum()

    def objective(x: Vector) -> float:
        X = x.reshape(n, n)
        return float((S * X + weights * abs(X)).sum() - np.linalg.slogdet(X)[1])

    solve = functools.partial(jaspal.solve, f, np.eye(n), h=prox.L1(weights))
    if as_term:
        rest: dict[str, Any] = {"penalties": jaspal.Penalty(lambda X: X, prox.L1(weights))}
        rest["h"] = prox.NegativeLogDet()
        solve = functools.partial(jaspal.solve, lambda X: jnp.sum(S * X), np.eye(n), **rest)
    return Job(
        solve,
        "scikit-learn",
        functools.partial(usual.graphical_lasso, S, 0.03),
        objective,
        lambda x: float(-np.linalg.eigvalsh(x.reshape(n, n))[0]),
    )


def matrix_entropy(n: int, rng: np.random.Generator) -> Job:
    """The density matrix of least free energy among those with an even diagonal."""
    C = rng.normal(size=(n, n))
    C = 1.5 * (C + C.T) / n**0.5

    def f(X: Any) -> Any:
        values = jnp.linalg.eigvalsh(X)
        return jnp.sum(C * X) + jnp.sum(values * jnp.log(values))

    def objective(x: Vector) -> float:
        return float(C.ravel() @ x - scipy.special.entr(np.linalg.eigvalsh(x.reshape(n, n))).sum())

    rest: dict[str, Any] = {"h": prox.PSDCone(), "A": jnp.diag, "b": np.full(n, 1 / n)}
    return Job(
        functools.partial(jaspal.solve, f, np.eye(n) / n, **rest),
        "L-BFGS-B on the dual",
        functools.partial(usual.gibbs_state, C),
        objective,
        lambda x: float(abs(x.reshape(n, n).diagonal() - 1 / n).max()),
    )


JOBS: dict[str, Callable[[np.random.Generator], Job]] = {
    "control-30": functools.partial(predictive_control, 30),
    "control-500": functools.partial(predictive_control, 500),
    "heat": functools.partial(heat_control, 100),
    "regression": functools.partial(convex_regression, 5000),
    "portfolio": functools.partial(factor_portfolio, 5000),
    "svm": functools.partial(kernel_svm, 4000),
    "logistic": functools.partial(logistic_regression, 4000),
    "total-variation": functools.partial(total_variation, 128),
    "max-cut": functools.partial(max_cut, 250),
    "lasso": functools.partial(lasso, 20_000),
    "sparse-portfolio": functools.partial(sparse_portfolio, 3000),
    "graphical-lasso": functools.partial(graphical_lasso, 100),
}
FURTHER: dict[str, Callable[[np.random.Generator], Job]] = {
    "total-variation-penalty": functools.partial(total_variation, 128, as_penalty=True),
    "max-cut-1000": functools.partial(max_cut, 1000),
    "graphical-lasso-term": functools.partial(graphical_lasso, 100, as_term=True),
    "mcp": functools.partial(lasso, 20_000, term="MCP"),
    "scad": functools.partial(lasso, 20_000, term="SCAD"),
    "matrix-entropy": functools.partial(matrix_entropy, 100),
}
