"""The paper's three classes with f = −(τ₁/2)‖DBz‖² + (τ₂/2)‖Cz − d‖² (Sections 4.1 to 4.3).

With the published seeds the box and simplex QPs are the authors' own instances: their
draws come from one Mersenne Twister stream and fill matrices column by column.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from jax.experimental import sparse

import jaspal
from benchmarks.problems import numpy_prox
from benchmarks.problems.instance import Instance, Reference, Vector
from jaspal import prox

ROWS = 20


def weights(concave: Any, convex: Any, m: float, L: float) -> tuple[float, float]:
    """τ₁ and τ₂ such that τ₂·CᵀC − τ₁·BᵀB has extreme eigenvalues −m and L.

    B is `concave` and C is `convex`. The work is done in a small subspace that holds the
    extreme eigenvectors: the rows of C with the leading block Krylov space of BᵀB.
    """
    if scipy.sparse.issparse(concave):
        basis = scipy.sparse.vstack([concave, convex]).toarray().T
    else:
        blocks = [np.linalg.qr(np.c_[convex.T, np.ones(convex.shape[1])])[0]]
        while len(blocks) < 8 and blocks[0].shape[1] * len(blocks) < convex.shape[1]:
            block = concave.T @ (concave @ blocks[-1])
            known = np.hstack(blocks)
            blocks.append(np.linalg.qr(block - known @ (known.T @ block))[0])
        basis = np.hstack(blocks)
    basis = np.linalg.qr(basis)[0]
    B, C = concave @ basis, convex @ basis
    down, up = B.T @ B, C.T @ C
    size_down, size_up = np.trace(down), np.trace(up)

    def ends(log_ratio: float) -> Vector:
        return np.linalg.eigvalsh(up / size_up - np.exp(log_ratio) * down / size_down)[[0, -1]]

    log_ratio = scipy.optimize.brentq(lambda t: ends(t) @ [L, m], -40, 40, xtol=1e-13)
    factor = L / ends(log_ratio)[1]
    return factor * np.exp(log_ratio) / size_down, factor / size_up


def plain_quadratic(x: jax.Array, Q: jax.Array, c: jax.Array) -> jax.Array:
    return x @ (Q @ x) / 2 + c @ x


def _vector_qp(
    seed: int, n: int, m: float, L: float, tolerance: float, radius: float | None, plain: bool
) -> Instance:
    draw = np.random.RandomState(seed).random_sample
    D = np.floor(1000 * draw(n)) + 1
    C, B, A = (draw((n, rows)).T for rows in (ROWS, n, ROWS))
    d = draw(ROWS)
    B *= D[:, None]
    tau1, tau2 = weights(B, C, m, L)
    Q, c = tau2 * C.T @ C - tau1 * B.T @ B, -tau2 * C.T @ d
    constant = tau2 / 2 * d @ d

    h: Any
    project: Callable[[Vector, float], Vector]
    if radius is None:
        b, x0 = A @ np.full(n, 1 / n), draw(n)
        x0 /= x0.sum()
        h, project = prox.Simplex(), lambda v, _: numpy_prox.simplex(v)
    else:
        b, x0 = A @ (2 * radius * draw(n) - radius), 2 * radius * draw(n) - radius
        h, project = prox.Box(-radius, radius), lambda v, _: np.clip(v, -radius, radius)

    def f(x: Vector) -> tuple[float, Vector]:
        gradient = Q @ x + c
        return float(x @ (gradient + c) / 2 + constant), gradient

    A = np.ascontiguousarray(A)
    data = jnp.asarray(Q), jnp.asarray(c)
    return Instance(
        f=plain_quadratic if plain else jaspal.Quadratic(*data),
        x0=x0,
        arguments={"h": h, "A": A, "b": b, "args": data if plain else ()},
        reference=Reference(f, lambda x: 0.0, project, A, b, b, x0),
        tolerance=tolerance,
        paper=jaspal.Options.paper(stepsize=20 / m, penalty=1, lipschitz=100, grow_within=75),
        curvature=(m, L),
        extras={"Q": Q, "c": c, "radius": radius, "constant": constant},
    )


def box_qp(
    seed: int, r: float, m: float, L: float, tolerance: float, n: int = 100, plain: bool = False
) -> Instance:
    """With `plain`, f is an ordinary function and not a `Quadratic`."""
    return _vector_qp(seed, n, m, L, tolerance, r, plain)


def simplex_qp(
    seed: int, m: float, L: float, tolerance: float, n: int = 1000, plain: bool = False
) -> Instance:
    return _vector_qp(seed, n, m, L, tolerance, None, plain)


def _qsdp_objective(Z: jax.Array, M: Any, signs: jax.Array, target: jax.Array) -> jax.Array:
    return jnp.sum(signs * (M @ Z.ravel() - target) ** 2) / 2


def qsdp(seed: int, m: float, L: float, tolerance: float, n: int = 100, rows: int = 30) -> Instance:
    """f and A are plain functions over sparse matrices, which are 5% dense."""
    rng = np.random.default_rng(seed)
    A, B, C = (
        scipy.sparse.random_array((count, n * n), density=0.05, rng=rng, format="csr")
        for count in (rows, n, rows)
    )
    B = scipy.sparse.diags_array(np.floor(1000 * rng.random(n)) + 1) @ B
    d, b = rng.random(rows), A @ (np.eye(n).ravel() / n)
    vectors, mix = rng.random((n, 3)), rng.random(3)
    vectors /= np.linalg.norm(vectors, axis=0)
    Z0 = (vectors * (mix / mix.sum())) @ vectors.T

    tau1, tau2 = weights(B, C, m, L)
    M = scipy.sparse.vstack([B, C], format="csr")
    signs, target = np.r_[np.full(n, -tau1), np.full(rows, tau2)], np.r_[np.zeros(n), d]

    def f(z: Vector) -> tuple[float, Vector]:
        error = M @ z - target
        return signs @ error**2 / 2, M.T @ (signs * error)

    def value(z: Vector) -> float:
        return float(signs @ (M @ z - target) ** 2 / 2)

    rows_in_jax = sparse.BCOO.from_scipy_sparse(A)
    return Instance(
        f=_qsdp_objective,
        x0=Z0,
        arguments={
            "h": prox.Spectraplex(),
            "A": lambda Z: rows_in_jax @ Z.ravel(),
            "b": b,
            "args": (sparse.BCOO.from_scipy_sparse(M), signs, target),
        },
        reference=Reference(
            f, lambda z: 0.0, lambda v, _: numpy_prox.fantope(v, 1), A, b, b, Z0.ravel(), value
        ),
        tolerance=tolerance,
        paper=jaspal.Options.paper(stepsize=1 / (20 * m), penalty=1, lipschitz=100, grow_within=75),
        curvature=(m, L),
    )
