"""Batching rules that process a `vmap` batch in small groups when it runs on a single CPU.

Under `vmap` an ordinary loop costs every batch element as many iterations as the slowest one needs.
Here only the unfinished elements make another iteration. On a GPU, or on several devices that hold
shards of a batch, it is faster for all elements to iterate together, as they usually do.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaspal._backend import flow, tree, xp
from jaspal._backend.tree import Tree
from jaspal._backend.xla import fusion

T = TypeVar("T")
U = TypeVar("U")

# The total number of matrix entries in a group, beyond which a larger group is no faster.
GROUP_ENTRIES = 8000


def on_one_cpu() -> bool:
    return [device.platform for device in jax.devices()] == ["cpu"]


def width_for(n: int) -> int:
    """The number of batch elements in a group, if each works on n×n matrices."""
    return min(max(GROUP_ENTRIES // n**2, 1), 64)


def _packed(state: Tree) -> Array:
    """The bits of the state as one vector of unsigned words, so a group needs only one gather."""
    leaves = list(map(jnp.asarray, jax.tree.leaves(state)))
    size = max(4, *(v.dtype.itemsize for v in leaves))
    wide = (v if v.dtype.kind == "f" else v.astype(f"i{size}") for v in leaves)
    return lax.concatenate([lax.bitcast_convert_type(v, f"u{size}").ravel() for v in wide], 0)


def _unpacked(words: Array, like: T) -> T:
    """The inverse of `_packed`, for a state with the shapes and dtypes of `like`."""
    leaves, structure = tree.flatten(like)

    def leaf(part: Array, v: Array) -> Array:
        part = lax.bitcast_convert_type(part, v.dtype) if v.dtype.kind == "f" else part
        return part.astype(v.dtype).reshape(v.shape)

    parts = tree.split(words, [math.prod(v.shape) for v in leaves])
    return structure.unflatten(list(map(leaf, parts, leaves)))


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
    if not on_one_cpu():
        return flow.loop(condition, body, state)
    like = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), state)

    def continues(words: Array) -> Array:
        return condition(_unpacked(words, like))

    def advance(words: Array) -> Array:
        return fusion.fused(lambda words: _packed(body(_unpacked(words, like))), words)

    iterate, data = _closure_converted(advance, first := _packed(state))

    @jax.custom_batching.custom_vmap
    def unbatched(data: list[Array], words: Array) -> Array:
        return lax.while_loop(continues, functools.partial(iterate, data), words)

    @unbatched.def_vmap
    def batched(
        count: int, is_batched: Tree, data: list[Array], words: Array
    ) -> tuple[Array, bool]:
        size, batch_continues = min(width, count), jax.vmap(continues)
        step = _vectorised(iterate, size, is_batched[0], True)

        def sweep(words: Array) -> Array:
            """One iteration for each unfinished batch element."""
            unfinished = lax.sort(jnp.where(batch_continues(words), xp.positions(words), count))
            total = xp.count((unfinished < count).sum())

            def group(k: Array, words: Array) -> Array:
                # The last group is filled up with copies of its last element.
                elements = unfinished[
                    jnp.minimum(k * size + np.arange(size, dtype=k.dtype), total - 1)
                ]
                elements = elements[0] if size == 1 else elements
                part = [v[elements] if b else v for v, b in zip(data, is_batched[0], strict=True)]
                return words.at[elements].set(step(part, words[elements]))

            return lax.fori_loop(xp.ZERO, -(-total // size), group, words)

        words = words if is_batched[1] else lax.broadcast(words, (count,))
        return lax.while_loop(
            lambda words: batch_continues(words).any(), sweep, words
        ) if count else words, True

    return _unpacked(unbatched(data, first), like)


def grouped(function: Callable[[T], U], x: T, width: int) -> U:
    """`function(x)`, which a batch on a single CPU computes for `width` elements at a time."""
    if not on_one_cpu():
        return function(x)
    call, data = _closure_converted(function, x)
    unbatched = jax.custom_batching.custom_vmap(call)

    @unbatched.def_vmap
    def batched(count: int, is_batched: Tree, *inputs: Tree) -> tuple[U, Tree]:
        size = max(min(width, count), 1)
        step, places = (
            _vectorised(call, size, *is_batched),
            np.arange(count + -count % size) % max(count, 1),
        )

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
    if not on_one_cpu():
        return flow.when(condition, update, state)
    return loop(lambda c: c[0], lambda c: (xp.NO, update(c[1])), (condition, state), 1)[1]
