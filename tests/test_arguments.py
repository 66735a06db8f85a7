"""The forms that arguments may take, and the errors for those they may not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

import jaspal
from jaspal import Status, _arguments, prox

A = np.array([[1.0, 1.0]])


def square(x):
    return jnp.sum(x**2)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"f": lambda x: x}, ValueError, "`f` must return a scalar"),
        ({"f": 3}, TypeError, "`f`"),
        ({"f": lambda x: np.sin(x).sum()}, TypeError, "`f` must be a pure JAX"),
        ({"f": jaspal.Quadratic(np.eye(3))}, ValueError, "`f` has Q"),
        ({"x0": np.array([1 + 2j])}, TypeError, "`f` must return a real scalar.*`.real`"),
        ({"f": lambda x: jnp.sum(jax.lax.complex(x, x))}, TypeError, "real scalar"),
        ({"x0": "start"}, TypeError, "`x0`"),
        ({"x0": np.zeros(0)}, ValueError, "`x0`"),
        ({"A": np.ones((1, 3)), "b": 1}, ValueError, "`A` has shape"),
        ({"A": np.ones(2), "b": 1}, ValueError, "`A` must be a matrix"),
        ({"A": A, "b": np.ones(2)}, ValueError, "`b` has shape"),
        ({"A": A}, ValueError, "`A` needs `b`"),
        ({"b": 1}, ValueError, "`b` needs `A`"),
        ({"A": A, "b": 1, "within": prox.NonNegative()}, ValueError, "not both"),
        ({"A": A, "within": prox.L1(1)}, TypeError, "`within` must be a set"),
        ({"A": A, "within": prox.Box(np.zeros(2), 1)}, ValueError, "`within`"),
        ({"A": lambda x: A @ x - 1, "b": 0}, ValueError, "A=lambda x: M @ x, b=b"),
        ({"A": lambda x: x**2, "b": 1}, ValueError, "must be linear"),
        ({"A": jnp.abs, "b": 1}, ValueError, "must be linear"),
        ({"A": jnp.log, "b": 1}, ValueError, "must be linear"),
        ({"h": {"a": prox.L1(1)}}, ValueError, "`h` has the pytree structure"),
        ({"h": prox.Simplex}, TypeError, "`h`.*call it"),
        ({"h": jnp.abs}, TypeError, "`h`.*prox.Custom"),
        ({"h": prox.PSDCone()}, ValueError, "`h`.*square matrix"),
        ({"h": prox.Simplex(axis=1)}, ValueError, "`h`.*axis"),
        ({"h": prox.Projection(jnp.sum)}, ValueError, "`h`.*must return shape"),
        ({"h": prox.Fantope(3), "x0": np.eye(2)}, ValueError, "`k` must not exceed"),
        ({"tol": -1}, ValueError, "`tol`"),
        ({"stationarity_tol": "small"}, TypeError, "`stationarity_tol`"),
        ({"max_iterations": -1}, ValueError, "`max_iterations`"),
        ({"time_limit": np.nan}, ValueError, "`time_limit`"),
        ({"warm_start": np.zeros(2)}, TypeError, "`warm_start`"),
        ({"options": {}}, TypeError, "`options`"),
        ({"callback": True}, TypeError, "`callback`"),
    ],
)
def test_errors_name_the_argument(changes, error, words):
    with pytest.raises(error, match=words):
        jaspal.solve(**{"f": square, "x0": np.zeros(2), **changes})


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: prox.Box([0, 2], 1), "bounds cross"),
        (lambda: prox.Box([0, 0], [1, 1, 1]), "shapes"),
        (lambda: prox.L1(-1), "`weight`"),
        (lambda: prox.NuclearNorm(jnp.array(-1.0)), "`weight`"),
        (lambda: prox.L2Ball(-1), "`radius`"),
        (lambda: prox.Simplex(-1), "`total`"),
        (lambda: jaspal.Quadratic(np.ones((2, 3))), "`Q`"),
        (lambda: jaspal.Quadratic(np.eye(2), np.ones(3)), "`c`"),
        (lambda: jaspal.Options.paper(stepsize=0), "`stepsize`"),
    ],
)
def test_constructors_refuse_bad_numbers(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_bad_numbers_are_faults_when_traced():
    @jax.jit
    def faults(weight, k):
        x = (jnp.zeros(2), jnp.eye(2))
        h = (prox.L1(weight), prox.Fantope(k))
        return _arguments.build(lambda x: x[0][0], x, _arguments.ProblemArguments(h)).faults()

    assert [tuple(map(bool, faults(*v))) for v in [(1.0, 1.0), (-1.0, 1.0), (1.0, 3.0)]] == [
        (False, False),
        (True, False),
        (False, True),
    ]


def test_every_form_of_a_matrix_gives_one_answer():
    rng = np.random.default_rng(0)
    M, b, c = rng.integers(0, 3, (3, 6)), rng.normal(size=3), rng.normal(size=6)
    Q = np.eye(6) + np.diag(np.full(5, 0.5), 1)  # not symmetric
    kkt = np.block([[(Q + Q.T) / 2, M.T], [M, np.zeros((3, 3))]])
    expected, real = np.linalg.solve(kkt, np.r_[-c, b]), M.astype(float)
    for matrix, hessian in [
        (M.astype(np.uint8), Q),
        (scipy.sparse.csr_matrix(M), scipy.sparse.csc_array(Q)),
        (lambda x: real @ x, sparse.BCOO.fromdense(Q, nse=14)),
    ]:
        solution = jaspal.solve(jaspal.Quadratic(hessian, c), np.zeros(6, int), A=matrix, b=b)
        assert solution.success
        np.testing.assert_allclose(np.r_[solution.x, solution.multipliers], expected, atol=1e-5)
    for form in (sparse.BCOO.fromdense(real, nse=20), sparse.BCSR.fromdense(real)):
        problem = _arguments.build(square, c, _arguments.ProblemArguments(None, form, b))
        np.testing.assert_allclose(problem.A(jnp.asarray(c)), M @ c)


def test_pytrees_of_variables_terms_and_rows():
    def f(x, data):
        return square(x["u"] - data["target"]) + square(x["v"][0] + 1) + x["v"][1] ** data["power"]

    solution = jaspal.solve(
        f,
        {"u": np.zeros((2, 1)), "v": (5.0, 0)},
        h={"u": prox.Simplex(), "v": (prox.NonNegative(), None)},
        A=lambda x: {"tie": x["u"][0, 0] - x["v"][1], "cap": x["u"]},
        within={"tie": prox.Box(0, 0), "cap": prox.L2Ball(10)},
        args=({"target": np.array([[1.0], [0.0]]), "power": 2},),
    )
    assert solution.status is Status.SOLVED
    np.testing.assert_allclose(solution.x["u"], [[2 / 3], [1 / 3]], atol=1e-6)
    np.testing.assert_allclose(solution.x["v"], [0, 2 / 3], atol=1e-6)
    np.testing.assert_allclose(solution.multipliers["tie"], 4 / 3, atol=1e-5)
    np.testing.assert_array_equal(solution.multipliers["cap"], 0)


def test_one_set_spans_all_the_leaves():
    x = (jnp.array([1.0, 0.0]), jnp.array(1.0))
    y = jaspal.solve(lambda y: square(y[0] - x[0]) + square(y[1] - x[1]), x, h=prox.Simplex()).x
    np.testing.assert_allclose([*y[0], y[1]], [0.5, 0, 0.5], atol=1e-7)
