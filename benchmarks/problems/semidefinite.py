"""Large semidefinite programs and graphs, with a judge for their bounds in NumPy and SciPy."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from jax import Array
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, eigsh

from benchmarks.problems.instance import Vector

Indices: TypeAlias = NDArray[np.int64]

DENSE_ORDER = 5000  # up to this order LAPACK finds the least eigenvalue, and above it ARPACK
ARPACK_TOL, ARPACK_VECTORS = 1e-7, 60


class Program(NamedTuple):
    """min ⟨C, X⟩ with 𝒜(X) = b, X ⪰ 0 and tr X ≤ `trace`, once for jaspal and once for the judge.

    For the judge, row k of 𝒜(X) is the sum of X[i, j] over the columns (k, i, j) of `entries`.
    """

    objective: Callable[[Array], Array]
    rows: Callable[[Array], Array]
    b: Vector
    size: int
    trace: float
    optimum: float
    cost: Callable[[Vector], Vector]  # the product of C with a vector or a matrix
    entries: Indices

    def adjoint(self, y: Vector) -> sp.csr_array:
        k, i, j = self.entries
        half = sp.coo_array((y[k] / 2, (i, j)), (self.size, self.size))
        return (half + half.T).tocsr()

    def violation(self, Y: Vector) -> float:
        k, i, j = self.entries
        rows = np.bincount(k, np.einsum("ij,ij->i", Y[i], Y[j]), len(self.b))
        of_rows = np.linalg.norm(rows - self.b) / np.linalg.norm(self.b)
        return float(max(of_rows, np.vdot(Y, Y) / self.trace - 1))

    def bound(self, y: Vector) -> float:
        """The lower bound on the optimum that the multipliers y give."""
        rest = self.adjoint(y)
        least = least_eigenvalue(lambda V: self.cost(V) + rest @ V, self.size)
        return float(-self.b @ y + self.trace * min(least, 0))


def least_eigenvalue(product: Callable[[Vector], Vector], order: int) -> float:
    if order <= DENSE_ORDER:
        return float(scipy.linalg.eigvalsh(product(np.eye(order)), subset_by_index=(0, 0))[0])
    # ARPACK's tolerance is relative to the eigenvalue, which a shift moves away from 0.
    start = np.random.default_rng(0).normal(size=order)
    shift = np.linalg.norm(product(start)) / np.linalg.norm(start)
    shifted = LinearOperator((order, order), lambda v: product(v) + shift * v, dtype=float)
    values = eigsh(shifted, 1, which="SA", v0=start, ncv=ARPACK_VECTORS, tol=ARPACK_TOL)[0]
    return float(values[0] - shift)


def theta(order: int, i: Indices, j: Indices, number: float) -> Program:
    """Lovász's theta number, negated: the largest sum of X with trace 1 and 0 on the edges."""
    nodes, edges = np.arange(order), np.arange(len(i))
    return Program(
        lambda Y: -jnp.sum(Y.sum(axis=0) ** 2),
        lambda Y: jnp.append(jnp.sum(Y * Y), jnp.sum(Y[i] * Y[j], axis=1)),
        np.append(1.0, np.zeros(len(i))),
        order,
        1.0,
        -number,
        lambda V: -np.broadcast_to(V.sum(axis=0), V.shape),
        np.hstack([[0 * nodes, nodes, nodes], [1 + edges, i, j]]),
    )


def hypercube(order: int) -> Program:
    """The order is a power of 2. The theta number of a regular bipartite graph is half of it."""
    i = np.arange(order)[:, None]
    i, j = np.broadcast_arrays(i, i ^ (1 << np.arange(order.bit_length() - 1)))
    return theta(order, i[i < j], j[i < j], order / 2)


def paley(order: int) -> Program:
    """The order is a prime that is 1 modulo 4. The theta number is its root."""
    i, j = np.triu_indices(order, 1)
    is_edge = np.isin(j - i, np.arange(1, order) ** 2 % order)
    return theta(order, i[is_edge], j[is_edge], order**0.5)


def completion(order: int, seed: int = 0) -> Program:
    """The least nuclear norm of a matrix of rank 3, from 36 entries for each row and column.

    The matrix is the off-diagonal block of X, with three tenths of the order as its height. So many
    entries determine it, and the optimum is its own nuclear norm.
    """
    rng, height = np.random.default_rng(seed), 3 * order // 10
    U, V = rng.normal(size=(height, 3)), rng.normal(size=(order - height, 3))
    i, j = np.divmod(rng.choice(len(U) * len(V), 36 * order, replace=False), len(V))
    norm = np.linalg.norm(np.linalg.qr(U)[1] @ np.linalg.qr(V)[1].T, "nuc")
    b, j = np.sum(U[i] * V[j], axis=1), j + height
    # The trace is twice the nuclear norm, which the entries bound without knowledge of U and V.
    trace = 4 * np.linalg.norm(b) * (3 * len(U) * len(V) / len(b)) ** 0.5
    return Program(
        lambda Y: jnp.sum(Y * Y) / 2,
        lambda Y: jnp.sum(Y[i] * Y[j], axis=1),
        b,
        order,
        float(trace),
        float(norm),
        lambda V: V / 2,
        np.stack([np.arange(len(b)), i, j]),
    )


def _graph(order: int, i: Indices, j: Indices, weights: Vector) -> sp.csr_array:
    half = sp.coo_array((weights[i != j], (i[i != j], j[i != j])), (order, order))
    return (half + half.T).tocsr()


def random_graph(order: int, seed: int = 0) -> sp.csr_array:
    """Unit weights on random pairs of nodes, with a mean degree of 10."""
    i, j = np.random.default_rng(seed).integers(order, size=(2, 5 * order))
    return _graph(order, i, j, np.ones(len(i)))


def read_gset(path: Path) -> sp.csr_array:
    """The file holds the counts of nodes and edges, then each edge: two nodes, from 1, a weight."""
    numbers = np.array(path.read_text("utf-8-sig").split(), float)
    if len(numbers) < 2 or len(numbers) != 2 + 3 * numbers[1]:
        raise ValueError(f"{path} does not hold as many edges as its first line says")
    i, j, weights = numbers[2:].reshape(-1, 3).T
    return _graph(int(numbers[0]), i.astype(int) - 1, j.astype(int) - 1, weights)


def cut_relaxation(W: sp.csr_array) -> Program:
    """The relaxation of max-cut, negated. Its optimum is not known."""
    order, edges = W.shape[0], sp.triu(W).tocoo()
    laplacian, nodes = sp.diags_array(W.sum(axis=1)) - W, np.arange(order)
    return Program(
        lambda Y: -edges.data @ jnp.sum((Y[edges.row] - Y[edges.col]) ** 2, axis=1) / 4,
        lambda Y: jnp.sum(Y * Y, axis=1),
        np.ones(order),
        order,
        float(order),
        np.nan,
        lambda V: -(laplacian @ V) / 4,
        np.stack([nodes] * 3),
    )
