"""The progress bar, and the observer that combines it with the user's callback."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from jax import Array

from jaspal._core.solution import Solution
from jaspal._run.plain import Observer

_LAYOUT = "jaspal {percentage:3.0f}%|{bar}| {elapsed}{postfix}"


class _Bar:
    """An observer that updates a tqdm bar, and then calls the user's callback.

    `errors` holds the two residuals, each divided by its tolerance. The bar is on a logarithmic
    scale: empty at the largest error seen so far, and full when both errors are at most 1.
    """

    def __init__(self, bar: Any, callback: Callable[[Solution], object] | None) -> None:
        self.bar, self.callback, self.most_digits = bar, callback, 0.0

    def __call__(self, solution: Solution, errors: tuple[Array, Array]) -> object:
        digits_left = math.log10(min(max(1.0, *map(float, errors)), 1e30))
        self.most_digits = max(self.most_digits, digits_left)
        self.bar.set_postfix_str(
            f"stationarity {float(solution.stationarity):.1e}, "
            f"feasibility {float(solution.feasibility):.1e}, "
            f"{int(solution.iterations)} iterations",
            refresh=False,
        )
        done = (
            100 * (1 - digits_left / self.most_digits)
            if digits_left and not solution.success
            else 100
        )
        self.bar.update(max(0, int(done) - self.bar.n))
        return self.callback and self.callback(solution)


@contextlib.contextmanager
def observer(
    progress: bool, callback: Callable[[Solution], object] | None
) -> Iterator[Observer | None]:
    """The function that the solver calls after each outer iteration, or None if none is needed."""
    if progress:
        with warnings.catch_warnings():
            # In a notebook without widgets tqdm complains, and then draws a text bar.
            warnings.filterwarnings("ignore", "IProgress not found")
            from tqdm import auto  # Imported late, because the import looks for a notebook.

        with auto.tqdm(total=100, bar_format=_LAYOUT, miniters=0) as bar:
            yield _Bar(bar, callback)
    else:
        yield None if callback is None else lambda solution, _: callback(solution)
