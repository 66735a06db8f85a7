"""Rerun the results that the manual states, and fail if any has fallen or any status is untrue."""

import argparse
import collections
import csv
import functools
import os
import time
from collections.abc import Iterable
from pathlib import Path

from benchmarks import report
from benchmarks.regress import parts, workers
from benchmarks.regress.parts import PARTS
from benchmarks.regress.results import Expected, Grade, Result, falls, gains, read_expected

LISTED = 12  # falls of one part. The CSV file holds them all.


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--data", type=Path, metavar="DIR", help="holds the outside sets")
    parser.add_argument(
        "--only", choices=PARTS, nargs="+", action="extend", metavar="PART", help=", ".join(PARTS)
    )
    parser.add_argument("--name", nargs="+", action="extend", help="only these problems")
    parser.add_argument("--whole", action="store_true", help="whole sets in place of samples")
    parser.add_argument("--workers", type=int, default=2, help="processes, one on each core")
    parser.add_argument("--csv", type=Path, metavar="FILE", help="write each problem's result")


def _problems(name: str, expected: Expected, options: argparse.Namespace) -> list[str]:
    part = PARTS[name]
    try:
        problems = part.problems((options.data or Path()) / part.source)
    except OSError as error:
        raise SystemExit(f"{name}: cannot read {error.filename}; check --data") from None
    if len(problems) != expected.problems:
        raise SystemExit(f"{name} has {len(problems)} problems, not {expected.problems}")
    if options.name:
        return [problem for problem in problems if problem in options.name]
    return problems if options.whole else problems[:: part.every]


def _groups(chosen: dict[str, list[str]]) -> list[list[workers.Job]]:
    groups: dict[tuple[str, str], list[workers.Job]] = collections.defaultdict(list)
    for name, problems in chosen.items():
        for problem in problems:
            groups[name, PARTS[name].group(problem)].append((name, problem))
    return list(groups.values())


def _counts(results: list[Result]) -> str:
    counts = collections.Counter(result.grade for result in results)
    others = (f", {counts[g]} {g.name.lower()}" for g in sorted(counts)[::-1] if g < Grade.RIGHT)
    return f"{counts[Grade.RIGHT]} of {len(results)} right{''.join(others)}"


def _collect(
    results: Iterable[Result], chosen: dict[str, list[str]], path: Path | None
) -> dict[str, list[Result]]:
    found: dict[str, list[Result]] = {name: [] for name in chosen}
    if path is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
    with open(path or os.devnull, "w", buffering=1, newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(Result._fields)
        for result in results:
            name, problem, grade, detail, seconds = result
            writer.writerow([name, problem, grade.name, detail, f"{seconds:.2f}"])
            found[name].append(result)
            if len(found[name]) == len(chosen[name]):
                report.note(f"{name}: {_counts(found[name])}")
    return found


def summarise(found: dict[str, list[Result]], expected: dict[str, Expected]) -> list[str]:
    """Print the figures, each change and the counts. Return the parts that fell."""
    if shown := [r for name in found if PARTS[name].has_figures for r in found[name]]:
        report.say(f"\n{'Figure':<76}{'now':>8}{'manual':>8}")
        report.say("\n".join(result.detail for result in shown))
    report.say()
    fallen = {name: falls(results, expected[name]) for name, results in found.items()}
    for name, results in found.items():
        worst = sorted(fallen[name], key=lambda result: result.grade)[:LISTED]
        for word, changed in (("FELL", worst), ("gained", gains(results, expected[name]))):
            for _, problem, grade, detail, _ in changed:
                reason = "see above" if PARTS[name].has_figures else detail
                report.say(f"{word}: {name}, {problem} is {grade.name.lower()}: {reason}")
    for name, results in found.items():
        verdict, allowed = "FELL" if fallen[name] else "held", expected[name].missed_seeds
        counts = _counts(results) + (f" ({allowed} may be missed)" if allowed else "")
        seconds = sum(result.seconds for result in results)
        report.say(f"{name:<22}{verdict}{seconds:6.0f} s  {counts}")
    return [name for name in found if fallen[name]]


def run(options: argparse.Namespace) -> None:
    began, expected = time.monotonic(), read_expected()
    wanted = [name for name in PARTS if name in (options.only or PARTS)]
    skipped = [name for name in wanted if PARTS[name].source and options.data is None]
    chosen = {
        name: problems
        for name in wanted
        if name not in skipped and (problems := _problems(name, expected[name], options))
    }
    if not chosen or options.workers < 1:
        raise SystemExit("nothing to run: check --only, --name, --data and --workers")
    judge = functools.partial(parts.judge, (options.data or Path()).resolve())
    results = workers.run(judge, _groups(chosen), options.workers)
    fallen = summarise(_collect(results, chosen, options.csv), expected)
    if skipped:
        report.say(f"Skipped, since no data were given: {', '.join(skipped)}")
    minutes = (time.monotonic() - began) / 60
    if fallen:
        raise SystemExit(f"regress failed after {minutes:.1f} minutes: {', '.join(fallen)} fell")
    report.say(f"regress passed after {minutes:.1f} minutes: nothing fell")
