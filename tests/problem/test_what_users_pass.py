"""Pytrees with leaves that are not numbers, and functions with only a forward derivative."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaspal
from jaspal import prox

POINTS = np.linspace(-1, 1, 3)[:, None]


def misfit(model):
    return jnp.sum((jax.vmap(model)(POINTS) - POINTS**2) ** 2)


def test_an_equinox_module_is_fitted_and_keeps_its_functions():
    model = eqx.nn.MLP(1, 1, 3, 1, activation=jnp.tanh, key=jax.random.key(0))
    seen = []
    solution = jaspal.solve(misfit, model, h=prox.Box(-2, 2), callback=lambda s: seen.append(s.x))
    assert solution.success
    assert solution.x.activation is seen[0].activation is jnp.tanh
    np.testing.assert_allclose(jax.vmap(solution.x)(POINTS), POINTS**2, atol=1e-6)
    assert "MLP" in repr(solution)
    assert jaspal.solve(misfit, model, h=prox.Box(-2, 2), warm_start=solution).iterations < 5


class Scaled(eqx.Module):
    weight: jax.Array
    power: int
    act: object


def test_settings_of_a_module_and_other_leaves_stay_as_they_are():
    key = jax.random.key(1)
    start = {"model": Scaled(jnp.ones(2), 2, abs), "b": 0, "name": "fit", "on": True, "key": key}

    def f(x):
        assert (x["name"], x["on"], x["model"].power) == ("fit", True, 2)
        return jnp.sum((x["model"].weight - 3) ** x["model"].power) + (x["b"] - 1) ** 2

    x = jaspal.solve(f, start, A=lambda x: x["b"] * len(x["name"]), b=6).x
    np.testing.assert_allclose([*x["model"].weight, x["b"]], [3, 3, 2], rtol=1e-6)
    assert x["key"] is key
    assert (x["name"], x["on"], x["model"].power, x["model"].act) == ("fit", True, 2, abs)


def cube(x):
    return lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * x), (0, x))[1]


def test_an_f_with_only_a_forward_derivative_is_solved():
    solution = jaspal.solve(lambda x: jnp.sum((cube(x) - np.array([1.0, 8])) ** 2), np.full(2, 1.5))
    assert solution.success
    np.testing.assert_allclose(solution.x, [1, 2], rtol=1e-6)


def test_a_large_one_is_refused_with_the_reason():
    with pytest.raises(ValueError, match=r"only a forward derivative.*lax\.scan"):
        jaspal.solve(lambda x: jnp.sum(cube(x) ** 2), np.ones(10**5))
