"""The progress bar, and its union with the user's callback."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax

from jaspal._method.solution import Solution

Observer: TypeAlias = Callable[[Solution], Any]

_LAYOUT = "jaspal {percentage:3.0f}%|{bar}| {elapsed}{postfix}"


@contextlib.contextmanager
def observer(progress: bool, callback: Observer | None) -> Iterator[Observer | None]:
    yield callback
