"""Working sets in a program, where all have the largest size."""

import jax
import jax.numpy as jnp
from jax import lax

from jaspal._base import batches
from jaspal._drivers.interior import traced as interior
from jaspal._drivers.request import Request
from jaspal._drivers.solution import Solution
from jaspal._drivers.working import rounds
from jaspal._drivers.working.rounds import State
from jaspal._linear import kkt
from jaspal._method.plans import Working
from jaspal._problem import blocks
from jaspal._verdict.status import RUNNING


def solve(request: Request, plan: Working) -> tuple[Solution, Request]:
    """With what follows, unless it is solved."""
    task, start = rounds.begin(request, plan)
    broken = blocks.breaks_linearity(request.problem.A, start.x)
    start = start._replace(cause=jnp.where(broken, rounds.YIELDS, start.cause))

    def advance(state: State) -> State:
        chosen = lax.top_k(rounds.priority(state), plan.most)[1]
        smaller = interior.solve(rounds.pose(task, state, chosen), kkt.Dense())
        return rounds.conclude(task, state, chosen, smaller, plan.most)

    end = batches.loop(lambda state: state.cause == RUNNING, advance, start, 1)
    return jax.tree.map(jnp.asarray, rounds.result(task, end)), rounds.onward(task, end)
