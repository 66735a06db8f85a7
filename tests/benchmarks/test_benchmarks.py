"""The paper's instances, the judge, the baselines and the benchmark's command."""

import csv

import jax
import numpy as np
import pytest

import jaspal
from benchmarks import __main__ as command
from benchmarks import baselines, gpu, gradient_jobs, manifolds, paper_summary, statuses, terms
from benchmarks.judge import judge
from benchmarks.problems import completion, published, quadratic, sparse_pca, textbook
from benchmarks.problems.manifolds import PROBLEMS
from jaspal import prox
from jaspal._backend import placement

SMALL = {
    "simplex_qp": lambda: quadratic.simplex_qp(1, 10, 100, 1e-6, n=200),
    "qsdp": lambda: quadratic.qsdp(1, 10, 100, 1e-5, n=20, rows=5),
    "sparse_pca": lambda: sparse_pca.sparse_pca(1, 2, 50, 1e-5, n=12),
    "completion": lambda: completion.completion(
        completion.generated_ratings(0, (8, 20)), 0.5, 0.5, 1e-3
    ),
}


@pytest.mark.parametrize("name", SMALL)
def test_the_default_solves_each_class(name):
    instance = SMALL[name]()
    solution = instance.solver()()
    verdict = judge(instance, solution.x, solution.multipliers)
    assert solution.success and verdict.passed
    assert solution.value + instance.extras.get("constant", 0) == pytest.approx(verdict.objective)
    assert not judge(instance, instance.x0, solution.multipliers).passed


def test_the_box_table_is_reproduced():
    ratios = []
    for row in published.rows("box_qp")[:9]:
        instance = row.instance()
        np.testing.assert_allclose(
            np.linalg.eigvalsh(instance.extras["Q"])[[0, -1]], [-row.m_f, row.L_f], rtol=1e-10
        )
        solution = instance.solver(options=instance.paper)()
        verdict = judge(instance, solution.x, solution.multipliers)
        assert solution.success and verdict.passed
        assert verdict.objective == pytest.approx(row.ASL_objective, rel=1e-3)
        ratios.append(int(solution.iterations) / row.ASL_iterations)
    assert 0.75 < np.exp(np.mean(np.log(ratios))) < 1.3


@pytest.mark.parametrize(
    ("method", "number"),
    [("iALM", 3), ("SPA1", 7), ("SPA2", 12), ("IPL", 1), ("IPL", 3), ("RQP", 1)],
)
def test_baselines_take_their_published_iterations(method, number):
    row = published.rows("box_qp")[number - 1]
    instance = row.instance()
    result = baselines.solve(method, instance, np.inf, 10**6)
    assert result.status == "SOLVED"
    assert judge(instance, result.x, result.multipliers).passed
    assert result.iterations == pytest.approx(getattr(row, f"{method}_iterations"), rel=0.3)


@pytest.mark.parametrize("method", ["IPL", "RQP"])
def test_a_baseline_compiles_nothing_after_its_first_slice(method):
    instance = published.rows("box_qp")[0].instance()
    baselines.solve(method, instance, 0.0)
    programs = baselines.common._advance._cache_size()
    assert baselines.solve(method, instance, np.inf, 500).iterations >= 500
    assert baselines.common._advance._cache_size() == programs


def test_a_baseline_takes_a_problem_of_ones_own():
    A, target = np.eye(4)[:3] - np.eye(4)[1:], np.array([1.0, 2, 3, 6])
    f = jaspal.Quadratic(np.eye(4), -target)
    result = baselines.minimise("SPA1", f, np.zeros(4), A=A, b=0, curvature=(1, 1), tol=1e-8)
    assert result.status == "SOLVED"
    np.testing.assert_allclose(result.x, np.full(4, 3), atol=1e-6)
    with pytest.raises(ValueError, match="only RQP"):
        baselines.minimise("IPL", f, np.zeros(4), A=A, within=prox.Box(0, 1), curvature=(1, 1))


def test_the_summary_gives_time_ratios_and_a_plot(tmp_path, capsys):
    def record(row, method, status, iterations, seconds):
        return {
            "problem": "box_qp", "tolerance": 1e-5, "row": row, "method": method, "status": status,
            "verified": status == "SOLVED", "iterations": iterations, "solve_seconds": seconds,
            "published_iterations": "100", "published_objective": "",
        }  # fmt: skip

    records = [record(row, "ASL", "SOLVED", 100, 1.0) for row in (1, 2)]
    records += [record(1, "RQP", "SOLVED", 100, 4.0), record(2, "RQP", "TIME_LIMIT", 10, 2.0)]
    paper_summary.summarise(records, tmp_path / "ratios.png")
    printed = capsys.readouterr().out
    assert "ATR=0.25 " in printed and "ATR_with_projected_rows=0.15" in printed
    assert (tmp_path / "ratios.png").read_bytes().startswith(b"\x89PNG")


