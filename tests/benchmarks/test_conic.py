"""The SDPA reader, the judge of SDPLIB, and the problems with many cones."""

import csv
from decimal import Decimal

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import __main__ as command
from benchmarks import sdplib
from benchmarks.problems import conic, sdpa, total_variation
from benchmarks.regress import outside
from benchmarks.regress.results import Grade

# min x + 4y subject to [[x, 1], [1, y]] ⪰ 0, x ≤ 1 and y ≥ 0. The minimum is 5, at (1, 1).
PLAIN = "2\n2\n2 -2\n1 4\n0 1 1 2 -1\n1 1 1 1 1\n2 1 2 2 1\n0 2 1 1 -1\n1 2 1 1 -1\n2 2 2 2 1\n"
DECORATED = """\ufeff"A title, with 3 numbers: 1 2"
* another comment
  2 = mDIM
  2 blocks

(2, -2) = bLOCKsTRUCT
{+1.0,
 0.4D+01}
0,1,2,1,-1.0e0
1\t1\t1\t1\t1 * a remark
2 1 2 2 1
0 2 1 1 -1
1 2 1 1 -1
2 2 2 2 1""".replace("\n", "\r\n")


def read(folder, text):
    (folder / "small.dat-s").write_bytes(text.encode())
    return sdpa.read(folder / "small.dat-s")


@pytest.mark.parametrize("text", [PLAIN, DECORATED], ids=["plain", "decorated"])
def test_an_sdpa_file_is_read_and_stated(tmp_path, text):
    sdp = read(tmp_path, text)
    assert sdp.c.tolist() == [1, 4] and sdp.sizes == [2, -2]
    assert sdp.blocks[0].toarray().T.tolist() == [[0, -1, -1, 0], [1, 0, 0, 0], [0, 0, 0, 1]]
    assert sdp.blocks[1].toarray().T.tolist() == [[-1, 0], [-1, 0], [0, 1]]
    assert sdp.problem().solve(solver=cp.CLARABEL) == pytest.approx(5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2\n2\n", "ends before the sizes"),
        (PLAIN.replace("2 -2", "2 0"), "line 3: expected the sizes"),
        (PLAIN.replace("1 4", "1,0 4,0"), "line 4: expected the costs"),
        (PLAIN.replace("1 4", "1"), "line 5: expected the costs"),
        (PLAIN + "1 1 2 2", "line 11: expected matrix"),
        (PLAIN + "1 1 2 2 0,5", "line 11: expected matrix"),
        (PLAIN + "1 1 2 2 nan", "line 11: expected matrix"),
        (PLAIN + "3 1 1 1 1", "line 11: there is no block 1 of matrix 3"),
        (PLAIN + "1 1 0 1 1", "line 11: a block of size 2 has no entry"),
        (PLAIN + "1 2 1 2 1", "line 11: a block of size -2 has no entry"),
        (PLAIN + "0 1 2 1 -1", "line 11: this entry or its transpose"),
    ],
)
def test_a_malformed_sdpa_file_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("optimum", "status", "x", "verdict"),
    [
        ("5", "optimal", [1, 1], "right"),
        ("5", "optimal", [1, 1.01], "wrong"),
        ("5.0", "optimal", [1, 1.01], "right"),
        ("5.00", "optimal", [1, 1.01], "wrong"),
        ("5", "optimal", [0.6, 1.1], "wrong"),  # The first block is indefinite.
        ("5", "optimal", [1.4, 0.9], "wrong"),  # The diagonal block has a negative entry.
        ("5", "optimal", [1, np.nan], "wrong"),
        ("5", "optimal_inaccurate", [1, 1.01], "failed"),
        ("5", "user_limit", [1, 1], "failed"),
        ("5", "infeasible", None, "wrong"),
        ("inf", "infeasible", None, "right"),
        ("inf", "optimal", [1, 1], "wrong"),
        ("-inf", "unbounded", None, "right"),
        ("-inf", "infeasible", None, "wrong"),
        ("-inf", "solver_error", None, "failed"),
    ],
)
def test_the_verdicts_of_sdplib(tmp_path, optimum, status, x, verdict):
    point = None if x is None else np.array(x)
    assert sdplib.judge(read(tmp_path, PLAIN), Decimal(optimum), status, point)[0] == verdict


@pytest.mark.parametrize("name", conic.PROBLEMS)
def test_each_conic_problem_has_a_minimum(name):
    problem = conic.PROBLEMS[name](1, 0.05)
    problem.solve(solver=cp.CLARABEL)
    assert problem.status == cp.OPTIMAL and conic.violation(problem) < 1e-6
    for variable in problem.variables():
        variable.value = variable.value - 10
    assert not problem.constraints or conic.violation(problem) > 1


def test_the_violation_of_a_power_cone():
    v = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(0), [cp.PowCone3D(v[0], v[1], v[2], 0.5)])
    for v.value, wanted in (([4, 1, -2], 0), ([4, 1, -3], 1), ([0, 1, 0.1], 0.01), ([-2, 1, 0], 2)):
        assert conic.violation(problem) == pytest.approx(wanted)


def test_both_statements_of_total_variation_agree():
    denoising = total_variation.generate(0, 0.05)
    problem, x = denoising.problem(), np.random.default_rng(0).normal(size=denoising.noisy.shape)
    problem.variables()[0].value = x
    lengths = np.linalg.norm(total_variation.differences(x), axis=-1)
    native = np.sum((x - denoising.noisy) ** 2 / 2 + denoising.weights * lengths)
    assert problem.objective.value == pytest.approx(native)


@pytest.mark.slow
def test_sdplib_is_solved_recorded_and_graded(tmp_path):
    folder, path = tmp_path / "sdplib", tmp_path / "runs.csv"
    folder.mkdir()
    read(folder, PLAIN)
    (folder / "reference.csv").write_text("name,optimum\nsmall,5\n")
    command.main(["outside", "sdplib", "--data", str(tmp_path), "--csv", str(path)])
    (run,) = csv.DictReader(path.read_text().splitlines())
    assert (run["verdict"], run["peer_verdict"]) == ("right", "right")
    (folder / "reference.csv").write_text("name,optimum\nsmall,4.9\n")
    assert outside.semidefinite(folder, "small").grade is Grade.WRONG


@pytest.mark.slow
@pytest.mark.parametrize("name", ["chain", "total-variation"])
def test_a_conic_problem_is_raced_and_recorded(tmp_path, name):
    path = tmp_path / "runs.csv"
    command.main(["conic", "--name", name, "--scale", "0.01", "--csv", str(path)])
    (run,) = csv.DictReader(path.read_text().splitlines())
    assert run["right"] == "True"
    assert float(run["ratio"]) == pytest.approx(float(run["peer_seconds"]) / float(run["seconds"]))
