"""No compilation starts after the time limit. The clock here counts compilations, not seconds."""

import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from numpy.testing import assert_allclose as close
from scipy.optimize import minimize

import jaspal
from jaspal import Status, prox
from jaspal._core import host

_sizes = itertools.count(41)  # a size that no other solve has compiled for


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.fixture
def ticks(monkeypatch, compilations):
    """Each compilation takes one second, and nothing else takes any time."""
    monkeypatch.setattr(time, "perf_counter", lambda: float(len(compilations)))
    return compilations


def distance(x, a):
    return jnp.sum(jnp.cosh(x - a))


def assert_is_honest(solution, a):
    """Each number is right or NaN, and the point is within the bounds."""
    x = np.asarray(solution.x)
    assert solution.status is Status.TIME_LIMIT and not solution.success
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(solution))
    assert x.shape == a.shape and np.isfinite(x).all()
    if not np.isnan(solution.value):
        assert (x >= 0).all()
        close(solution.value, np.cosh(x - a).sum())
    if np.isnan(solution.stationarity):
        assert np.isnan(solution.residual).all()
    else:
        close(solution.stationarity, np.linalg.norm(solution.residual))
        close(np.asarray(solution.residual)[x > 0], np.sinh(x - a)[x > 0], atol=1e-9)


@pytest.mark.parametrize("limit", [0, 1, slow(3)])
def test_a_first_call_with_a_million_variables(ticks, limit):
    a = np.linspace(-1, 1, 10**6 + limit)
    solution = jaspal.solve(distance, 0 * a - 1, h=prox.NonNegative(), args=(a,), time_limit=limit)
    assert len(ticks) == limit
    assert_is_honest(solution, a)
    assert limit == 0 or np.isfinite(solution.value)


@pytest.mark.parametrize(
    ("newton", "in_numpy"),
    [(True, True), (False, True), slow(True, False), slow(False, False)],
)
def test_repeated_calls_compile_one_program_each_until_one_solves(
    ticks, monkeypatch, newton, in_numpy
):
    monkeypatch.setattr(host, "runs_in_numpy", lambda _: in_numpy)
    a, solution = np.linspace(-1, 1, next(_sizes)), None
    stated = {"h": prox.NonNegative(), "args": (a,), "options": jaspal.Options(newton=newton)}
    for calls in range(1, 30):
        solution = jaspal.solve(distance, 0 * a + 2, **stated, time_limit=1, warm_start=solution)
        if solution.success:
            break
        assert len(ticks) == calls
        assert_is_honest(solution, a)
    assert solution.success and calls > 1
    close(solution.x, np.maximum(a, 0), atol=1e-5)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("shards_start", [True, False])
def test_a_first_call_on_a_mesh(kind, shards_start):
    sharding = jax.NamedSharding(jax.make_mesh((4,), ("i",), axis_types=(kind,)), jax.P("i"))
    a = np.linspace(-1, 1, 4 * next(_sizes))
    x0 = jax.device_put(0 * a, sharding) if shards_start else 0 * a
    solution = jaspal.solve(distance, x0, args=(jax.device_put(a, sharding),), time_limit=0)
    assert_is_honest(solution, a)
    sizes = [shard.data.size for shard in solution.x.addressable_shards]
    assert sizes == [len(a) // 4 if shards_start else len(a)] * 4


def test_aux_and_the_value_of_a_kink_are_compiled_before_the_limit(ticks):
    def f(x, a):
        return distance(x, a) + jnp.max(x), 2 * x

    a = np.linspace(-1, 1, next(_sizes))
    jaspal.solve(f, 0 * a, args=(a,), has_aux=True, time_limit=0)
    before = len(ticks)
    solution = jaspal.solve(f, 0 * a + 1, args=(a,), has_aux=True, time_limit=2)
    assert solution.status is Status.TIME_LIMIT and len(ticks) == before + 2
    close(solution.aux, 2 * np.asarray(solution.x))


def test_the_user_s_own_code_may_compile_after_the_limit(ticks):
    a, sums = np.linspace(-1, 1, next(_sizes)), []
    jaspal.solve(distance, 0 * a, args=(a,), callback=lambda _: False)

    def compile_twice(x):
        sums.extend(jax.jit(lambda x, k=k: k * x.sum())(x) for k in (1, 2))

    solution = jaspal.solve(
        distance, 0 * a, args=(a,), callback=lambda s: compile_twice(s.x), time_limit=1
    )
    assert solution.status is Status.TIME_LIMIT and len(sums) >= 2

    def jac(x):
        if len(sums) < 12:
            compile_twice(x)
        return np.sinh(x - a)

    stated = {"fun": lambda x: np.cosh(x - a).sum(), "x0": 0 * a, "jac": jac}
    result = minimize(**stated, method=jaspal.scipy_method, options={"time_limit": 6})
    assert result.status == Status.TIME_LIMIT
    close(result.fun, stated["fun"](result.x))