def test_rqp_takes_a_set():
    instance = SMALL["completion"]()
    result = baselines.solve("RQP", instance, np.inf, 10**5)
    assert result.status == "SOLVED"
    assert judge(instance, result.x, result.multipliers).passed


def test_a_run_resumes_without_losing_rows(tmp_path, capsys):
    path = tmp_path / "runs.csv"
    arguments = [
        "paper",
        "--problem",
        "box_qp",
        "--method",
        "ASL",
        "--csv",
        str(path),
        "--row",
        "1",
    ]
    command.main(arguments)
    first = path.read_text()
    path.write_text(first + "box_qp,2,1e-0")  # killed in the middle of a line
    command.main([*arguments, "--row", "2"])
    assert path.read_text().startswith(first)
    runs = list(csv.DictReader(path.read_text().splitlines()))
    assert [(run["row"], run["verified"]) for run in runs] == [("1", "True"), ("2", "True")]
    assert "solved=2/2" in capsys.readouterr().out


QUICK = ("HS37", "HS54", "HS112")
SOLVED = sorted(textbook.PROBLEMS)


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in SOLVED],
)
def test_textbook_problems(name):
    problem = textbook.PROBLEMS[name]
    solution = problem.solve()
    assert solution.success and problem.is_right(solution)


@pytest.mark.parametrize("kind", statuses.KINDS)
def test_random_problems_get_their_status(kind):
    for seed in range(15):
        qp = statuses.problem(seed, kind)
        solution = statuses.solve(qp, "float64")
        assert solution.status is statuses.KINDS[kind]
        assert not statuses.is_false(qp, kind, solution)


def test_float32_proves_narrow_gaps_and_is_not_fooled_far_along_a_ray():
    for seed in range(1, 90, 3):
        qp = statuses.problem(seed, "infeasible")
        solution = statuses.solve(qp, "float32")
        assert solution.status in (jaspal.Status.INFEASIBLE, jaspal.Status.SOLVED)
        assert not statuses.is_false(qp, "infeasible", solution)
    assert not statuses.solve(statuses.problem(11867, "unbounded"), "float32").success


def test_barrier_steps_that_run_along_a_ray_are_no_success():
    for seed in (10271, 10298, 10304, 10415, 10448):
        solution = statuses.solve(statuses.problem(seed, "unbounded"), "float64")
        assert solution.status is jaspal.Status.UNBOUNDED


def test_a_warm_start_keeps_its_face():
    instance = SMALL["simplex_qp"]()
    moved = instance.with_b(instance.reference.lower + 1e-4 * np.cos(np.arange(20)))
    cold, warm = moved.solver()(), moved.solver()(warm_start=instance.solver()())
    assert judge(moved, warm.x, warm.multipliers).passed
    assert 3 * warm.iterations < cold.iterations


@pytest.fixture
def usual_promotion():
    """The hand-written loops and twins are ordinary JAX code."""
    with jax.numpy_dtype_promotion("standard"):
        yield


@pytest.mark.slow
@pytest.mark.parametrize("name", terms.CASES)
def test_each_twin_agrees_with_its_term(usual_promotion, name):
    case = terms.CASES[name]
    x = np.random.default_rng(1).normal(size=case.shape)
    both = jax.jit(lambda x, p: (terms.own(case, x, p), case.twin(x, p)))
    (y, value), (twin_y, twin_value) = both(x, float(case.parameter))
    assert np.any(y) and not np.allclose(y, x)
    np.testing.assert_allclose(y, twin_y, atol=1e-7, equal_nan=False)
    np.testing.assert_allclose(value, twin_value, rtol=1e-9, equal_nan=False)


@pytest.mark.slow
def test_the_command_for_terms_reports_a_disagreement(usual_promotion, monkeypatch, capsys):
    def error():
        command.main(["terms", "--term", "L1"])
        return float(capsys.readouterr().out.rsplit("error=")[-1])

    assert error() < 1e-12
    monkeypatch.setitem(terms.CASES, "L1", terms.CASES["L1"]._replace(term=prox.MCP))
    assert error() > 0.01


