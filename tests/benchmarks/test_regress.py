"""`regress` fails when a result falls or a status is untrue, and survives its own workers."""

import csv
import dataclasses
import os

import numpy as np
import pytest
import scipy.io

import jaspal
from benchmarks import __main__ as command
from benchmarks import regress
from benchmarks.problems import raw_columns
from benchmarks.regress import figures, seeded, workers
from benchmarks.regress.parts import PARTS
from benchmarks.regress.results import Expected, Grade, Outcome, Result, falls, read_expected


def fallen(expected, **grades):
    results = [Result("part", name, Grade[grade], "", 0) for name, grade in grades.items()]
    return [result.problem for result in falls(results, expected)]


def test_a_gain_hides_no_loss():
    expected = Expected(3, local=("b",), missed=("c",))
    assert fallen(expected, a="RIGHT", b="LOCAL", c="MISSED") == []
    assert fallen(expected, a="LOCAL", b="RIGHT", c="RIGHT") == ["a"]
    assert fallen(expected, a="RIGHT", b="MISSED", c="RIGHT") == ["b"]


def test_seeds_may_be_missed_up_to_their_count_but_never_wrong():
    expected = Expected(3, missed_seeds=1)
    assert fallen(expected, a="MISSED", b="RIGHT") == []
    assert fallen(expected, a="MISSED", b="MISSED") == ["a", "b"]
    assert fallen(expected, a="WRONG", b="RIGHT") == ["a"]
    assert fallen(Expected(1, missed=("a",)), a="WRONG") == ["a"]


def test_a_success_far_from_the_planted_answer_is_wrong(monkeypatch):
    solved = jaspal.solve(jaspal.Quadratic(np.eye(8), np.zeros(8)), np.zeros(8))
    for factor, grade in ((1, Grade.RIGHT), (1.001, Grade.WRONG), (np.nan, Grade.WRONG)):
        claimed = dataclasses.replace(solved, x=factor * raw_columns.generate(0).answer)
        monkeypatch.setattr(raw_columns, "solve", lambda fit, claimed=claimed: claimed)
        assert seeded.raw_fit("fit 0").grade is grade


def test_every_part_has_a_record_that_fits_it():
    expected = read_expected()
    assert set(expected) == set(PARTS)
    for name, part in PARTS.items():
        if not part.source:
            problems = part.problems(None)
            assert len(set(problems)) == expected[name].problems
            assert {*expected[name].local, *expected[name].missed} <= set(problems)


def test_every_figure_is_in_the_manual():
    for table in (figures.SPEED, figures.FIRST_CALLS, figures.PAPER):
        assert all(figure.cell.read() > 0 for entry in table.values() for figure in entry.figures)


@pytest.mark.parametrize(
    ("factors", "right", "grade"),
    [
        ([0.6], True, Grade.RIGHT),
        ([0.4, 0.9], True, Grade.RIGHT),
        ([0.4, 0.45], True, Grade.MISSED),
        ([1], False, Grade.WRONG),
    ],
)
def test_a_speed_ratio_fails_if_it_is_halved_twice(factors, right, grade):
    lasso = figures.SPEED["lasso"]
    runs = ([{"ratio": k * lasso.figures[0].cell.read(), "right": right}] for k in factors)
    assert figures.measure(lasso, lambda _: next(runs)).grade is grade


def test_the_command_fails_on_an_untrue_success(tmp_path, monkeypatch, capsys):
    """Both files hold min ½x² with 1 ≤ x ≤ 2, but the reference of `low` is below its ½."""
    folder, table = tmp_path / "maros", tmp_path / "results.csv"
    folder.mkdir()
    (folder / "reference.csv").write_text("name,optimum\ntrue,0.5\nlow,0.4\n")
    for name in ("true", "low"):
        problem = {"P": 1, "q": 0, "r": 0, "A": [[1], [1]], "l": [1, 0], "u": [2, 2]}
        scipy.io.savemat(folder / f"{name}.mat", problem)
    only = ["regress", "--workers", "1", "--only", "maros"]
    with pytest.raises(SystemExit, match="maros has 2 problems, not 40"):
        command.main([*only, "--data", str(tmp_path)])

    monkeypatch.setattr(regress, "read_expected", lambda: {"maros": Expected(2)})
    with pytest.raises(SystemExit, match="maros fell"):
        command.main([*only, "--data", str(tmp_path), "--csv", str(table)])
    assert "FELL: maros, low is wrong" in capsys.readouterr().out
    rows = csv.DictReader(table.read_text().splitlines())
    assert {row["problem"]: row["grade"] for row in rows} == {"true": "RIGHT", "low": "WRONG"}


def misbehave(_part, problem):
    if problem == "spins":
        with workers.cpu_limit(0.05):
            while True:
                pass
    if problem == "crashes":
        os._exit(3)
    if problem == "raises":
        raise ValueError(problem)
    return Outcome(Grade.RIGHT, "")


@pytest.mark.slow
def test_a_worker_that_ends_is_replaced():
    jobs = [("part", problem) for problem in ("spins", "crashes", "raises", "works")]
    grades = [result.grade for result in workers.run(misbehave, [jobs], 1)]
    assert grades == [Grade.MISSED, Grade.WRONG, Grade.WRONG, Grade.RIGHT]


@pytest.mark.slow
def test_without_data_the_outside_sets_are_skipped(capsys):
    command.main(["regress", "--only", "maros", "textbook", "--name", "HS37"])
    *_, counts, skipped, verdict = capsys.readouterr().out.splitlines()
    assert counts.endswith("1 of 1 right") and skipped.endswith("given: maros")
    assert verdict.startswith("regress passed")
