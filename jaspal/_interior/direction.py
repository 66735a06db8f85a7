"""The Newton step of an iteration, for the active-set or the barrier iterate."""

from typing import NamedTuple

from jax import Array

from jaspal._backend import flow, xp
from jaspal._core.closeness import STEP_FACTOR
from jaspal._interior import barrier, certificates, negative_curvature, newton_system
from jaspal._interior.barrier import Prediction
from jaspal._interior.evaluation import Evaluation
from jaspal._interior.negative_curvature import Eigenpair
from jaspal._interior.newton_system import Lengths, Step
from jaspal._problem.objectives import QuadraticForm

UNREFINED_ERROR = 1e-4  # above this barrier error, the error of an unrefined solve does not matter


class Direction(NamedTuple):
    step: Step
    lengths: Lengths
    step_error: Array  # the estimated scaled error of the linear solve
    b: Array  # the right side; see `newton_system`
    eigenpair: Eigenpair
    prediction: Prediction | None  # the predictor of a barrier step; None if it was not computed
    is_flat: Array  # f has no positive curvature along the step, up to roundoff


def find(here: Evaluation) -> Direction:
    """Solve the Newton system, with as much iterative refinement as the step needs.

    An active-set step is refined until a direction of low curvature would show. A barrier step is
    not refined if it needed inertia correction, or while the barrier steps make progress far from a
    solution and do not seem to follow a ray.
    """
    system, terms, state, zero = here.system, here.terms, here.state, xp.like(0, here.x)
    eigenpair = negative_curvature.improve(system, state.eigenvector)
    prediction = None
    progress = state.progress
    if not flow.is_known_true(here.on_active_set):
        prediction = barrier.predict(
            terms,
            state.interior,
            here.scalings,
            system,
            progress.mu_cap,
            here.is_non_qp,
            progress.skips_corrector,
            progress.with_cones.is_nonconvex if progress.with_cones else xp.NO,
        )

    def corrector() -> tuple[Array, Array, Array, Array]:
        assert prediction is not None
        b = barrier.right_side(terms, state.interior, system.equations, prediction.target)
        gaining = (
            (progress.idle_steps < 3) & (progress.error > UNREFINED_ERROR) & (progress.drift < 2)
        )
        relative_error = xp.where(
            system.is_shifted | gaining, 2, zero + max(1e-6, 100 * xp.eps(zero))
        )
        return (
            b,
            negative_curvature.perturbation(eigenpair, prediction.dx, state.controls.radius),
            relative_error,
            zero,
        )

    def active_set_inputs() -> tuple[Array, Array, Array, Array]:
        absolute_error = 1e-5 * STEP_FACTOR * here.tol.relative
        return -system.equations.primal, xp.full_like(here.x, 0), zero, absolute_error

    b, *rest = flow.cheap_cond(here.on_active_set, active_set_inputs, corrector)
    step, step_error = system.refined(b, *rest)
    lengths = newton_system.measured(system, here.gradient, step)
    rounding = 100 * here.metric.rounding(step.dv[: here.n])
    is_flat = lengths.curvature <= xp.minimum(-0.1 * lengths.descent, rounding)
    return Direction(step, lengths, step_error, b, eigenpair, prediction, is_flat)


def is_ray(here: Evaluation, found: Direction) -> Array:
    """Whether the step proves that a QP falls without limit."""
    task, linear = here.task, here.task.linear
    if linear is None:
        return xp.NO

    def test(_: Array) -> Array:
        dx, sizes = found.step.dv[: here.n], here.metric.sizes
        return certificates.is_ray(here.terms, here.local, here.x, here.gradient, linear, dx, sizes)

    # The curvature of a badly conditioned fit may round to nothing, but its value is not negative.
    may_fall = (
        (here.value < 0) | isinstance(task.problem.f, QuadraticForm)
    ) & task.has_infinite_bound
    is_long = found.lengths.primal > xp.where(found.is_flat, 0.01, xp.like(1, here.x))
    return flow.when(is_long & may_fall & here.optimising, test, xp.NO)
