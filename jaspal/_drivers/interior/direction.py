"""The Newton step of a pass, for the face or the barrier that holds its iterate."""

from typing import NamedTuple

from jax import Array

from jaspal._base import flow, xp
from jaspal._drivers.interior.evaluation import Evaluation
from jaspal._inner import barrier, concavity, newton_system
from jaspal._inner.barrier import Aim
from jaspal._inner.concavity import Concavity
from jaspal._inner.newton_system import Lengths, Step
from jaspal._problem.objectives import Form
from jaspal._verdict import certificates
from jaspal._verdict.tolerances import CLOSE

FAR = 1e-4  # an error beside which that of the factors is nothing


class Direction(NamedTuple):
    step: Step
    lengths: Lengths
    doubt: Array  # its error
    b: Array
    concavity: Concavity
    aim: Aim | None  # of a barrier step
    straight: Array  # f has no curvature along it


def find(here: Evaluation) -> Direction:
    """On a face it is refined until a soft direction would show.

    A barrier step is not refined if it is shifted, or while such steps gain and are far off,
    unless it may be a ray.
    """
    system, terms, state, zero = here.system, here.terms, here.state, xp.like(0, here.x)
    concave, aim, course = concavity.improve(system, state.softest), None, state.course
    if not flow.surely(here.on_face):
        aim = barrier.predict(
            terms, state.interior, system, course.ceiling, here.is_curved, course.plain
        )

    def corrector() -> tuple[Array, Array, Array, Array]:
        assert aim is not None
        b = barrier.right_side(terms, state.interior, system.equations, aim.change)
        gaining = (course.idle < 3) & (course.error > FAR) & (course.drift < 2)
        part = xp.where(system.is_shifted | gaining, 2, zero + max(1e-6, 100 * xp.eps(zero)))
        return b, concavity.kick(concave, aim.dx, state.controls.radius), part, zero

    def on_face() -> tuple[Array, Array, Array, Array]:
        least = 1e-5 * CLOSE * here.tol.relative
        return -system.equations.primal, xp.full_like(here.x, 0), zero, least

    b, *rest = flow.either(here.on_face, on_face, corrector)
    step, doubt = system.refined(b, *rest)
    lengths = newton_system.measured(system, here.gradient, step)
    rounding = 100 * here.metric.rounding(step.dv[: here.n])
    straight = lengths.curvature <= xp.minimum(-0.1 * lengths.descent, rounding)
    return Direction(step, lengths, doubt, b, concave, aim, straight)


def is_ray(here: Evaluation, found: Direction) -> Array:
    """Whether the step proves that a QP falls without limit."""
    task, linear = here.task, here.task.linear
    if linear is None:
        return xp.NO

    def test(_: Array) -> Array:
        dx, sizes = found.step.dv[: here.n], here.metric.sizes
        return certificates.is_ray(here.terms, here.local, here.x, here.gradient, linear, dx, sizes)

    # The curvature of a badly conditioned fit may round to nothing, but its value is not negative.
    may_fall = ((here.value < 0) | isinstance(task.problem.f, Form)) & task.is_open
    is_long = found.lengths.primal > xp.where(found.straight, 0.01, xp.like(1, here.x))
    return flow.when(is_long & may_fall & here.optimising, test, xp.NO)
