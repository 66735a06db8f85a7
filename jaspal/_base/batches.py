"""Loops that a batch takes in groups, when it runs on a single CPU.

Under `vmap` an ordinary loop costs every member as many passes as the slowest needs. Here only the
members that need another pass make one. A GPU, or several devices that hold a batch in shards, are
better off in step.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaspal._base import flow, fusion, tree, xp
from jaspal._base.tree import Tree

T = TypeVar("T")
U = TypeVar("U")

CACHED = 8000  # entries of matrices in a group, beyond which its size gains nothing


def on_one_cpu() -> bool:
    return [device.platform for device in jax.devices()] == ["cpu"]


def width_for(n: int) -> int:
    """The members in a group whose work is on n×n matrices."""
    return min(max(CACHED // n**2, 1), 64)


def _packed(state: Tree) -> Array:
    """The bits of the state as one vector, which a group can fetch and store at once."""
    leaves = list(map(jnp.asarray, jax.tree.leaves(state)))
    size = max(4, *(v.dtype.itemsize for v in leaves))
    wide = (v if v.dtype.kind == "f" else v.astype(f"i{size}") for v in leaves)
    return lax.concatenate([lax.bitcast_convert_type(v, f"u{size}").ravel() for v in wide], 0)


def _unpacked(words: Array, like: T) -> T:
    leaves, structure = tree.flatten(like)

    def leaf(part: Array, v: Array) -> Array:
        part = lax.bitcast_convert_type(part, v.dtype) if v.dtype.kind == "f" else part
        return part.astype(v.dtype).reshape(v.shape)

    parts = tree.split(words, [math.prod(v.shape) for v in leaves])
    return structure.unflatten(list(map(leaf, parts, leaves)))


def _closed(function: Callable[[T], U], x: T) -> tuple[Callable[[list[Array], T], U], list[Array]]:
    """The function with the arrays that it closes over as a first argument, and those arrays."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(x)

    def call(data: list[Array], x: T) -> U:
        results = jax.core.eval_jaxpr(closed.jaxpr, data, *jax.tree.leaves(x))
        return tree.flatten(shapes)[1].unflatten(results)

    return call, list(map(jnp.asarray, closed.consts))


def _in_step(function: Callable[..., U], size: int, *is_batched: Tree) -> Callable[..., U]:
    axes = jax.tree.map(lambda flag: 0 if flag else None, is_batched)
    return function if size == 1 else jax.vmap(function, axes)


def loop(going: Callable[[T], Array], body: Callable[[T], T], state: T, width: int) -> T:
    """`flow.loop`, with `width` members at a time. `going` reads only the state."""
    if not on_one_cpu():
        return flow.loop(going, body, state)
    like = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), state)

    def goes(words: Array) -> Array:
        return going(_unpacked(words, like))

    def advance(words: Array) -> Array:
        return fusion.fused(lambda words: _packed(body(_unpacked(words, like))), words)

    one_pass, data = _closed(advance, first := _packed(state))

    @jax.custom_batching.custom_vmap
    def alone(data: list[Array], words: Array) -> Array:
        return lax.while_loop(goes, functools.partial(one_pass, data), words)

    @alone.def_vmap
    def batched(
        count: int, is_batched: Tree, data: list[Array], words: Array
    ) -> tuple[Array, bool]:
        size, wanted = min(width, count), jax.vmap(goes)
        step = _in_step(one_pass, size, is_batched[0], True)

        def sweep(words: Array) -> Array:
            waiting = lax.sort(jnp.where(wanted(words), xp.positions(words), count))
            total = xp.count((waiting < count).sum())

            def group(k: Array, words: Array) -> Array:
                # The last group is filled up with copies of its last member.
                members = waiting[jnp.minimum(k * size + np.arange(size, dtype=k.dtype), total - 1)]
                members = members[0] if size == 1 else members
                part = [v[members] if b else v for v, b in zip(data, is_batched[0], strict=True)]
                return words.at[members].set(step(part, words[members]))

            return lax.fori_loop(xp.ZERO, -(-total // size), group, words)

        words = words if is_batched[1] else lax.broadcast(words, (count,))
        return lax.while_loop(
            lambda words: wanted(words).any(), sweep, words
        ) if count else words, True

    return _unpacked(alone(data, first), like)


def grouped(function: Callable[[T], U], x: T, width: int) -> U:
    """`function(x)`, which a batch on a single CPU computes for `width` members at a time."""
    if not on_one_cpu():
        return function(x)
    call, data = _closed(function, x)
    alone = jax.custom_batching.custom_vmap(call)

    @alone.def_vmap
    def batched(count: int, is_batched: Tree, *inputs: Tree) -> tuple[U, Tree]:
        size = max(min(width, count), 1)
        step, places = (
            _in_step(call, size, *is_batched),
            np.arange(count + -count % size) % max(count, 1),
        )

        def group(members: Array) -> U:
            return step(
                *jax.tree.map(lambda v, b: v[members] if b else v, inputs, tuple(is_batched))
            )

        if size == count > 1:
            results = step(*inputs)
        elif size == 1:
            results = lax.map(group, places)
        else:
            parts = lax.map(group, places.reshape(-1, size))
            results = jax.tree.map(lambda v: v.reshape(len(places), *v.shape[2:])[:count], parts)
        return results, jax.tree.map(lambda _: True, results)

    return alone(data, x)


def when(condition: Array, update: Callable[[T], T], state: T) -> T:
    """`flow.when`, which a batch on a single CPU takes in turn."""
    if not on_one_cpu():
        return flow.when(condition, update, state)
    return loop(lambda c: c[0], lambda c: (xp.NO, update(c[1])), (condition, state), 1)[1]
