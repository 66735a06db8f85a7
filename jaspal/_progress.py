"""The progress bar, and its union with the user's callback."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from jax import Array

from jaspal._drivers.python import Observer
from jaspal._drivers.solution import Solution

_LAYOUT = "jaspal {percentage:3.0f}%|{bar}| {elapsed}{postfix}"


class _Bar:
    """Fills as the larger residual falls, in digits, from its first size to its tolerance."""

    def __init__(self, bar: Any, callback: Callable[[Solution], object] | None) -> None:
        self.bar, self.callback, self.digits = bar, callback, 0.0

    def __call__(self, solution: Solution, errors: tuple[Array, Array]) -> object:
        left = math.log10(min(max(1.0, *map(float, errors)), 1e30))
        self.digits = max(self.digits, left)
        self.bar.set_postfix_str(
            f"stationarity {float(solution.stationarity):.1e}, "
            f"feasibility {float(solution.feasibility):.1e}, "
            f"{int(solution.iterations)} iterations",
            refresh=False,
        )
        done = 100 * (1 - left / self.digits) if left and not solution.success else 100
        self.bar.update(max(0, int(done) - self.bar.n))
        return self.callback and self.callback(solution)


@contextlib.contextmanager
def observer(
    progress: bool, callback: Callable[[Solution], object] | None
) -> Iterator[Observer | None]:
    """What the driver is to call after each outer iteration, if anything."""
    if progress:
        with warnings.catch_warnings():
            # In a notebook without widgets tqdm complains, and then draws a text bar.
            warnings.filterwarnings("ignore", "IProgress not found")
            from tqdm import auto  # late, since it looks for a notebook

        with auto.tqdm(total=100, bar_format=_LAYOUT, miniters=0) as bar:
            yield _Bar(bar, callback)
    else:
        yield None if callback is None else lambda solution, _: callback(solution)
