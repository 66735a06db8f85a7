"""What each release promised still holds: its names, its outputs and what users stored."""

import json
import pickle
import re
from pathlib import Path

import cvxpy
import jax
import numpy as np
import pytest

import jaspal
from jaspal import Status, prox
from tests.released import record

RELEASES = sorted(path.parent for path in Path(record.HERE).glob("*/promises.json"))
WITH_EVERY_FIELD = [folder for folder in RELEASES if folder.name not in ("8e8ce12", "e38afcd")]
close = np.testing.assert_allclose


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture
def promises(release):
    return json.loads((release / "promises.json").read_text())


@pytest.fixture
def stored(release):
    return pickle.loads((release / "objects.pickle").read_bytes())


def test_the_releases_are_recorded():
    assert {"8e8ce12", "e38afcd", "dd4dab2"} <= {folder.name for folder in RELEASES}


def test_names_and_signatures(promises):
    now = record.interface()
    assert set(promises["interface"]) <= set(now)
    for name, old in promises["interface"].items():
        positional = [parameter for parameter in old if "POSITIONAL" in parameter[1]]
        assert now[name][: len(positional)] == positional, name
        assert [parameter for parameter in old if parameter not in now[name]] == [], name
        assert [p for p in now[name] if p not in old and p[2] is None] == [], name


def test_status_numbers(promises):
    assert {name: Status[name] for name in promises["statuses"]} == promises["statuses"]


def test_command_line_outputs(promises, tmp_path):
    number = r"-?\d[\d.]*(?:e[-+]?\d+)?"
    old, now = promises["command line"], record.command_line(tmp_path)
    for name, texts in old.items():
        assert now[name]["code"] == texts["code"]
        for part in ("printed", "file"):
            assert re.sub(number, "#", now[name][part]) == re.sub(number, "#", texts[part])
        values = [[float(v) for v in re.findall(number, t["file"])] for t in (now[name], texts)]
        close(*values, atol=1e-6)
    before, after = (json.loads(texts["x.csv"]["printed"]) for texts in (old, now))
    assert list(map(type, after.values())) == list(map(type, before.values()))
    assert after["value"] == pytest.approx(before["value"])


@pytest.mark.parametrize("name", ["solved", "stopped", "multistart"])
def test_a_stored_solution_opens_whole_and_serves_as_a_warm_start(stored, name):
    old = stored[name]
    assert isinstance(old, jaspal.Solution)
    for leaf, kept in zip(jax.tree.leaves(old), stored["fields"][name], strict=True):
        np.testing.assert_array_equal(leaf, kept)
    assert old.status is (Status.MAX_ITERATIONS if name == "stopped" else Status.SOLVED)
    assert old.message in repr(old)

    problem = {"x0": np.zeros(3), "h": prox.NonNegative(), **record.ROWS}
    new = jaspal.solve(record.distance, **problem, warm_start=old)
    assert new.success
    close(new.x, [0, 1, 0], atol=1e-6)
    assert new.iterations < jaspal.solve(record.distance, **problem).iterations or name == "stopped"
    close(pickle.loads(pickle.dumps(new)).x, new.x, rtol=0)


def test_what_comes_with_a_stored_solution(stored):
    close(stored["history"], stored["solved"].history, rtol=0)
    assert isinstance(stored["history"], jaspal.History)
    assert stored["status"] is Status.STALLED
    assert isinstance(stored["interrupted"], jaspal.Interrupted)
    assert stored["interrupted"].solution.iterations == 4


def test_stored_options_and_quadratics(stored):
    assert list(map(repr, stored["options"])) == [
        repr(jaspal.Options(newton=False)),
        repr(jaspal.Options.paper(2, 3, 4, 5)),
    ]
    assert [options.method for options in stored["options"]] == ["auto", "aspal"]
    for options, f in zip(stored["options"], stored["quadratics"], strict=True):
        solution = jaspal.solve(f, np.zeros(3), h=prox.Box(0, 1), options=options)
        assert solution.success
        close(solution.x, [0, 0, 1], atol=1e-6)


def test_stored_terms(stored):
    assert {type(term).__name__ for term in stored["terms"]} <= set(prox.__all__)
    for term, expected in zip(stored["terms"], stored["proxes"], strict=True):
        close(term.prox(record.MATRIX, 0.7), expected, atol=1e-12)
    for term, expected in list(zip(stored["terms"], stored["proxes"], strict=True))[2::10]:
        f = jaspal.Quadratic(np.eye(9) / 0.7, -record.MATRIX.ravel() / 0.7)
        close(jaspal.solve(f, np.zeros((3, 3)), h=term).x, expected, atol=1e-6)


@pytest.mark.parametrize("release", WITH_EVERY_FIELD, ids=lambda folder: folder.name)
def test_a_stored_solution_keeps_its_aux_and_all_its_multipliers(stored):
    old = stored["full"]
    for leaf, kept in zip(jax.tree.leaves(old), stored["fields"]["full"], strict=True):
        np.testing.assert_array_equal(leaf, kept)
    new = record.with_every_field(stored["constraint"], stored["penalty"], warm_start=old)
    assert old.success and new.success
    for name in ("x", "multipliers", "constraint_multipliers", "penalty_multipliers"):
        close(getattr(new, name), getattr(old, name), atol=1e-5)
    close([old.aux["sum"], new.aux["sum"]], 1, atol=1e-6)


@pytest.mark.parametrize("release", WITH_EVERY_FIELD, ids=lambda folder: folder.name)
def test_a_stored_cvxpy_solver(stored):
    x = cvxpy.Variable(3)
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - record.TARGET)), [x >= 0])
    assert problem.solve(solver=stored["cvxpy solver"]) == pytest.approx(9)
