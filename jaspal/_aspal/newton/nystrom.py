"""A preconditioner that is diagonal plus low rank, by Nyström's method (Frangella et al., 2023).

Correlated features give the Hessian a few very large eigenvalues. These dominate a random estimate
of the diagonal, and each run of conjugate gradients would have to find them again.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaspal._aspal.newton.curvature import Curvature
from jaspal._backend import xp
from jaspal._backend.compiled import compiled
from jaspal._problem.problem import Problem

RANK = 32  # the number of large eigenvalues that the preconditioner captures
# Entries of data per variable from which a batch of products costs only a few single ones.
HEAVY = 200


def is_worthwhile(problem: Problem) -> bool:
    """Whether this preconditioner applies to the problem, and is likely to repay its cost."""
    n = problem.variables.size
    is_heavy = problem.f.costs()[0] + problem.A.cost() >= HEAVY * n
    return is_heavy and problem.h.polyhedral and problem.S.separable and n > 4 * RANK


@compiled
def _sketch(H: Curvature, root: Array) -> tuple[Array, Array, Array]:
    """Approximate the large eigenvalues of H, scaled on both sides by the diagonal `root`.

    Return a better diagonal scaling, the leading eigenvectors in that scaling as rows, and the
    fraction of each eigenvector that the preconditioner removes.
    """
    apply = jax.vmap(lambda v: xp.finite_part(root * H(root * v)))
    probes = jax.vmap(lambda seed: xp.sign(xp.pseudorandom(root, seed)))(jnp.arange(RANK))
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
    """Build it from `weights`: an estimate of 1/diag(H), with 0 for variables that are not free."""
    root, rows, fractions = _sketch(H._replace(model=H.model.on_device()), xp.sqrt(weights))
    return lambda r: root * (root * r - xp.matmul(fractions * xp.matmul(rows, root * r), rows))
