"""`has_aux`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose as close

import jaspal
from jaspal import prox

TARGET = np.array([2.0, -1.0])


def f(x, target):
    r = x - target
    return r @ r, {"r": r, "worst": abs(r).max(), "where": jnp.argmax(abs(r))}


def solve(target, **more):
    return jaspal.solve(f, np.ones(2), h=prox.NonNegative(), args=(target,), has_aux=True, **more)


def test_aux_is_that_of_the_returned_point_and_changes_no_step():
    seen = []
    solution = solve(TARGET, callback=seen.append)
    close(solution.aux["r"], [0, 1], atol=1e-9)
    assert pickle.loads(pickle.dumps(solution)).aux["where"] == 1
    close(seen[0].aux["r"], seen[0].x - TARGET)
    bare = jaspal.solve(lambda x: (x - TARGET) @ (x - TARGET), np.ones(2), h=prox.NonNegative())
    assert bare.aux is None and bare.iterations == solution.iterations
    assert solve(TARGET, warm_start=solution).iterations == 0
    named = jaspal.solve(lambda x: (x**2, ("square", x + 1)), 1.0, has_aux=True)
    assert named.aux[0] == "square" and named.aux[1] == named.x + 1


@pytest.mark.parametrize("run", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_aux_is_differentiable_through_x_and_the_arguments(run):
    close(run(jax.grad(lambda t: solve(t).aux["r"].sum()))(TARGET), [0, -1], atol=1e-9)


@pytest.mark.slow
def test_the_aux_of_the_best_start():
    def best(a):
        wells = lambda x: ((x**2 - a) ** 2 + x / 10, 2 * x)  # noqa: E731
        return jaspal.multistart(wells, np.array([1.0, -1.0]), has_aux=True).aux

    x = np.roots([4, 0, -4, 0.1]).min()
    close(jax.value_and_grad(best)(1.0), [2 * x, 2 * x / (3 * x**2 - 1)], rtol=1e-6)


def test_an_f_without_aux_is_refused():
    with pytest.raises(TypeError, match="must return a pair"):
        jaspal.solve(jnp.sum, np.ones(2), has_aux=True)
    with pytest.raises(TypeError, match="needs a function"):
        jaspal.solve(jaspal.Quadratic(np.eye(2)), np.ones(2), has_aux=True)
