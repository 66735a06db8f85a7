"""Derivatives of solutions, against known answers and finite differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaspal
from jaspal import _arguments, prox
from jaspal._derivatives import implicit
from tests.qp import planted, tiny
from tests.terms import TERMS

close = np.testing.assert_allclose


def at_known_point(template, x, p, f, h=None, A=None, b=None, within=None):
    """The derivative rule at a known solution, which spares compiling a solve."""
    problem = _arguments.build(f, x, _arguments.ProblemArguments(h, A, b, within))
    return implicit.attach(problem, dataclasses.replace(template, x=x, multipliers=p))


@pytest.fixture(scope="module")
def solved():
    return planted(0)[0].solve()


@pytest.mark.slow
def test_closures_in_both_modes_and_second_order():
    @jax.jit
    def solve(t):
        def f(x):
            return ((x[0] - t) ** 2 + x[1] ** 2) / 2

        solution = jaspal.solve(f, jnp.zeros(2), A=np.ones((1, 2)), b=1)
        return jnp.array([*solution.x, solution.x @ solution.x, solution.value])

    forward, reverse, second = jax.jit(
        lambda t: (jax.jacfwd(solve)(t), jax.jacrev(solve)(t), jax.hessian(solve)(t))
    )(2.0)
    close(forward, [0.5, -0.5, 2, 0.5], atol=1e-6)
    close(reverse, forward, atol=1e-10)
    close(second, [0, 0, 1, 0.5], atol=1e-6)


@pytest.mark.slow
def test_every_number_of_a_qp_against_differences():
    qp, rng = planted(0)[0], np.random.default_rng(0)
    shift = rng.normal(size=5)  # a fixed row stays fixed
    direction = jax.tree.map(lambda v: rng.normal(size=v.shape), qp)
    direction = direction._replace(row_lower=shift, row_upper=shift)

    def outputs(t):
        solution = jax.tree.map(lambda v, d: v + t * d, qp, direction).solve(tol=1e-11)
        return jnp.concatenate([solution.x, solution.multipliers, solution.value[None]])

    close(jax.jit(jax.jacrev(outputs))(0.0), (outputs(1e-5) - outputs(-1e-5)) / 2e-5, 1e-4, 1e-4)


QUICK_TERMS = "Box", "L1", "Simplex", "L2Ball", "PSDCone", "SecondOrderCone", "Custom"


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=() if k in QUICK_TERMS else pytest.mark.slow) for k in TERMS]
)
def test_through_every_term(name, solved):
    """The minimiser of ½‖x − a‖² + h is the prox, which the twin differentiates by differences."""
    case, rng = TERMS[name], np.random.default_rng(1)
    d, weights, a = rng.normal(size=(3, *case.shape))
    if len(case.shape) == 2:  # repeated and zero eigenvalues
        a = np.eye(*case.shape) * np.resize([2, 2, case.low, case.low], case.shape[1])

    def by_twin(t):
        x = case.twin(a + t * d, 1, 1.3 + t)
        return np.array(
            [np.sum(weights * x), np.sum((x - a - t * d) ** 2) / 2 + case.value(x, 1.3 + t)]
        )

    def by_rule(t):
        def f(x):
            return jnp.sum((x - a - t * d) ** 2) / 2

        solution = at_known_point(solved, case.twin(a, 1, 1.3), np.zeros(0), f, case.make(1.3 + t))
        return jnp.stack([jnp.sum(weights * solution.x), solution.value])

    close(jax.jit(jax.jacrev(by_rule))(0.0), (by_twin(1e-6) - by_twin(-1e-6)) / 2e-6, atol=1e-6)


@pytest.mark.slow
def test_hessian_through_repeated_eigenvalues(solved):
    case, d = TERMS["Spectraplex"], np.random.default_rng(0).normal(size=(4, 4))
    a = np.diag([2.0, 2, 0, 0])

    def by_rule(t):
        def f(x):
            return jnp.sum((x - a - t * d) ** 2) / 2

        x = at_known_point(solved, case.twin(a, 1, 1.3), np.zeros(0), f, case.make(1.3 + t)).x
        return jnp.sum(x * x * d)

    below, at, above = (np.sum(case.twin(a + t * d, 1, 1.3 + t) ** 2 * d) for t in (-1e-4, 0, 1e-4))
    close(jax.jit(jax.hessian(by_rule))(0.0), (above - 2 * at + below) / 1e-8, rtol=1e-5)


@pytest.mark.slow
def test_repeated_and_zero_rows(solved):
    def solution(a):
        rows = {"A": np.array([[1, 1], [2, 2], [0, 0]]), "b": np.array([2, 4, 0])}
        x, p = np.array([2.0, 0]), np.array([0.2, 0.4, 0])
        return at_known_point(solved, x, p, lambda x: jnp.sum((x - a) ** 2) / 2, **rows).x

    both = jax.jit(lambda a: (jax.jacfwd(solution)(a), jax.jacrev(solution)(a)))(np.array([3.0, 1]))
    close(both, [[[0.5, -0.5], [-0.5, 0.5]]] * 2, atol=1e-9)


@pytest.mark.slow
def test_infinite_bounds_give_finite_derivatives(solved):
    rows = [(2, np.inf), (-np.inf, 6)]
    qp = tiny([[8, 2], [2, 10]], [1.5, -2], [[2, 1], [-1, 2]], rows, 0, [20, np.inf])

    def outputs(qp):
        x, p = np.array([0.7625, 0.475]), np.array([-4.275, 0, 0])
        solution = at_known_point(solved, x, p, jaspal.Quadratic(qp.Q, qp.c), **qp.arguments())
        return jnp.append(solution.x, solution.value)

    jacobian = jax.jit(jax.jacrev(outputs))(qp)
    assert all(np.isfinite(leaf).all() for leaf in jacobian)
    close(jacobian.row_lower[:, 0], [0.45, 0.1, 4.275], atol=1e-9)


def test_a_singular_system_gives_nan_but_value_needs_none(solved):
    def solution(c):  # with c = 0 every point is a minimiser, and any other c makes x jump
        return at_known_point(solved, np.zeros(2), np.zeros(0), lambda x: c @ x, prox.Box(-1, 1))

    assert np.isnan(jax.jit(jax.grad(lambda c: solution(c).x[0]))(np.zeros(2))).all()
    of_value = jax.jit(jax.grad(lambda c: solution(c).value))
    close(of_value(np.zeros(2)), 0)
    assert "while" not in of_value.lower(np.zeros(2)).as_text()
    assert "while" in jax.jit(jax.grad(lambda c: solution(c).x[0])).lower(np.zeros(2)).as_text()


@pytest.mark.parametrize("factorised", [True, False])
@pytest.mark.slow
def test_a_large_solve_in_both_modes(solved, monkeypatch, factorised):
    monkeypatch.setattr(implicit, "MAX_DENSE_VARIABLES", 1000 * factorised)
    implicit.attach.clear_cache()
    qp, x, p = planted(0, n=implicit.MAX_DENSE_UNKNOWNS, m=10)
    free, binding = (qp.lower < x) & (x < qp.upper), p != 0
    B = qp.A[binding][:, free]
    kkt = np.block([[qp.Q[free][:, free], B.T], [B, np.zeros((len(B), len(B)))]])
    d = np.random.default_rng(0).normal(size=len(x))
    expected = np.zeros(len(x))
    expected[free] = np.linalg.solve(kkt, np.r_[-d[free], np.zeros(len(B))])[: free.sum()]

    def solution(c):
        return at_known_point(solved, x, p, jaspal.Quadratic(qp.Q, c), **qp.arguments()).x

    both = jax.jit(lambda c: (jax.jvp(solution, (c,), (d,))[1], jax.vjp(solution, c)[1](d)[0]))
    close(both(qp.c), [expected, expected], atol=1e-6)
    text = both.lower(qp.c).as_text()
    assert "getrf" not in text and ("potrf" in text) == factorised
