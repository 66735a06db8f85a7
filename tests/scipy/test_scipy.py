"""jaspal as a method of `scipy.optimize.minimize`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    minimize,
    rosen,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)

import jaspal

TARGET = np.array([1.0, 2.5])
ROWS = [
    LinearConstraint([[1, -2]], -2, np.inf),
    LinearConstraint([[-1, -2], [-1, 2]], [-6, -2], np.inf),
]


def in_jax(x, target):
    return jnp.sum((x - target) ** 2)


def in_numpy(x, target):
    error = np.asarray(x) - target
    return float(error @ error), 2 * error


def run(fun=in_jax, **keywords):
    keywords = {"bounds": [(0, None), (None, 9)], "constraints": ROWS, **keywords}
    return minimize(fun, [2, 0], args=(TARGET,), method=jaspal.scipy_method, **keywords)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"bounds": Bounds([0, -np.inf], [np.inf, 9]), "tol": 1e-9, "hess": "2-point"},
        {"fun": in_numpy, "jac": True},
        {"constraints": [ROWS[0], LinearConstraint(scipy.sparse.csr_array(ROWS[1].A), ROWS[1].lb)]},
    ],
)
def test_solves_in_float64_whatever_the_global_setting(keywords):
    with jax.enable_x64(False):
        result = run(**keywords)
    assert (result.success, result.status, result.x.dtype) == (True, 0, np.float64)
    np.testing.assert_allclose([*result.x, result.fun], [1.4, 1.7, 0.8], atol=1e-6)
    np.testing.assert_allclose(result.multipliers, [-0.8, 0, 0], atol=1e-5)
    assert [len(v) for v in result.v] == [1, 2]


def test_callbacks_and_maxiter():
    points = []
    result = run(callback=points.append, options={"maxiter": 2})
    assert (result.nit, result.status, result.success) == (2, jaspal.Status.MAX_ITERATIONS, False)
    assert [point.shape for point in points] == [(2,), (2,)]

    def stop(intermediate_result):
        assert intermediate_result.fun == pytest.approx(in_numpy(intermediate_result.x, TARGET)[0])
        raise StopIteration

    result = run(callback=stop)
    assert (result.nit, result.status) == (1, jaspal.Status.STOPPED)
    assert run(callback=lambda x, state: state.nit == 2, options={"ftol": 1}).nit == 2
    with pytest.warns(OptimizeWarning, match="maxcor"):
        run(options={"maxcor": 1})


def test_complex_problems_are_refused():
    with pytest.raises(TypeError, match="`x0` is complex"):
        minimize(np.linalg.norm, [1j, 1], method=jaspal.scipy_method)
    rows = LinearConstraint(scipy.sparse.csr_array([[1j, 1]]), 1, 1)
    with pytest.raises(TypeError, match="must be real"):
        minimize(np.linalg.norm, [1, 1], method=jaspal.scipy_method, constraints=rows)


def test_errors_say_what_to_do():
    with pytest.raises(TypeError, match="LinearConstraint"):
        run(constraints=np.sum)
    with pytest.raises(ValueError, match="ineq"):
        run(constraints={"type": "le", "fun": np.sum})
    with pytest.raises(ZeroDivisionError):
        run(lambda x, target: 1 / 0, jac=np.subtract, constraints=())


def test_numpy_as_tutorials_write_it_and_never_outside_the_bounds():
    def risk(w):
        assert np.all((np.asarray(w) >= 0) & (np.asarray(w) <= 1))
        return np.sqrt(w @ np.diag([1, 3]) @ w)

    budget = {"type": "eq", "fun": lambda w: np.sum(w) - 1}
    result = minimize(
        risk, [1.0, 0], method=jaspal.scipy_method, bounds=[(0, 1)] * 2, constraints=budget
    )
    assert result.success
    np.testing.assert_allclose([*result.x, *result.jac], [0.75, 0.25, 0.75**0.5, 0.75**0.5], 1e-6)


@pytest.mark.filterwarnings("ignore:Equality and inequality constraints")
def test_results_agree_with_slsqp_and_trust_constr():
    disc = {"type": "ineq", "fun": lambda x, r: r - x @ x, "jac": lambda x, r: -2 * x, "args": (3,)}
    band = NonlinearConstraint(lambda x: np.array([x[0] * x[1], x[2]]), [-1, 0.5], [0.5, 0.5])
    given = {"fun": lambda x: float(np.sum((x - [2, 3, 1]) ** 2)), "x0": [0.1, 1, 0]}
    own = minimize(**given, constraints=[disc, band], method=jaspal.scipy_method)
    peer = minimize(**given, constraints=[disc, band], method="SLSQP", tol=1e-12)
    assert own.success and peer.success
    for name in ("x", "fun", "jac", "multipliers"):
        np.testing.assert_allclose(own[name], peer[name], atol=1e-5)
    x, (on_disc, on_band) = own.x, own.v
    forces = -2 * x * on_disc + on_band @ [[x[1], x[0], 0], [0, 0, 1]]
    np.testing.assert_allclose(own.grad + forces, 0, atol=1e-6)


@pytest.mark.parametrize("name", ["hess", "hessp"])
def test_second_derivatives_are_used(name):
    calls, given = [], {"hess": rosen_hess, "hessp": rosen_hess_prod}[name]
    counted = {name: lambda *inputs: calls.append(1) or given(*inputs)}
    result = minimize(rosen, [-1.2, 1], jac=rosen_der, method=jaspal.scipy_method, **counted)
    assert result.success and calls
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_a_start_that_is_the_answer_counts_as_one_iteration():
    seen = []
    result = minimize(lambda x: x @ x, [0.0], method=jaspal.scipy_method, callback=seen.append)
    assert result.success
    assert result.nit == result.niter == len(seen) == 1


def test_the_message_of_a_callback_that_stops():
    def stop(_):
        raise StopIteration

    result = minimize(lambda x: x @ x, [1.0], method=jaspal.scipy_method, callback=stop)
    assert result.message.startswith("`callback` raised `StopIteration`")
