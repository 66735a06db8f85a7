"""An argument in `args` behaves as it would in a closure."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from numpy.testing import assert_allclose as close

import jaspal
from jaspal import Constraint, prox

M = np.array([[1.0, 2], [3, 4]])
STAMPS = 1.7e9 + np.array([0.0, 1])


def square(x):
    return jnp.sum(x**2)


@pytest.mark.parametrize(
    ("target", "arg"),
    [
        (lambda n: 5e9 / n**2, 100_000),
        (lambda a: 5e59 / a**2, 1e30),
        (lambda a: math.exp(a) / 2 if a < 1 else 7, 0.0),
        (lambda t: float((t - t.mean())[1]), STAMPS),
        (lambda t: (t - t.mean()).astype("float32")[1], STAMPS),
        (lambda v: float(v[v > 0].sum()), np.array([-1, 0.5])),
        (lambda v: float(v), jnp.float32(0.5)),
        (lambda A: float((A * A)[0, 0] / 14), np.asarray(M).view(np.matrix)),
    ],
)
@pytest.mark.filterwarnings("ignore:the matrix subclass")
def test_arithmetic_on_arguments_is_python_s_and_numpy_s(target, arg):
    solution = jaspal.solve(lambda x, a: square(x - target(a)), np.zeros(2, "float32"), args=(arg,))
    assert solution.success
    close(solution.x, 0.5, rtol=1e-3)


def test_arguments_may_still_be_used_as_jax_arrays():
    def f(x, data, level, k):
        data -= 1
        picked = data[jnp.argmax(x) * 0] + data.at[0].set(0).sum()
        return square(x - picked - level.sum() - k.astype(float))

    data = np.array([2.0, 3])
    close(jaspal.solve(f, np.zeros(2), args=(data, 0.5, 4)).x, 7.5, rtol=1e-6)
    assert data.tolist() == [2, 3]
    with pytest.raises(ValueError, match="out of bounds"):
        jaspal.solve(lambda x, data: square(x - data[2]), np.zeros(2), args=(data,))


def test_a_count_of_passes_stays_a_python_int():
    def power(x, k):
        return lax.fori_loop(0, k, lambda _, y: y * x, jnp.ones(2))

    for k in (2, 3):
        rows = Constraint(power, prox.Box(None, 2.0**k), args=(k,))
        close(jaspal.solve(lambda x: square(x - 3), np.ones(2), constraints=rows).x, 2, rtol=1e-6)


@pytest.mark.parametrize(
    "product", [lambda A, x: A * x, lambda A, x: x * (-2 * A.T), lambda A, x: (A**2) @ x]
)
def test_an_operator_that_would_change_its_meaning_is_refused(product):
    def solve(matrix, product):
        return jaspal.solve(lambda x, A: square(product(A, x)) - x.sum(), 0 * M[0], args=(matrix,))

    with pytest.raises(TypeError, match="Write `@`"):
        solve(scipy.sparse.csr_matrix(M), product)
    with pytest.raises(TypeError, match="Write `@`"):
        solve(M.view(np.matrix), lambda A, x: A.T * x)
    close(solve(scipy.sparse.csr_matrix(M), lambda A, x: 2 * A @ x / 2).x, [0.75, -0.5], 1e-5)


def test_new_numbers_compile_nothing(compilations):
    def f(x, level, data, k):
        return square(jax.nn.relu(x + 9) - 9 - level - data - k)

    for k in (1, 2):
        compilations.clear()
        solution = jaspal.solve(f, np.zeros(2), args=(k / 2, np.full(2, k / 4), k))
        close(solution.x, 1.75 * k, rtol=1e-6)
    assert compilations == []
