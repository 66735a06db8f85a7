"""Compiled functions and loops for both drivers: traced in place, or called from NumPy."""

import functools
import time
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax import Array

from jaspal._base import xp
from jaspal._base.packing import Packing

P = ParamSpec("P")
D = TypeVar("D")
T = TypeVar("T")

LARGE = 200_000  # entries of a vector, from which a call's fresh memory costs as much as a step


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """A JAX function whose results are in NumPy if its last argument is."""
    program = jax.jit(function)

    @functools.wraps(function)
    def call(*args: P.args, **_: P.kwargs) -> T:
        result = program(*args)
        return result if xp.in_jax(args[-1]) else jax.tree.map(lambda v: np.asarray(v)[()], result)

    return call


def compiled_loop(going: Callable[[T], Array], body: Callable[[D, T], T]) -> Callable[[D, T], T]:
    """The loop `state = body(data, state)`, whose result is in NumPy if its state is.

    The state crosses packed. Then the program is little but the loop, which XLA runs without
    waking its threads, and that costs less than the crossing of a dozen arrays.
    """

    @functools.partial(jax.jit, static_argnums=0)
    def program(packing: Packing[T], data: D, packed: list[Array]) -> list[Array]:
        return packing.loop(going, functools.partial(body, data), packed)

    def call(data: D, state: T) -> T:
        packing = Packing.of(state)
        packed = packing.pack(state)
        result = program(packing, data, packed)
        if xp.in_jax(packed[-1]):
            return packing.unpack(result)
        while packed[0].size >= LARGE and not result[-1].is_ready():  # where Ctrl-C can strike
            time.sleep(1e-3)
        return packing.unpack(jax.tree.map(np.asarray, result))

    return call


@jax.jit
def to_device(x: T) -> T:
    """`jax.device_put` in one transfer, which is several times faster for many small leaves."""
    return x
