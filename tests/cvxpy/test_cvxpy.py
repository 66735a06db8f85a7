"""The CVXPY solver and layer. Clarabel comes with CVXPY, and is the judge."""

import subprocess
import sys

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as standard
from numpy.testing import assert_allclose as close

from jaspal.cvxpy import Solver, layer

# These are for solvers that take bounds apart from rows, and for one that needs SDPA.
OTHERS = "test_lp_bound_attr", "test_qp_bound_attr", "test_lp_7"
QUICK = "LPs", "QPs", "lp_ineq_constraints", "lp_eq_constraints", "socp_1", "sdp_2"
STANDARD = [
    pytest.param(
        getattr(group, name),
        id=f"{title}.{name}",
        marks=() if title.endswith(QUICK) or name.endswith(QUICK) else pytest.mark.slow,
    )
    for title, group in vars(standard).items()
    if title.startswith("StandardTest")
    for name in vars(group)
    if name.startswith("test") and "_mi_" not in name and name not in OTHERS
]


@pytest.mark.filterwarnings("ignore:.*Defaulting to the SCIPY backend")
@pytest.mark.parametrize("check", STANDARD)
def test_the_standard_tests_of_cvxpy(check):
    with jax.enable_x64(False):
        check(solver=Solver())
        assert not jax.config.jax_enable_x64


def fit():
    rng = np.random.default_rng(0)
    x, b = cp.Variable(8, nonneg=True), cp.Parameter(12, name="b", value=rng.normal(size=12))
    cost = cp.sum_squares(rng.normal(size=(12, 8)) @ x - b)
    return cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1, x <= 0.3]), b, x


def test_warm_starts_options_and_statistics(capsys):
    problem, b, x = fit()
    with jax.enable_x64(False):
        problem.solve(solver=Solver(), verbose=True)
    assert "jaspal: barrier steps" in capsys.readouterr().out
    assert problem.solver_stats.extra_stats.x.dtype == np.float64
    cold, b.value = problem.solver_stats.num_iters, b.value + 1e-3
    value, found = problem.solve(solver=Solver(), warm_start=True), x.value
    assert problem.solver_stats.num_iters < cold / 2
    duals = [c.dual_value for c in problem.constraints]
    close(value, problem.solve(solver=cp.CLARABEL))
    close(found, x.value, atol=1e-6)
    for dual, constraint in zip(duals, problem.constraints, strict=True):
        close(dual, constraint.dual_value, atol=1e-5)
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=Solver(), max_iterations=1)
    assert problem.status == cp.USER_LIMIT
    with pytest.raises(TypeError, match="no option `eps`"):
        problem.solve(solver=Solver(), eps=1)


def test_integers_get_the_usual_error():
    with pytest.raises(cp.SolverError, match="mixed-integer"):
        cp.Problem(cp.Minimize(cp.Variable(boolean=True))).solve(solver=Solver())


def test_without_cvxpy_the_import_says_how_to_install_it():
    code = "import sys; sys.modules['cvxpy'] = None; import jaspal; import jaspal.cvxpy"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install 'jaspal[cvxpy]'" in run.stderr.splitlines()[-1]


@pytest.mark.slow
def test_norms_of_many_sizes():
    x, y = cp.Variable(9), np.arange(9.0)
    norms = sum(cp.norm(x[:k]) for k in range(2, 10))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y) + norms))
    close(problem.solve(solver=Solver()), problem.solve(solver=cp.CLARABEL), rtol=1e-6)


def judged(problem, parameters, values):
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


def test_a_layer_reads_and_writes_matrices_as_cvxpy_does():
    X, S, D = (
        cp.Variable((2, 3), nonneg=True),
        cp.Variable((3, 3), symmetric=True),
        cp.Variable((2, 2), diag=True),
    )
    W, T, t = cp.Parameter((2, 3)), cp.Parameter((3, 3), symmetric=True), cp.Parameter(nonneg=True)
    cost = (
        cp.sum_squares(X - W)
        + t * cp.sum_squares(S - 1)
        + cp.trace(T @ S)
        + cp.sum_squares(D - W[:, :2])
    )
    problem = cp.Problem(cp.Maximize(-cost), [W[0] @ X[1] <= 0.1, S[0, 1] == X[0, 2]])
    rng = np.random.default_rng(0)
    values = rng.normal(size=(2, 3)), np.cov(rng.normal(size=(3, 5))), 2
    found = layer(problem, [W, T, t], [S, X, D])(*values)
    judged(problem, [W, T, t], values)
    for mine, wanted in zip(found, (S.value, X.value, D.value.toarray()), strict=True):
        close(mine, wanted, atol=1e-5)


@pytest.mark.slow
def test_a_member_that_fails_spoils_no_other():
    x, y, top = cp.Variable(3), cp.Parameter(3), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cp.sum(x) == 1, x <= top])
    function, y = layer(problem, [y, top], [x]), np.array([1.0, 0.1, 0])
    program = jax.jit(jax.vmap(jax.value_and_grad(lambda top: function(y, top)[0][1])))
    program = program.lower(tops := np.array([0.5, 0.2, 0.99]))
    assert "callback" not in program.as_text()
    close(program.compile()(tops), [[0.3, np.nan, 0.2 / 3], [-0.5, np.nan, 0]], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["entropy", "norm", "semidefinite"])
