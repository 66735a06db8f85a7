"""A line search that confirms, by evaluating f, that a direction leads to a better point."""

from typing import NamedTuple

from jax import Array

from jaspal._aspal.certify.local_model import LocalModel
from jaspal._aspal.certify.newton_equations import MAX_STEP_RATIO, NewtonSolution
from jaspal._backend import flow, xp
from jaspal._problem.objectives import QuadraticForm

TRIALS = 30  # the most evaluations in one line search
VALUE_ROUNDOFF = 8  # the rounding error of a difference of values, in ε times their magnitudes
GRADIENT_ROUNDOFF = 4  # the rounding error of a gradient entry, in ε times its terms
# A prediction is trusted if it exceeds its error by this factor. A larger factor misses more real
# steps, and a smaller one takes more roundoff for a step.
TRUST_FACTOR = 8


class Line(NamedTuple):
    """A direction to search along.

    It is a Newton step that exceeds its limit, a tiny step (see `second_order`), or a direction of
    negative curvature.
    """

    d: Array
    decrease: Array  # the decrease that the model predicts for the full step d
    least: Array  # the smallest predicted decrease that is worth a trial
    is_tiny: Array  # d is a tiny step
    concave: Array  # d is a direction of negative curvature


def _value_roundoff(local: LocalModel) -> Array:
    """The rounding error in a difference of two values of the objective."""
    return (
        VALUE_ROUNDOFF
        * xp.eps(local.z)
        * (abs(local.value) + abs(local.at.value) + local.z_norm * local.z_norm)
    )


def line(
    local: LocalModel, found: NewtonSolution, too_long: Array, concave: Array, least: Array
) -> Line:
    """Choose the direction from the solution of the Newton equations, and its first length."""
    d, decrease = flow.choose(
        too_long, (found.step, found.decrease), (found.last, found.last_decrease)
    )
    length, euclidean = map(xp.positive_or_one, xp.norms(xp.sqrt(local.metric) * d, d))
    # A direction of negative curvature has no natural length. It gets half the length of x, or the
    # length that lowers f by a hundredth if that is more.
    curvature_step = xp.sqrt(abs(local.value) / xp.positive_or_one(100 * decrease))
    curvature_step = xp.maximum(local.z_norm / 2 / length, curvature_step)
    cut = xp.where(local.z_norm > 0, xp.minimum(MAX_STEP_RATIO * local.z_norm / length, 1), 1)
    t = xp.where(concave, xp.where(curvature_step > 0, curvature_step, 1 / euclidean), cut)
    least = xp.where(concave, _value_roundoff(local), xp.where(too_long, -1, least))
    return Line(
        t * d, decrease * t * xp.where(concave, t, 2 - t), least, ~too_long & ~concave, concave
    )


class _Trial(NamedTuple):
    t: Array
    x: Array
    good: Array
    tried: Array


def follow(
    local: LocalModel, line: Line, w: Array, ignored: Array, wanted: Array
) -> tuple[Array, Array]:
    """Backtrack along the line. Return a better point and its step length t, or else x and 0.

    w is the stationarity residual. The violation `ignored` is ignored, in w and in the merit
    function. Nothing is evaluated unless `wanted`.
    """
    (f, h, A, *_), (x, at_x, gradient, hessian) = local.model.problem, local.at
    d, roundoff = local.model.scaling.to_user(line.d), _value_roundoff(local)
    base = local.value if local.model.problem.S.is_set else at_x + h.value(x)
    base += local.model.augmentation(local.Ax - ignored, local.p, local.c).value
    rounding = GRADIENT_ROUNDOFF * xp.eps(x) * (abs(gradient) + abs(w - gradient))
    root = local.model.scaling.from_user(xp.sqrt(local.metric))

    def trial(last: _Trial) -> _Trial:
        y = h.project(x + last.t * d)
        (value, new), move = f.value_and_gradient(y), y - x
        value += h.value(y) + local.model.augmentation(A(y) - ignored, local.p, local.c).value
        if not A.is_affine:
            new = new + A.pullback(y, local.p) - local.A.adjoint(local.p)
        along = move if local.manifolds is None else local.manifolds.tangent(move)
        slope, curvature, change, uncertainty = xp.dots(
            (w, move), (hessian(along), along), (new - gradient, move), (rounding, abs(move))
        )
        if local.manifolds is not None:
            bending = xp.matmul(local.manifolds.curvature(along), along)
            curvature, change = curvature + bending, change + bending
        # Along negative curvature the decrease must exceed what the slope ⟨w, move⟩ explains.
        good = base - value > xp.where(line.concave, roundoff + 2 * abs(slope), -roundoff)
        good |= ~line.concave & (value == base)
        # The decrease from a tiny step is lost in the roundoff of the values. It counts as real if
        # the gradient changes as the Hessian predicts.
        decrease = -slope - curvature / 2
        length = xp.norm(root * move)
        mismatch = abs(change - curvature)
        # Unless the gradients confirm the curvature, the direction may be flat, with a slope that
        # comes only from roundoff in the data.
        uncertainty = xp.where(
            mismatch < curvature / TRUST_FACTOR,
            0,
            uncertainty + xp.eps(x) * xp.sqrt(abs(at_x)) * length,
        )
        real = (mismatch + uncertainty < decrease / TRUST_FACTOR) & (decrease > line.least)
        # The curvature of a quadratic form has its own rounding error, and must exceed it. So does
        # that on a manifold, where two terms cancel.
        if isinstance(f, QuadraticForm) or local.manifolds is not None:
            real &= curvature > QuadraticForm.ULPS / 2 * len(x) ** 0.5 * xp.eps(x) * length * length
        good &= ~line.is_tiny | real
        good &= xp.isfinite(change + value)
        t = last.t * xp.where(good, 1, xp.where(line.concave, -1 / 3, xp.like(1 / 4, value)))
        return _Trial(t, y, good, last.tried + 1)

    def going(last: _Trial) -> Array:
        predicted = line.decrease * last.t * xp.where(line.concave, last.t, 2 - last.t)
        return wanted & ~last.good & (last.tried < TRIALS) & ~(predicted <= line.least)

    end = flow.loop(going, trial, _Trial(xp.like(1, x), x, xp.NO, xp.ZERO))
    return flow.choose(end.good, (end.x, end.t), (x, 0 * end.t))
