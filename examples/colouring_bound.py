"""Two semidefinite bounds on one large graph, of which only a thin factor is ever stored.

`max_cut` splits the nodes so that many edges are cut, and bounds every such split.

`semidefinite` computes the theta number of Lovász (1979), the largest sum of the entries of a
positive semidefinite X with trace 1 and with 0 on the edges. No independent set is larger. So a
colouring needs at least the number of nodes over the theta number.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaspal import models


def main(side: int = 45) -> tuple[models.MaxCut, models.Semidefinite]:
    """The graph is a square grid on a torus. With an odd side it has cycles of odd length."""
    n = side * side
    nodes = np.arange(n).reshape(side, side)
    i = np.tile(nodes.ravel(), 2)
    j = np.concatenate([np.roll(nodes, 1, axis).ravel() for axis in (0, 1)])

    edges = scipy.sparse.coo_array((np.ones(len(i)), (i, j)), (n, n))
    split = models.max_cut(edges + edges.T)
    print(f"{split.cut:.0f} of {len(i)} edges are cut, and no split cuts over {split.bound:.1f}")

    def negated_sum(Y: jax.Array) -> jax.Array:
        return -jnp.sum(Y.sum(axis=0) ** 2)

    def rows(Y: jax.Array) -> dict[str, jax.Array]:
        return {"trace": jnp.sum(Y * Y), "edges": jnp.sum(Y[i] * Y[j], axis=1)}

    b = {"trace": 1.0, "edges": 0.0}
    theta = models.semidefinite(negated_sum, rows, b, size=n, trace=1.0, verbose=True)
    print(theta.solution.message)
    print(f"no independent set of the {n} nodes is larger than {-theta.bound:.2f}")
    print(f"so a colouring needs at least {math.ceil(n / -theta.bound)} colours")
    return split, theta


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
