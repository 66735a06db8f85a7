"""A sparse nonconvex QP of any size."""

from typing import Any

import numpy as np
import scipy.sparse

from jaspal import prox


def sparse_qp(n: int, seed: int = 0) -> tuple[Any, Any, dict[str, Any]]:
    """Q, c and the other arguments: a tridiagonal Q, and n/10 rows of 10 entries each.

    One variable in fifty has negative curvature.
    """
    rng = np.random.default_rng(seed)
    diagonal = np.where(rng.random(n) < 0.02, -1, rng.uniform(1, 3, n))
    side = rng.uniform(-0.4, 0.4, n - 1)
    Q = scipy.sparse.diags_array([side, diagonal, side], offsets=[-1, 0, 1])
    A = scipy.sparse.csr_array(
        (rng.normal(size=n), (np.arange(n) // 10, rng.integers(0, n, n))), (n // 10, n)
    )
    return Q, rng.normal(size=n), {"h": prox.Box(-1, 1), "A": A, "b": A @ rng.uniform(-0.5, 0.5, n)}
