"""A batch of small convex QPs that differ in q: min ½xᵀQx + qᵀx subject to Ax = b and Gx ≤ h."""

from typing import NamedTuple

import numpy as np

from benchmarks.problems.instance import Vector


class Layer(NamedTuple):
    Q: Vector
    A: Vector
    b: Vector
    G: Vector
    h: Vector
    w: Vector  # the loss is wᵀx
    q: Vector  # a row for each member

    def exact(self, q: Vector, x: Vector) -> tuple[Vector, Vector]:
        """The solution and the gradient of the loss in q, by active sets from a point near it."""
        n, active = len(q), self.G @ x - self.h > -1e-6
        for _ in range(50):
            rows, sides = np.r_[self.A, self.G[active]], np.r_[self.b, self.h[active]]
            K = np.block([[self.Q, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
            found = np.linalg.solve(K, np.c_[np.r_[-q, sides], np.r_[-self.w, 0 * sides]])
            wrong = np.where(active, 0, self.G @ found[:n, 0] - self.h)
            wrong[active] = -found[n + len(self.b) :, 0]
            if wrong.max() <= 1e-11:
                return found[:n, 0], found[:n, 1]
            active[wrong.argmax()] ^= True
        raise ValueError("the point is not near the solution")


def generate(n: int, equalities: int, inequalities: int, batch: int, seed: int = 0) -> Layer:
    rng = np.random.default_rng(seed)
    B, A, G = (rng.normal(size=(m, n)) for m in (n, equalities, inequalities))
    x, w = rng.normal(size=(2, n))
    h = G @ x + rng.random(inequalities)
    return Layer(B @ B.T / n + 0.01 * np.eye(n), A, A @ x, G, h, w, rng.normal(size=(batch, n)))
