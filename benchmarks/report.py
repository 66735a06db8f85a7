"""Timing, and the tables that the benchmarks print and save."""

import contextlib
import csv
import importlib.util
import os
import platform
import resource
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

_collections: list[list[dict[str, Any]]] = []


def machine() -> str:
    device, name = jax.devices()[0], platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        models = (line for line in info.read_text().splitlines() if line.startswith("model name"))
        name = next(models, f":{name}").split(":", 1)[1].strip()
    return (
        f"device: {device.device_kind} ({device.platform}); host: {os.cpu_count()} cores of "
        f"{name}; JAX {jax.__version__}, Python {platform.python_version()}"
    )


def is_installed(package: str) -> bool:
    return importlib.util.find_spec(package) is not None


def timed(call: Callable[[], T]) -> tuple[T, float]:
    started = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - started


def warm(call: Callable[[], T], seconds: float = 0.3) -> tuple[T, float]:
    """The median time of up to five calls, made for as long as they are quick."""
    result, first = timed(call)
    times = [first]
    while len(times) < 5 and sum(times) < seconds:
        times.append(timed(call)[1])
    return result, float(np.median(times))


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def geometric_mean(values: Iterable[float]) -> float:
    logs = np.log(list(values))
    return float(np.exp(logs.mean())) if len(logs) else float("nan")


def say(*parts: Any) -> None:
    print(*parts, flush=True)


def note(text: str) -> None:
    """Progress, which is kept out of the results on standard output."""
    print(text, file=sys.stderr, flush=True)


@contextlib.contextmanager
def collected() -> Iterator[list[dict[str, Any]]]:
    """A list that receives every record shown in the meantime."""
    _collections.append([])
    try:
        yield _collections[-1]
    finally:
        _collections.pop()


def show(record: dict[str, Any]) -> None:
    for records in _collections:
        records.append(record)
    cells = ((k, f"{v:.7g}" if k.endswith("objective") else f"{v:.3g}") if isinstance(v, float)
             else (k, v) for k, v in record.items() if v != "")  # fmt: skip
    say("  ".join(f"{key}={value}" for key, value in cells))


class Sheet:
    """Records that are shown, and appended to a CSV file, as each one ends."""

    def __init__(self, path: Path | None, resume: bool = False) -> None:
        self.path = path
        self.records: list[dict[str, Any]] = []
        if path is None:
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        # A run that was killed may have left half a line.
        text = path.read_text() if resume and path.exists() else ""
        whole = text[: text.rfind("\n") + 1]
        self.records = list(csv.DictReader(whole.splitlines()))
        with path.open("a") as file:
            file.truncate(len(whole.encode()))

    def add(self, **record: Any) -> None:
        if self.path is not None:
            if self.records and list(self.records[0]) != list(record):
                raise SystemExit(f"{self.path} holds other columns: choose another file")
            with self.path.open("a", newline="") as file:
                writer = csv.DictWriter(file, list(record), lineterminator="\n")
                if not self.records:
                    writer.writeheader()
                writer.writerow(record)
        self.records.append(record)
        show(record)
