"""What decides the speed of a small program on a GPU, counted from a profile of one call.

Each operation of the optimised program is a launch, and each test of a loop's condition makes the
host wait for the device. The counts need no GPU, though its compiler fuses a little differently.
"""

import collections
import contextlib
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from jaspal._backend import placement


@contextlib.contextmanager
def as_on_a_gpu() -> Iterator[None]:
    """Compile the program that a GPU gets, with all members in step and batched factorisations."""
    with placement.assumed("gpu"):
        yield


def count(program: Any, *inputs: Any) -> tuple[int, int]:
    """The launches and the tests of conditions in a call of a compiled function."""
    text, seen = program.as_text(), collections.Counter[str]()
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(program(*inputs))
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
        for line in (line for plane in profile.planes for line in plane.lines):
            seen.update(dict(event.stats).get("hlo_op", "") for event in line.events)
    control = re.findall(r"%(\S+) = .* (?:while|conditional|call)\(", text)
    launches = sum(times for name, times in seen.items() if name and name not in control)

    tests = 0
    for loop in re.findall(r" while\(.*", text):
        if "known_trip_count" not in loop and (
            condition := re.search(r"condition=(%[^, ]+)", loop)
        ):
            root = re.search(rf"(?ms)^{re.escape(condition[1])} .*?ROOT %(\S+)", text)
            tests += seen[root[1]] if root else 0
    return launches, tests
