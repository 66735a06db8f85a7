"""A small problem that is solved repeatedly in plain calls switches to a compiled program.

In NumPy, an iteration of the interior method on a small problem is mostly interpreter overhead.
Once problems of one structure have spent about as long on that as a compilation takes, their plan
runs as it does under `jit`. Iterations are counted and not timed, so that the switch is
reproducible. The call that makes the switch waits for the compilation.
"""

import dataclasses

import numpy as np

from jaspal._backend import host_calls, tree, xp
from jaspal._backend.tree import Tree
from jaspal._core.request import Request
from jaspal._core.solution import Solution
from jaspal._core.status import Cause
from jaspal._linalg.kkt import Solver
from jaspal._linalg.sparse import Ldl
from jaspal._linalg.sparse_frames import InFrames
from jaspal._plan import plans
from jaspal._run import traced

COMPILE_AFTER = 4000  # the iterations in NumPy after which a program is compiled
# The most iterations of the compiled program, which Ctrl-C cannot interrupt. A solve that needs
# more is repeated in NumPy.
MAX_COMPILED_ITERATIONS = 500
MAX_ACCOUNTS = 256  # the most problem structures whose iterations are counted
# An iteration is mostly interpreter overhead up to this many variables and constraints with a dense
# factorisation, and up to this `work` with a sparse one.
MAX_DENSE_SIZE = 400
MAX_SPARSE_WORK = 2e6
# The seconds that must remain before the time limit, since a compilation cannot be interrupted.
MIN_SECONDS_LEFT = 30


@dataclasses.dataclass
class _Account:
    """The record of the problems that have one structure."""

    iterations: int = 0  # the iterations in NumPy since the last decision on whether to compile
    # A hash of the shapes of the compiled program, if there is one. They also depend on the
    # sparsity patterns of the matrices.
    program: int | None = None


_accounts: dict[int, _Account] = {}


def _signature(data: Tree) -> int:
    """A hash of the structure of a pytree and of the shapes of its arrays."""
    leaves, structure = tree.flatten(data)
    return hash((structure, *map(np.shape, leaves)))


def record(request: Request, solver: Solver, iterations: int) -> None:
    """Count the iterations of a solve in NumPy, if it is small and makes no call to the host."""
    size = sum(request.problem.A.shape)
    solver = solver.inner if isinstance(solver, InFrames) else solver
    if solver.work > MAX_SPARSE_WORK if isinstance(solver, Ldl) else size > MAX_DENSE_SIZE:
        return
    if any(host_calls.CALL.name in program.operations for program in request.problem.programs()):
        return
    if len(_accounts) >= MAX_ACCOUNTS:
        least = min(_accounts, key=lambda k: (bool(_accounts[k].program), _accounts[k].iterations))
        del _accounts[least]
    _accounts.setdefault(_signature(request), _Account()).iterations += iterations


def compiled(request: Request, seconds: float, say: plans.Say) -> Solution | None:
    """The solution from the compiled program, or None if the solve should run in NumPy.

    `seconds` is the time that remains before the time limit.
    """
    account = _accounts.get(_signature(request)) if seconds >= MIN_SECONDS_LEFT else None
    if account is None or (account.iterations < COMPILE_AFTER and account.program is None):
        return None
    # Even if the interior method was asked for, compile it only where the program would choose it.
    plan = plans.choose(request.problem, request.options._replace(method="auto"), None)
    if (program := _signature((plan.problem, plan.solver))) != account.program:
        should_compile = account.iterations >= COMPILE_AFTER and plan.wait == 0
        account.iterations, account.program = 0, program if should_compile else None
        if not should_compile:
            return None
    say(plan.reason)
    budget = xp.count(min(request.budget, MAX_COMPILED_ITERATIONS))
    solution = traced.run(request._replace(budget=budget), plan)
    unfinished = np.asarray(solution._cause) == Cause.MAX_ITERATIONS and budget < request.budget
    return None if unfinished else solution
