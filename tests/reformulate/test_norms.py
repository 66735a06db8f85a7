"""A Euclidean norm as a cost or under a bound is exact, also where it is 0 at the solution."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.numpy.linalg import norm
from numpy.testing import assert_allclose as close

import jaspal
from jaspal import Constraint, Options, _arguments, prox
from jaspal._reformulate import epigraph

slow = pytest.mark.slow
plain_and_jit = pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=slow)])
RNG = np.random.default_rng(0)
SITES, TARGET = RNG.normal(size=(7, 2)), np.array([2, -0.6, 0.05])
X = RNG.normal(size=(12, 30))
Y = X[:, :3].sum(1) + RNG.normal(size=12) / 10


def squares(x):
    return jnp.sum((x - TARGET) ** 2) / 2


def shrunk(v, weight):
    """The minimiser of ½‖x − v‖² + weight·‖x‖."""
    return v * max(1 - weight / np.linalg.norm(v), 0)


def differences(function, at, step=1e-5):
    moves = step * np.eye(len(at))
    return np.transpose([(function(at + d) - function(at - d)) / (2 * step) for d in moves])


def median(sites):
    weights = np.r_[7.0, np.ones(6)]  # the first site outweighs the others
    return jaspal.solve(lambda x: weights @ norm(x - sites, axis=1), np.zeros(2))


@plain_and_jit
def test_a_geometric_median_on_a_data_point(wrap):
    solution = wrap(median)(SITES)
    assert solution.success
    close(solution.x, SITES[0], atol=1e-8)
    close(solution.value, np.linalg.norm(SITES - SITES[0], axis=1).sum(), rtol=1e-7)


@slow
def test_the_median_moves_with_its_data_point():
    wanted = np.zeros((7, 2))
    wanted[0] = 1, 2
    close(jax.grad(lambda v: median(v).x @ wanted[0])(SITES), wanted, atol=1e-7)


def square_root_lasso(y):
    def f(w):
        return jnp.sqrt(jnp.mean((X @ w - y) ** 2)) + 0.01 * abs(w).sum()

    return jaspal.solve(f, np.zeros(30))


def basis_pursuit(y):
    """The w of least l1 norm with Xw = y."""
    parts = scipy.optimize.linprog(np.ones(60), A_eq=np.c_[X, -X], b_eq=y).x
    return parts[:30] - parts[30:]


@plain_and_jit
def test_a_square_root_lasso_that_interpolates(wrap):
    solution = wrap(square_root_lasso)(Y)
    assert solution.success
    close(solution.x, basis_pursuit(Y), atol=1e-7)


@slow
def test_the_derivative_of_a_square_root_lasso():
    found = jax.jit(jax.jacobian(lambda y: square_root_lasso(y).x))(Y)
    close(found, differences(basis_pursuit, Y), atol=1e-6)


FRICTION = {
    "below 0": lambda mu: Constraint(lambda f: norm(f[:2]) - mu * f[2], prox.Box(None, 0)),
    "above 0": lambda mu: Constraint(lambda f: mu * f[2] - jnp.hypot(f[0], f[1]), prox.Box(0)),
}
# The wanted force, and the friction coefficient.
CONTACTS = {"apex": [0.1, 0.2, -1, 0.5], "slip": [3.0, 4, 1, 0.5], "stick": [0.1, 0.2, 1, 0.5]}


def contact(form, data):
    def f(force):
        return jnp.sum((force - data[:3]) ** 2)

    return jaspal.solve(f, np.zeros(3), constraints=FRICTION[form](data[3]))


def nearest_force(data):
    length, normal, mu = np.linalg.norm(data[:2]), data[2], data[3]
    height = max(normal + mu * length, 0) / (1 + mu**2)
    return data[:3] if length <= mu * normal else height * np.r_[mu * data[:2] / length, 1]


@pytest.mark.parametrize("form", FRICTION)
@pytest.mark.parametrize("case", CONTACTS)
def test_a_friction_cone(form, case):
    solution = contact(form, data := np.array(CONTACTS[case]))
    assert solution.success
    close(solution.x, nearest_force(data), atol=1e-7)


@slow
@pytest.mark.parametrize("batched", [True, False])
def test_the_derivatives_of_a_friction_cone(batched):
    jacobian, data = jax.jacobian(lambda v: contact("below 0", v).x), np.array([*CONTACTS.values()])
    found = jax.jit(jax.vmap(jacobian))(data) if batched else list(map(jacobian, data))
    close(found, [differences(nearest_force, v) for v in data], atol=1e-6)


@slow
def test_300_group_norms_in_a_python_loop():
    rng = np.random.default_rng(1)
    sizes = rng.integers(2, 9, 300)
    groups = np.split(rng.permutation(sizes.sum()), np.cumsum(sizes)[:-1])
    v = rng.normal(size=sizes.sum())

    def solved(weight):
        def f(x):
            return jnp.sum((x - v) ** 2) / 2 + weight * sum(norm(x[g]) for g in groups)

        solution = jaspal.solve(f, np.zeros(len(v)))
        return solution.x @ v, solution

    slope, solution = jax.jit(jax.grad(solved, has_aux=True))(2.5)
    assert solution.success
    order, lengths = np.concatenate(groups), np.array([np.linalg.norm(v[g]) for g in groups])
    close(
        np.asarray(solution.x)[order],
        np.concatenate([shrunk(v[g], 2.5) for g in groups]),
        atol=1e-6,
    )
    close(slope, -lengths[lengths > 2.5].sum(), rtol=1e-6)


@slow
def test_a_batch_of_norms_whose_weights_have_either_sign():
    def solved(weight):
        solution = jaspal.solve(lambda x: squares(x) + weight * norm(x), TARGET)
        return solution.x, solution

    weights = np.array([0.4, 5, -0.4, 0])
    slopes, solutions = jax.jit(jax.vmap(jax.jacfwd(solved, has_aux=True)))(weights)
    assert solutions.success.all()
    close(solutions.x, [shrunk(TARGET, w) for w in weights], atol=1e-7)
    close(slopes, np.outer([-1, 0, -1, -1], TARGET / np.linalg.norm(TARGET)), atol=1e-6)


@slow
def test_traced_weights_under_the_root():
    def solved(w):
        return jaspal.solve(lambda x: squares(x) + jnp.sqrt(w @ x**2), TARGET).x

    weights = np.array([[30, 20, 40], [1, 0.1, 2], [1, 1, -0.1]])
    jacobian = jax.jacfwd(lambda w: (solved(w),) * 2, has_aux=True)
    slopes, points = jax.jit(jax.vmap(jacobian))(weights)
    close([points[0], *slopes[0]], 0, atol=1e-7)
    for w, x, slope in zip(weights[1:], np.asarray(points)[1:], slopes[1:], strict=True):
        close(x + w * x / np.sqrt(w @ x**2), TARGET, atol=1e-6)
        close(slope, differences(solved, w, 1e-3), atol=1e-4)


def test_traced_data_under_a_norm_leave_the_problem_linear():
    def build(sites):
        stated = _arguments.ProblemArguments()
        problem = _arguments.build(lambda x: norm(x - sites, axis=1).sum(), np.zeros(2), stated)
        assert epigraph.of(problem).problem.is_linear

    jax.eval_shape(build, SITES)


def test_a_norm_that_is_no_cost_stays_beside_one_that_is():
    sphere = Constraint(norm, 1)
    solution = jaspal.solve(lambda x: squares(x) + 2 * norm(x[1:]), TARGET, constraints=sphere)
    assert solution.success
    close(solution.x, [1, 0, 0], atol=1e-7)
    outside = Constraint(norm, prox.Box(3))
    solution = jaspal.solve(lambda x: squares(x) + abs(x[1:]).sum(), TARGET, constraints=outside)
    assert solution.success
    close(solution.x, [3, 0, 0], atol=1e-7)


@pytest.mark.parametrize(
    ("f", "wanted"),
    [
        (lambda x: squares(x) + 9 * jnp.maximum(norm(x) - 1, 0), TARGET / np.linalg.norm(TARGET)),
        (lambda x: squares(x) + 9 * jnp.maximum(norm(x[:1]), norm(x[1:])), np.zeros(3)),
        (lambda x: squares(x) + 9 * norm(jnp.exp(x[1:]) - 2), [2, np.log(2), np.log(2)]),
        (lambda x: squares(x) + 9 * norm(jnp.maximum(x, 0)), np.minimum(TARGET, 0)),
    ],
    ids=["hinge", "maximum", "nonlinear", "violation"],
)
def test_a_norm_with_other_operations(f, wanted):
    solution = jaspal.solve(f, np.ones(3))
    assert solution.success
    close(solution.x, wanted, atol=1e-7)


def test_a_lasso_of_complex_moduli():
    v = np.array([3 + 4j, 0.3 - 0.4j])
    solution = jaspal.solve(lambda z: (abs(z - v) ** 2 / 2 + abs(z)).sum(), np.ones(2, complex))
    assert solution.success
    close(solution.x, [2.4 + 3.2j, 0], atol=1e-7)


def test_a_median_in_float32():
    with jax.enable_x64(False):
        solution = median(SITES.astype(np.float32))
    assert solution.success
    close(solution.x, SITES[0], atol=1e-4)


def test_warm_starts():
    def solved(weight, **keywords):
        return jaspal.solve(lambda x: squares(x) + weight * norm(x[1:]), np.ones(3), **keywords)

    first = pickle.loads(pickle.dumps(solved(1.0)))
    for start in (first, dataclasses.replace(first, _links=None)):
        for weight in (1.1, 0.3):
            solution = solved(weight, warm_start=start)
            assert solution.success
            close(solution.x, [2, *shrunk(TARGET[1:], weight)], atol=1e-7)
    assert solved(1.1, warm_start=first).iterations < first.iterations


@slow
def test_smoothed_derivatives_keep_the_norm():
    def first(weight):
        f = lambda x: squares(x) + weight * norm(x)  # noqa: E731
        return jaspal.solve(f, TARGET, h=prox.Box(-9, 9), smoothing=1e-6).x[0]

    close(jax.grad(first)(0.4), -2 / np.linalg.norm(TARGET), rtol=1e-4)


@slow
def test_aspal_solves_the_links():
    options = Options(method="aspal")
    solution = jaspal.solve(lambda x: squares(x) + norm(x[1:]), np.ones(3), options=options)
    assert solution.success
    close(solution.x, [2, 0, 0], atol=1e-6)


def test_the_residual_of_a_large_overdetermined_fit_is_kept():
    tall, stated = np.ones((20_000, 100)), _arguments.ProblemArguments()
    assert epigraph.of(_arguments.build(lambda x: norm(tall @ x - 1), tall[0], stated)) is None
