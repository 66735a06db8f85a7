"""alpaqa: an augmented Lagrangian method with PANOC and L-BFGS, on the same projection.

Its callbacks are NumPy, with the value and the gradient of the augmented Lagrangian fused.
"""

import datetime
from collections.abc import Callable
from typing import Any

import alpaqa
import numpy as np

from benchmarks.problems.instance import Instance, Vector
from benchmarks.solvers.answer import Answer

SECONDS = 15
MEMORY = 20
GROWTH = 4.0  # of the penalty


class _Problem:
    """alpaqa's interface for min f + h subject to Ax = b, with f divided by `scale`."""

    def __init__(self, instance: Instance, scale: float) -> None:
        self.reference, self.scale = instance.reference, scale
        self.num_constraints, self.num_variables = self.reference.A.shape
        self.transpose = self.reference.A.T
        self.gradients = self.proxes = 0

    def eval_objective_and_gradient(self, x: Vector, out: Vector) -> float:
        self.gradients += 1
        value, gradient = self.reference.f(x)
        out[:] = gradient / self.scale
        return value / self.scale

    def eval_objective(self, x: Vector) -> float:
        if self.reference.value is None:
            return self.eval_objective_and_gradient(x, np.empty_like(x))
        return self.reference.value(x) / self.scale

    def eval_objective_gradient(self, x: Vector, out: Vector) -> None:
        self.eval_objective_and_gradient(x, out)

    def eval_constraints(self, x: Vector, out: Vector) -> None:
        out[:] = self.reference.A @ x

    def eval_constraints_gradient_product(self, x: Vector, y: Vector, out: Vector) -> None:
        out[:] = self.transpose @ y

    def eval_projecting_difference_constraints(self, z: Vector, out: Vector) -> None:
        out[:] = z - self.reference.lower

    def eval_projection_multipliers(self, y: Vector, largest: float) -> None:
        np.clip(y, -largest, largest, out=y)

    def eval_proximal_gradient_step(
        self, step: float, x: Vector, gradient: Vector, new: Vector, move: Vector
    ) -> float:
        self.proxes += 1
        new[:] = self.reference.prox(x - step * gradient, step / self.scale)
        move[:] = new - x
        return self.reference.h(new) / self.scale

    def eval_augmented_lagrangian(
        self, x: Vector, y: Vector, penalties: Vector, multipliers: Vector
    ) -> float:
        shifted = self.reference.A @ x - self.reference.lower + y / penalties
        multipliers[:] = penalties * shifted
        return self.eval_objective(x) + float(shifted @ multipliers) / 2

    def eval_augmented_lagrangian_and_gradient(
        self, x: Vector, y: Vector, penalties: Vector, out: Vector, *_: Any
    ) -> float:
        value = self.eval_objective_and_gradient(x, out)
        shifted = self.reference.A @ x - self.reference.lower + y / penalties
        out += self.transpose @ (penalties * shifted)
        return value + float(shifted @ (penalties * shifted)) / 2


def prepare(instance: Instance, accuracy: float) -> Callable[[], Answer]:
    """f is scaled to unit curvature, and the first penalty to the size of the rows.

    The rule for the penalty is a fit to the fastest of a few values on the QSDP and sparse PCA.
    """
    (rho, eta), scale = instance.limits(), max(instance.curvature)
    limit = datetime.timedelta(seconds=SECONDS)
    inner = alpaqa.PANOCSolver(
        {"max_iter": 10**5, "stop_crit": alpaqa.ApproxKKT2, "max_time": limit},
        alpaqa.LBFGSDirection({"memory": MEMORY}),
    )
    tolerance = accuracy * rho / scale
    rows = len(instance.reference.lower)
    outer = {
        "tolerance": tolerance,
        "dual_tolerance": accuracy * eta * min(1, 3 / rows**0.5),  # it takes the largest entry
        "initial_tolerance": 1e3 * tolerance,
        "initial_penalty": (2 * rows / np.sum(instance.reference.A**2)) ** 1.5,
        "penalty_update_factor": GROWTH,
        "single_penalty_factor": True,
        "max_time": limit,
    }
    solver = alpaqa.ALMSolver(outer, inner)

    def solve() -> Answer:
        problem = _Problem(instance, scale)
        x, y, _ = solver(
            alpaqa.Problem(problem),
            instance.reference.x0.copy(),
            np.zeros(rows),
            asynchronous=False,
        )
        return Answer(x, scale * y, problem.gradients, problem.proxes)

    return solve
