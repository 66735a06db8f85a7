"""Loops that a batch takes in groups, when it runs on a single CPU.

Under `vmap` an ordinary loop costs every member as many passes as the slowest needs. Here only the
members that need another pass make one. A GPU, or several devices that hold a batch in shards, are
better off in step.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaspal._base import flow, tree, xp
from jaspal._base.tree import Tree

T = TypeVar("T")

CACHED = 8000  # entries of matrices in a group, beyond which its size gains nothing


def on_one_cpu() -> bool:
    return [device.platform for device in jax.devices()] == ["cpu"]


def width_for(n: int) -> int:
    """The members in a group whose work is on n×n matrices."""
    return min(max(CACHED // n**2, 1), 64)


def loop(going: Callable[[T], Array], body: Callable[[T], T], state: T, width: int | None) -> T:
    """`flow.loop`, with `width` members at a time, or all. `going` reads only the state."""
    if width is None or not on_one_cpu():
        return flow.loop(going, body, state)
    state = jax.tree.map(jnp.asarray, state)
    closed, structure = jax.make_jaxpr(body)(state), tree.flatten(state)[1]

    def advance(data: list[Array], state: T) -> T:
        return structure.unflatten(jax.core.eval_jaxpr(closed.jaxpr, data, *jax.tree.leaves(state)))

    def tied(data: list[Array], state: T) -> tuple[list[Array], T]:
        """Or XLA would lift work out of a loop that may make no pass."""
        return lax.optimization_barrier((data, state))

    @jax.custom_batching.custom_vmap
    def alone(data: list[Array], state: T) -> T:
        return lax.while_loop(going, lambda state: advance(*tied(data, state)), state)

    @alone.def_vmap
    def batched(count: int, is_batched: Tree, data: list[Array], state: T) -> tuple[T, Tree]:
        size, axes = min(width, count), [0 if b else None for b in is_batched[0]]
        step = advance if size == 1 else jax.vmap(advance, (axes, 0))

        def sweep(state: T) -> T:
            wanted = jax.vmap(going)(state)
            waiting, total = jnp.nonzero(wanted, size=count)[0], xp.count(wanted.sum())

            def group(k: Array, state: T) -> T:
                # The last group is filled up with copies of its last member.
                members = waiting[
                    jnp.minimum(k * size + jnp.arange(size, dtype=k.dtype), total - 1)
                ]
                members = members[0] if size == 1 else members
                part = [v[members] if b else v for v, b in zip(data, is_batched[0], strict=True)]
                new = step(part, jax.tree.map(lambda v: v[members], state))
                return jax.tree.map(lambda old, new: old.at[members].set(new), state, new)

            return lax.fori_loop(xp.ZERO, -(-total // size), group, state)

        state = jax.tree.map(
            lambda v, b: v if b else lax.broadcast(v, (count,)), state, is_batched[1]
        )
        if count:
            state = lax.while_loop(lambda state: jax.vmap(going)(state).any(), sweep, state)
        return state, jax.tree.map(lambda _: True, state)

    return alone(list(map(jnp.asarray, closed.consts)), state)


def when(condition: Array, update: Callable[[T], T], state: T, width: int | None) -> T:
    """`flow.when`, likewise."""
    if width is None or not on_one_cpu():
        return flow.when(condition, update, state)
    return loop(lambda c: c[0], lambda c: (xp.NO, update(c[1])), (condition, state), width)[1]
