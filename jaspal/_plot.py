"""A plot of the history of a solve. It needs the `plot` extra."""

from typing import TYPE_CHECKING

import numpy as np

from jaspal._core.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(solution: Solution) -> "Figure":
    """Plot the history of a solve that was made with `history=True`.

    Three panels show, against the number of iterations, the stationarity and feasibility residuals,
    the objective, and the prox stepsize λ with the penalty parameter c.

    Args:
        solution: the result of one solve, not of a batch.

    Returns:
        The matplotlib `Figure`.

    Raises:
        ValueError: the solution has no history, or is a batch.
        ImportError: matplotlib is not installed. The `plot` extra installs it.
    """
    history = solution.history
    if history is None:
        raise ValueError("`solution` has no history: solve with `history=True`")
    if np.ndim(history.iterations) != 1:
        raise ValueError("`solution` is a batch: pick one with jax.tree.map(lambda a: a[i], ...)")
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("jaspal.plot needs matplotlib: install the `plot` extra") from error

    panels = {
        "Residuals": {"stationarity": history.stationarity, "feasibility": history.feasibility},
        "Objective": {"f + h": history.value},
        "Step sizes": {"prox stepsize λ": history.stepsize, "penalty c": history.penalty},
    }
    figure, row = pyplot.subplots(1, 3, figsize=(11, 3.4), sharex=True, layout="constrained")
    for axes, (title, curves) in zip(row, panels.items(), strict=True):
        for label, curve in curves.items():
            if title == "Objective" or np.any(np.asarray(curve) > 0):
                axes.plot(history.iterations, curve, marker=".", label=label)
        if title != "Objective" and axes.lines:
            axes.set_yscale("log", nonpositive="mask")
            axes.legend(frameon=False)
        axes.set(title=title, xlabel="prox evaluations")
        axes.grid(alpha=0.3)
    return figure
