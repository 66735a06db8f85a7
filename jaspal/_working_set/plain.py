"""The working-set method in a plain call, where each round chooses the size of its set."""

import numpy as np
from jax import Array

from jaspal._backend import xp
from jaspal._core import host
from jaspal._core.request import Request
from jaspal._core.solution import Solution
from jaspal._core.status import RUNNING
from jaspal._interior import plain as interior
from jaspal._linalg import kkt
from jaspal._working_set import rounds
from jaspal._working_set.choice import Working
from jaspal._working_set.columns import QuadraticColumns


class Solve:
    """A `Stage` of the plain driver. See `rounds` for the method."""

    def __init__(self, request: Request, plan: Working) -> None:
        self.task, self.state = rounds.begin(request, plan)
        self.max_size = plan.max_size
        # The indices of the current working set and the solve of its subproblem, if one is begun.
        self.round: tuple[Array, interior.Solve] | None = None

    @property
    def ended(self) -> bool:
        return bool(self.state.cause != RUNNING)

    def _next_round(self) -> tuple[Array, interior.Solve]:
        size = rounds.size(self.state)
        # A general f is compiled for each size, so round the size up to have fewer of them.
        if not isinstance(self.task.f, QuadraticColumns):
            size = size + -size % (rounds.FIRST // 2)
        order = np.argsort(-rounds.priority(self.state), kind="stable")
        chosen = xp.count(np.sort(order[: min(size, self.max_size)]))
        return chosen, interior.Solve(
            rounds.subproblem(self.task, self.state, chosen), kkt.Dense(), False
        )

    def iterate(self, halt: Array) -> None:
        if halt != RUNNING:
            self.state = self.state._replace(cause=halt)
        elif self.round is None:
            self.round = self._next_round()
        elif not self.round[1].ended:
            self.round[1].iterate(halt)
        else:
            chosen, sub_solution = self.round[0], host.views(self.round[1].result())
            new = rounds.conclude(self.task, self.state, chosen, sub_solution, self.max_size)
            self.state, self.round = new, None

    def outer_iterations(self) -> Array:
        return self.state.counts.outer

    def current(self) -> tuple[Solution, tuple[Array, Array]]:
        return host.for_user(self.best_so_far()), self.state.best.errors

    def best_so_far(self) -> Solution:
        gave_up = self.state.cause == rounds.GAVE_UP
        return rounds.result(
            self.task, self.state._replace(cause=RUNNING) if gave_up else self.state
        )

    def handover(self) -> Request | None:
        return (
            rounds.handover(self.task, self.state) if self.state.cause == rounds.GAVE_UP else None
        )

    def result(self) -> Solution:
        return host.for_user(rounds.result(self.task, self.state))
