"""The solution of a `Layer` as a differentiable function of q, by each library."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

import jaspal
from benchmarks.problems.layer import Layer
from jaspal import prox


def by_jaspal(layer: Layer, device: str, kappa: float = 0) -> Callable[[Array], Array]:
    rows = prox.Box(np.r_[layer.b, np.full(len(layer.h), -np.inf)], np.r_[layer.b, layer.h])
    A, start = np.r_[layer.A, layer.G], np.zeros(len(layer.Q))
    return lambda q: (
        jaspal.solve(jaspal.Quadratic(layer.Q, q), start, A=A, within=rows, smoothing=kappa).x
    )


def by_moreau(layer: Layer, device: str) -> Callable[[Array], Array]:
    import moreau
    import moreau.jax

    P, A = scipy.sparse.csr_array(layer.Q), scipy.sparse.csr_array(np.r_[layer.A, layer.G])
    cones = moreau.Cones(num_zero_cones=len(layer.b), num_nonneg_cones=len(layer.h))
    settings = moreau.Settings(device="cpu" if device == "cpu" else "cuda", batch_size=len(layer.q))
    patterns = P.indptr, P.indices, A.indptr, A.indices
    solver = moreau.jax.Solver(*A.shape[::-1], *patterns, cones, settings)
    solver.setup(jnp.asarray(P.data), jnp.asarray(A.data))
    return lambda q: solver.solve(q, jnp.asarray(np.r_[layer.b, layer.h])).x


def by_qpax(layer: Layer, device: str, kappa: float = 1e-8) -> Callable[[Array], Array]:
    """Its default `target_kappa` smooths the gradient, by far more than the others err."""
    import qpax

    Q, *rest = map(jnp.asarray, layer[:5])
    return lambda q: qpax.solve_qp_primal(Q, q, *rest, solver_tol=1e-8, target_kappa=kappa)


LIBRARIES: dict[str, Callable[[Layer, str], Callable[[Array], Array]]] = {
    "jaspal": by_jaspal,
    "moreau": by_moreau,
    "qpax": by_qpax,
}
