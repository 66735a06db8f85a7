"""Functions for which JAX has only some derivatives, and those that its analyses do not know."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose as close

import jaspal
from jaspal import Constraint, Penalty, prox
from jaspal._tracing import closure, modes

CUBES, START = np.array([1.0, 8]), np.full(2, 1.5)


@jax.custom_vjp
def recursive(x):
    return x**3


recursive.defvjp(lambda x: (recursive(x), x), lambda x, g: (3 * x**2 * g,))


@jax.custom_vjp
def spelt_out(x):
    return x**3


spelt_out.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))


def on_host(function, x):
    like = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(function, like, x, vmap_method="sequential")


@jax.custom_vjp
def opaque(x):
    return on_host(lambda x: np.asarray(x) ** 3, x)


opaque.defvjp(
    lambda x: (opaque(x), x), lambda x, g: (on_host(lambda x: 3 * np.asarray(x) ** 2, x) * g,)
)


def looped(x):
    return lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * x), (0, x))[1]


KINDS = [recursive, spelt_out, opaque, looped]


def square(x):
    return jnp.sum(x**2)


def in_f(cube, cubes):
    return jaspal.solve(lambda x: square(cube(x) - cubes), START, h=prox.Box(0, 5))


def in_a_constraint(cube, cubes):
    rows = Constraint(lambda x: cube(x) - cubes, prox.Box(None, 0))
    return jaspal.solve(lambda x: square(x - 3), START, constraints=rows)


def in_a_penalty(cube, cubes):
    rows = Penalty(lambda x: cube(x) - cubes, prox.L1(5))
    return jaspal.solve(lambda x: square(x - 3), START, penalties=rows)


PLACES = [in_f, in_a_constraint, in_a_penalty]


@pytest.mark.parametrize("cube", KINDS)
@pytest.mark.parametrize("place", PLACES)
def test_a_plain_call(place, cube):
    solution = place(cube, CUBES)
    assert solution.success
    close(solution.x, [1, 2], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("cube", KINDS)
def test_a_traced_call_and_its_derivative(place, cube):
    def point(cubes):
        solution = place(cube, cubes)
        return solution.x, solution

    slopes, solution = jax.jit(jax.jacrev(point, has_aux=True))(CUBES)
    assert solution.success
    close(solution.x, [1, 2], rtol=1e-6)
    close(slopes, np.diag([1 / 3, 1 / 12]), atol=1e-6)


@pytest.mark.parametrize("cube", KINDS)
@pytest.mark.parametrize("x", [[1e-13, 2.0], [3e-7, 1e5]])
def test_second_derivatives_in_both_modes_at_any_scale(cube, x):
    def pull(x, a):
        function = closure.convert(lambda x: cube(a * x) + (x - 1) ** 2, (x,))
        return modes.value_and_pullback(function, x, jnp.ones(2))[1]

    x = np.array(x)
    for jacobian in (jax.jacfwd, jax.jacrev):
        in_x, in_a = jax.jit(jacobian(pull, (0, 1)))(x, 2.0)
        close(in_x, np.diag(48 * x + 2), rtol=1e-6, atol=1e-6)
        close(in_a, 36 * x**2, rtol=1e-6, atol=1e-6)


def test_a_third_derivative_that_does_not_exist_is_refused():
    function = closure.convert(recursive, (START,))
    with pytest.raises(TypeError, match="third derivatives"):
        jax.hessian(lambda x: modes.value_and_pullback(function, x, x)[1])(START)


def growth(p):
    term = diffrax.ODETerm(lambda t, y, p: p[0] * y * (1 - y / p[1]))
    times = diffrax.SaveAt(ts=np.linspace(0, 2, 9))
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 2, 0.05, 0.5, args=p, saveat=times).ys


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_fit_through_diffrax(compilations):
    def fit(y):
        return jaspal.solve(lambda p: square(growth(p) - y), np.ones(2), h=prox.Box(0.1, 5))

    with jax.numpy_dtype_promotion("standard"):
        truth = jnp.array([2.0, 3])
        y = growth(truth)
        for _ in range(2):
            compilations.clear()
            solution = fit(y)
        assert solution.success and compilations == []
        close(solution.x, truth, rtol=1e-5)
        wanted = np.linalg.pinv(jax.jacrev(growth)(truth))[0]
        close(jax.grad(lambda y: fit(y).x[0])(y), wanted, atol=1e-5)


def through_a_reference(x):
    total = jax.new_ref(jnp.zeros(()))
    total[...] += square(x**2 - 1)
    return total[...]


@pytest.mark.parametrize(
    "function",
    [through_a_reference, jax.jit(through_a_reference), lambda x: x.at[0].apply(jnp.sin)],
)
def test_an_unknown_operation_is_not_linear(function):
    assert closure.convert(function, (START,)).program.degree == np.inf


def test_a_function_with_references_is_solved_as_it_is_now():
    close(abs(jaspal.solve(through_a_reference, np.zeros(2)).x), 1, rtol=1e-6)
    target = jax.new_ref(jnp.ones(2))
    for level in (1.0, 2.0):
        target[...] = jnp.full(2, level)
        close(jaspal.solve(lambda x: square(x - target[...]), START).x, level, rtol=1e-6)


def test_a_setting_that_changes_the_draws_changes_the_program():
    key, draws = jax.random.key(0), []
    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            draws.append(jax.random.normal(key, (2,)))
            solution = jaspal.solve(lambda x: square(x - jax.random.normal(key, (2,))), START)
        close(solution.x, draws[-1], rtol=1e-6)
    assert not np.allclose(*draws)


def test_a_rule_within_a_rule_is_part_of_the_program():
    bend = [1.0]
    inner, outer = jax.custom_jvp(lambda x: x), jax.custom_jvp(lambda x: x**2 / 2)
    inner.defjvp(lambda x, dx: (x[0], bend[0] * dx[0]))
    outer.defjvp(lambda x, dx: (x[0] ** 2 / 2, inner(*x) * dx[0]))
    programs = [closure.convert(outer, (START,)).program for bend[0] in (1.0, 2.0, 1.0)]
    assert programs[0] is programs[2] is not programs[1]
