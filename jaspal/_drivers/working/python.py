"""Working sets in an ordinary call, where each has the size that it needs."""

import numpy as np
from jax import Array

from jaspal._base import xp
from jaspal._drivers import host
from jaspal._drivers.interior import python as interior
from jaspal._drivers.request import Request
from jaspal._drivers.solution import Solution
from jaspal._drivers.working import rounds
from jaspal._linear import kkt
from jaspal._method.plans import Working
from jaspal._problem.columns import OfForm
from jaspal._verdict.status import RUNNING


class Solve:
    def __init__(self, request: Request, plan: Working) -> None:
        self.task, self.state = rounds.begin(request, plan)
        self.most = plan.most
        self.round: tuple[Array, interior.Solve] | None = None

    @property
    def ended(self) -> bool:
        return bool(self.state.cause != RUNNING)

    def _next_round(self) -> tuple[Array, interior.Solve]:
        size = rounds.size(self.state)
        if not isinstance(self.task.f, OfForm):  # a function is compiled for each size
            size = size + -size % (rounds.FIRST // 2)
        order = np.argsort(-rounds.priority(self.state), kind="stable")
        chosen = xp.count(np.sort(order[: min(size, self.most)]))
        return chosen, interior.Solve(
            rounds.pose(self.task, self.state, chosen), kkt.Dense(), False
        )

    def iterate(self, halt: Array) -> None:
        if halt != RUNNING:
            self.state = self.state._replace(cause=halt)
        elif self.round is None:
            self.round = self._next_round()
        elif not self.round[1].ended:
            self.round[1].iterate(halt)
        else:
            chosen, smaller = self.round[0], host.views(self.round[1].result())
            new = rounds.conclude(self.task, self.state, chosen, smaller, self.most)
            self.state, self.round = new, None

    def outer_iterations(self) -> Array:
        return self.state.counts.outer

    def current(self) -> tuple[Solution, tuple[Array, Array]]:
        yields = self.state.cause == rounds.YIELDS
        state = self.state._replace(cause=RUNNING) if yields else self.state
        return host.returned(rounds.result(self.task, state)), rounds.errors(self.task, state)

    def onward(self) -> Request | None:
        return rounds.onward(self.task, self.state) if self.state.cause == rounds.YIELDS else None

    def result(self) -> Solution:
        return host.returned(rounds.result(self.task, self.state))
