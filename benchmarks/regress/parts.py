"""The parts of `regress`, the longest first so that the workers end together."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from benchmarks import cutest_large
from benchmarks.problems import textbook
from benchmarks.problems.edges import KINDS
from benchmarks.regress import figures, outside, seeded
from benchmarks.regress.results import Outcome


class Part(NamedTuple):
    """Both functions take the path of the part's `source` within the data."""

    problems: Callable[[Path], list[str]]
    judge: Callable[[Path, str], Outcome]
    source: str = ""  # a file or folder in the data, if the part needs one
    every: int = 1  # The sample is every so-manyth problem.
    group: Callable[[str], str] = str  # The problems of a group share their compilations.
    has_figures: bool = False


def _built_in(
    names: list[str], judge: Callable[[str], Outcome], group: Callable[[str], str] = str
) -> Part:
    return Part(lambda _: names, lambda _, name: judge(name), group=group)


def _family(names: list[str], judge: Callable[..., Outcome], **keywords: object) -> Part:
    return _built_in(names, functools.partial(judge, **keywords), lambda _: "")


def _by_kind(names: list[str], judge: Callable[..., Outcome], **keywords: object) -> Part:
    return _built_in(names, functools.partial(judge, **keywords), lambda name: name.split()[0])


def _figures(measurements: dict[str, figures.Measurement]) -> Part:
    part = _built_in(list(measurements), lambda name: figures.measure(measurements[name]))
    return part._replace(has_figures=True)


def _folder(source: str, judge: Callable[[Path, str], Outcome], column: str = "name") -> Part:
    def problems(folder: Path) -> list[str]:
        return [line[column] for line in outside.lines(folder / "reference.csv")]

    return Part(problems, judge, source)


def _cutest(linear: bool, jit: bool = False) -> Part:
    def problems(path: Path) -> list[str]:
        return [line["name"] for line in outside.lines(path) if (line["linear"] == "1") == linear]

    return Part(problems, functools.partial(outside.small_cutest, jit=jit), "cutest.csv")


def _seeds(count: int) -> range:
    """Those of the manual's table of statuses."""
    return range(30_000, 30_000 + count)


# ORTHRDS2C has no multipliers at its minimum, so its KKT residuals cannot judge it.
_LARGE = [name for name in cutest_large.names() if name != "ORTHRDS2C"]
_maros_under_jit = functools.partial(outside.convex_qp, jit=True)

PARTS = {
    "speed": _figures(figures.SPEED),
    "first-call": _figures(figures.FIRST_CALLS),
    "paper": _figures(figures.PAPER),
    "planted": _family(seeded.names(["fit"], _seeds(3000)), seeded.planted_fit, dtype="float64"),
    "planted-float32": _family(
        seeded.names(["fit"], _seeds(600)), seeded.planted_fit, dtype="float32"
    ),
    "raw-columns": _family(seeded.names(["fit"], range(1000)), seeded.raw_fit),
    "raw-columns-jit": _family(seeded.names(["fit"], range(1000)), seeded.raw_fit, jit=True),
    "statuses": _family(seeded.status_names(_seeds(1500)), seeded.status, dtype="float64"),
    "statuses-float32": _family(seeded.status_names(_seeds(1500)), seeded.status, dtype="float32"),
    "statuses-jit": _family(
        seeded.status_names(_seeds(1500)), seeded.status, dtype="float64", jit=True
    ),
    "cutest-large": _built_in(_LARGE, outside.large_cutest)._replace(every=4),
    "maros-large": _folder("maros-large", outside.convex_qp),
    "sdplib": _folder("sdplib", outside.semidefinite),
    "cutest": _cutest(linear=True),
    "multistart": _folder("nonconvex-qp", outside.multistart)._replace(every=13),
    "maros-jit": _folder("maros", _maros_under_jit)._replace(every=10),
    "cutest-jit": _cutest(linear=True, jit=True)._replace(every=24),
    "cutest-nonlinear-jit": _cutest(linear=False, jit=True)._replace(every=12),
    "sphere": _by_kind(seeded.names(["plain", "jit"], range(50)), seeded.sphere),
    "edges": _by_kind(seeded.names(KINDS, range(1000, 1200)), seeded.edge, dtype="float64"),
    "edges-float32": _by_kind(seeded.names(KINDS, range(1000, 1040)), seeded.edge, dtype="float32"),
    "cutest-nonlinear": _cutest(linear=False),
    "textbook": _built_in(list(textbook.PROBLEMS), outside.textbook_problem),
    "maros": _folder("maros", outside.convex_qp),
    "qps": _folder("qps", outside.qps_file, "file"),
    "nonconvex-qp": _folder("nonconvex-qp", outside.nonconvex_qp),
}


def judge(data: Path, part: str, problem: str) -> Outcome:
    return PARTS[part].judge(data / PARTS[part].source, problem)
