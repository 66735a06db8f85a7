"""The derivative of a failed solve is NaN if a loss uses the result, and zero if it does not.

A linear map cannot do both, since 0·NaN is NaN. So the tangent of a failed solve is the result of a
primitive (see `undefined`) whose transpose tests its cotangent for zero. The ordinary derivative
rule still runs, with a zero cotangent, and must add no NaN of its own, whatever the data are. Under
`vmap` the rule for a failed problem therefore runs on the data of a solved problem.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaspal._backend import tree, undefined
from jaspal._backend.tree import Tree
from jaspal._derivatives import tangents

T = TypeVar("T")
U = TypeVar("U")


def _is_inexact(leaf: Array) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.inexact))


def _select(flags: Array, batch: Array, other: Array) -> Array:
    """For each problem of a batch, its entry of `batch` if its flag is set, and else `other`."""
    flags = lax.broadcast_in_dim(flags, batch.shape, (0,))
    return lax.select(flags, batch, lax.broadcast(other, batch.shape[:1]))


@jax.custom_batching.custom_vmap
def _substitutes(solved: Array, leaves: list[Array]) -> tuple[list[Array], list[Array]]:
    """For each leaf, whether a solved problem uses it, and the value to use otherwise."""
    return [solved] * len(leaves), leaves


@_substitutes.def_vmap
def _substitutes_in_batch(size: int, is_batched: Tree, solved: Array, leaves: list[Array]) -> Tree:
    """The `vmap` rule: a failed problem of the batch takes the data of a solved problem.

    Data that the whole batch shares stay unbatched. Masking their gradient problem by problem would
    need a copy of the data for each problem.
    """
    batched = is_batched[1]
    if not (is_batched[0] and size):
        flags, leaves = _substitutes(solved.any(), leaves)
        return (flags, leaves), ([False] * len(batched), batched)
    first = jnp.argmax(solved)
    of_first_solved = [
        v[first] if has_batch_axis else v for v, has_batch_axis in zip(leaves, batched, strict=True)
    ]
    flags, values = map(list, _substitutes(solved.any(), of_first_solved))
    for k in (k for k, has_batch_axis in enumerate(batched) if has_batch_axis):
        flags[k], values[k] = solved, _select(solved, leaves[k], values[k])
    return (flags, values), (batched, batched)


def _of_solved(solved: Array, inputs: T) -> T:
    """The inputs, with those of a failed problem replaced by a solved problem's if there is one.

    A gradient flows back only to the inputs that a solved problem itself uses.
    """
    leaves, structure = tree.flatten(inputs)
    found = zip(leaves, *_substitutes(solved, lax.stop_gradient(leaves)), strict=True)
    return structure.unflatten(
        [jnp.where(flag, v, other) if _is_inexact(other) else other for v, flag, other in found]
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def following(function: Callable[[T], U], solved: Array, inputs: T, results: U) -> U:
    """The `results` unchanged, with the derivative of `function(inputs)` if `solved` is true.

    Otherwise the derivative of the results is undefined in every input. `function` must not close
    over any array.
    """
    return undefined.without_rule(results, inputs)


@partial(following.defjvp, symbolic_zeros=True)
def _following_jvp(function: Callable[[Tree], Tree], primals: Tree, input_tangents: Tree) -> Tree:
    solved, inputs, results = primals
    changes = tangents.along(
        inputs, input_tangents[1], lambda inputs: function(_of_solved(solved, inputs))
    )
    perturbed = list(tangents.perturbed(input_tangents[1]).values())

    def masked(result: Array, change: Array) -> Array:
        if not (_is_inexact(result) and perturbed):
            return change
        return undefined.unless(solved, change, perturbed)

    return following(function, *primals), jax.tree.map(masked, results, changes)


def call(function: Callable[[T], U], solved: Array, inputs: T) -> U:
    """`function(inputs)`, with a derivative that is undefined unless `solved` is true.

    Use this for any function of a solution and of the problem's data, such as the aux output of f.
    """
    return following(function, solved, inputs, function(inputs))
