"""A small solve that is repeated turns to its compiled program, once that has been earned.

A pass in NumPy is mostly the interpreter's time. After as much of it as a compilation takes, the
same plan runs as it does under `jit`. Passes are counted and not timed, so a program is
reproducible.
"""

import collections

import numpy as np

from jaspal._base import tree, xp
from jaspal._drivers import traced
from jaspal._drivers.request import Request
from jaspal._drivers.solution import Solution
from jaspal._method import plans
from jaspal._verdict.status import Cause

EARNED = 4000  # passes
LONGEST = 500  # passes, for which Ctrl-C may wait; a longer solve is repeated in NumPy
REMEMBERED = 256  # kinds of problem

_passes: collections.Counter[int] = collections.Counter()


def _kind(request: Request) -> int:
    leaves, structure = tree.flatten(request)
    return hash((structure, *map(np.shape, leaves)))


def record(request: Request, passes: int) -> None:
    if len(_passes) >= REMEMBERED:
        del _passes[min(_passes, key=_passes.__getitem__)]
    _passes[_kind(request)] += passes


def compiled(request: Request, say: plans.Say) -> Solution | None:
    if _passes[_kind(request)] < EARNED:
        return None
    budget = xp.count(min(request.budget, LONGEST))
    plan = plans.choose(request.problem, request.options, None)
    say(plan.reason)
    solution = traced.run(request._replace(budget=budget), plan)
    unfinished = np.asarray(solution._cause) == Cause.MAX_ITERATIONS and budget < request.budget
    return None if unfinished else solution
