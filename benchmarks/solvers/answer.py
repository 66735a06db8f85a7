"""What every solver in a comparison returns."""

from typing import Any, NamedTuple


class Answer(NamedTuple):
    x: Any
    multipliers: Any
    gradients: int
    proxes: int  # 0 for a solver that has no prox
