"""The order in which the neighbours of one point get their trial runs.

The neighbours are passed through twice. The first pass takes those that a few evaluations show to
be promising, and the second pass the others. With constraints such evaluations say little, so there
is only the second pass. Each pass begins with the long steps.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._aspal.neighbours import exchanges, long_steps
from jaspal._aspal.neighbours.surroundings import Surroundings
from jaspal._backend import flow, xp
from jaspal._core.tolerances import Tolerances

OVERHEAD = 20  # the first-order steps that the set-up of a trial run counts for
PROMISING = 0.25  # an exchange is promising if its gain is this fraction of its cost
LONG_STEPS = xp.count(-1)  # the number of the neighbour that comes before the exchanges


class Position(NamedTuple):
    """How far the passes have come."""

    number: Array  # the next neighbour
    is_first_pass: Array
    spent: Array  # the gradients for choosing neighbours, and the overhead of the trial runs


class Trial(NamedTuple):
    """The start of a trial run."""

    x: Array
    p: Array
    held: Array  # a mask of the entries that the run holds at 0 until its first termination test
    exists: Array

    @staticmethod
    def none(x: Array, p: Array) -> "Trial":
        return Trial(x, p, xp.full_like(x, False, bool), xp.NO)


def begin(p: Array, spent: Array) -> Position:
    """The position before the first neighbour, for a problem with the multipliers p."""
    return Position(LONG_STEPS, xp.cast(not len(p), bool), spent)


def following(
    around: Surroundings, tol: Tolerances, start: Position, allowance: Array
) -> tuple[Position, Trial]:
    """The next neighbour that deserves a trial run. Exchanges end once `allowance` is spent."""
    h, z, scaling = around.model.problem.h, around.z, around.model.scaling
    base, count = around.evaluate(z), exchanges.count(h, z)
    x, value = scaling.to_user(z), base.smooth + base.h

    def by_long_steps(now: tuple[Position, Trial]) -> tuple[Position, Trial]:
        target = -scaling.from_user(base.gradient)
        found = long_steps.best(around, scaling.to_user(h.subgradient(x, target, target)))
        is_lower = found.value < value - around.least_decrease(value, tol.relative)
        is_wanted = is_lower | ((found.value < np.inf) & ~now[0].is_first_pass & h.has_moves)
        held = exchanges.zeros_to_hold(h, found.z)
        trial = Trial(scaling.to_user(found.z), around.p, held, is_wanted)
        return now[0]._replace(number=xp.ZERO), trial

    def by_exchange(now: tuple[Position, Trial]) -> tuple[Position, Trial]:
        number, is_first_pass, spent = now[0]
        new = exchanges.exchange(around, base, number)
        is_promising = (new.gain > PROMISING * new.cost) & (not len(around.p))
        is_wanted = new.exists & (is_promising == is_first_pass)
        trial = Trial(scaling.to_user(new.z), around.p, new.held, is_wanted)
        return Position(number + 1, is_first_pass, spent + 2), trial

    def is_in_pass(now: tuple[Position, Trial]) -> Array:
        return ~now[1].exists & (now[0].number < count) & (now[0].spent < allowance)

    def go_on(now: tuple[Position, Trial]) -> tuple[Position, Trial]:
        position, trial = now
        second_pass = Position(LONG_STEPS, xp.NO, position.spent)
        position = flow.choose(position.number >= count, second_pass, position)
        now = flow.when(position.number == LONG_STEPS, by_long_steps, (position, trial))
        return flow.loop(is_in_pass, by_exchange, now) if h.has_moves else now

    def is_unfinished(now: tuple[Position, Trial]) -> Array:
        number, is_first_pass, spent = now[0]
        has_more = ((number < count) | (is_first_pass & h.has_moves)) & (spent < allowance)
        return ~now[1].exists & ((number == LONG_STEPS) | has_more)

    position, trial = flow.loop(is_unfinished, go_on, (start, Trial.none(x, around.p)))
    return position._replace(spent=position.spent + OVERHEAD), trial
