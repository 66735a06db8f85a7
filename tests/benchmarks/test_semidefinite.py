"""The judge of the semidefinite benchmark, its problems, its reader and its command."""

import csv
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks import __main__ as command
from benchmarks import semidefinite
from benchmarks.problems import semidefinite as problems

CYCLE = "\ufeff5 5 \r\n1 2 1\r\n2 3 1\r\n3 4 1\r\n4 5 1\r\n5 1 1"


@pytest.mark.parametrize(
    "program",
    [
        problems.hypercube(16),
        problems.paley(13),
        problems.completion(200),
        problems.cut_relaxation(problems.random_graph(30)),
    ],
)
def test_both_statements_of_a_program_agree(program):
    rng = np.random.default_rng(0)
    Y, y = rng.normal(size=(program.size, 3)), rng.normal(size=len(program.b))
    assert program.objective(Y) == pytest.approx(np.vdot(Y, program.cost(Y)))
    assert y @ program.rows(Y) == pytest.approx(np.vdot(Y, program.adjoint(y) @ Y))


def test_arpack_and_lapack_give_the_same_bound(monkeypatch):
    program, y = problems.cut_relaxation(problems.random_graph(200)), np.full(200, 3.0)
    dense = program.bound(y)
    monkeypatch.setattr(problems, "DENSE_ORDER", 0)
    assert dense < -600 and program.bound(y) == pytest.approx(dense, rel=1e-9)


def test_the_judge_refuses_a_bound_that_the_multipliers_do_not_give():
    """Two joined nodes have the relaxed cut 1, and the multipliers ½."""
    program = problems.cut_relaxation(problems.sp.csr_array([[0.0, 1], [1, 0]]))

    def is_right(factor, y, bound):
        solution = SimpleNamespace(x=np.array(factor), status=0, success=True, iterations=1)
        return semidefinite.judged(program, solution, np.array(y), bound, 1e-5)["right"]

    assert is_right([[1], [-1]], [0.5, 0.5], -1)
    assert not is_right([[1], [-1]], [0.9, 0.1], -1)
    assert not is_right([[1], [-1]], [0.6, 0.6], -1.2)
    assert not is_right([[1.1], [-0.9]], [0.5, 0.5], -1)


def test_a_graph_is_read_and_a_short_file_is_refused(tmp_path):
    (path := tmp_path / "G5.txt").write_bytes(CYCLE.encode())
    ring = np.roll(np.eye(5), 1, axis=0)
    np.testing.assert_array_equal(problems.read_gset(path).toarray(), ring + ring.T)
    path.write_bytes(CYCLE[:-7].encode())
    with pytest.raises(ValueError, match="as many edges"):
        problems.read_gset(path)


@pytest.mark.slow
def test_the_command(tmp_path):
    (tmp_path / "gset").mkdir()
    (tmp_path / "gset" / "G5.txt").write_bytes(CYCLE.encode())
    data, sheet = ["semidefinite", "--data", str(tmp_path)], tmp_path / "out.csv"
    command.main([*data, "--problem", "G5", "--problem", "paley-5", "--csv", str(sheet)])
    cycle, paley = csv.DictReader(sheet.read_text().splitlines())
    assert cycle["right"] == paley["right"] == "True" and 0 < float(cycle["loop"]) < np.inf
    assert float(paley["objective"]) == pytest.approx(-(5**0.5), rel=1e-5)
    with pytest.raises(SystemExit, match="G6 is neither"):
        command.main([*data, "--problem", "G6"])
