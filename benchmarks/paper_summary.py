"""A summary of each of the paper's tables, from the records of `benchmarks.paper`."""

from collections import defaultdict
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from benchmarks import report

Runs: TypeAlias = dict[int, dict[str, Any]]  # by row

# The average time ratio of ASL to RQP, from the captions of the paper's tables.
PUBLISHED_ATR = {
    ("simplex_qp", 1e-4): 0.3644,
    ("simplex_qp", 1e-6): 0.1173,
    ("box_qp", 1e-5): 0.0102,
    ("qsdp", 1e-5): 0.3831,
    ("qsdp", 1e-6): 0.1616,
    ("sparse_pca", 1e-5): 0.0306,
    ("matrix_completion", 1e-3): 0.3079,
}
STYLE = {"default": "C2", "RQP": "C0", "IPL": "C1", "iALM": "C3", "SPA1": "C4", "SPA2": "C5"}


def _solved(runs: Runs) -> Runs:
    return {
        row: run
        for row, run in runs.items()
        if run["status"] == "SOLVED" and str(run["verified"]) == "True"
    }


def _time_ratios(own: Runs, other: Runs) -> list[float]:
    rows = own.keys() & other.keys()
    return [float(own[k]["solve_seconds"]) / float(other[k]["solve_seconds"]) for k in rows]


def _projected(runs: Runs) -> Runs:
    """The runs that were cut off, as if they had gone on to their published iterations."""
    projected = {}
    for row, run in runs.items():
        if run["status"] == "TIME_LIMIT" and run["published_iterations"] not in ("", "*"):
            longer = max(1, int(run["published_iterations"]) / int(run["iterations"]))
            projected[row] = run | {"solve_seconds": longer * float(run["solve_seconds"])}
    return projected


def _line(method: str, runs: Runs, asl: Runs) -> dict[str, Any]:
    solved = _solved(runs)
    counted = [run for run in solved.values() if run["published_iterations"] not in ("", "*")]
    known = [run for run in solved.values() if run["published_objective"]]
    same = [
        abs(float(run["objective"]) / float(run["published_objective"]) - 1) <= 1e-3
        for run in known
    ]
    ratios = _time_ratios(asl, solved) if method != "ASL" else []
    projected = _time_ratios(asl, _projected(runs)) if method != "ASL" else []
    tenfold = f"{sum(ratio <= 0.1 for ratio in ratios)}/{len(ratios)}"
    return {
        "method": method,
        "solved": f"{len(solved)}/{len(runs)}",
        "seconds": report.geometric_mean(float(run["solve_seconds"]) for run in solved.values()),
        "iterations/published": report.geometric_mean(
            int(run["iterations"]) / int(run["published_iterations"]) for run in counted
        ),
        "published_objective_on": f"{sum(same)}/{len(known)}" if known else "",
        "ATR": float(np.mean(ratios)) if ratios else "",
        "ASL_ten_times_faster_on": tenfold if ratios and method != "default" else "",
        "ATR_with_projected_rows": float(np.mean(ratios + projected)) if projected else "",
    }


def summarise(records: list[dict[str, Any]], plot: Path | None) -> None:
    """ATR is the paper's metric: the mean of ASL's time over the method's, where both solve."""
    tables: dict[tuple[str, float], dict[str, Runs]] = defaultdict(lambda: defaultdict(dict))
    for run in records:
        tables[run["problem"], float(run["tolerance"])][run["method"]][int(run["row"])] = run
    for key, methods in tables.items():
        report.say(f"\n{key[0]} at {key[1]:g} (published ATR against RQP: {PUBLISHED_ATR[key]})")
        for method, runs in methods.items():
            report.show(_line(method, runs, _solved(methods.get("ASL", {}))))
    if plot is not None:
        _draw(tables, plot)


def _draw(tables: dict[tuple[str, float], dict[str, Runs]], path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    figure = Figure(figsize=(10, 4.2), layout="constrained")
    axes = figure.subplots()
    keys = [key for key in PUBLISHED_ATR if key in tables]
    for place, key in enumerate(keys):
        asl = _solved(tables[key].get("ASL", {}))
        for offset, (method, colour) in enumerate(STYLE.items()):
            runs = tables[key].get(method, {})
            for group, marker, face in (
                (_solved(runs), "o", colour),
                (_projected(runs), "^", "none"),
            ):
                y = 1 / np.array(_time_ratios(asl, group))
                x = np.full(len(y), place + (offset - 2.5) / 8)
                axes.scatter(x, y, s=14, marker=marker, facecolors=face, edgecolors=colour, lw=0.7)
    handles = [Line2D([], [], ls="", marker="o", color=c, label=m) for m, c in STYLE.items()]
    handles.append(Line2D([], [], ls="", marker="^", color="gray", mfc="none", label="projected"))
    figure.legend(handles=handles, loc="outside right upper", frameon=False)
    axes.axhline(1, color="black", lw=0.8)
    axes.axhline(10, color="gray", lw=0.8, ls=":")
    axes.set_xticks(
        range(len(keys)), [f"{name.removeprefix('matrix_')}\n{tol:.0e}" for name, tol in keys]
    )
    axes.set(yscale="log", ylabel="time over that of ASL, row by row")
    figure.savefig(path, dpi=110)
