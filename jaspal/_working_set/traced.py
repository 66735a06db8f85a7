"""The working-set method in a traced program.

Shapes are static, so every working set has the largest size allowed.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaspal._backend.xla import batches
from jaspal._core.request import Request
from jaspal._core.solution import Solution
from jaspal._core.status import RUNNING
from jaspal._interior import traced as interior
from jaspal._linalg import kkt
from jaspal._working_set import rounds
from jaspal._working_set.choice import Working
from jaspal._working_set.rounds import State


def solve(request: Request, plan: Working) -> tuple[Solution, Request]:
    """The result of the rounds, and the request for the next stage in case they did not succeed."""
    task, start = rounds.begin(request, plan)

    def advance(state: State) -> State:
        chosen = lax.top_k(rounds.priority(state), plan.max_size)[1]
        sub_solution = interior.solve(rounds.subproblem(task, state, chosen), kkt.Dense())
        return rounds.conclude(task, state, chosen, sub_solution, plan.max_size)

    end = batches.loop(lambda state: state.cause == RUNNING, advance, start, 1)
    return jax.tree.map(jnp.asarray, rounds.result(task, end)), rounds.handover(task, end)
