"""A deadline after which this thread starts no compilation.

A compilation cannot be interrupted, and a first call needs several. Only JAX knows which call
will compile, and it announces each phase of a compilation to the listeners of `jax.monitoring`.
The listener here raises `OutOfTime` in place of the phase. JAX keeps the phases that have
finished, so a later call goes on from there.
"""

import contextlib
import contextvars
import functools
import math
import time
from collections.abc import Iterator

import jax

from jaspal._backend import flow

_PHASES = "/jax/core/compile/"  # tracing, lowering and XLA's compilation

_deadline = contextvars.ContextVar("deadline", default=math.inf)


class OutOfTime(BaseException):
    """Raised in place of a compilation that would start after the deadline.

    It derives from `BaseException`, so that code which tolerates a failed trace does not catch it.
    """


def is_late(deadline: float) -> bool:
    """Whether the deadline has passed.

    This is never true in a run with several processes, since they must all make the same calls.
    """
    return time.perf_counter() >= deadline and jax.process_count() == 1


def _refuse_if_late(event: str, value: float, **_details: str | int) -> None:
    # A trace within another trace is part of a phase that is already under way.
    if (deadline := _deadline.get()) == math.inf or not event.startswith(_PHASES):
        return
    if is_late(deadline) and not flow.is_tracing():
        raise OutOfTime


@functools.cache
def _listen() -> None:
    jax.monitoring.register_scalar_listener(_refuse_if_late)


@contextlib.contextmanager
def compiling_until(deadline: float) -> Iterator[None]:
    """A context in which a compilation raises `OutOfTime` if it starts after the deadline.

    The deadline is a reading of `time.perf_counter`. An infinite one lifts an outer deadline.
    """
    if deadline < math.inf:
        _listen()
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)
