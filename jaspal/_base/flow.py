"""Control flow for rules written against `xp`: Python's on the host, XLA's under a trace."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state
from jax.typing import ArrayLike

from jaspal._base import tree, xp

T = TypeVar("T")


def is_tracing() -> bool:
    """Whether a transformation is active; `jit` stages operations even on constants."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


def surely(condition: ArrayLike) -> bool:
    """Whether the condition is known to hold, which it never is under a trace."""
    return not isinstance(condition, Array) and bool(condition)


def choose(condition: ArrayLike, a: T, b: T) -> T:
    """`where` for two pytrees of the same shapes."""
    if not isinstance(condition, Array):
        return a if condition else b
    return jax.tree.map(lambda s, t: s if s is t else lax.select(condition, s, t), a, b)


def first(*ranked: tuple[ArrayLike, ArrayLike], otherwise: ArrayLike) -> Array:
    """The code beside the first condition that holds."""
    code = xp.count(otherwise)
    for holds, other in reversed(ranked):
        code = choose(holds, xp.count(other), code)
    return code


def cond(condition: Array, yes: Callable[[], T], no: Callable[[], T]) -> T:
    if isinstance(condition, Array):
        return lax.cond(condition, yes, no)
    return yes() if condition else no()


def each(function: Callable[[Array], T], items: Array) -> T:
    """The results for the items in turn, stacked."""
    if isinstance(items, Array):
        return lax.map(function, items)
    return jax.tree.map(lambda *parts: np.array(parts), *map(function, items))


def when(condition: Array, update: Callable[[T], T], state: T) -> T:
    """`update(state)` if the condition holds, else `state`.

    Under `vmap`, `lax.cond` runs both sides always. This loop of at most one pass is
    skipped when no member of the batch needs it.
    """
    if not isinstance(condition, Array):
        return update(state) if condition else state
    return loop(
        lambda carry: carry[0], lambda carry: (xp.NO, update(carry[1])), (condition, state)
    )[1]


def loop(going: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    """`while going(state): state = body(state)`.

    XLA compiles a kernel for each array that a loop carries, however small, and compile time is
    the count of kernels. So the scalars travel as the bits of one vector.
    """
    leaves, structure = tree.flatten(state)
    if not any(isinstance(leaf, Array) for leaf in leaves):
        while going(state):
            state = body(state)
        return state

    types = [jnp.result_type(leaf) for leaf in leaves]
    scalars = [k for k, leaf in enumerate(leaves) if np.ndim(leaf) == 0]
    if len(scalars) < 4:
        return lax.while_loop(going, body, state)
    word = np.dtype(f"i{max(4, *(types[k].itemsize for k in scalars))}")

    def to_word(value: Array) -> Array:
        is_float = value.dtype.kind == "f"
        return lax.bitcast_convert_type(value, word) if is_float else xp.cast(value, word)

    def from_word(value: Array, to: np.dtype[np.generic]) -> Array:
        return lax.bitcast_convert_type(value, to) if to.kind == "f" else value.astype(to)

    def pack(state: T) -> tuple[Array, dict[int, Array]]:
        rest = dict(enumerate(map(xp.cast, structure.flatten_up_to(state), types)))
        return _stack([to_word(rest.pop(k)) for k in scalars]), rest

    def unpack(carry: tuple[Array, dict[int, Array]]) -> T:
        found = {k: from_word(w, types[k]) for k, w in zip(scalars, carry[0], strict=True)}
        return structure.unflatten([(found | carry[1])[k] for k in range(len(types))])

    return unpack(
        lax.while_loop(lambda c: going(unpack(c)), lambda c: pack(body(unpack(c))), pack(state))
    )


def _stack(scalars: list[Array]) -> Array:
    """By selection, since XLA does not fuse a long `stack` with what computes its entries."""
    size = len(scalars)

    def join(low: int, high: int) -> Array:
        if high - low == 1:
            return lax.broadcast(scalars[low], (size,))
        middle = (low + high) // 2
        return lax.select(np.arange(size) < middle, join(low, middle), join(middle, high))

    return join(0, size)