def test_the_gradient_of_a_conic_layer(kind):
    x, y = cp.Variable(4), cp.Parameter(4)
    X = cp.reshape(x, (2, 2), order="C")
    objective, held = {
        "entropy": (y @ x + cp.sum(cp.entr(x)), [cp.sum(x) == 1]),
        "norm": (y @ x, [cp.norm(x) <= 1, x >= -0.1]),
        "semidefinite": (y @ x - cp.sum_squares(x), [X >> 0]),
    }[kind]
    problem, values = (
        cp.Problem(cp.Maximize(objective), held),
        np.array([[1, 2, 0.5, -1], [0, 1, 2, 3]]),
    )
    function, d = layer(problem, [y], [x]), np.array([1.0, -2, 3, 0.5])
    slopes = jax.jit(jax.grad(lambda v: jnp.sum(function(v)[0] ** 3)))(values)

    def by_clarabel(value):
        judged(problem, [y], [value])
        return np.sum(x.value**3)

    for value, slope in zip(values, slopes, strict=True):
        wanted = (by_clarabel(value + 3e-3 * d) - by_clarabel(value - 3e-3 * d)) / 6e-3
        close(slope @ d, wanted, rtol=5e-3, atol=1e-3)


def test_what_a_layer_refuses():
    x, p, q = cp.Variable(name="x"), cp.Parameter(name="p"), cp.Parameter(name="q")
    with pytest.raises(ValueError, match=r"not DPP, since `p \* q"):
        layer(cp.Problem(cp.Minimize(x**2), [p * q * x >= 1]), [p, q], [x])
    with pytest.raises(ValueError, match="rules of DCP"):
        layer(cp.Problem(cp.Maximize(x**2)), [], [x])
    problem, b, x = fit()
    with pytest.raises(ValueError, match="each parameter of the problem once: b"):
        layer(problem, [], [x])
    with pytest.raises(ValueError, match="variables of the problem"):
        layer(problem, [b], [cp.Variable()])
    with pytest.raises(ValueError, match=r"`b` has shape \(12,\)"):
        layer(problem, [b], [x])(np.zeros(3))


@pytest.mark.parametrize("shape", [(2, 2, 2), (3, 1, 2, 2), (0, 0)])
def test_stacks_of_symmetric_matrices_and_empty_leaves(shape):
    X, Y, empty = cp.Variable(shape, symmetric=True), cp.Variable(shape), cp.Variable(0)
    W, S = cp.Parameter(shape), cp.Parameter(shape, symmetric=True)
    cost = cp.sum_squares(X - W) + cp.sum_squares(Y - S) + cp.sum(empty)
    value = np.random.default_rng(0).normal(size=shape)
    found = layer(cp.Problem(cp.Minimize(cost)), [W, S], [X, Y, empty])(value, value + value.mT)
    close(found[0], (value + value.mT) / 2, atol=1e-7)
    close(found[1], value + value.mT, atol=1e-7)
    assert found[2].shape == (0,)


def test_a_layer_gets_tensors_whichever_backend_cvxpy_prefers(monkeypatch):
    x, y, target = cp.Variable(2), cp.Parameter(2), np.array([1.0, -2])
    close(layer(cp.Problem(cp.Minimize(cp.sum_squares(x - target))), [], [x])()[0], target)
    monkeypatch.setenv("CVXPY_DEFAULT_CANON_BACKEND", "DIFFENGINE")
    close(layer(cp.Problem(cp.Minimize(cp.sum_squares(x - y))), [y], [x])(target)[0], target)


@pytest.mark.parametrize("ignore_dpp", [False, True])
def test_the_solver_follows_a_parameter_with_or_without_tensors(ignore_dpp):
    x, y, empty, top = cp.Variable(2), cp.Parameter(2), cp.Variable(0), np.array([1, np.inf])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y) + cp.sum(empty)), [x <= top])
    for y.value in np.array([[2.0, 3], [-1, 5]]):
        problem.solve(solver=Solver(), ignore_dpp=ignore_dpp)
        close(x.value, np.minimum(y.value, top), atol=1e-6)


def test_infinite_right_hand_sides():
    x, top = cp.Variable(2), cp.Parameter(2)
    cost, held = cp.Minimize(cp.sum_squares(x)), [x >= 3, x <= np.array([1, np.inf])]
    for constraints in (held, [x <= -np.inf], [x == np.array([1, np.inf])]):
        problem = cp.Problem(cost, constraints)
        assert problem.solve(solver=Solver()) == np.inf and problem.status == cp.INFEASIBLE
    close([c.dual_value for c in held], [[0.5, 0], [0.5, 0]], atol=1e-6)
    function = layer(cp.Problem(cost, [x <= top]), [top], [x])
    close(function(np.array([-1, np.inf]))[0], [-1, 0], atol=1e-7)
    assert np.isnan(function(np.array([1, -np.inf]))[0]).all()


def test_a_masked_member_of_a_layer_adds_nothing_to_the_gradient():
    x, a, b = cp.Variable(2, nonneg=True), cp.Parameter(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - a)), [cp.sum(x) == b])
    function = layer(problem, [a, b], [x])

    def loss(a, b):
        (x,) = function(a, b)
        return jnp.where(jnp.isnan(x), 0, x)[0] ** 2

    slopes = [jax.grad(loss)(np.array([0.6, 0.5]), b) for b in (1.0, -1.0, np.nan)]
    close(slopes, [[0.55, -0.55], [0, 0], [0, 0]], atol=1e-6)


def test_an_entropy_is_finite_where_its_argument_vanishes():
    costs, plan = np.random.default_rng(0).random((12, 12)), cp.Variable((12, 12))
    objective = cp.sum(cp.multiply(costs, plan)) - cp.sum(cp.entr(plan)) / 200
    problem = cp.Problem(cp.Minimize(objective), [plan.sum(0) == 1, plan.sum(1) == 1])
    problem.solve(solver=cp.CLARABEL)
    wanted = problem.solution.opt_val
    assert problem.solve(solver=Solver()) == pytest.approx(wanted, rel=1e-6)
    assert plan.value.min() >= 0
