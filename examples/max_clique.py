"""Search for a largest clique of a graph with `multistart`.

Let G be the adjacency matrix. The nonzero entries of each local maximiser of xᵀ(G + I/2)x over the
simplex form a maximal clique (Motzkin and Straus, 1965; Bomze, 1997).
"""

from typing import Any

import numpy as np

import jaspal
from jaspal import prox


def main(nodes: int = 100, planted: int = 14, starts: int = 64) -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    edges = np.triu(rng.random((nodes, nodes)) < 0.4, 1)
    hidden = rng.choice(nodes, planted, replace=False)
    edges[np.ix_(hidden, hidden)] = True
    graph = (edges | edges.T) & ~np.eye(nodes, dtype=bool)

    best = jaspal.multistart(
        jaspal.Quadratic(-2.0 * graph - np.eye(nodes)),
        rng.dirichlet(np.full(nodes, 0.1), starts),
        h=prox.Simplex(),
    )
    clique = np.flatnonzero(best.x > 1e-3)
    sizes = np.sum(np.asarray(best.solutions.x) > 1e-3, axis=1)
    print(f"{starts} starts found cliques of sizes {sorted(set(sizes.tolist()))}")
    print(f"the largest: {clique}\nthe planted: {np.sort(hidden)}")
    return graph, clique


if __name__ == "__main__":
    main()
