"""Control flow for code written with `xp`: Python's on NumPy values, and XLA's on JAX values."""

import contextlib
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state
from jax.typing import ArrayLike

from jaspal._backend import tree, xp
from jaspal._backend.xla import fusion

T = TypeVar("T")


def is_tracing() -> bool:
    """Whether a JAX transformation, such as `jit`, `vmap` or `grad`, is active."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


def is_staging() -> bool:
    """Whether operations on constants are recorded and not run, as under `jit`."""
    return isinstance(jax.device_put(np.float32(0)), jax.core.Tracer)


def eagerly(inputs: tree.Tree) -> contextlib.AbstractContextManager[None]:
    """A context in which operations run at once, even under `jit`, unless `inputs` are traced."""
    return contextlib.nullcontext() if tree.is_traced(inputs) else jax.core.eval_context()


def is_known_true(condition: ArrayLike) -> bool:
    """Whether the condition is a host value and true. A JAX value always gives False."""
    return not xp.in_jax(condition) and bool(condition)


def choose(condition: ArrayLike, a: T, b: T) -> T:
    """`where` for two pytrees of the same shapes."""
    if not xp.in_jax(condition):
        return a if condition else b
    return jax.tree.map(lambda s, t: s if s is t else lax.select(condition, s, t), a, b)


def first(*cases: tuple[ArrayLike, ArrayLike], otherwise: ArrayLike) -> Array:
    """The integer code of the first (condition, code) pair whose condition holds."""
    code = otherwise
    for holds, other in reversed(cases):
        if xp.in_jax(holds):
            code = lax.select(holds, xp.count(other), xp.count(code))
        elif holds:
            code = other
    return xp.count(code)


def cond(condition: Array, yes: Callable[[], T], no: Callable[[], T]) -> T:
    if xp.in_jax(condition):
        return lax.cond(condition, yes, no)
    return yes() if condition else no()


def cheap_cond(condition: Array, yes: Callable[[], T], no: Callable[[], T]) -> T:
    """`cond` for cheap branches. A traced program computes both, which compiles faster."""
    if xp.in_jax(condition):
        return choose(condition, yes(), no())
    return yes() if condition else no()


def each(function: Callable[[Array], T], items: Array) -> T:
    """`lax.map`, or a Python loop for a NumPy array: the stacked results for the items."""
    if isinstance(items, Array):
        return lax.map(function, items)
    return jax.tree.map(lambda *parts: np.array(parts), *map(function, items))


@jax.custom_batching.custom_vmap
def _any_in_batch(condition: Array) -> Array:
    """The condition itself or, under `vmap`, whether it holds for any batch element."""
    return condition


_any_in_batch.def_vmap(lambda _, batched, condition: (_any_in_batch(condition.any()), False))


@jax.custom_batching.custom_vmap
def _own_condition(condition: Array) -> Array:
    """This batch element's condition, for use where `_any_in_batch` is known to be true.

    Without `vmap` the condition must then be true, so it is a constant that XLA can fold.
    """
    return xp.YES


_own_condition.def_vmap(lambda _, batched, condition: (condition, True))


def when(condition: Array, update: Callable[[T], T], state: T) -> T:
    """`update(state)` if the condition holds, else `state`.

    Under `vmap`, `lax.cond` always runs both branches. Here the update is skipped if no batch
    element needs it.
    """
    if not xp.in_jax(condition):
        return update(state) if condition else state

    def identity(state: T) -> T:
        return state

    def if_it_holds(state: T) -> T:
        return lax.cond(condition, update, identity, state)

    return lax.cond(_any_in_batch(condition), if_it_holds, identity, state)


def switch(index: Array, branches: Sequence[Callable[..., T]], *operands: tree.Tree) -> T:
    """`lax.switch`, but under `vmap` a branch that no batch element takes is skipped.

    The branches must not close over a traced value.
    """

    @jax.custom_batching.custom_vmap
    def unbatched(index: Array, *operands: tree.Tree) -> T:
        return lax.switch(index, branches, *operands)

    def each_branch(index: Array, *operands: tree.Tree) -> T:
        result = jax.tree.map(jnp.zeros_like, jax.eval_shape(branches[0], *operands))
        for k, branch in enumerate(branches):
            result = when(index == k, lambda _, branch=branch: branch(*operands), result)  # type: ignore[misc]
        return result

    @unbatched.def_vmap
    def batched(_: int, is_batched: tree.Tree, *inputs: tree.Tree) -> tuple[T, tree.Tree]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        result = jax.vmap(each_branch, axes)(*inputs)
        return result, jax.tree.map(lambda _: True, result)

    return unbatched(index, *operands)


def loop(condition: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    """`while condition(state): state = body(state)`.

    Under `vmap` the loop runs until every batch element has finished, and an element that has
    finished keeps its state.
    """
    if not any(map(xp.in_jax, jax.tree.leaves(state))):
        while condition(state):
            state = body(state)
        return state
    state = jax.tree.map(lambda v: lax.convert_element_type(v, v.dtype), state)

    def step(active: Array, state: T) -> tuple[Array, T]:
        state = choose(active, body(state), state)
        return condition(state), state

    start = xp.cast(condition(state), bool), state
    return lax.while_loop(
        lambda c: _any_in_batch(c[0]),
        lambda c: fusion.fused(step, _own_condition(c[0]), c[1]),
        start,
    )[1]


def repeat(times: int, body: Callable[[T], T], state: T) -> T:
    """`state = body(state)` a fixed number of times. The body is traced only once."""
    if any(map(xp.in_jax, jax.tree.leaves(state))):
        return lax.fori_loop(0, times, lambda _, state: body(state), state)
    for _ in range(times):
        state = body(state)
    return state
