"""The functions of a SciPy program as JAX functions: traced, or else called on the host."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaspal._base.blas import Host

EPS = np.finfo(float).eps


class Domain:
    """What the functions of one problem share: the bounds, and the first error that any raised."""

    def __init__(self, x0: Host, lower: Host, upper: Host) -> None:
        self.lower, self.upper, self.start = lower, upper, np.clip(x0, lower, upper)
        self.typical = np.where(self.start == 0, 1, np.minimum(abs(self.start), 1))
        self.error: Exception | None = None

    def sizes(self, x: Host) -> Host:
        return np.maximum(abs(x), self.typical)

    def slope(self, function: Callable[[Host], Host], x: Host, v: Host, part: float) -> Host:
        """Along v, to second order, from points within the bounds that differ by this part of x."""
        step = part / np.max(abs(v) / self.sizes(x))
        moving = v != 0
        ahead, behind = (
            np.where(v * s > 0, self.upper - x, x - self.lower)[moving] / abs(v[moving])
            for s in (1, -1)
        )
        if min(ahead.min(), behind.min()) >= step:
            return (function(x + step * v) - function(x - step * v)) / (2 * step)
        forward = ahead >= np.minimum(behind, 2 * step)
        if forward.any() and not forward.all():  # each part goes the way that is open to it
            first = np.zeros_like(v)
            first[moving] = v[moving] * forward
            return self.slope(function, x, first, part) + self.slope(function, x, v - first, part)
        step = min(step, ahead.min() / 2) if forward.all() else -min(step, behind.min() / 2)
        here, near, far = (
            function(np.clip(x + k * step * v, self.lower, self.upper)) for k in range(3)
        )
        return (4 * near - 3 * here - far) / (2 * step) if step else 0 * here


def _dense(matrix: Any, columns: int) -> Host:
    if scipy.sparse.issparse(matrix):
        matrix = matrix.toarray()
    elif hasattr(matrix, "matmat"):  # a LinearOperator
        matrix = matrix.matmat(np.eye(columns))
    return np.asarray(matrix, float).reshape(-1, columns)


def _remembering(function: Callable[[Host], Host]) -> Callable[[Host], Host]:
    """Its last result, since a value, a gradient and a Hessian are often wanted at one point."""
    last: list[Any] = [None, None]

    def call(x: Host) -> Host:
        if last[0] != (key := x.tobytes()):
            last[:] = key, function(x.copy())
        return last[1]

    return call


class OnHost:
    """A NumPy function to vectors. The derivatives that it lacks come from differences.

    `hess(x, i)` is the Hessian of its i-th entry, and `hessp(x, v)` a product with the only one.
    """

    def __init__(self, domain: Domain, fun: Any, jac: Any, hess: Any, hessp: Any) -> None:
        self.domain, self.fun, self.jac, self.hess, self.hessp = domain, fun, jac, hess, hessp
        self.calls = self.jacobians = 0
        self.value, self.jacobian = _remembering(self._value), _remembering(self._jacobian)
        self.hessians = _remembering(self._hessians)
        self.shape = len(self.value(domain.start)), len(domain.start)

    def _value(self, x: Host) -> Host:
        self.calls += 1
        return np.array(self.fun(x), float).ravel()

    def _jacobian(self, x: Host) -> Host:
        self.jacobians += 1
        if self.jac is not None:
            return _dense(self.jac(x), len(x)).reshape(self.shape)
        units = (np.eye(1, len(x), k)[0] for k in range(len(x)))
        return np.stack([self.domain.slope(self._value, x, e, EPS ** (1 / 3)) for e in units], 1)

    def _hessians(self, x: Host) -> Host:
        return np.stack([_dense(self.hess(x, i), len(x)) for i in range(self.shape[0])])

    def _bend(self, x: Host, v: Host) -> Host:
        """The derivative of the Jacobian along v."""
        if not v.any():
            return np.zeros(self.shape)
        if self.hess is not None:
            return self.hessians(x) @ v
        if self.hessp is not None:
            return self.hessp(x, v)
        return self.domain.slope(self._jacobian, x, v, EPS ** (1 / 3 if self.jac else 1 / 4.5))

    def noise(self, x: Host) -> Host:
        """The rounding error of each entry of a Jacobian by differences."""
        if self.jac is not None:
            return np.zeros(self.shape)
        terms = abs(self.value(x)) + abs(self.jacobian(x)) @ abs(x)
        return 4 * EPS ** (2 / 3) * np.outer(terms, 1 / self.domain.sizes(x))

    def _call(self, function: Callable[..., Host], shape: tuple[int, ...], *inputs: Array) -> Array:
        # As 32-bit words, since a callback's thread may not share the caller's x64 mode.
        def on_words(*words: Host) -> Host:
            x, *rest = (np.array(w).ravel().view(float) for w in words)
            result, domain = np.full(shape, np.nan), self.domain
            try:
                if domain.error is None and np.isfinite([x, *rest]).all():
                    with np.errstate(all="ignore"):
                        result[:] = function(np.clip(x, domain.lower, domain.upper), *rest)
            except Exception as error:  # raised again once the compiled loop has been left
                domain.error = error
            return result.view(np.uint32).reshape(*shape, 2)

        words = (jax.lax.bitcast_convert_type(v, jnp.uint32) for v in inputs)
        result = jax.ShapeDtypeStruct((*shape, 2), jnp.uint32)
        out = jax.pure_callback(on_words, result, *words, vmap_method="sequential")
        return jax.lax.bitcast_convert_type(out, inputs[0].dtype)

    def as_jax(self) -> Callable[[Array], Array]:
        value = jax.custom_jvp(lambda x: self._call(self.value, self.shape[:1], x))
        jacobian = jax.custom_jvp(lambda x: self._call(self.jacobian, self.shape, x))
        value.defjvp(lambda x, v: (value(*x), jnp.matmul(jacobian(*x), v[0])))
        jacobian.defjvp(lambda x, v: (jacobian(*x), self._call(self._bend, self.shape, *x, *v)))
        return value


def convert(
    domain: Domain, fun: Any, jac: Any = None, hess: Any = None, hessp: Any = None
) -> tuple[Callable[[Array], Array], OnHost | None]:
    """A function to vectors, and what calls the host for it. A derivative that is given is used."""

    def traced(x: Array) -> Array:
        return jnp.ravel(jnp.asarray(fun(x), x.dtype))

    if jac is None:
        try:
            jax.eval_shape(jax.grad(lambda x: jnp.sum(traced(x))), domain.start)
            return traced, None
        except Exception:  # NumPy code fails on a tracer in many ways, and real errors recur below
            pass
    host = OnHost(domain, fun, jac, hess, hessp)
    return host.as_jax(), host
