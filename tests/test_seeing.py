"""The bar, the summary, the history and the plot."""

import types

import numpy as np
import pytest
from matplotlib import pyplot

import jaspal
from jaspal._core import host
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


@pytest.mark.parametrize("entries", [10, 1_000_000])
@pytest.mark.parametrize("step", [1e-5, 3e-3, 0.09])
def test_compiled_work_pauses_within_a_tenth_of_a_second(monkeypatch, entries, step):
    clock, lengths = [0.0], []
    monkeypatch.setattr(host, "time", types.SimpleNamespace(perf_counter=lambda: clock[0]))

    def work(size):
        lengths.append(size * step)
        clock[0] += lengths[-1] + (3 if len(lengths) == 1 else 0)  # a compilation
        return size

    slices = host.Slices(1.0, np.inf, entries)
    for _ in range(20):
        slices.run(work)
    assert 0.03 < lengths[-1] <= max(lengths) <= 0.1
