"""Where a plain call (one outside jit, vmap and grad) runs: in NumPy, or compiled on a device.

In NumPy the logic of the methods needs no compilation and may call any host library. Only the loop
of first-order steps and the user's functions are compiled, each when it is first needed.

Compiled work cannot be interrupted, so `Slices` divides it into short calls, between which Python
handles Ctrl-C and the time limit.
"""

import time
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from jaspal._backend import placement, xp
from jaspal._backend.compiled import to_device
from jaspal._core.request import UNLIMITED, Request
from jaspal._core.solution import Solution
from jaspal._tracing.closure import Closure

T = TypeVar("T")

# Ctrl-C and the time limit act within this many seconds, unless one step takes longer.
RESPONSE_SECONDS = 0.1
SLICE_SECONDS = RESPONSE_SECONDS / 2  # the usual duration of a slice
ABANDONED_SECONDS = 1.25  # the duration of a slice whose end Ctrl-C need not wait for
LONG_SLICE_SECONDS = 5.0  # the longest duration to which a slice of slow steps is extended
# From this many entries in x and Ax, the copies between two slices cost as much as a step or two.
LARGE_ENTRIES = 100_000
# The steps in a slice of such a large problem, if one step is too slow for a prompt response
# anyway.
LARGE_SLICE_STEPS = 20


def runs_in_numpy(request: Request) -> bool:
    """Whether the solve should run in NumPy. The data must all be on the default CPU device."""
    arrays = (leaf for leaf in jax.tree.leaves(request) if isinstance(leaf, Array))
    devices = {placement.device_of(())}.union(*(leaf.devices() for leaf in arrays))
    return len(devices) == 1 and placement.is_cpu()


def views(data: T) -> T:
    """The data with NumPy views, not copies, in place of its JAX arrays.

    The arrays that a function closes over stay on the device.
    """
    return jax.tree.map(
        lambda leaf: np.asarray(leaf)[()] if isinstance(leaf, Array) else leaf,
        data,
        is_leaf=lambda node: isinstance(node, Closure),
    )


def for_user(solution: Solution) -> Solution:
    """The solution as JAX arrays, for the user.

    They are copies, since JAX may share the memory of a NumPy array that the user will overwrite.
    """
    return to_device(jax.tree.map(np.array, solution))


def fetch(integers: Array) -> Array:
    """Copy a few integers to the host. A solve on a device makes no other transfer from it."""
    return jax.device_get(integers.addressable_data(0))


class Slices:
    """Chooses the number of steps in each slice of compiled work from the speed of the last one."""

    def __init__(self, seconds: float, deadline: float, entries: int) -> None:
        """`seconds` is an upper estimate of a step's time, and `entries` the size of (x, Ax)."""
        # The caller may lengthen this if Ctrl-C can return without waiting for the running slice.
        self.usual = SLICE_SECONDS
        # `step` is the current estimate of the seconds that one step takes.
        self.step, self.deadline = max(seconds, 1e-4), deadline
        # Whether two successive slices agreed on that time, so that neither included a compilation.
        self.measured = False
        self.wanted = LARGE_SLICE_STEPS if entries >= LARGE_ENTRIES else 1

    def within(self, seconds: float) -> float:
        """The number of steps that fit in this time."""
        return seconds / self.step

    def run(self, call: Callable[[Array], Array]) -> None:
        """Run one slice. `call` takes the most steps allowed, and returns the number it took."""
        # All processes must make the same calls, so the size may not depend on a clock.
        if jax.process_count() > 1:
            call(UNLIMITED)
            return
        started = time.perf_counter()
        longest = min(LONG_SLICE_SECONDS, self.deadline - started)
        wanted = self.wanted if self.measured and self.step > 2 * RESPONSE_SECONDS else 1
        usual = max(SLICE_SECONDS, min(self.usual, longest / 4))
        size = max(1, self.within(usual), min(wanted, self.within(longest)))
        size = int(min(size, int(UNLIMITED) // 2))
        done = int(call(xp.count(size)))
        step = (time.perf_counter() - started) / max(done, 1)
        # A slice that ended early is mostly overhead, so its time is used only if it is below the
        # estimate or far above it.
        if step < self.step or done >= size or step > 10 * self.step:
            self.measured = self.step / 2 < step < 2 * self.step
            self.step = max(step, self.step / 30)
