"""SciPy's SLSQP with exact gradients, for the box QP."""

from collections.abc import Callable

import scipy.optimize

from benchmarks.problems.instance import Instance, Vector
from benchmarks.solvers.answer import Answer


def prepare(instance: Instance, accuracy: float) -> Callable[[], Answer]:
    reference, radius = instance.reference, instance.extras["radius"]
    scale = instance.curvature[0]  # SLSQP starts from the identity as its Hessian

    def f(x: Vector) -> tuple[float, Vector]:
        value, gradient = reference.f(x)
        return value / scale, gradient / scale

    def solve() -> Answer:
        result = scipy.optimize.minimize(
            f,
            reference.x0,
            jac=True,
            method="SLSQP",
            bounds=scipy.optimize.Bounds(-radius, radius),
            constraints=scipy.optimize.LinearConstraint(
                reference.A, reference.lower, reference.upper
            ),
            options={"ftol": accuracy * instance.tolerance, "maxiter": 2000},
        )
        return Answer(result.x, -scale * result.multipliers, result.nfev, 0)

    return solve
