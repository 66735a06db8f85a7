"""Batches of small QPs with gradients, judged by an exact solve on the active set."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose as close

import jaspal
from benchmarks.problems.layer import generate
from jaspal import Status, prox
from jaspal._backend import placement
from jaspal._backend.xla import batches
from jaspal._tracing import closure


@pytest.fixture
def one_cpu(monkeypatch):
    monkeypatch.setattr(placement, "is_one_cpu", lambda: True)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_members_that_fail_leave_the_rest_exact_and_quick(one_cpu, dtype):
    layer = generate(6, 1, 7, 150, seed=1)
    A = np.r_[layer.A, layer.G, layer.G[:1]]  # the last row may contradict or repeat the first
    lower, upper = np.r_[layer.b, np.full(8, -np.inf)], np.r_[layer.b, layer.h, np.inf]
    lowers = np.tile(lower, (150, 1))
    lowers[3, -1], lowers[4, -1] = layer.h[0] + 1, layer.h[0]

    def loss(q, lower):
        f, rows = jaspal.Quadratic(layer.Q, q), prox.Box(lower, upper)
        solution = jaspal.solve(f, np.zeros(6, dtype), A=A, within=rows)
        return jnp.dot(layer.w.astype(dtype), solution.x), solution

    step = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))
    gradients, solutions = step(layer.q.astype(dtype), lowers)
    assert solutions.status[3] == Status.INFEASIBLE
    assert np.delete(solutions.success, 3).all() and np.isfinite(np.delete(gradients, 3, 0)).all()
    assert np.median(solutions.outer_iterations) <= 2
    for k in range(5, 150):
        x, gradient = layer.exact(layer.q[k], np.asarray(solutions.x[k], float))
        close(solutions.x[k], x, atol=1e-6 if dtype == np.float64 else 1e-3)
        close(gradients[k], gradient, atol=1e-6 if dtype == np.float64 else 1e-2)


def test_a_loop_in_groups_equals_the_plain_one(one_cpu):
    def halvings(value, factor):
        def halve(state):
            return state[0] / factor, state[1] + 1

        return batches.loop(lambda state: state[0] > 1, halve, (value, np.int32(0)), 4)[1]

    values, factors = np.geomspace(0.5, 1e6, 11), np.array([2.0, 3.0])
    nested = jax.vmap(jax.vmap(halvings, (0, None)), (None, 0))(values, factors)
    wanted = np.ceil(np.log(values) / np.log(factors)[:, None]).clip(0)
    np.testing.assert_array_equal(nested, wanted)
    assert int(halvings(values[5], 2.0)) == wanted[0, 5]


def _rollout(x):
    return jax.lax.scan(lambda state, u: (0.9 * state + u, state), 0.0, x)[1]


@pytest.mark.parametrize(
    ("function", "degree"),
    [
        (lambda x: jnp.diff(x)[::2] / 3 - 1, 1),
        (lambda x: jnp.mean((np.ones((2, 4)) @ x - 1) ** 2) + jnp.sin(2.0), 2),
        (lambda x: jnp.sum(jnp.square(_rollout(x))), 2),
        (lambda x: x[0] * x[1] * x[2], 3),
        (lambda x: jnp.maximum(x, -1e30), np.inf),
        (lambda x: jnp.where(x > 1e30, 0, x), np.inf),
        (lambda x: 1 / x, np.inf),
        (lambda x: x.astype(int).astype(float), np.inf),
        (lambda x: jax.lax.scan(lambda state, u: (state * u, state), 1.0, x)[0], np.inf),
    ],
)
def test_the_degree_of_a_function_is_read_from_its_operations(function, degree):
    assert closure.convert(function, (np.ones(4),)).program.degree == degree
