"""The result of one problem, and the comparison of a part's results with `expected.toml`."""

import enum
import tomllib
from pathlib import Path
from typing import NamedTuple

EXPECTED = Path(__file__).with_name("expected.toml")


class Grade(enum.IntEnum):
    """From the worst to the best."""

    WRONG = 0  # The status claims something untrue, or the solve raised an exception.
    MISSED = 1  # There is no answer within the limits, or a figure has fallen.
    LOCAL = 2  # The status is SOLVED, at a stationary point above the reference value.
    RIGHT = 3


class Outcome(NamedTuple):
    grade: Grade
    detail: str


class Result(NamedTuple):
    part: str
    problem: str
    grade: Grade
    detail: str
    seconds: float  # of wall time, with loading and judging


class Expected(NamedTuple):
    """What a part has reached. Every problem that is not named here must be right."""

    problems: int  # in the whole set
    local: tuple[str, ...] = ()
    missed: tuple[str, ...] = ()
    # Rounding decides which seeds of a random family stall, so only their number is recorded.
    missed_seeds: int = 0

    def grade(self, problem: str) -> Grade:
        if problem in self.missed:
            return Grade.MISSED
        return Grade.LOCAL if problem in self.local else Grade.RIGHT


def read_expected() -> dict[str, Expected]:
    return {part: Expected(**table) for part, table in tomllib.loads(EXPECTED.read_text()).items()}


def falls(results: list[Result], expected: Expected) -> list[Result]:
    """The results that are worse than the record. A gain elsewhere excuses none of them."""
    worse = [result for result in results if result.grade < expected.grade(result.problem)]
    missed = [result for result in worse if result.grade is Grade.MISSED]
    if len(missed) <= expected.missed_seeds:
        return [result for result in worse if result.grade is not Grade.MISSED]
    return worse


def gains(results: list[Result], expected: Expected) -> list[Result]:
    return [result for result in results if result.grade > expected.grade(result.problem)]
