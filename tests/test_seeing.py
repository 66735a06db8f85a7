"""The bar, the summary, the history and the plot."""

import numpy as np
import pytest
from matplotlib import pyplot

import jaspal
from tests.qp import planted


def test_bar_and_summary(capsys):
    solution = planted(0)[0].solve(progress=True)
    last_bar = capsys.readouterr().err.split("\r")[-1]
    assert "100%" in last_bar
    assert f"stationarity {float(solution.stationarity):.1e}" in last_bar
    assert f"feasibility {float(solution.feasibility):.1e}" in last_bar
    assert "SOLVED" in str(solution) and len(str(solution).splitlines()) < 10
    with pytest.raises(ValueError, match="history=True"):
        jaspal.plot(solution)


def test_history_is_what_a_callback_sees_and_what_is_plotted():
    seen = []
    solution = planted(0)[0].solve(history=True, callback=seen.append)
    for name in ("iterations", "value", "stationarity", "feasibility"):
        np.testing.assert_array_equal(
            getattr(solution.history, name), [getattr(s, name) for s in seen]
        )
    figure = jaspal.plot(solution)
    curves = [line.get_ydata() for axes in figure.axes for line in axes.lines]
    pyplot.close(figure)
    np.testing.assert_array_equal(curves, np.array(solution.history)[[2, 3, 1, 4, 5]])
