"""One iteration of the loop: evaluate, factorise, solve, and then test or step."""

from jaspal._backend import flow
from jaspal._interior import active_set_step, barrier_step, direction, phases
from jaspal._interior.evaluation import Evaluation
from jaspal._interior.phases import Events
from jaspal._interior.state import State, Task


def iterate(task: Task, state: State) -> State:
    here = Evaluation(task, state)
    # At a cold start the host needs no Newton step to see that the residuals fail.
    if flow.is_known_true(here.is_cold) and not here.residuals.acceptable:
        return phases.conclude(here, barrier_step.enter(here, here.state), Events.none(here.x))

    found = direction.find(here)
    controls = state.controls._replace(floor=found.lengths.floor)
    state = here.state._replace(controls=controls, eigenvector=found.eigenpair.u)
    new, events = flow.cheap_cond(
        here.on_active_set,
        lambda: active_set_step.step(here, state, found),
        lambda: barrier_step.step(here, state, found),
    )
    ray = events.ray | direction.is_ray(here, found)
    return phases.conclude(here, new, events._replace(ray=ray))
