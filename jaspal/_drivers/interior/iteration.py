"""One pass of the loop: evaluate, factorise, solve, and then judge or step."""

from jaspal._base import flow
from jaspal._drivers.interior import direction, on_barrier, on_face, phases
from jaspal._drivers.interior.evaluation import Evaluation
from jaspal._drivers.interior.phases import Events
from jaspal._drivers.interior.state import State, Task


def iterate(task: Task, state: State) -> State:
    here = Evaluation(task, state)
    # At a cold start the host needs no Newton step to see that the residuals fail.
    if flow.surely(here.is_cold) and not here.residuals.settled:
        return phases.conclude(here, on_barrier.enter(here, state), Events.none(here.x))

    found = direction.find(here)
    controls = state.controls._replace(floor=found.lengths.floor)
    state = here.state._replace(controls=controls, softest=found.concavity.u)
    new, events = flow.either(
        here.on_face,
        lambda: on_face.step(here, state, found),
        lambda: on_barrier.step(here, state, found),
    )
    ray = events.ray | direction.is_ray(here, found)
    return phases.conclude(here, new, events._replace(ray=ray))
