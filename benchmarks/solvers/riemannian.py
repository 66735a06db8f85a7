"""The optimisers of pymanopt, on derivatives that are written by hand in NumPy."""

import functools
from collections.abc import Callable

from benchmarks.problems.manifolds import Point, Problem

MAX_ITERATIONS, SECONDS = 10**5, 10


def optimisers(problem: Problem) -> dict[str, Callable[[float], Point]]:
    """Each optimiser, as a function of the factor by which the Riemannian gradient must shrink."""
    import pymanopt

    # pymanopt's polar retraction takes less time than its default, the QR retraction.
    settings = {"retraction": "polar"} if problem.manifold == "Stiefel" else {}
    manifold = getattr(pymanopt.manifolds, problem.manifold)(*problem.x0.shape, **settings)
    in_numpy = pymanopt.function.numpy(manifold)
    # From a Euclidean Hessian, pymanopt would form an n×n matrix in each product on Stiefel(n, p).
    stated = pymanopt.Problem(
        manifold,
        in_numpy(problem.cost),
        euclidean_gradient=in_numpy(problem.gradient),
        riemannian_hessian=in_numpy(problem.hessian),
    )
    first_norm = manifold.norm(problem.x0, stated.riemannian_gradient(problem.x0))

    def run(name: str, tol: float, **choices: str) -> Point:
        optimiser = getattr(pymanopt.optimizers, name)(
            min_gradient_norm=tol * first_norm,
            max_iterations=MAX_ITERATIONS,
            max_time=SECONDS,
            verbosity=0,
            **choices,
        )
        return optimiser.run(stated, initial_point=problem.x0.copy()).point

    return {"TrustRegions": functools.partial(run, "TrustRegions")} | {
        f"ConjugateGradient/{rule}": functools.partial(run, "ConjugateGradient", beta_rule=rule)
        for rule in ("HestenesStiefel", "PolakRibiere")
    }
