"""What the outer rules read and write."""

from typing import Any, NamedTuple

from jax import Array

from jaspal._method.inner.hybrid import Pace
from jaspal._method.inner.subproblem import Iterate
from jaspal._method.options import Options
from jaspal._method.stopping import Tolerances
from jaspal._tree import Tree


class Settings(NamedTuple):
    options: Options
    tolerances: Tolerances
    max_iterations: Any

    @property
    def is_paper(self) -> bool:
        return self.options._constants is not None


class Steps(NamedTuple):
    """The step sizes, for the scaled problem."""

    lam: Array  # λ, the prox stepsize
    c: Array  # the penalty
    L: Array  # the first curvature estimate of the next inner solve


class Origin(NamedTuple):
    """Where a solve starts. Steps that are NaN are still to be chosen."""

    x: Tree
    p: Tree
    steps: Steps


class Candidate(NamedTuple):
    """A point with its certificate, in the user's units."""

    x: Tree
    multipliers: Tree
    residual: Tree
    value: Array
    stationarity: Array
    feasibility: Array
    stationarity_error: Array  # each error is a residual over its limit
    feasibility_error: Array
    limit: Array  # on the stationarity
    acceptable: Array  # solved, if the solver can get no further


class Report(NamedTuple):
    """What a schedule learns of a subproblem that has ended."""

    accepted: Array
    inner: Iterate
    candidate: Candidate
    dual: Array  # ‖w‖, scaled
    primal: Array  # ‖r‖, in the metric of the rows
    lagrangian_before: Array  # L_c(z_k, p_{k−1})
    lagrangian_after: Array  # L_c(z_k, p_k)


class Counts(NamedTuple):
    iterations: Array
    gradients: Array
    outer: Array


class State(NamedTuple):
    z: Tree  # the prox centre, scaled
    p: Tree
    steps: Steps
    centre_value: Array  # ψ(z)
    centre_h: Array  # h(z)
    inner: Iterate
    pace: Pace
    schedule: Any
    watch: Any
    anchor: Any
    last: Candidate
    best: Candidate
    counts: Counts  # without the inner solve under way
    cause: Array
    history: Array  # a row for each outer iteration, if any are recorded
