"""jaspal as a method of `scipy.optimize.minimize`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning, minimize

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
        {"bounds": Bounds([0, -np.inf], [np.inf, 9]), "tol": 1e-9, "hess": print},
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
    with pytest.warns(OptimizeWarning, match="ftol"):
        run(options={"ftol": 1})


def test_errors_say_what_to_do():
    with pytest.raises(TypeError, match=r"jax\.numpy.*`jac`"):
        run(lambda x, target: in_numpy(x, target)[0])
    for constraint in (NonlinearConstraint(np.prod, 0, 1), {"type": "eq", "fun": np.sum}):
        with pytest.raises(TypeError, match="LinearConstraint"):
            run(constraints=constraint)
    with pytest.raises(ZeroDivisionError):
        run(lambda x, target: 1 / 0, jac=np.subtract, constraints=())
