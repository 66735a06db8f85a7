"""Complex problems through the CVXPY layer and solver, against closed forms and Clarabel."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose as close

from jaspal.cvxpy import Solver, layer
from tests.prox.test_complex_terms import hermitian, normal, on_eigenvalues, with_sum

slow = pytest.mark.slow
PATTERN = [0, 0, 2], [0, 2, 1]
MASK = np.zeros((3, 3))
MASK[PATTERN] = 1
# The attributes of a leaf, and the projection on the matrices that they allow.
SUBSPACES = {
    "complex": ({"complex": True}, lambda M: M),
    "imag": ({"imag": True}, lambda M: 1j * M.imag),
    "hermitian": ({"hermitian": True}, hermitian),
    "symmetric": ({"complex": True, "symmetric": True}, lambda M: (M + M.T) / 2),
    "diag": ({"complex": True, "diag": True}, lambda M: M * np.eye(3)),
    "sparsity": ({"complex": True, "sparsity": PATTERN}, lambda M: M * MASK),
}


def nearest(X, M, *constraints):
    return layer(cp.Problem(cp.Minimize(cp.sum_squares(X - M)), list(constraints)), [M], [X])


@pytest.mark.parametrize(
    "name", [n if n == "hermitian" else pytest.param(n, marks=slow) for n in SUBSPACES]
)
def test_the_attributes_of_a_variable_and_of_a_parameter(name):
    (attributes, project), value = SUBSPACES[name], normal(0, 3, 3)
    for of_X, of_M in ((attributes, {"complex": True}), ({"complex": True}, attributes)):
        (X,) = nearest(cp.Variable((3, 3), **of_X), cp.Parameter((3, 3), **of_M))(value)
        close(X, project(value), atol=1e-7)


@slow
@pytest.mark.parametrize("dtype", [np.complex128, np.complex64])
def test_a_batch_of_least_squares_problems_with_gradients(dtype):
    z, t = cp.Variable(2, complex=True), cp.Variable()
    A, b, c = cp.Parameter((4, 2), complex=True), cp.Parameter(4, complex=True), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ z - b) + cp.square(t - c)))
    function, weights = layer(problem, [A, b, c], [z, t]), normal(2, 3, 2).astype(dtype)

    def loss(solve, A, b):
        return (weights * solve(A, b)).sum().real

    def by_layer(A, b):
        return function(A, b, 2.0)[0]

    def exact(A, b):
        return jnp.linalg.solve(A.conj().T @ A, A.conj().T @ b.T).T

    data, tol = (
        (normal(0, 4, 2).astype(dtype), normal(1, 3, 4).astype(dtype)),
        np.finfo(dtype).eps ** 0.4,
    )
    z_found, t_found = function(*data, 2.0)
    assert z_found.dtype == dtype and t_found.dtype == np.finfo(dtype).dtype
    close(z_found, np.linalg.lstsq(data[0], data[1].T)[0].T, atol=tol)
    close(t_found, [2, 2, 2], atol=tol)
    gradient = jax.jit(jax.grad(loss, (1, 2)), static_argnums=0)
    for found, wanted in zip(gradient(by_layer, *data), gradient(exact, *data), strict=True):
        close(found, wanted, atol=tol)


@slow
@pytest.mark.parametrize("by_attribute", [False, True])
def test_the_nearest_density_matrix_and_its_derivative(by_attribute):
    M, value, d = cp.Parameter((3, 3), hermitian=True), normal(0, 3, 3) / 2, normal(1, 3, 3)
    X = cp.Variable(
        (3, 3), **({"complex": True, "PSD": True} if by_attribute else {"hermitian": True})
    )
    function = nearest(X, M, cp.real(cp.trace(X)) == 1, *([] if by_attribute else [X >> 0]))
    exact = on_eigenvalues(with_sum(1))
    (found,), (slope,) = jax.jvp(function, (value,), (d,))
    close(found, exact(value), atol=1e-5)
    close(slope, (exact(value + 1e-6 * d) - exact(value - 1e-6 * d)) / 2e-6, atol=1e-4)


@slow
def test_scalars_and_a_failed_solve():
    z, a, r = cp.Variable(complex=True), cp.Parameter(complex=True), cp.Parameter()
    function = layer(cp.Problem(cp.Minimize(cp.abs(z - a)), [cp.abs(z) <= r]), [a, r], [z])
    (found,) = map(np.asarray, function(3 + 4j, np.array([1.0, -1.0])))
    close(found[0], 0.6 + 0.8j, atol=1e-4)
    assert np.isnan(found[1].real) and np.isnan(found[1].imag)


def test_what_a_layer_refuses():
    x, c = cp.Variable(2), cp.Parameter(2, name="c")
    with pytest.raises(TypeError, match="`c` is real"):
        nearest(x, c)(normal(0, 2))
    with pytest.raises(ValueError, match="cannot have `integer`"):
        nearest(cp.Variable(2, complex=True, integer=True), c)
    z, P = cp.Variable(2, complex=True), cp.Parameter((2, 2), complex=True, PSD=True)
    with pytest.raises(ValueError, match="sum_squares"):
        layer(cp.Problem(cp.Minimize(cp.quad_form(z, P))), [P], [z])


@slow
def test_the_solver_agrees_with_clarabel_on_values_and_dual_variables():
    z, X = cp.Variable(3, complex=True), cp.Variable((3, 3), hermitian=True)
    constraints = [normal(0, 1, 3) @ z == 1 + 2j, X >> 0, cp.real(cp.trace(X)) == 1]
    cost = cp.norm1(z) + cp.sum_squares(z) + cp.real(cp.trace(hermitian(normal(1, 3, 3)) @ X))
    problem, results = cp.Problem(cp.Minimize(cost), constraints), []
    for solver in (Solver(), cp.CLARABEL):
        problem.solve(solver=solver)
        assert problem.status == cp.OPTIMAL
        results.append([z.value, X.value, *(c.dual_value for c in constraints)])
    for found, wanted in zip(*results, strict=True):
        close(found, wanted, atol=2e-4)
