"""Derivatives of a NumPy function from second-order differences, at points within the bounds.

A step is a small part of the size of its variable, and is changed where that misleads:

- A start of 1e-12 may be a variable's unit, or only a way to stay off zero. So steps are tried up
  to that of a variable of size 1, and those that agree best count.
- A difference that f does not feel is widened until it does.
- Before a solve ends, a step that is too long for the bends of f is shortened.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jaspal._base.blas import Host

Function: TypeAlias = Callable[[Host], Host]

EPS = float(np.finfo(float).eps)
FELT = 30  # times the rounding error of a value
RATIO = 16  # between the steps that are compared
WIDER = 4
WIDEST, VAST = 0.5, 1e12  # of the size of a variable, or of 1


class Domain:
    """What the functions of one problem share: the bounds, and the first error that any raised."""

    def __init__(self, x0: Host, lower: Host, upper: Host) -> None:
        self.lower, self.upper, self.start = lower, upper, np.clip(x0, lower, upper)
        self.typical = np.where(self.start == 0, 1, np.minimum(abs(self.start), 1))
        self.error: Exception | None = None

    def sizes(self, x: Host) -> Host:
        return np.maximum(abs(x), self.typical)

    def clip(self, x: Host) -> Host:
        return np.clip(x, self.lower, self.upper)

    def slope(self, function: Function, x: Host, v: Host, most: Host) -> Host:
        """Along v, from points that differ from x by at most `most`."""
        step, moving = 1 / np.max(abs(v) / most), v != 0
        ahead, behind = (
            np.where(v * s > 0, self.upper - x, x - self.lower)[moving] / abs(v[moving])
            for s in (1, -1)
        )
        if min(ahead.min(), behind.min()) >= step:
            return (function(x + step * v) - function(x - step * v)) / (2 * step)
        forward = ahead >= np.minimum(behind, 2 * step)
        if forward.any() and not forward.all():  # each part goes the way that is open to it
            first = np.zeros_like(v)
            first[moving] = v[moving] * forward
            return self.slope(function, x, first, most) + self.slope(function, x, v - first, most)
        step = min(step, ahead.min() / 2) if forward.all() else -min(step, behind.min() / 2)
        here, near, far = (function(self.clip(x + k * step * v)) for k in range(3))
        return (4 * near - 3 * here - far) / (2 * step) if step else 0 * here


class Steps(NamedTuple):
    """SciPy's `eps` and `finite_diff_rel_step`."""

    absolute: Host = None
    relative: Host = None

    def at(self, x: Host) -> Host | None:
        if self.absolute is not None:
            return abs(np.broadcast_to(self.absolute, x.shape)).astype(float)
        return None if self.relative is None else abs(self.relative * np.where(x == 0, 1, x))


class _Slope(NamedTuple):
    """Of each entry of a function along one variable, from three points in a row."""

    value: Host
    step: Host
    changes: Host  # from the first point to the second, and from there to the third
    central: bool
    felt: Host
    falls: Host


class Estimate(NamedTuple):
    jacobian: Host
    steps: Host  # for each entry


