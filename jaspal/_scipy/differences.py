"""Derivatives of a NumPy function by second-order finite differences, within the bounds.

The default step is ε^(1/3) times the magnitude of its variable, where ε is the precision of the
function's values. The step is changed in three cases:

- A start of 1e-12 may be the true scale of a variable, or only a way to avoid zero. So longer steps
  are tried, up to the step for a variable of magnitude 1, and the estimate that agrees best with
  the next one is used.
- If the change in the function is lost in rounding error, the step is lengthened until the change
  is significant.
- At the start, and before a solve ends, a step whose truncation error is too large is shortened.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jaspal._backend.blas import Host

Function: TypeAlias = Callable[[Host], Host]

EPS = float(np.finfo(float).eps)
# A change in a function is significant if it exceeds this many times the value's rounding error.
SIGNIFICANCE = 30
STEP_RATIO = 16  # the ratio of two successive steps whose estimates are compared
STEP_GROWTH = 4  # the factor by which a step grows until the change in the function is significant
# The longest steps, as multiples of max(|xᵢ|, 1). The huge step is tried only for an objective that
# does not change significantly over the wide step.
WIDE_STEP, HUGE_STEP = 0.5, 1e12
# Two estimates of a derivative agree if their relative difference is at most this. A smaller value
# gives more accurate derivatives for more evaluations, and shortens steps more often.
AGREEMENT_TOL = 1e-9


class Domain:
    """What the functions of one problem share: the bounds, the start and typical magnitudes.

    The typical magnitude of a variable is that of its start, capped at 1. It is 1 for a start of 0.
    """

    def __init__(self, x0: Host, lower: Host, upper: Host) -> None:
        self.lower, self.upper, self.start = lower, upper, np.clip(x0, lower, upper)
        self.typical = np.where(self.start == 0, 1, np.minimum(abs(self.start), 1))

    def magnitudes(self, x: Host) -> Host:
        """The magnitude of each variable at x, which is at least its typical magnitude."""
        return np.maximum(abs(x), self.typical)

    def clip(self, x: Host) -> Host:
        return np.clip(x, self.lower, self.upper)

    def directional_derivative(self, function: Function, x: Host, v: Host, max_move: Host) -> Host:
        """The derivative of `function` at x along v, from points within the bounds.

        One step changes each variable by at most its entry of `max_move`. The difference is central
        if the bounds allow that, and otherwise one-sided, over two steps.
        """
        step, moving = 1 / np.max(abs(v) / max_move), v != 0
        # For each variable that moves, the step along v, and along −v, that reaches its bound.
        ahead, behind = (
            np.where(v * s > 0, self.upper - x, x - self.lower)[moving] / abs(v[moving])
            for s in (1, -1)
        )
        if min(ahead.min(), behind.min()) >= step:
            return (function(x + step * v) - function(x - step * v)) / (2 * step)
        forward = ahead >= np.minimum(behind, 2 * step)
        if forward.any() and not forward.all():
            # The bounds block both directions. Split v into the part that can move forward and the
            # part that can move backward, and add the two derivatives.
            first = np.zeros_like(v)
            first[moving] = v[moving] * forward
            return self.directional_derivative(
                function, x, first, max_move
            ) + self.directional_derivative(function, x, v - first, max_move)
        step = min(step, ahead.min() / 2) if forward.all() else -min(step, behind.min() / 2)
        fx, near, far = (function(self.clip(x + k * step * v)) for k in range(3))
        return (4 * near - 3 * fx - far) / (2 * step) if step else 0 * fx


class Steps(NamedTuple):
    """The user's steps: SciPy's `eps` (absolute) and `finite_diff_rel_step` (relative)."""

    absolute: Host = None
    relative: Host = None

    def at(self, x: Host) -> Host | None:
        """The step for each variable at x, or None if the user gave no steps."""
        if self.absolute is not None:
            return abs(np.broadcast_to(self.absolute, x.shape)).astype(float)
        return None if self.relative is None else abs(self.relative * np.where(x == 0, 1, x))


class _Slope(NamedTuple):
    """A partial derivative of each entry of a function, from three equally spaced points."""

    value: Host  # the estimate of the derivative
    step: Host  # the spacing of the points; 0 if the bounds fix the variable
    changes: Host  # the function's changes from point 1 to point 2, and from point 2 to point 3
    central: bool  # whether x is the middle point
    significant: Host  # whether both changes are well above the rounding error
    decreases: Host  # whether the function is significantly lower at one of the points than at x


class Estimate(NamedTuple):
    """A Jacobian, with the finite-difference steps that gave it."""

    jacobian: Host
    steps: Host  # the step for each entry of the Jacobian; None if the user gave the Jacobian


class Differences:
    """The finite-difference Jacobian of one function.

    `precision` is the machine epsilon of the function's results. `step_factors` multiplies the
    default step of each variable, and only `shorten` changes it. Throughout, `fx` is the value of
    the function at x, and i is the index of a variable.
    """

    def __init__(
        self,
        domain: Domain,
        function: Function,
        precision: float,
        user_steps: Steps,
        is_objective: bool,
    ) -> None:
        self.domain, self.function, self.precision = domain, function, precision
        self.user_steps = user_steps
        self.is_objective = is_objective
        self.step_factors = np.ones(len(domain.start))

    def _slope(self, x: Host, fx: Host, i: int, step: float, optional: bool = True) -> _Slope:
        """The difference in variable i: central if the bounds allow that, and otherwise one-sided.

        An `optional` step is one that SciPy would not take. The function may fail at such a point,
        so an arithmetic, value or assertion error there gives NaN.
        """
        lower, upper = self.domain.lower[i], self.domain.upper[i]
        ahead, behind = upper - x[i], x[i] - lower
        if not (central := min(ahead, behind) >= step):
            step = min(step, ahead / 2) if ahead >= behind else -min(step, behind / 2)
        step = (x[i] + step) - x[i]  # the step that floating-point addition really takes

        def change(move: float) -> Host:
            point = x.copy()
            point[i] = min(max(x[i] + move, lower), upper)
            try:
                return self.function(point) - fx if move else 0 * fx
            except (ArithmeticError, ValueError, AssertionError):
                if not optional:
                    raise
                return np.nan * fx

        near, other = change(step), change(-step if central else 2 * step)
        value = (near - other if central else 4 * near - other) / (2 * step or 1)
        changes, threshold = np.array([-other, near] if central else [near, other - near]), abs(fx)
        threshold *= SIGNIFICANCE * self.precision
        significant = (abs(changes) > threshold).all(0)
        decreases = np.minimum(near, other) < -threshold
        return _Slope(value, np.full(len(fx), abs(step)), changes, central, significant, decreases)

    def _most_consistent(self, x: Host, fx: Host, i: int, first: _Slope, longest: float) -> _Slope:
        """Try steps that grow geometrically from the step of `first` up to `longest`.

        Each entry of the function takes the estimate that agrees best with the next estimate.
        """
        best, last, least_gap = first, first, np.full(len(fx), np.inf)
        count = min(int(np.log(longest / first.step[0]) / np.log(STEP_RATIO)) + 1, 8)
        for k, step in enumerate(np.geomspace(first.step[0], longest, count + 1)[1:], 1):
            new = self._slope(x, fx, i, step)
            gap = np.where(last.significant, abs(new.value - last.value), np.inf)
            better = (gap <= least_gap) & np.isfinite(new.value)
            best = _where(better, new if k == count else last, best)
            least_gap, last = np.where(better, gap, least_gap), new
            if (~better | (least_gap <= AGREEMENT_TOL * abs(new.value))).all():
                break
        return best

    def _lengthened(self, x: Host, fx: Host, i: int, local: _Slope) -> _Slope:
        """Lengthen the step of `local`, over which no entry of the function changed significantly.

        The function may also be truly constant near x, and then its values further away must not
        count. So each entry is decided at the first step over which it changes significantly. The
        estimate at that step replaces the local one only if the objective decreases, the change is
        still small, the change is monotone across x, or the local estimate was not exactly zero.
        """
        magnitude = max(abs(x[i]), 1)
        wide = self._slope(x, fx, i, WIDE_STEP * magnitude)
        threshold = SIGNIFICANCE * self.precision * abs(fx)
        if (abs(wide.changes) <= threshold).all():
            # An objective that seems constant may only vary on a far larger scale of x.
            far = self._slope(x, fx, i, HUGE_STEP * magnitude) if self.is_objective else wide
            if (abs(far.changes) <= threshold).all():
                return wide
            start, end, wide = WIDE_STEP * magnitude, HUGE_STEP * magnitude, far
        else:
            start, end = local.step.max(), WIDE_STEP * magnitude
        count = max(int((np.log(end) - np.log(start)) / np.log(STEP_GROWTH)), 0)
        best, undecided = local, np.ones(len(fx), bool)
        for k in range(1, count + 2):
            new = wide if k > count else self._slope(x, fx, i, start * float(STEP_GROWTH) ** k)
            descent = new.decreases & self.is_objective
            small = (abs(new.changes) <= 4 * STEP_GROWTH**2 * threshold).all(0)
            monotone = new.central & (new.changes[0] * new.changes[1] > 0)
            trusted = descent | (new.significant & (small | monotone | (local.value != 0)))
            best = _where(undecided & trusted & np.isfinite(new.value), new, best)
            undecided &= ~(new.significant | descent)
            if not undecided.any():
                break
        return best

    def _steps(self, x: Host) -> tuple[Host, Host]:
        """For each variable, the first step to try, and the step for a magnitude of at least 1."""
        if (user_steps := self.user_steps.at(x)) is not None:
            return (np.maximum(user_steps, 4 * np.spacing(abs(x))),) * 2
        relative_step = self.precision ** (1 / 3) * self.step_factors
        return relative_step * self.domain.magnitudes(x), relative_step * np.maximum(abs(x), 1)

    def estimate(self, x: Host, fx: Host) -> Estimate:
        """The Jacobian at x, column by column."""
        columns = []
        for i, (step, longest) in enumerate(zip(*self._steps(x), strict=True)):
            slope = self._slope(x, fx, i, step, optional=False)
            if slope.step[0] and longest > 10 * step:
                slope = self._most_consistent(x, fx, i, slope, longest)
            if slope.step[0] and not slope.significant.any() and np.isfinite(slope.value).all():
                slope = self._lengthened(x, fx, i, slope)
            columns.append(slope[:2])
        return Estimate(*np.transpose(columns, (1, 2, 0)))

    def shorten(self, x: Host, fx: Host) -> bool:
        """Shorten the steps whose error is truncation, not rounding. Return whether any changed.

        The error is estimated from a step that is `STEP_RATIO` times shorter. If it is not
        negligible, three still shorter steps are tried. The step that agrees best with the next is
        kept, provided that it reduces the error by more than `STEP_RATIO`. Steps that the user gave
        are never changed.
        """
        before, steps = self.step_factors.copy(), self._steps(x)[0]
        for i in range(len(x) if self.user_steps.at(x) is None else 0):
            slopes = [self._slope(x, fx, i, steps[i] / STEP_RATIO**k) for k in range(2)]
            long, magnitude = slopes[0], self.domain.magnitudes(x)[i]
            curvature = abs(np.subtract(*long.changes)) / (long.step**2 + 1e-300)
            error = abs(long.value - slopes[1].value)
            # The curvature term keeps the scale positive where the derivative itself vanishes.
            scale = abs(long.value) + curvature * min(magnitude, 1e3 * long.step[0])
            if not (error > AGREEMENT_TOL * scale).any():
                continue
            slopes += [self._slope(x, fx, i, steps[i] / STEP_RATIO**k) for k in range(2, 5)]
            gaps = abs(np.diff([np.where(s.significant, s.value, np.nan) for s in slopes], axis=0))
            gaps = np.where(gaps > 0, gaps, np.inf)
            reductions = np.where((gaps.min(0) < error / STEP_RATIO), gaps.argmin(0), 0)
            if reductions.any():
                self.step_factors[i] /= STEP_RATIO ** reductions.max()
        return bool((self.step_factors < before).any())


def _where(condition: Host, a: _Slope, b: _Slope) -> _Slope:
    """`b`, with the value, step and significance of `a` in the entries where `condition` holds."""
    value, step = np.where(condition, a[:2], b[:2])
    return b._replace(
        value=value, step=step, significant=np.where(condition, a.significant, b.significant)
    )
