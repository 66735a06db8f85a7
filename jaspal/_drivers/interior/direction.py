"""The Newton step of a pass, for the face or the barrier that holds its iterate."""

from typing import NamedTuple

from jax import Array

from jaspal._base import flow, xp
from jaspal._drivers.interior.evaluation import Evaluation
from jaspal._inner import barrier, concavity, newton_system
from jaspal._inner.barrier import Aim
from jaspal._inner.concavity import Concavity
from jaspal._inner.newton_system import Lengths, Step
from jaspal._verdict.tolerances import CLOSE

FAR = 1e-4  # an error beside which that of the factors is nothing


class Direction(NamedTuple):
    step: Step
    lengths: Lengths
    doubt: Array  # its error
    b: Array
    concavity: Concavity
    aim: Aim | None  # of a barrier step


def find(here: Evaluation) -> Direction:
    """On a face it is refined until a soft direction would show.

    A barrier step is not refined if it is shifted, or while such steps gain and are far off.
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
        gaining = (course.idle < 3) & (course.error > FAR)
        part = xp.where(system.is_shifted | gaining, 2, zero + max(1e-6, 100 * xp.eps(zero)))
        return b, concavity.kick(concave, aim.dx, state.controls.radius), part, zero

    def on_face() -> tuple[Array, Array, Array, Array]:
        least = 1e-5 * CLOSE * here.tol.relative
        return -system.equations.primal, xp.full_like(here.x, 0), zero, least

    b, *rest = flow.either(here.on_face, on_face, corrector)
    step, doubt = system.refined(b, *rest)
    lengths = newton_system.measured(system, here.gradient, step)
    return Direction(step, lengths, doubt, b, concave, aim)
