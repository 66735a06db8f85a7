"""The keywords that `semidefinite` and `max_cut` share, checked."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from jaspal._backend import flow
from jaspal._backend.blas import Host
from jaspal._core.options import Options, number
from jaspal._core.solution import Solution

DEFAULT_TOL = 1e-5
DEFAULT_MAX_ITERATIONS = 1_000_000


class Settings(NamedTuple):
    tol: float
    max_iterations: float
    began: float  # a reading of `time.perf_counter`
    seconds: float
    options: Options
    progress: bool
    callback: Callable[[Solution], object] | None
    verbose: bool

    @classmethod
    def of(
        cls,
        tol: float | None,
        max_iterations: int | None,
        time_limit: float | None,
        options: Options | None,
        progress: bool,
        callback: Callable[[Solution], object] | None,
        verbose: bool,
    ) -> Self:
        """The checked keywords. The time limit counts from this call."""
        if flow.is_tracing():
            raise ValueError(
                "this model chooses the rank of its factor as it goes, so it cannot run under jit, "
                "vmap or grad. Call it outside the transformation. At a fixed rank, `jaspal.solve` "
                "can then run inside, from the factor that the model has found."
            )
        if callback is not None and not callable(callback):
            raise TypeError(f"`callback` must be a function, not {type(callback).__name__}")

        def limit(value: float | None, name: str) -> float:
            return math.inf if value is None else number(value, name, inclusive=True)

        return cls(
            DEFAULT_TOL if tol is None else number(tol, "tol", inclusive=True),
            limit(max_iterations, "max_iterations"),
            time.perf_counter(),
            limit(time_limit, "time_limit"),
            # Newton steps could form a Hessian, whose order is the number of entries of the factor.
            Options(method="aspal", newton=False) if options is None else options,
            progress,
            callback,
            verbose,
        )


def positive_integer(value: object, name: str) -> int:
    if not isinstance(value, int | np.integer) or isinstance(value, bool):
        raise TypeError(f"`{name}` must be an integer, not {value!r}")
    if value < 1:
        raise ValueError(f"`{name}` must be at least 1, not {value}")
    return int(value)


def warm_factor(warm_start: Solution, order: int) -> Host:
    """The checked factor of an earlier solution."""
    if not isinstance(warm_start, Solution):
        raise TypeError(
            "`warm_start` must be a Solution, such as the `solution` of an earlier result, not "
            f"{type(warm_start).__name__}"
        )
    Y = np.asarray(warm_start.x)
    if Y.ndim != 2 or len(Y) != order or not (Y.size and np.isfinite(Y).all()):
        raise ValueError(f"`warm_start.x` must be a finite matrix with {order} rows")
    return Y
