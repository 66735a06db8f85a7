"""Compiled functions and loops that can be called on NumPy values as well as under a trace."""

import functools
import time
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaspal._backend import host_calls, xp
from jaspal._backend.tree import Tree
from jaspal._backend.xla import packing
from jaspal._backend.xla.packing import Packing

P = ParamSpec("P")
D = TypeVar("D")
T = TypeVar("T")

# The length of a vector from which allocating a call's results costs as much as an iteration.
LARGE = 200_000


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """`jit` of a function, whose results are converted to NumPy if its last argument is NumPy."""
    program = host_calls.jit(function)

    @functools.wraps(function)
    def call(*args: P.args, **_: P.kwargs) -> T:
        result = program(*args)
        return result if xp.in_jax(args[-1]) else jax.tree.map(lambda v: np.asarray(v)[()], result)

    return call


def compiled_loop(
    condition: Callable[[T], Array], body: Callable[[D, T], T]
) -> Callable[[D, T], T]:
    """The loop `while condition(state): state = body(data, state)`, compiled.

    The result is in NumPy if the initial state is. The state is passed in and out as a few packed
    arrays. The program is then little but the loop, which XLA runs without waking its threads, and
    packing costs less than transferring a dozen arrays.
    """

    @functools.partial(host_calls.jit, static=0)
    def program(layout: Packing[T], data: D, packed: list[Array]) -> list[Array]:
        pack, unpack = layout.pack, layout.unpack
        return lax.while_loop(
            lambda c: condition(unpack(c)), lambda c: pack(body(data, unpack(c))), packed
        )

    def call(data: D, state: T) -> T:
        layout = packing.of(state)
        packed = layout.pack(state)
        result: Tree = program(layout, data, packed)
        if any(map(xp.in_jax, packed)):
            return layout.unpack(result)
        # Poll for a large result, since Ctrl-C can interrupt a sleep but not a blocking wait.
        while packed[0].size >= LARGE and not result[-1].is_ready():
            time.sleep(1e-3)
        on_host: Tree = [np.asarray(v)[()] for v in result]
        return layout.unpack(on_host)

    return call


@jax.jit
def to_device(x: T) -> T:
    """`jax.device_put` in one transfer, which is several times faster for many small leaves."""
    return x
