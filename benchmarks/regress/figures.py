"""Figures of the manual, measured again by the commands that the manual gives for them.

Each figure is read from its table in `docs/`, so it is written down only there.
"""

import contextlib
import io
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks import report
from benchmarks.regress.results import Grade, Outcome

DOCS = Path(__file__).parents[2] / "docs"
SPEED_FACTOR = 2  # Timings move by 30% or more from run to run.
COUNT_FACTOR = 1.3  # between a mean of iterations over the published ones and the manual's
NUMBER = re.compile(r"\d+(?:\.\d+)?")

Record = dict[str, Any]


class Cell(NamedTuple):
    """A number in a table of the manual."""

    row: str  # the start of the row's first cell
    column: str  # the start of the column's heading
    position: int = 0  # among the numbers in the cell
    page: str = "benchmarks.md"

    def read(self) -> float:
        for table in re.findall(r"(?:^\|.*\n)+", (DOCS / self.page).read_text("utf-8"), re.M):
            headings, *rows = (re.split(r"\s*\|\s*", line)[1:-1] for line in table.splitlines())
            columns = [k for k, heading in enumerate(headings) if heading.startswith(self.column)]
            for cells in rows:
                if columns and cells[0].startswith(self.row):
                    return float(NUMBER.findall(cells[columns[0]])[self.position])
        raise LookupError(f"no table in {self.page} has {self}")


class Figure(NamedTuple):
    label: str
    cell: Cell
    key: str  # in the command's last record that has the key and matches `where`
    where: tuple[tuple[str, str], ...] = ()
    # The range of the measured value over the manual's that passes.
    passing: tuple[float, float] = (1 / SPEED_FACTOR, float("inf"))

    def find(self, records: list[Record]) -> float:
        matching = [r for r in records if self.key in r and all(r[k] == v for k, v in self.where)]
        return float(matching[-1][self.key])

    def passes(self, value: float) -> bool:
        return self.passing[0] <= value / self.cell.read() <= self.passing[1]


class Measurement(NamedTuple):
    command: str  # the arguments of `python -m benchmarks`
    figures: list[Figure]
    is_right: Callable[[Record], bool]  # whether a record of the command shows right answers
    attempts: int = 2  # A figure has fallen only if it fails in every attempt.


LOWER = 0, SPEED_FACTOR  # for a figure that is better when lower
SHOWN = 0, float("inf")  # for seconds, which depend on the machine


def _over(peer: str, work: str) -> str:
    return f"{work}: {peer}'s time over jaspal's"


def _layer(row: int, name: str) -> Measurement:
    def is_right(record: Record) -> bool:
        errors = record["x_error"], record["gradient_error"]
        return record["library"] != "jaspal" or all(error <= 1e-6 for error in errors)

    figures = [
        Figure(_over(peer, f"QP layer ({name})"), Cell(name, peer), "over_jaspal", (where,))
        for peer in ("Moreau", "qpax")
        for where in [("library", peer.lower())]
    ]
    return Measurement(f"layers --part peers --row {row}", figures, is_right)


def _cvxpy_layer(name: str, row: str) -> Measurement:
    def is_right(record: Record) -> bool:
        return record["library"] != "jaspal" or record["x_error"] <= 1e-5

    label, where = _over("Moreau", f"CVXPY layer ({name})"), (("library", "MOREAU"),)
    figure = Figure(label, Cell(row, "Moreau"), "over_jaspal", where)
    return Measurement(f"modelling --layer {name} --no-diffcp", [figure], is_right)


def _batch(job: str, row: str, other_minima: int = 0) -> Measurement:
    def is_right(record: Record) -> bool:
        return "job" not in record or (
            record["solved"] == record["batch"] <= record["right"] + other_minima
            and record["gradient_error"] <= 1e-3
        )

    figure = Figure(_over("IPOPT", f"Batch ({job})"), Cell(row, "IPOPT"), "ipopt")
    return Measurement(f"batches --job {job}", [figure], is_right)


def _peer(work: str, peer: str, cells: dict[str, Cell]) -> Measurement:
    def is_right(record: Record) -> bool:
        return "jaspal" not in record["solver"] or record["passed"] == record.get("of", True)

    figures = [
        Figure(_over(peer, work + own.removeprefix("jaspal")), cell, f"speed-up of {own}")
        for own, cell in cells.items()
    ]
    return Measurement(f"peers --work {work} --peer {peer}", figures, is_right)


def _job(job: str, row: str, peer: str) -> Measurement:
    figure = Figure(_over(peer, job), Cell(row, "Ratio"), "ratio")
    return Measurement(f"workloads --job {job}", [figure], lambda record: record["right"])


def _gradient_job(job: str, row: str) -> Measurement:
    figure = Figure(_over("the loop", job), Cell(row, "Loop's time"), "ratio")
    return Measurement(f"gradient-jobs --job {job}", [figure], lambda record: record["right"])


def _factored(name: str) -> Measurement:
    figure = Figure(
        _over("the loop", f"max_cut ({name})"), Cell(f"`{name}`", "Loop's time"), "loop"
    )
    command = f"semidefinite --problem {name} --no-scs"
    return Measurement(command, [figure], lambda record: record["right"])


def _term(term: str) -> Measurement:
    label = f"{term}: time over the twin's"
    figure = Figure(label, Cell(f"`{term}`", "Over the twin"), "ratio", passing=LOWER)
    return Measurement(f"terms --term {term}", [figure], lambda record: record["error"] < 1e-9)


