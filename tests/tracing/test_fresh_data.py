"""Every call solves the problem as it is now, and new numbers compile nothing."""

import gc
import sys
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaspal
from jaspal import prox

ZERO = np.zeros(2)
LEVEL = 1.0
close = np.testing.assert_allclose


def square(x):
    return jnp.sum(x**2)


def assert_solved_at(solution, point):
    assert solution.success
    close(solution.x, np.broadcast_to(point, 2), atol=1e-6)


def test_an_attribute_of_f():
    class Model:
        target = 1.0

        def __call__(self, x):
            return square(x - self.target)

    model = Model()
    for model.target in (1.0, 2.0, np.array([3.0, 4.0])):
        assert_solved_at(jaspal.solve(model, ZERO), model.target)
        assert jaspal.check(model, ZERO + model.target).success


def test_an_entry_of_a_dict():
    settings = {}

    def f(x):
        return square(x - settings["target"])

    for settings["target"] in (1, 2):
        assert_solved_at(jaspal.solve(f, ZERO), settings["target"])


def test_a_name_that_a_helper_reads(monkeypatch):
    def helper(x):
        return x - LEVEL

    def f(x):
        return square(helper(x))

    for level in (1.0, 2.0):
        monkeypatch.setitem(globals(), "LEVEL", level)
        assert_solved_at(jaspal.solve(f, ZERO), level)


def test_changed_arithmetic():
    parts = [lambda x: square(x - 1)]

    def f(x):
        return sum(part(x) for part in parts)

    assert_solved_at(jaspal.solve(f, ZERO), 1)
    parts.append(lambda x: square(x - 3))
    assert_solved_at(jaspal.solve(f, ZERO), 2)


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_arrays_refilled_in_place_wherever_they_are_read(traced):
    data = types.SimpleNamespace(target=np.ones(2), row=np.ones(2), top=np.ones(2))
    space = np.ones(10)
    data.x0 = space[-space.ctypes.data % 64 // 8 :][:2]  # JAX shares only aligned memory

    def f(x):
        return square(x - data.target)

    def A(x):
        return data.row @ x

    h = prox.Projection(lambda x: jnp.minimum(x, data.top))

    def solve(x0):
        return jaspal.solve(f, x0, h=h, A=A, b=0)

    solutions = []
    for numbers in (
        ([1, 1], [1, -1], 9),
        ([2, 2], [1, -1], 9),
        ([2, 2], [0, 1], 9),
        (2, [0, 1], 1),
    ):
        data.target[:], data.row[:], data.top[:] = numbers
        solutions.append(jax.vmap(solve)(data.x0[None]) if traced else solve(data.x0))
    data.x0[:] = np.nan
    assert all(solution.success.all() for solution in solutions)
    close([s.x.ravel() for s in solutions], [[1, 1], [2, 2], [2, 0], [1, 0]], atol=1e-6)


def test_a_custom_term_and_a_quadratic():
    weight, c = [1.0], np.array([-4.0, -8.0])
    h = prox.Custom(lambda x: weight[0] * square(x) / 2, lambda x, t: x / (1 + t * weight[0]))
    f = jaspal.Quadratic(np.eye(2), c)
    for weight[0], c[0] in ((1.0, -4), (3.0, -4), (3.0, 4)):
        assert_solved_at(jaspal.solve(f, ZERO, h=h), -c / (1 + weight[0]))


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_number_that_only_a_custom_derivative_reads(kind, compilations):
    """The value stays 0.5‖x‖² + Σx on purpose: the residual shows which rule was used."""
    slope = [1.0]
    if kind == "jvp":
        total = jax.custom_jvp(lambda x: jnp.sum(x))
        total.defjvp(lambda x, dx: (jnp.sum(*x), slope[0] * jnp.sum(*dx)))
    else:
        total = jax.custom_vjp(lambda x: jnp.sum(x))
        total.defvjp(lambda x: (jnp.sum(x), None), lambda _, g: (jnp.full(2, slope[0] * g),))
    for slope[0] in (1.0, 2.0, 2.0):
        compilations.clear()
        solution = jaspal.solve(lambda x: square(x) / 2 + total(x), ZERO, max_iterations=0)
        close(solution.residual, [slope[0]] * 2)
    assert compilations == []


def count_up_to(t):
    return lax.while_loop(lambda s: s < t, lambda s: s + 0.5, 0.0)


SWEEPS = {
    "plain": lambda t: lambda x: ((x - t) ** 2).sum(),
    "a power": lambda t: lambda x: jnp.sum((x - t) ** 2.0),
    "in a jit": lambda t: jax.jit(lambda x: square(x - t * np.ones(2))),
    "in a scan": lambda t: lambda x: lax.scan(lambda s, v: (s + (v - t) ** 2, v), 0.0, x)[0],
    "in a cond": lambda t: lambda x: lax.cond(x[0] < 99, lambda: square(x - t), lambda: square(x)),
    "in a while": lambda t: lambda x: square(x - count_up_to(t)),
    "beside a custom rule": lambda t: lambda x: square(jax.nn.relu(x + 9) - 9 - t),
}  # fmt: skip


@pytest.mark.parametrize("name", SWEEPS)
def test_a_sweep_compiles_once(name, compilations):
    assert_solved_at(jaspal.solve(SWEEPS[name](1.5), ZERO), 1.5)
    compilations.clear()
    solutions = {t: jaspal.solve(SWEEPS[name](t), ZERO) for t in (2.5, 3.5)}
    assert compilations == []
    for t, solution in solutions.items():
        assert_solved_at(solution, t)


def test_no_solve_keeps_the_users_data():
    data = np.ones((7, 2))
    alive = weakref.ref(data)
    assert_solved_at(
        jaspal.solve(lambda x, data=data: square(data @ (x - 1)) + square(x - 1), ZERO), 1
    )
    del data
    gc.collect()
    assert alive() is None


@pytest.mark.slow
def test_memory_stays_level_over_fresh_lambdas(compilations):
    def held_after(count):
        for k in range(count):
            data = np.full(2, float(k))
            jaspal.solve(lambda x, data=data, k=k: square(x - data - k), ZERO, max_iterations=1)
        gc.collect()
        return np.array([sys.getallocatedblocks(), len(jax.live_arrays())])

    held_after(5)
    compilations.clear()
    early = held_after(100)
    blocks, arrays = held_after(900) - early
    assert compilations == []
    assert blocks < 900  # less than one Python object for each solve
    assert arrays < 10
