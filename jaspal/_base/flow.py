"""Control flow for rules written against `xp`: Python's on the host, XLA's under a trace."""

import contextlib
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state
from jax.typing import ArrayLike

from jaspal._base import fusion, tree, xp

T = TypeVar("T")


def is_tracing() -> bool:
    """Whether a transformation is active; `jit` stages operations even on constants."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


def is_staging() -> bool:
    """Whether operations on constants are recorded and not run, as under `jit`."""
    return isinstance(jax.device_put(np.float32(0)), jax.core.Tracer)


def eagerly(inputs: tree.Tree) -> contextlib.AbstractContextManager[None]:
    """Unless these are traced, operations on them run at once, even under `jit`."""
    return contextlib.nullcontext() if tree.is_traced(inputs) else jax.core.eval_context()


def surely(condition: ArrayLike) -> bool:
    """Whether the condition is known to hold, which it never is under a trace."""
    return not xp.in_jax(condition) and bool(condition)


def choose(condition: ArrayLike, a: T, b: T) -> T:
    """`where` for two pytrees of the same shapes."""
    if not xp.in_jax(condition):
        return a if condition else b
    return jax.tree.map(lambda s, t: s if s is t else lax.select(condition, s, t), a, b)


def first(*ranked: tuple[ArrayLike, ArrayLike], otherwise: ArrayLike) -> Array:
    """The code beside the first condition that holds."""
    code = otherwise
    for holds, other in reversed(ranked):
        if xp.in_jax(holds):
            code = lax.select(holds, xp.count(other), xp.count(code))
        elif holds:
            code = other
    return xp.count(code)


def cond(condition: Array, yes: Callable[[], T], no: Callable[[], T]) -> T:
    if xp.in_jax(condition):
        return lax.cond(condition, yes, no)
    return yes() if condition else no()


def either(condition: Array, yes: Callable[[], T], no: Callable[[], T]) -> T:
    """`cond` for cheap sides. A trace computes both, which compiles faster than a branch."""
    if xp.in_jax(condition):
        return choose(condition, yes(), no())
    return yes() if condition else no()


def each(function: Callable[[Array], T], items: Array) -> T:
    """The results for the items in turn, stacked."""
    if isinstance(items, Array):
        return lax.map(function, items)
    return jax.tree.map(lambda *parts: np.array(parts), *map(function, items))


@jax.custom_batching.custom_vmap
def _anyone(condition: Array) -> Array:
    """Under `vmap`, whether it holds for any member."""
    return condition


_anyone.def_vmap(lambda _, batched, condition: (_anyone(condition.any()), False))


@jax.custom_batching.custom_vmap
def _itself(condition: Array) -> Array:
    """Where `_anyone` holds. Without `vmap` that makes it a constant."""
    return xp.YES


_itself.def_vmap(lambda _, batched, condition: (condition, True))


def when(condition: Array, update: Callable[[T], T], state: T) -> T:
    """`update(state)` if the condition holds, else `state`.

    Under `vmap`, `lax.cond` runs both sides always. This is skipped when no member needs it.
    """
    if not xp.in_jax(condition):
        return update(state) if condition else state

    def same(state: T) -> T:
        return state

    def if_it_holds(state: T) -> T:
        return lax.cond(condition, update, same, state)

    return lax.cond(_anyone(condition), if_it_holds, same, state)


def switch(index: Array, branches: Sequence[Callable[..., T]], *operands: tree.Tree) -> T:
    """`lax.switch`, but under `vmap` a branch that no member takes is skipped.

    The branches may close over no traced value.
    """

    @jax.custom_batching.custom_vmap
    def alone(index: Array, *operands: tree.Tree) -> T:
        return lax.switch(index, branches, *operands)

    def in_turn(index: Array, *operands: tree.Tree) -> T:
        result = jax.tree.map(jnp.zeros_like, jax.eval_shape(branches[0], *operands))
        for k, branch in enumerate(branches):
            result = when(index == k, lambda _, branch=branch: branch(*operands), result)  # type: ignore[misc]
        return result

    @alone.def_vmap
    def batched(_: int, is_batched: tree.Tree, *inputs: tree.Tree) -> tuple[T, tree.Tree]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        result = jax.vmap(in_turn, axes)(*inputs)
        return result, jax.tree.map(lambda _: True, result)

    return alone(index, *operands)


def loop(going: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    """`while going(state): state = body(state)`."""
    if not any(map(xp.in_jax, jax.tree.leaves(state))):
        while going(state):
            state = body(state)
        return state
    state = jax.tree.map(lambda v: lax.convert_element_type(v, v.dtype), state)

    def step(active: Array, state: T) -> tuple[Array, T]:
        state = choose(active, body(state), state)
        return going(state), state

    start = xp.cast(going(state), bool), state
    return lax.while_loop(
        lambda c: _anyone(c[0]), lambda c: fusion.fused(step, _itself(c[0]), c[1]), start
    )[1]