@pytest.mark.slow
def test_a_gradient_job_is_raced_and_recorded(usual_promotion, tmp_path):
    path, job = tmp_path / "jobs.csv", "robust-sparse-recovery"
    command.main(["gradient-jobs", "--job", job, "--scale", "0.05", "--csv", str(path)])
    (run,) = csv.DictReader(path.read_text().splitlines())
    assert (run["job"], run["status"], run["right"]) == (job, "SOLVED", "True")


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_derivatives_given_to_pymanopt_are_those_of_the_cost(usual_promotion, name):
    rng = np.random.default_rng(1)
    problem = PROBLEMS[name]["small"](rng)

    @jax.jit
    def derivatives(x, direction):
        """On the manifold, the derivative of the projection is the tangent projector."""

        def tangent(x, v):
            return jax.jvp(problem.term.prox, (x,), (v,))[1]

        def riemannian_gradient(x):
            x = problem.term.prox(x)
            return tangent(x, jax.grad(problem.f)(x))

        v = tangent(x, direction)
        hessian = tangent(x, jax.jvp(riemannian_gradient, (x,), (v,))[1])
        return *jax.value_and_grad(problem.f)(x), v, hessian

    for x in problem.x0, np.asarray(problem.term.prox(rng.normal(size=problem.x0.shape))):
        value, gradient, v, hessian = map(np.asarray, derivatives(x, rng.normal(size=x.shape)))
        np.testing.assert_allclose(problem.cost(x), value)
        np.testing.assert_allclose(problem.gradient(x), gradient, atol=1e-10)
        np.testing.assert_allclose(problem.hessian(x, v), hessian, atol=1e-10)


def test_the_loosest_tolerance_is_the_first_with_a_right_answer():
    problem = PROBLEMS["principal-components"]["small"](np.random.default_rng(0))
    covariance = problem.gradient(np.eye(3)) / -2
    best = np.linalg.eigh(covariance)[1][:, 1:]
    tol, gap = manifolds.loosest(
        problem, lambda t: problem.x0 if t > 1e-4 else best, problem.optimum
    )
    assert tol == 1e-4 and abs(gap) < 1e-14
    # This point has a lower cost than the optimum, but is off the manifold.
    assert manifolds.loosest(problem, lambda _: 2 * best, problem.optimum)[1] == np.inf


@pytest.mark.slow
def test_pymanopt_is_raced_and_recorded(usual_promotion, tmp_path, capsys):
    pytest.importorskip("pymanopt")
    path, name = tmp_path / "manifolds.csv", "low-rank-correlation"
    command.main(["manifolds", "--problem", name, "--size", "small", "--csv", str(path)])
    (run,) = csv.DictReader(path.read_text().splitlines())
    assert (run["status"], run["right"], run["peer_right"]) == ("SOLVED", "True", "True")
    assert "| Low-rank correlation | 3×10 |" in capsys.readouterr().out


@pytest.mark.slow
def test_the_command_for_a_gpu_takes_its_branches_and_fails_on_a_wrong_answer(
    usual_promotion, monkeypatch, capsys
):
    race, runs = gradient_jobs.race, []

    def recorded(*given):
        runs.append((placement.platform(), race(*given)))
        return runs[-1][1]

    arguments = ["gpu", "--job", "ordered-eigenvectors", "--scale", str(gpu.SMALL_SCALE)]
    monkeypatch.setattr(gradient_jobs, "race", recorded)
    command.main(arguments)
    ((platform, record),), printed = runs, capsys.readouterr().out
    assert platform == "gpu" and "| ordered-eigenvectors |" in printed and "| right |" in printed
    assert ("No GPU was found" in printed) == (jax.default_backend() == "cpu")
    monkeypatch.setattr(gradient_jobs, "race", lambda *_: record | {"right": False})
    with pytest.raises(SystemExit, match="1"):
        command.main(arguments)


@pytest.mark.slow
def test_the_command_for_a_gpu_judges_a_cut(monkeypatch, capsys):
    command.main(["gpu", "--job", gpu.MAX_CUT])
    assert "status=SOLVED  right=True" in capsys.readouterr().out
    monkeypatch.setattr(gpu.semidefinite, "GOEMANS_WILLIAMSON", 1)
    with pytest.raises(SystemExit, match="1"):
        command.main(["gpu", "--job", gpu.MAX_CUT])
