"""A small solve that is repeated turns to its compiled program, once that has been earned.

A pass in NumPy is mostly the interpreter's time. After as much of it as a compilation takes, the
same plan runs as it does under `jit`. Passes are counted and not timed, so a program is
reproducible.
"""

import dataclasses

import numpy as np

from jaspal._base import tree, xp
from jaspal._base.tree import Tree
from jaspal._drivers import traced
from jaspal._drivers.request import Request
from jaspal._drivers.solution import Solution
from jaspal._linear.kkt import Solver
from jaspal._linear.sparse import Ldl
from jaspal._method import plans
from jaspal._verdict.status import Cause

EARNED = 4000  # passes
LONGEST = 500  # passes, for which Ctrl-C may wait; a longer solve is repeated in NumPy
REMEMBERED = 256  # kinds of problem
LIGHT = 400  # variables and rows, with which a pass is mostly the interpreter's time
LIGHT_FACTORS = 2e6  # or the work of sparse factors
ROOM = 30  # seconds that a time limit must leave, since it cuts no compilation short


@dataclasses.dataclass
class _Account:
    passes: int = 0  # since the last compilation
    program: int | None = None  # its shapes, which also depend on where the matrices have zeros


_accounts: dict[int, _Account] = {}


def _kind(data: Tree) -> int:
    leaves, structure = tree.flatten(data)
    return hash((structure, *map(np.shape, leaves)))


def record(request: Request, solver: Solver, passes: int) -> None:
    size = sum(request.problem.A.shape)
    if solver.work > LIGHT_FACTORS if isinstance(solver, Ldl) else size > LIGHT:
        return
    if len(_accounts) >= REMEMBERED:
        del _accounts[
            min(_accounts, key=lambda k: (bool(_accounts[k].program), _accounts[k].passes))
        ]
    _accounts.setdefault(_kind(request), _Account()).passes += passes


def compiled(request: Request, seconds: float, say: plans.Say) -> Solution | None:
    """Or None, if the solve is for NumPy. It has so many seconds left."""
    account = _accounts.get(_kind(request)) if seconds >= ROOM else None
    if account is None or (account.passes < EARNED and account.program is None):
        return None
    plan = plans.choose(request.problem, request.options, None)
    if (program := _kind((plan.problem, plan.solver))) != account.program:
        is_earned = account.passes >= EARNED and plan.wait == 0
        account.passes, account.program = 0, program if is_earned else None
        if not is_earned:
            return None
    say(plan.reason)
    budget = xp.count(min(request.budget, LONGEST))
    solution = traced.run(request._replace(budget=budget), plan)
    unfinished = np.asarray(solution._cause) == Cause.MAX_ITERATIONS and budget < request.budget
    return None if unfinished else solution
