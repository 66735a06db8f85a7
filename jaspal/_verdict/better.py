"""Follow a direction from the probe, until f itself confirms that a point is better."""

from typing import NamedTuple

from jax import Array

from jaspal._base import flow, xp
from jaspal._problem.objectives import Form
from jaspal._verdict.neighbourhood import Neighbourhood
from jaspal._verdict.probe import FAR, Probe

TRIALS = 30


class Line(NamedTuple):
    """A Newton step that is too long, one that lies below the rounding of w, or a concave one."""

    d: Array
    gain: Array  # predicted for the whole of d
    least: Array  # of the gains that are worth a trial
    faint: Array
    concave: Array


def _noise(near: Neighbourhood) -> Array:
    """In a difference of values."""
    return 8 * xp.eps(near.z) * (abs(near.value) + abs(near.at.value) + near.size * near.size)


def line(near: Neighbourhood, found: Probe, long: Array, concave: Array, least: Array) -> Line:
    d, gain = flow.choose(long, (found.step, found.gain), (found.last, found.last_gain))
    length, plain = map(xp.positive_or_one, xp.norms(xp.sqrt(near.stiffness) * d, d))
    # A concave direction has no length: it gets half that of x, or what lowers f by a hundredth.
    kick = xp.sqrt(abs(near.value) / xp.positive_or_one(100 * gain))
    kick = xp.maximum(near.size / 2 / length, kick)
    cut = xp.where(near.size > 0, xp.minimum(FAR * near.size / length, 1), 1)
    t = xp.where(concave, xp.where(kick > 0, kick, 1 / plain), cut)
    least = xp.where(concave, _noise(near), xp.where(long, -1, least))
    return Line(t * d, gain * t * xp.where(concave, t, 2 - t), least, ~long & ~concave, concave)


class _Trial(NamedTuple):
    t: Array
    x: Array
    good: Array
    tried: Array


def follow(
    near: Neighbourhood, line: Line, w: Array, excused: Array, wanted: Array
) -> tuple[Array, Array]:
    """The point and its t, or x and 0. w is the residual, without the `excused` violation."""
    (f, h, A, *_), (x, at_x, gradient, hessian) = near.model.problem, near.at
    d, noise = near.model.scaling.to_user(line.d), _noise(near)
    base = near.value if near.model.problem.S.is_set else at_x + h.value(x)
    base += near.model.augmentation(near.Ax - excused, near.p, near.c).value
    rounding = 4 * xp.eps(x) * (abs(gradient) + abs(w - gradient))
    root = near.model.scaling.from_user(xp.sqrt(near.stiffness))

    def trial(last: _Trial) -> _Trial:
        y = h.project(x + last.t * d)
        (value, new), move = f.value_and_gradient(y), y - x
        value += h.value(y) + near.model.augmentation(A(y) - excused, near.p, near.c).value
        if not A.is_affine:
            new = new + A.pull(y, near.p) - near.A.adjoint(near.p)
        slope, bend, change, blur = xp.dots(
            (w, move), (hessian(move), move), (new - gradient, move), (rounding, abs(move))
        )
        # The residual must not be what makes a concave direction fall.
        good = base - value > xp.where(line.concave, noise + 2 * abs(slope), -noise)
        good |= ~line.concave & (value == base)
        # A faint gain is lost in the values. It is real if the slopes change as predicted.
        gain, length, miss = -slope - bend / 2, xp.norm(root * move), abs(change - bend)
        # Unless they show a curvature, rounding in the data may be all that tilts a flat valley.
        blur = xp.where(miss < bend / 8, 0, blur + xp.eps(x) * xp.sqrt(abs(at_x)) * length)
        real = (miss + blur < gain / 8) & (gain > line.least)
        if isinstance(f, Form):  # whose curvature is rounded too
            real &= bend > Form.ULPS / 2 * len(x) ** 0.5 * xp.eps(x) * length * length
        good &= ~line.faint | real
        good &= xp.isfinite(change + value)
        t = last.t * xp.where(good, 1, xp.where(line.concave, -1 / 3, xp.like(1 / 4, value)))
        return _Trial(t, y, good, last.tried + 1)

    def going(last: _Trial) -> Array:
        predicted = line.gain * last.t * xp.where(line.concave, last.t, 2 - last.t)
        return wanted & ~last.good & (last.tried < TRIALS) & ~(predicted <= line.least)

    end = flow.loop(going, trial, _Trial(xp.like(1, x), x, xp.NO, xp.ZERO))
    return flow.choose(end.good, (end.x, end.t), (x, 0 * end.t))
