"""Compiled functions and loops that can be called on NumPy values as well as under a trace."""

import functools
import time
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaspal._backend import flow, host_calls, placement, tree, xp
from jaspal._backend.tree import Tree
from jaspal._backend.xla import fusion, packing
from jaspal._backend.xla.packing import Packing

P = ParamSpec("P")
D = TypeVar("D")
T = TypeVar("T")

# The length of a vector from which allocating a call's results costs as much as an iteration.
LARGE = 20_000
# On a GPU the host waits for the device at each test of a loop's condition, but not in a loop of
# fixed length. So this many steps share one test, and those after the end change nothing.
STEPS_PER_TEST = 8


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

        def step(packed: list[Array]) -> list[Array]:
            return pack(body(data, unpack(packed)))

        def goes_on(packed: list[Array]) -> Array:
            return condition(unpack(packed))

        def step_if_due(_: Array, packed: list[Array]) -> list[Array]:
            return flow.choose(goes_on(packed), step(packed), packed)

        if placement.is_cpu():
            return lax.while_loop(goes_on, functools.partial(fusion.fused, step), packed)
        return lax.while_loop(
            goes_on, functools.partial(lax.fori_loop, 0, STEPS_PER_TEST, step_if_due), packed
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


_copied = jax.jit(lambda leaves: leaves)


def to_device(x: T) -> T:
    """`jax.device_put`, several times faster for its one transfer of all the small leaves."""
    leaves, structure = tree.flatten(x)
    if any(length >= LARGE for v in leaves for length in np.shape(v)):
        return jax.device_put(x)  # the saving would not repay a compilation
    small = iter(_copied([v for v in leaves if np.size(v) < xp.SMALL]))
    return structure.unflatten(
        [next(small) if np.size(v) < xp.SMALL else jax.device_put(v) for v in leaves]
    )
