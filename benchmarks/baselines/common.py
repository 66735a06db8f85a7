"""What the baselines share: the problem with its constants, and the loop that runs them.

A method is a state with `count` and `outcome`, a step that makes one counted iteration, and the
outer work that follows an inner solve. As in jaspal, the steps have a loop of their own.
"""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaspal._backend import xp
from jaspal._backend.tree import Tree
from jaspal._problem.problem import Problem

RUNNING, SOLVED, FAILED, INNER_ENDED = range(4)


class Task(NamedTuple):
    """−m·I ⪯ ∇²f ⪯ M·I. A solution has ‖w‖ ≤ rho and a violation of at most eta."""

    problem: Problem
    m: Any
    M: Any
    norm_A: Any
    squared_rows: Any  # Σ‖aᵢ‖²
    first_penalty: Any
    rho: Any
    eta: Any

    def violation(self, x: Tree) -> Tree:
        return self.problem.violation(self.problem.A(x))

    def smooth(self, x: Tree, p: Tree, c: Any) -> tuple[Array, Tree]:
        """F = f + ⟨p, r⟩ + (c/2)‖r‖² and its gradient, with r the violation."""
        value, gradient = self.problem.f.value_and_gradient(x)
        r, adjoint = self.violation(x), self.problem.jacobian(x).adjoint
        value += xp.matmul(optax.tree.add_scale(p, c / 2, r), r)
        return value, optax.tree.add(gradient, adjoint(optax.tree.add_scale(p, c, r)))

    def prox(self, x: Tree, direction: Tree, step: Any) -> tuple[Tree, Array]:
        """prox(x − step·direction), and h there."""
        return self.problem.h.prox(x - step * direction, xp.like(step, x))[:2]


class Method(NamedTuple):
    begin: Callable[[Task, Tree], Any]
    step: Callable[[Task, Any], Any]
    answer: Callable[[Task, Any], tuple[Tree, Tree]]  # x and the multipliers
    conclude: Callable[[Task, Any], Any] = lambda task, state: state


class Result(NamedTuple):
    x: Tree
    multipliers: Tree
    iterations: int
    status: str


def _strongly_typed(state: Any) -> Any:
    """Weak types that changed between slices would compile again, inside the timed run."""
    return jax.tree.map(lambda leaf: lax.convert_element_type(leaf, jnp.result_type(leaf)), state)


@functools.partial(jax.jit, static_argnums=0)
def _begin(method: Method, task: Task, x0: Tree) -> Any:
    return _strongly_typed(method.begin(task, x0))


@functools.partial(jax.jit, static_argnums=0)
def _advance(method: Method, task: Task, state: Any, limit: int) -> tuple[Any, tuple[Tree, Tree]]:
    def going(state: Any) -> Array:
        running: Array = (state.outcome == RUNNING) & (state.count < limit)
        return running

    def conclude(state: Any) -> Any:
        return method.conclude(task, state._replace(outcome=RUNNING))

    def round_(state: Any) -> Any:
        state = lax.while_loop(going, lambda state: method.step(task, state), state)
        return lax.cond(state.outcome == INNER_ENDED, conclude, lambda state: state, state)

    state = lax.while_loop(going, round_, state)
    x, p = method.answer(task, state)
    answer = task.problem.variables.unflatten(x), task.problem.rows.unflatten(p)[0]
    return _strongly_typed(state), answer


def drive(method: Method, task: Task, x0: Tree, seconds: float, max_iterations: int) -> Result:
    """Run in compiled slices of about a third of a second, until the end or a budget."""
    deadline, size, count = time.perf_counter() + seconds, 1, 0
    state = _begin(method, task, x0)
    while True:
        started = time.perf_counter()
        state, (x, p) = _advance(method, task, state, min(count + size, max_iterations))
        count, outcome, now = int(state.count), int(state.outcome), time.perf_counter()
        size = max(1, int(size * min(30, 0.3 / (now - started))))
        if outcome != RUNNING:
            return Result(x, p, count, "SOLVED" if outcome == SOLVED else "FAILED")
        if now >= deadline or count >= max_iterations:
            return Result(x, p, count, "TIME_LIMIT" if now >= deadline else "MAX_ITERATIONS")