class Differences:
    """`precision` is that of the function's results."""

    def __init__(
        self, domain: Domain, function: Function, precision: float, given: Steps, objective: bool
    ) -> None:
        self.domain, self.function, self.precision = domain, function, precision
        self.given, self.objective, self.shortened = given, objective, np.ones(len(domain.start))

    def _slope(self, x: Host, here: Host, i: int, step: float, optional: bool = True) -> _Slope:
        """An `optional` step is one that SciPy would not take, so f is free to fail there."""
        lower, upper = self.domain.lower[i], self.domain.upper[i]
        ahead, behind = upper - x[i], x[i] - lower
        if not (central := min(ahead, behind) >= step):
            step = min(step, ahead / 2) if ahead >= behind else -min(step, behind / 2)
        step = (x[i] + step) - x[i]

        def change(move: float) -> Host:
            point = x.copy()
            point[i] = min(max(x[i] + move, lower), upper)
            try:
                return self.function(point) - here if move else 0 * here
            except (ArithmeticError, ValueError, AssertionError):
                if not optional:
                    raise
                return np.nan * here

        near, other = change(step), change(-step if central else 2 * step)
        value = (near - other if central else 4 * near - other) / (2 * step or 1)
        changes, noise = np.array([-other, near] if central else [near, other - near]), abs(here)
        noise *= FELT * self.precision
        felt, falls = (abs(changes) > noise).all(0), np.minimum(near, other) < -noise
        return _Slope(value, np.full(len(here), abs(step)), changes, central, felt, falls)

    def _climbed(self, x: Host, here: Host, i: int, first: _Slope, top: float) -> _Slope:
        """Each entry takes the step that agrees best with the next."""
        best, last, least = first, first, np.full(len(here), np.inf)
        count = min(int(np.log(top / first.step[0]) / np.log(RATIO)) + 1, 8)
        for k, step in enumerate(np.geomspace(first.step[0], top, count + 1)[1:], 1):
            new = self._slope(x, here, i, step)
            gap = np.where(last.felt, abs(new.value - last.value), np.inf)
            better = (gap <= least) & np.isfinite(new.value)
            best = _where(better, new if k == count else last, best)
            least, last = np.where(better, gap, least), new
            if (~better | (least <= 1e-9 * abs(new.value))).all():
                break
        return best

    def _widened(self, x: Host, here: Host, i: int, local: _Slope) -> _Slope:
        """f may also be flat here in truth, and then what it does further off must not count."""
        size = max(abs(x[i]), 1)
        wide = self._slope(x, here, i, WIDEST * size)
        limit = FELT * self.precision * abs(here)
        if (abs(wide.changes) <= limit).all():
            # An objective that seems constant may only be in vast units.
            far = self._slope(x, here, i, VAST * size) if self.objective else wide
            if (abs(far.changes) <= limit).all():
                return wide
            start, end, wide = WIDEST * size, VAST * size, far
        else:
            start, end = local.step.max(), WIDEST * size
        count = max(int((np.log(end) - np.log(start)) / np.log(WIDER)), 0)
        best, unsettled = local, np.ones(len(here), bool)
        for k in range(1, count + 2):
            new = wide if k > count else self._slope(x, here, i, start * float(WIDER) ** k)
            descent = new.falls & self.objective
            slight = (abs(new.changes) <= 4 * WIDER**2 * limit).all(0)
            monotone = new.central & (new.changes[0] * new.changes[1] > 0)
            trusted = descent | (new.felt & (slight | monotone | (local.value != 0)))
            best = _where(unsettled & trusted & np.isfinite(new.value), new, best)
            unsettled &= ~(new.felt | descent)
            if not unsettled.any():
                break
        return best

    def _steps(self, x: Host) -> tuple[Host, Host]:
        """The first step for each variable, and that for a size of at least 1."""
        if (given := self.given.at(x)) is not None:
            return (np.maximum(given, 4 * np.spacing(abs(x))),) * 2
        part = self.precision ** (1 / 3) * self.shortened
        return part * self.domain.sizes(x), part * np.maximum(abs(x), 1)

    def estimate(self, x: Host, here: Host) -> Estimate:
        """`here` is the function at x."""
        columns = []
        for i, (step, top) in enumerate(zip(*self._steps(x), strict=True)):
            slope = self._slope(x, here, i, step, optional=False)
            if slope.step[0] and top > 10 * step:
                slope = self._climbed(x, here, i, slope, top)
            if slope.step[0] and not slope.felt.any() and np.isfinite(slope.value).all():
                slope = self._widened(x, here, i, slope)
            columns.append(slope[:2])
        return Estimate(*np.transpose(columns, (1, 2, 0)))

    def shorten(self, x: Host, here: Host) -> bool:
        """Shorten the steps whose error is in their length, not in rounding; true if there are."""
        before, steps = self.shortened.copy(), self._steps(x)[0]
        for i in range(len(x) if self.given.at(x) is None else 0):
            slopes = [self._slope(x, here, i, steps[i] / RATIO**k) for k in range(2)]
            long, size = slopes[0], self.domain.sizes(x)[i]
            bend = abs(np.subtract(*long.changes)) / (long.step**2 + 1e-300)
            error = abs(long.value - slopes[1].value)
            if not (error > 1e-9 * (abs(long.value) + bend * min(size, 1e3 * long.step[0]))).any():
                continue
            slopes += [self._slope(x, here, i, steps[i] / RATIO**k) for k in range(2, 5)]
            gaps = abs(np.diff([np.where(s.felt, s.value, np.nan) for s in slopes], axis=0))
            gaps = np.where(gaps > 0, gaps, np.inf)
            rungs = np.where((gaps.min(0) < error / RATIO), gaps.argmin(0), 0)
            if rungs.any():
                self.shortened[i] /= RATIO ** rungs.max()
        return bool((self.shortened < before).any())


def _where(condition: Host, a: _Slope, b: _Slope) -> _Slope:
    value, step = np.where(condition, a[:2], b[:2])
    return b._replace(value=value, step=step, felt=np.where(condition, a.felt, b.felt))
