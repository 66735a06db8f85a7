"""The best lower bound on the optimum so far, and the proof of infeasibility."""

import math
from typing import NamedTuple

import numpy as np

from jaspal._backend.blas import Host
from jaspal.models._factored import spectrum
from jaspal.models._factored.relaxation import Dual, Point, Relaxation, lower_bound
from jaspal.models._factored.spectrum import Spectrum

# A bound that misses its goal narrowly is computed to within this share of the allowed gap.
PRECISION_SHARE = 0.2
# For C = 0 the bound of exact multipliers is ⟨y, r⟩. This share of it is a clear proof.
PROOF_SHARE = 0.25
PROOF_ROUNDOFF = 100  # a proof of infeasibility must exceed this multiple of ε·|⟨b, y⟩|


class Certificate(NamedTuple):
    """A lower bound on the optimum, with the multipliers from which it follows."""

    bound: float
    multipliers: Host
    least_eigenvalue: float  # a lower bound on that of the slack


class Bounds:
    def __init__(self, relaxation: Relaxation, order: int, first: Certificate) -> None:
        self.relaxation, self.order, self.best = relaxation, order, first
        # Each Lanczos start must be independent of the slack, so no other draw uses this stream.
        self.random = np.random.default_rng(1)

    def _spectrum(self, dual: Dual, goal: float, precision: float, deadline: float) -> Spectrum:
        """Take Lanczos steps until the bound reaches `goal`.

        If the Ritz value shows that the bound cannot, the steps end once the shortfall is known to
        within a factor of 2, or to within `precision`.
        """
        relaxation = self.relaxation

        def is_enough(found: Spectrum) -> bool:
            proved = lower_bound(dual, relaxation.trace, found.lower)
            possible = lower_bound(dual, relaxation.trace, found.least)
            return proved >= goal or possible - proved <= max(goal - possible, precision)

        start = self.random.standard_normal(self.order).astype(relaxation.dtype)
        return spectrum.bounded(dual.slack, start, is_enough, deadline, relaxation.cost_norm)

    def improve(self, point: Point, gap_limit: float, deadline: float) -> Spectrum:
        """Bound the optimum from the multipliers of the point. Return the slack's spectrum."""
        # While the violation keeps the gap open, a more accurate bound would not close it.
        allowed = max(gap_limit, 2 * abs(point.correction))
        goal = point.value + max(point.correction, 0) - allowed
        found = self._spectrum(point.dual, goal, PRECISION_SHARE * allowed, deadline)
        bound = lower_bound(point.dual, self.relaxation.trace, found.lower)
        if bound > self.best.bound:
            self.best = Certificate(bound, point.dual.multipliers, found.lower)
        return found

    def try_infeasibility(self, point: Point, deadline: float) -> Spectrum:
        """Make the bound ∞ if the multipliers prove infeasibility. Return the spectrum of 𝒜*(y).

        For C = 0 every feasible point has the value 0, so a positive bound shows there is none.
        """
        assert point.dual_without_cost is not None
        dual, goal = point.dual_without_cost, PROOF_SHARE * point.weighted_violation
        found = self._spectrum(dual, goal, goal, deadline)
        rounding = PROOF_ROUNDOFF * float(np.finfo(self.relaxation.dtype).eps) * abs(dual.value)
        if lower_bound(dual, self.relaxation.trace, found.lower) > rounding:
            self.best = Certificate(math.inf, dual.multipliers, found.lower)
        return found
