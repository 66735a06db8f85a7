"""A preconditioner of a diagonal plus low rank, by Nyström's method (Frangella et al., 2023).

Correlated features make a few stiff directions. They hide the diagonal of the rest from a probe,
and each run of conjugate gradients would have to find them anew.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaspal._base import xp
from jaspal._base.compiled import compiled
from jaspal._problem.curvature import Curvature
from jaspal._problem.problem import Problem

RANK = 32
HEAVY = 200  # entries of data for each variable, from which a batch of products costs only a few


def pays(problem: Problem) -> bool:
    n = problem.variables.size
    is_heavy = problem.f.costs()[0] + problem.A.cost() >= HEAVY * n
    return is_heavy and problem.h.polyhedral and problem.S.separable and n > 4 * RANK


@compiled
def _sketch(H: Curvature, root: Array) -> tuple[Array, Array, Array]:
    """A better root, and the rows and cuts of the stiff directions in its scale."""
    apply = jax.vmap(lambda v: xp.finite_part(root * H(root * v)))
    probes = jax.vmap(lambda seed: xp.sign(xp.scatter(root, seed)))(jnp.arange(RANK))
    first = apply(probes)
    basis = jnp.linalg.qr(first.T)[0].T
    second = apply(basis)
    values, vectors = jnp.linalg.eigh(xp.matmul(basis, second.T))
    B = xp.matmul(vectors.T, second)
    values = jnp.maximum(abs(values), jnp.linalg.norm(B, axis=1) / 10)  # H may be indefinite
    B /= jnp.sqrt(xp.positive_or_one(values))[:, None]

    rest = jnp.sqrt(jnp.mean((first - xp.matmul(xp.matmul(probes, B.T), B)) ** 2, 0))
    change = jnp.maximum(rest, xp.eps(root) ** 0.4 * xp.positive_or_one(values.max())) ** -0.5
    columns, sizes, _ = jnp.linalg.svd((B * change[None, :]).T, full_matrices=False)
    return root * change, columns.T, sizes**2 / (1 + sizes**2)


def preconditioner(H: Curvature, weights: Array) -> Callable[[Array], Array]:
    """From the inverse of a rough diagonal, which is 0 for the entries that are held."""
    root, rows, cuts = _sketch(H._replace(model=H.model.on_device()), xp.sqrt(weights))
    return lambda r: root * (root * r - xp.matmul(cuts * xp.matmul(rows, root * r), rows))
