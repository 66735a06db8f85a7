"""A NumPy function with its derivatives, as a JAX function that calls the host."""

import functools
import itertools
import weakref
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaspal._base.blas import Host
from jaspal._scipy.differences import EPS, Differences, Domain, Estimate, Function, Steps


class Given(NamedTuple):
    """A function to vectors, with what the user has said of its derivatives."""

    fun: Function
    jac: Function | None = None
    hess: Callable[[Host, int], Host] | None = None  # of the i-th entry
    hessp: Callable[[Host, Host], Host] | None = None  # of the only one
    steps: Steps = Steps()
    is_objective: bool = False


def _dense(matrix: Host, columns: int) -> Host:
    """A copy, since the user may fill the same array again."""
    if scipy.sparse.issparse(matrix):
        matrix = matrix.toarray()
    elif hasattr(matrix, "matmat"):  # a LinearOperator
        matrix = matrix.matmat(np.eye(columns))
    return np.array(matrix, float).reshape(-1, columns)


def _remembering(function: Function) -> Function:
    """Its last result, since a value, a gradient and a Hessian are often wanted at one point."""
    last: list[Host] = [None, None]

    def call(x: Host) -> Host:
        if last[0] != (key := x.tobytes()):
            last[:] = key, function(x)
        return last[1]

    return call


# A program names its function by a number, which is data. So a new function compiles nothing.
_functions: "weakref.WeakValueDictionary[int, OnHost]" = weakref.WeakValueDictionary()
_numbers = itertools.count()


class OnHost:
    """The user's code gets a copy of x. The derivatives that it lacks come from differences."""

    def __init__(self, domain: Domain, given: Given) -> None:
        self.domain, self.given, self.calls, self.jacobians = domain, given, 1, 0
        first = np.asarray(given.fun(domain.start.copy()))
        self.shape = first.size, len(domain.start)
        precision = max(np.finfo(first.dtype).eps, EPS) if first.dtype.kind == "f" else EPS
        self.differences = Differences(
            domain, self.call, float(precision), given.steps, given.is_objective
        )
        self.value, self.hessians = _remembering(self.call), _remembering(self._hessians)
        self.estimate: Callable[[Host], Estimate] = _remembering(self._estimate)
        self.number = np.int32(next(_numbers) % 2**31)
        _functions[int(self.number)] = self

    def call(self, x: Host) -> Host:
        self.calls += 1
        return np.array(self.given.fun(x.copy()), float).ravel()

    def _estimate(self, x: Host) -> Estimate:
        self.jacobians += 1
        if self.given.jac is None:
            return self.differences.estimate(x, self.value(x))
        return Estimate(_dense(self.given.jac(x.copy()), len(x)).reshape(self.shape), None)

    def jacobian(self, x: Host) -> Host:
        return self.estimate(x).jacobian

    def _hessians(self, x: Host) -> Host:
        assert self.given.hess is not None
        hessians = (self.given.hess(x.copy(), i) for i in range(self.shape[0]))
        return np.stack([_dense(hessian, len(x)) for hessian in hessians])

    def bend(self, x: Host, v: Host) -> Host:
        """The derivative of the Jacobian along v."""
        if not v.any():
            return np.zeros(self.shape)
        if self.given.hess is not None:
            return self.hessians(x) @ v
        if self.given.hessp is not None:
            return _dense(self.given.hessp(x.copy(), v), len(x))

        def slope(most: Host) -> Host:
            return self.domain.slope(lambda y: self._estimate(y).jacobian, x, v, most)

        (jacobian, steps), whole = self.estimate(x), np.maximum(abs(x), 1)
        if steps is not None:
            steps, precision = steps.max(0), self.differences.precision
            longer = np.minimum(steps * precision ** (-1 / 9), whole * precision ** (2 / 9))
            return slope(np.where(steps > 0, np.maximum(steps, longer), whole))
        # A tiny x may be no measure of the step that its Jacobian can feel.
        most = EPS ** (1 / 3) * self.domain.sizes(x)
        while True:
            found, wider = slope(most), np.minimum(1000 * most, EPS ** (1 / 3) * whole)
            change = abs(found).max() / np.max(abs(v) / most)
            if not change <= 1e6 * EPS * abs(jacobian).max() or (wider == most)[v != 0].all():
                return found
            most = wider

    def shorten_steps(self, x: Host) -> bool:
        """True if the differences at x were too long."""
        if self.given.jac is not None or not self.differences.shorten(x, self.value(x)):
            return False
        self.estimate = _remembering(self._estimate)
        return True

    def noise(self, x: Host) -> Host:
        """The rounding error of each entry of the Jacobian."""
        jacobian, steps = self.estimate(x)
        if steps is None:
            return np.zeros(self.shape)
        terms = abs(self.value(x)) + abs(jacobian) @ abs(x)
        return 4 * self.differences.precision * terms[:, None] / np.where(steps, steps, np.inf)

    def __call__(self, x: Array) -> Array:
        return _in_jax(*self.shape)(self.number, x)


def _caller(method: str, shape: tuple[int, ...]) -> Callable[..., Array]:
    # As 32-bit words, since a callback's thread may not share the caller's x64 mode.
    def on_words(number: Host, *words: Host) -> Host:
        x, *rest = (np.array(w).ravel().view(float) for w in words)
        host, result = _functions[int(number)], np.full(shape, np.nan)
        try:
            if host.domain.error is None and np.isfinite([x, *rest]).all():
                with np.errstate(all="ignore"), jax.enable_x64(True):
                    result[:] = getattr(host, method)(host.domain.clip(x), *rest)
        except Exception as error:  # raised again once the compiled loop has been left
            host.domain.error = error
        return result.view(np.uint32).reshape(*shape, 2)

    def call(number: Array, *inputs: Array) -> Array:
        words = (jax.lax.bitcast_convert_type(v, jnp.uint32) for v in inputs)
        result = jax.ShapeDtypeStruct((*shape, 2), jnp.uint32)
        out = jax.pure_callback(on_words, result, number, *words, vmap_method="sequential")
        return jax.lax.bitcast_convert_type(out, inputs[0].dtype)

    return call


@functools.lru_cache(maxsize=256)
def _in_jax(m: int, n: int) -> Callable[[Array | np.int32, Array], Array]:
    value, jacobian = map(jax.custom_jvp, (_caller("value", (m,)), _caller("jacobian", (m, n))))
    bend = _caller("bend", (m, n))
    value.defjvp(lambda at, v: (value(*at), jnp.matmul(jacobian(*at), v[1])))
    jacobian.defjvp(lambda at, v: (jacobian(*at), bend(*at, v[1])))
    return value
