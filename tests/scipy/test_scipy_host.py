"""Where and how often `scipy_method` calls the user's NumPy code, and what comes out of it."""

import math
import os
import subprocess
import sys
import threading
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose as close
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    minimize,
    rosen,
    rosen_der,
)
from scipy.sparse.linalg import LinearOperator

import jaspal
from jaspal._core import host
from jaspal._run import repeats

FIRST_ORDER = {"options": jaspal.Options(newton=False)}


def run(fun, x0=(0, 0), **keywords):
    return minimize(fun, x0, method=jaspal.scipy_method, **keywords)


def q(x):
    return float((x[0] - 1) ** 2 + (x[1] - 2) ** 2)


ONE_CORE = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np, scipy.optimize, jaspal

a = np.linspace(-1, 1, 20_000)
f = lambda x: float(np.cosh(np.asarray(x) - a).sum())
in_jax = jax.jit(lambda x: jax.numpy.sinh(x - a))
for jac in (lambda x: np.sinh(x - a), in_jax):
    result = scipy.optimize.minimize(f, 0 * a, jac=jac, method=jaspal.scipy_method)
    assert result.success and abs(result.x - a).max() < 1e-5, result
assert jax.device_count() == 1
"""


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux to pin a process")
@pytest.mark.slow
def test_a_large_problem_on_one_core_with_the_defaults_of_jax():
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))}
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", ONE_CORE], cwd=root, env=plain, timeout=300, check=True)


@pytest.mark.parametrize(
    ("n", "options", "in_numpy"),
    [
        (3, {}, True),
        pytest.param(3, FIRST_ORDER, True, marks=pytest.mark.slow),
        pytest.param(3000, {}, True, marks=pytest.mark.slow),
        pytest.param(
            3, {}, False, marks=pytest.mark.slow
        ),  # as on a GPU, where each move is compiled
        pytest.param(3, FIRST_ORDER, False, marks=pytest.mark.slow),
    ],
)
def test_every_function_runs_on_the_calling_thread(n, options, in_numpy, monkeypatch):
    monkeypatch.setattr(host, "runs_in_numpy", lambda _: in_numpy)
    a, seen = np.linspace(1, 2, n), set()

    def watched(name, function):
        def call(x, *others):
            seen.add((name, threading.get_ident(), type(x), bool(np.exp(np.float64(-720)) > 0)))
            return function(x, *others)

        return call

    ball = NonlinearConstraint(
        watched("g", lambda x: x @ x),
        -np.inf,
        1,
        jac=watched("g'", lambda x: 2 * x),
        hess=watched("g''", lambda x, v: 2 * v[0] * scipy.sparse.eye_array(n)),
    )
    result = run(
        watched("f", lambda x: (x - a) @ (x - a)),
        np.zeros(n),
        jac=watched("f'", lambda x: 2 * (x - a)),
        hessp=watched("f''", lambda x, v: 2 * v),
        constraints=ball,
        callback=watched("callback", lambda x, state: False),
        options=options,
    )
    assert result.success, result.message
    close(result.x, a / np.linalg.norm(a), atol=1e-5)
    names = "f", "f'", "f''", "g", "g'", "g''", "callback"
    assert seen == {(name, threading.get_ident(), np.ndarray, True) for name in names}


@pytest.mark.parametrize("exp", [np.exp, lambda t: math.e**t])
def test_subnormal_numbers_are_not_flushed(exp):
    def f(x):
        return -np.log(exp(-720 - ((x - np.array([1, 2])) ** 2).sum()))

    close(run(f).x, [1, 2], atol=1e-3)


class Refusal(Exception):
    pass


@pytest.mark.parametrize(
    "kind", [KeyboardInterrupt, Refusal, StopIteration, SystemExit, ValueError]
)
@pytest.mark.parametrize("where", ["fun", "jac"])
def test_an_exception_comes_out_as_itself_and_at_once(kind, where):
    error, calls, given = kind("mine"), [], {"fun": rosen, "jac": rosen_der}

    def failing(x):
        calls.append(x)
        if len(calls) >= 8:
            raise error
        return given[where](x)

    with pytest.raises(kind) as caught:
        run(x0=[-1.2, 1], **given | {where: failing})
    assert caught.value is error and len(calls) == 8


@pytest.mark.parametrize("jac", [None, lambda x: 1 - 1 / x])
def test_a_domain_error_at_a_trial_point_counts_as_nan(jac):
    def solve(log):
        tried = []
        result = run(lambda x: tried.append(x[0]) or x[0] - log(x[0]), [30.0], jac=jac)
        return result, tried

    result, tried = solve(math.log)
    assert result.success and min(tried) < 0
    close(result.x, [1], atol=1e-5)
    assert tried == solve(lambda t: math.log(t) if t > 0 else math.nan)[1]


@pytest.mark.parametrize("function", [math.log, math.sqrt])
def test_a_domain_error_at_the_start_reaches_the_user(function):
    with pytest.raises(ValueError, match=r"math domain error|expected a \w+ input"):
        run(lambda x: x[0] - function(x[0]), [-1.0])


@pytest.mark.slow
def test_a_function_may_solve_a_problem_of_its_own():
    def outer(x):
        inner = run(lambda y: float((y[0] - x[0]) ** 2), [0], jac=lambda y: 2 * (y - x))
        return (inner.x[0] - 3) ** 2

    close(run(outer, [0], jac=lambda x: 2 * (x - 3)).x, 3, atol=1e-6)


def test_a_repeated_call_stays_out_of_a_compiled_program(monkeypatch):
    monkeypatch.setattr(repeats, "COMPILE_AFTER", 1)
    monkeypatch.setattr(repeats, "MAX_COMPILED_ITERATIONS", 0)
    budget = {"type": "eq", "fun": lambda x: x @ x - 5, "jac": lambda x: 2 * x}
    for _ in range(2):
        close(run(q, [1, 1], jac=lambda x: 2 * (x - [1, 2]), constraints=budget).x, [1, 2], 1e-6)


@pytest.mark.slow
def test_a_traced_kink_beside_a_function_on_the_host():
    result = run(q, constraints={"type": "ineq", "fun": lambda x: 2 - jnp.abs(x).sum()})
    assert result.success
    close(result.x, [0.5, 1.5], atol=1e-6)


FORMS = {
    "dense": np.diag,
    "sparse": scipy.sparse.diags_array,
    "operator": lambda d: LinearOperator((len(d), len(d)), lambda v: d * v, dtype=float),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_constraint_s_hessian_is_one_call(form):
    a, calls = np.linspace(0.5, 3, 150), []

    def hess(x, v):
        calls.append((x.tobytes(), v.tobytes()))
        return FORMS[form](2 * v)

    rows = NonlinearConstraint(np.square, -np.inf, 1, jac=lambda x: FORMS[form](2 * x), hess=hess)
    if form == "operator":
        rows.jac = lambda x: scipy.sparse.coo_matrix(np.diag(2 * x))
    result = run(lambda x: (x - a) @ (x - a), 0 * a, jac=lambda x: 2 * (x - a), constraints=rows)
    assert result.success
    close(result.x, np.minimum(a, 1), atol=1e-6)
    assert 0 < len(calls) <= 2 * result.nit + 5
    assert np.count_nonzero(np.frombuffer(calls[-1][1])) >= (a > 1).sum()


def test_which_callbacks_are_given_the_state():
    def named(x, state=0):
        return state.nit == 2

    def stated(callback):
        return run(rosen, [-1.2, 1], jac=rosen_der, callback=callback)

    for callback in (named, lambda x, r=None: r.nit == 2, lambda x, *rest: rest[0].nit == 2):
        result = stated(callback)
        assert (result.nit, result.status) == (2, jaspal.Status.STOPPED)
    log = []
    assert stated(lambda x, log=log: log.append(x) or True).nit == len(log) > 2


@pytest.mark.parametrize(
    "constraint",
    [
        LinearConstraint(np.eye(2), ub=[5, 1.5], keep_feasible=[False, True]),
        NonlinearConstraint(lambda x: x[1], -np.inf, 1.5, keep_feasible=True),
    ],
)
def test_keep_feasible_on_a_constraint_is_not_dropped_in_silence(constraint):
    with pytest.warns(OptimizeWarning, match="keep_feasible") as caught:
        close(run(q, constraints=iter([constraint])).x, [1, 1.5], atol=1e-6)
    assert [warning.filename for warning in caught] == [__file__]


def test_keep_feasible_on_bounds_is_honoured_without_a_warning():
    def f(x):
        assert x[1] <= 1.5
        return q(x)

    close(run(f, bounds=Bounds(-9, [9, 1.5], keep_feasible=True)).x, [1, 1.5], atol=1e-6)
