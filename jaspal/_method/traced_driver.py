"""The loop around the outer rules that JAX can trace."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaspal import _tree
from jaspal._method import diagnosis, outer
from jaspal._method.outer import UNLIMITED
from jaspal._method.solution import Solution, assemble
from jaspal._method.state import Origin, Settings, State
from jaspal._method.status import Cause
from jaspal._problem.problem import Problem


@functools.partial(jax.jit, static_argnames="history")
def run(problem: Problem, settings: Settings, origin: Origin, history: int) -> Solution:
    """The whole solve as one program."""
    model, state = outer.start(problem, settings, origin, history)

    def diagnose(state: State) -> State:
        search = diagnosis.begin(model, state)
        # Under `vmap` the members that need no diagnosis come here too.
        limit = jnp.where(state.watch.suspicious, UNLIMITED, 0)
        search = diagnosis.advance(model, settings, state, search, limit)
        return diagnosis.conclude(model, state, search)

    def body(state: State) -> State:
        state = outer.advance(model, settings, state, UNLIMITED, UNLIMITED, np.int32(Cause.RUNNING))
        return _tree.when(state.watch.suspicious, diagnose, state)

    state = lax.while_loop(lambda state: state.cause == Cause.RUNNING, body, state)
    return assemble(state, state.best, state.cause == Cause.SOLVED)
