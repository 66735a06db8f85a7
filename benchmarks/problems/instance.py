"""A benchmark problem, described twice: for jaspal in JAX, and for the judge in NumPy."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

import jaspal

Vector = np.ndarray[Any, np.dtype[np.float64]]


@dataclass(frozen=True)
class Reference:
    """The problem over one flat vector, in code that shares nothing with the solver."""

    f: Callable[[Vector], tuple[float, Vector]]  # the value and the gradient
    h: Callable[[Vector], float]  # the value, inside the domain
    prox: Callable[[Vector, float], Vector]
    A: Any  # a dense or sparse matrix
    lower: Vector  # lower ≤ Ax ≤ upper
    upper: Vector
    x0: Vector
    value: Callable[[Vector], float] | None = None  # of f alone, where that saves work


@dataclass(frozen=True)
class Instance:
    f: Any
    x0: Any
    arguments: dict[str, Any]  # h, A, b or within, and args
    reference: Reference
    tolerance: float
    paper: jaspal.Options  # the paper's constants for this class
    curvature: tuple[float, float]  # (m, M) with −m·I ⪯ ∇²f ⪯ M·I
    extras: dict[str, Any] = field(default_factory=dict)  # what only some methods need

    def limits(self) -> tuple[float, float]:
        """The paper's bounds on the stationarity and on the feasibility."""
        reference = self.reference
        Ax = reference.A @ reference.x0
        violation = np.linalg.norm(Ax - np.clip(Ax, reference.lower, reference.upper))
        gradient = np.linalg.norm(reference.f(reference.x0)[1])
        return self.tolerance * (1 + float(gradient)), self.tolerance * (1 + float(violation))

    def with_b(self, b: Vector) -> "Instance":
        reference = replace(self.reference, lower=b, upper=b)
        return replace(self, arguments=self.arguments | {"b": b}, reference=reference)

    def solver(self, **changes: Any) -> Callable[..., jaspal.Solution]:
        """A call of jaspal at the paper's tolerances, with nothing else left to compute."""
        rho, eta = self.limits()
        fixed = {"stationarity_tol": rho, "feasibility_tol": eta, **self.arguments, **changes}
        return lambda **more: jaspal.solve(self.f, self.x0, **{**fixed, **more})
