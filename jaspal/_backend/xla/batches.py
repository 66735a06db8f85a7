"""Batching rules that process a `vmap` batch in small groups when it runs on a single CPU.

Under `vmap` an ordinary loop costs every batch element as many iterations as the slowest one needs.
Here only the unfinished elements make another iteration. On a GPU, or on several devices that hold
shards of a batch, it is faster for all elements to iterate together, as they usually do.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaspal._backend import flow, placement, tree, xp
from jaspal._backend.tree import Tree
from jaspal._backend.xla import fusion, switches

T = TypeVar("T")
U = TypeVar("U")

# The total number of matrix entries in a group, beyond which a larger group is no faster.
GROUP_ENTRIES = 8000


def _makes_groups() -> bool:
    return placement.is_one_cpu() and "grouping" not in switches.DISABLED


def width_for(n: int) -> int:
    """The number of batch elements in a group, if each works on n×n matrices."""
    return min(max(GROUP_ENTRIES // n**2, 1), 64)


def _closure_converted(
    function: Callable[[T], U], x: T
) -> tuple[Callable[[list[Array], T], U], list[Array]]:
    """The function with the arrays that it closes over as a first argument, and those arrays."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(x)

    def call(data: list[Array], x: T) -> U:
        results = jax.core.eval_jaxpr(closed.jaxpr, data, *jax.tree.leaves(x))
        return tree.flatten(shapes)[1].unflatten(results)

    return call, list(map(jnp.asarray, closed.consts))


def _vectorised(function: Callable[..., U], size: int, *is_batched: Tree) -> Callable[..., U]:
    """The function for a group of `size` elements. A group of one has no batch axis."""
    axes = jax.tree.map(lambda flag: 0 if flag else None, is_batched)
    return function if size == 1 else jax.vmap(function, axes)


def loop(condition: Callable[[T], Array], body: Callable[[T], T], state: T, width: int) -> T:
    """`flow.loop`, which a batch on a single CPU runs for `width` elements at a time.

    `condition` must read only the state, and close over no traced value.
    """
    if not _makes_groups():
        return flow.loop(condition, body, state)
    state = jax.tree.map(lambda v: lax.convert_element_type(v, v.dtype), state)
    iterate, data = _closure_converted(functools.partial(fusion.fused, body), state)

    @jax.custom_batching.custom_vmap
    def unbatched(data: list[Array], state: T) -> T:
        return lax.while_loop(condition, functools.partial(iterate, data), state)

    @unbatched.def_vmap
    def batched(count: int, is_batched: Tree, data: list[Array], states: T) -> tuple[T, Tree]:
        size, continues = min(width, count), jax.vmap(condition)
        step = _vectorised(iterate, size, is_batched[0], True)

        def sweep(states: T) -> T:
            """One iteration for each unfinished batch element."""
            positions = np.arange(count, dtype=np.int32)
            unfinished = lax.sort(jnp.where(continues(states), positions, count))
            total = xp.count((unfinished < count).sum())

            def group(k: Array, states: T) -> T:
                # The last group is filled up with copies of its last element.
                places = jnp.minimum(k * size + np.arange(size, dtype=k.dtype), total - 1)
                elements = unfinished[places][0] if size == 1 else unfinished[places]
                part = [v[elements] if b else v for v, b in zip(data, is_batched[0], strict=True)]
                new = step(part, jax.tree.map(lambda v: v[elements], states))
                return jax.tree.map(lambda v, rows: v.at[elements].set(rows), states, new)

            return lax.fori_loop(xp.ZERO, -(-total // size), group, states)

        states = jax.tree.map(
            lambda v, b: v if b else lax.broadcast(v, (count,)), states, is_batched[1]
        )
        if count:
            states = lax.while_loop(lambda states: continues(states).any(), sweep, states)
        return states, jax.tree.map(lambda _: True, states)

    return unbatched(data, state)


def grouped(function: Callable[[T], U], x: T, width: int) -> U:
    """`function(x)`, which a batch on a single CPU computes for `width` elements at a time."""
    if not _makes_groups():
        return function(x)
    call, data = _closure_converted(function, x)
    unbatched = jax.custom_batching.custom_vmap(call)

    @unbatched.def_vmap
    def batched(count: int, is_batched: Tree, *inputs: Tree) -> tuple[U, Tree]:
        size = max(min(width, count), 1)
        step = _vectorised(call, size, *is_batched)
        places = np.arange(count + -count % size) % max(count, 1)

        def group(elements: Array) -> U:
            return step(
                *jax.tree.map(lambda v, b: v[elements] if b else v, inputs, tuple(is_batched))
            )

        if size == count > 1:
            results = step(*inputs)
        elif size == 1:
            results = lax.map(group, places)
        else:
            parts = lax.map(group, places.reshape(-1, size))
            results = jax.tree.map(lambda v: v.reshape(len(places), *v.shape[2:])[:count], parts)
        return results, jax.tree.map(lambda _: True, results)

    return unbatched(data, x)


def when(condition: Array, update: Callable[[T], T], state: T) -> T:
    """`flow.when`. On a single CPU, the batch elements that need the update run one at a time."""
    if not _makes_groups():
        return flow.when(condition, update, state)
    return loop(lambda c: c[0], lambda c: (xp.NO, update(c[1])), (condition, state), 1)[1]
