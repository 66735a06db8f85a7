"""Where an ordinary call runs: in NumPy, or compiled on the device of the data.

In NumPy its rules cost no compilation and may call any host library. Only the loop of first-order
steps and the user's functions are compiled, each when it is first needed.
"""

import time
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from jaspal._base import xp
from jaspal._base.closure import Closure
from jaspal._base.compiled import to_device
from jaspal._drivers.request import UNLIMITED, Request
from jaspal._drivers.solution import Solution
from jaspal._problem.matrices import Sparse
from jaspal._problem.objectives import Form

T = TypeVar("T")

ENTRIES = 500_000  # in x and Ax; on longer vectors fused kernels repay their compilation
PROMPT = 0.1  # seconds, within which Ctrl-C and the time limit act if a step is shorter
SLICE_SECONDS, ABANDONED_SECONDS, LONG_SLICE_SECONDS = PROMPT / 2, 1.25, 5.0
LARGE = 100_000  # entries in x and Ax, from which a pause costs a step or two in copies
WORTH_A_PAUSE = 20  # steps, from then on, if one is too long for a prompt end anyway


def suits(request: Request) -> bool:
    arrays = (leaf for leaf in jax.tree.leaves(request) if isinstance(leaf, Array))
    on_first_cpu = {jax.local_devices()[0]}.union(*(leaf.devices() for leaf in arrays))
    f, h, A, *_ = request.problem
    is_sparse = isinstance(f, Form) and isinstance(f.Q, Sparse)
    is_local = len(on_first_cpu) == 1 and jax.default_backend() == "cpu"
    return is_local and (sum(A.shape) <= ENTRIES or is_sparse or h.decomposes)


def views(data: T) -> T:
    """Of the device's arrays, not copies. What a function closes over stays there."""
    return jax.tree.map(
        lambda leaf: np.asarray(leaf)[()] if isinstance(leaf, Array) else leaf,
        data,
        is_leaf=lambda node: isinstance(node, Closure),
    )


def returned(solution: Solution) -> Solution:
    """With copies, since JAX may share the memory of an array that the user will refill."""
    return to_device(jax.tree.map(np.array, solution))


def fetch(news: Array) -> Array:
    """The only transfer from the device: a few integers."""
    return jax.device_get(news.addressable_data(0))


class Slices:
    """The size of the next slice of compiled work, in steps, from the speed of the last."""

    def __init__(
        self, seconds: float, deadline: float, entries: int, abandons: bool = False
    ) -> None:
        """A step takes at most these `seconds`. A slice that Ctrl-C `abandons` may be long."""
        self.usual = ABANDONED_SECONDS if abandons else SLICE_SECONDS
        self.step, self.deadline = max(seconds, 1e-4), deadline
        self.measured = False  # two slices agree, so no compilation was in them
        self.wanted = WORTH_A_PAUSE if entries >= LARGE else 1

    def within(self, seconds: float) -> float:
        return seconds / self.step

    def run(self, call: Callable[[Array], Array]) -> None:
        """`call` takes the size, and returns the work that it did."""
        if jax.process_count() > 1:  # all must make the same calls, so no clock may choose them
            call(UNLIMITED)
            return
        started = time.perf_counter()
        longest = min(LONG_SLICE_SECONDS, self.deadline - started)
        wanted = self.wanted if self.measured and self.step > 2 * PROMPT else 1
        usual = max(SLICE_SECONDS, min(self.usual, longest / 4))
        size = max(1, self.within(usual), min(wanted, self.within(longest)))
        size = int(min(size, int(UNLIMITED) // 2))
        done = int(call(xp.count(size)))
        step = (time.perf_counter() - started) / max(done, 1)
        # A slice that ended early is mostly overhead: it counts only if fast or very slow.
        if step < self.step or done >= size or step > 10 * self.step:
            self.measured, self.step = (
                self.step / 2 < step < 2 * self.step,
                max(step, self.step / 30),
            )


def is_late(deadline: float) -> bool:
    return time.perf_counter() >= deadline and jax.process_count() == 1