def _control(name: str, row: str) -> Measurement:
    label = f"Control ({name}): jaspal's time over IPOPT's"
    figure = Figure(label, Cell(row, "Over IPOPT"), "over_ipopt", passing=LOWER)
    return Measurement(f"control --name {name}", [figure], lambda record: record["right"])


def _first_call(job: str, call: str, row: str) -> Measurement:
    """The command itself fails if the problem is not solved."""
    label = f"First call ({job}, {call})"
    column = "Under `jit`" if call in ("jit", "batch") else "Plain call"
    figures = [
        Figure(f"{label}: seconds", Cell(row, column), "seconds", passing=SHOWN),
        Figure(f"{label}: over L-BFGS", Cell(row, column, 1), "ratio", passing=LOWER),
    ]
    return Measurement(f"first-call --job {job} --call {call} --repeats 1", figures, bool)


def _table(problem: str, row: str, numbers: range) -> Measurement:
    def is_right(record: Record) -> bool:
        if "status" not in record:
            return True
        published = float(record["published_objective"] or record["objective"])
        is_same = abs(record["objective"] / published - 1) <= 1e-3
        return record["status"] == "SOLVED" and record["verified"] and is_same

    figure = Figure(
        f"Options.paper on {row}: iterations over the published ones",
        Cell(row, "iterations", page="paper.md"),
        "iterations/published",
        passing=(1 / COUNT_FACTOR, COUNT_FACTOR),
    )
    rows = " ".join(f"--row {number}" for number in numbers)
    command = f"paper --problem {problem} --method ASL --time-limit 600 {rows}"
    return Measurement(command, [figure], is_right, attempts=1)


SPEED = {
    "phase-retrieval": _gradient_job("phase-retrieval", "Phase retrieval"),
    "sparse-recovery": _gradient_job("robust-sparse-recovery", "Robust sparse recovery"),
    "deblurring": _gradient_job("deblurring", "Deblurring"),
    "factored-max-cut": _gradient_job("factored-max-cut", "Max-cut in factors"),
    "photon-counts": _gradient_job("photon-counts", "An image from photon"),
    "certified-max-cut": _factored("random-1000"),
    "l1": _term("L1"),
    "layer": _layer(2, "50, 10, 50"),
    "cvxpy-layer": _cvxpy_layer("QP", "QP"),
    "arm": _batch("arm", "Arm", other_minima=2),
    "cart-and-pole": _batch("cart-and-pole", "Cart and pole"),
    "box-qp": _peer(
        "box_qp",
        "IPOPT",
        {"jaspal": Cell("Box QP, n", "IPOPT"), "jaspal, jit": Cell("The same under", "IPOPT")},
    ),
    "simplex-qp": _peer(
        "simplex_qp",
        "IPOPT",
        {"jaspal": Cell("Simplex QP", "IPOPT"), "jaspal, jit": Cell("Simplex QP", "IPOPT", 1)},
    ),
    "qsdp": _peer("qsdp", "alpaqa", {"jaspal": Cell("QSDP", "alpaqa")}),
    "sparse-pca": _peer("sparse_pca", "alpaqa", {"jaspal": Cell("Sparse PCA", "alpaqa")}),
    "max-cut": _job("max-cut", "Max-cut", "SCS"),
    "lasso": _job("lasso", "Lasso", "skglm"),
    "svm": _job("svm", "Kernel SVM", "scikit-learn"),
    "heat": _job("heat", "Heat control", "PIQP"),
    "van-der-pol": _control("van-der-pol", "Van der Pol"),
}
FIRST_CALLS = {
    "box": _first_call("box", "plain", "Box, 10"),
    "correlation": _first_call("correlation", "plain", "Nearest correlation"),
    "grad": _first_call("box", "grad", "The box with a gradient"),
    "jit": _first_call("box", "jit", "Box, 10"),
    "batch": _first_call("box", "batch", "The box with a gradient"),
    "correlation-jit": _first_call("correlation", "jit", "Nearest correlation"),
}
PAPER = {
    "box-qp": _table("box_qp", "Box QP", range(1, 24)),
    "simplex-qp-1e-4": _table("simplex_qp", "Simplex QP, 1e-4", range(1, 15)),
    "simplex-qp-1e-6": _table("simplex_qp", "Simplex QP, 1e-6", range(15, 29, 2)),
    "qsdp": _table("qsdp", "QSDP, 1e-5", range(1, 21, 7)),
    "sparse-pca": _table("sparse_pca", "Sparse PCA", range(1, 12)),
}


def _records(command: str) -> list[Record]:
    """What the command shows. The files that it writes are thrown away."""
    from benchmarks.__main__ import main  # That module imports this one when it is run.

    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
        report.collected() as records,
    ):
        main(command.split())
    return records


def measure(measurement: Measurement, run: Callable[[str], list[Record]] = _records) -> Outcome:
    """The detail has one line for each figure."""
    values: dict[Figure, float] = {}
    for _ in range(measurement.attempts):
        records = run(measurement.command)
        if wrong := [record for record in records if not measurement.is_right(record)]:
            return Outcome(Grade.WRONG, f"`{measurement.command}` gave {wrong[0]}")
        for figure in measurement.figures:
            if figure not in values or not figure.passes(values[figure]):
                values[figure] = figure.find(records)
        if fine := all(figure.passes(value) for figure, value in values.items()):
            break
    lines = (
        f"{figure.label:<76}{value:8.3g}{figure.cell.read():8.3g}"
        + ("" if figure.passes(value) else f"  FELL: rerun `{measurement.command}`")
        for figure, value in values.items()
    )
    return Outcome(Grade.RIGHT if fine else Grade.MISSED, "\n".join(lines))
