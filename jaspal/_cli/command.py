"""The command `jaspal solve FILE`, which solves a QP or LP from a QPS or MPS file."""

import argparse
import csv
import io
import json
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import SupportsFloat

import jax
import numpy as np

import jaspal
from jaspal import prox
from jaspal._backend.blas import Host
from jaspal._cli import cache, files, mps
from jaspal._cli.files import BadInput

SOLVED, NOT_SOLVED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130  # exit codes


def _positive(text: str) -> float:
    try:
        if float(text) > 0:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaspal")
    parser.add_argument("--version", action="version", version=jaspal.__version__)
    solve = parser.add_subparsers(required=True, dest="command").add_parser(
        "solve",
        help="solve a QP or LP from a QPS or MPS file",
        description="Solve a QP or LP from a QPS or MPS file: fixed or free, gzipped or not, "
        f"of at most {files.SIZE_LIMIT // 2**20} MiB of text.",
        epilog="exit code: 0 solved, 1 not solved, 2 bad input, 130 interrupted",
    )
    solve.add_argument("file", type=Path, metavar="FILE")
    solve.add_argument("--json", action="store_true", help="print one JSON object")
    solve.add_argument("--time-limit", type=_positive, metavar="S", help="stop after S seconds")
    solve.add_argument("--tol", type=_positive, metavar="T", help="relative tolerance (1e-7)")
    solve.add_argument(
        "--output", type=Path, metavar="FILE", help="write the variables: CSV, or JSON for *.json"
    )
    return parser


def _solve(program: mps.Program, tol: float | None, time_limit: float | None) -> jaspal.Solution:
    return jaspal.solve(
        jaspal.Quadratic(program.sense * program.Q, program.sense * program.c),
        np.zeros(len(program.names)),
        h=prox.Box(*program.bounds),
        A=program.A,
        within=prox.Box(*program.rows),
        tol=tol,
        time_limit=time_limit,
    )


def _finite_or_none(value: SupportsFloat) -> float | None:
    """The value as a float, or None if it is not finite, since JSON has no NaN or infinity."""
    return float(value) if math.isfinite(value) else None


def _summary(program: mps.Program, solution: jaspal.Solution) -> dict[str, object]:
    """The fields that the command prints. The value has the file's own sign and constant."""
    return {
        "status": jaspal.Status(int(solution.status)).name,
        "success": bool(solution.success),
        "value": _finite_or_none(program.sense * float(solution.value) + program.constant),
        "stationarity": _finite_or_none(solution.stationarity),
        "feasibility": _finite_or_none(solution.feasibility),
        "iterations": int(solution.iterations),
        "gradient_evaluations": int(solution.gradient_evaluations),
        "outer_iterations": int(solution.outer_iterations),
        "variables": len(program.names),
        "rows": program.A.shape[0],
        "message": solution.message,
    }


def _csv_safe(name: str) -> str:
    """A name for a CSV cell. A leading apostrophe keeps a spreadsheet from running a formula."""
    is_formula = name.lstrip().startswith(tuple("=+-@＝＋－＠")) or name.startswith(("\t", "\r"))
    return f"'{name}" if is_formula else name


def _output_text(path: Path, names: list[str], x: Host) -> str:
    """The text of the `--output` file: JSON if `path` ends in .json, and otherwise CSV."""
    values = dict(zip(names, map(_finite_or_none, np.asarray(x)), strict=True))
    if path.suffix.lower() == ".json":
        return json.dumps(values, indent=1) + "\n"
    text = io.StringIO()
    rows = [(_csv_safe(name), value) for name, value in values.items()]
    csv.writer(text, lineterminator="\n").writerows([("name", "value"), *rows])
    return text.getvalue()


def _run(options: argparse.Namespace) -> int:
    if options.output is not None:
        files.check_writable(options.output)
        if options.output.resolve() == options.file.resolve():
            raise BadInput("--output would overwrite the problem file")
    program = mps.read(options.file)
    with jax.enable_x64(True), cache.in_use():
        try:
            solution = _solve(program, options.tol, options.time_limit)
            code = SOLVED if solution.success else NOT_SOLVED
        except jaspal.Interrupted as interrupt:
            solution, code = interrupt.solution, INTERRUPTED
        summary = _summary(program, solution)
    if options.json:
        print(json.dumps(summary))
    else:
        for key, value in summary.items():
            print(f"{key.replace('_', ' '):22}{f'{value:.9g}' if type(value) is float else value}")
    if options.output is not None:
        try:
            files.write_text(
                options.output, _output_text(options.output, program.names, solution.x)
            )
        except OSError as error:
            raise BadInput(f"cannot write --output {options.output}: {error.strerror}") from None
    return code


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments (by default `sys.argv`), and return its exit code."""
    options = _parser().parse_args(argv)
    try:
        return _run(options)
    except BadInput as error:
        print(f"jaspal: {options.file}: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
