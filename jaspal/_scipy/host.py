"""A NumPy function with the first and second derivatives that a solve needs."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse

from jaspal._backend.blas import Host
from jaspal._scipy.differences import EPS, Differences, Domain, Estimate, Function, Steps

T = TypeVar("T")

# How the messages begin with which `math.log` and its like raise where NumPy returns NaN. A trial
# point may lie outside the domain of a function, so such an error counts as NaN too.
DOMAIN_ERRORS = "math domain error", "expected a positive input", "expected a nonnegative input"


class UserFunction(NamedTuple):
    """A vector-valued function, with the derivatives and steps that the user supplied."""

    fun: Function
    jac: Function | None = None
    hess: Callable[..., Host] | None = None  # `hess(x)`, or `hess(x, weights)` for a constraint
    hessp: Callable[[Host, Host], Host] | None = None  # `hessp(x, v)`, only for an objective
    steps: Steps = Steps()
    is_objective: bool = False


def _matrix(given: Host, shape: tuple[int, int]) -> Host:
    """A float copy of a derivative, which the user may overwrite. A sparse matrix stays sparse."""
    if scipy.sparse.issparse(given):
        return scipy.sparse.csr_array(given.reshape(shape), dtype=float, copy=True)
    if hasattr(given, "matmat"):  # a LinearOperator
        given = given.matmat(np.eye(shape[1]))
    return np.array(given, float).reshape(shape)


def _cache_last(function: Callable[..., T]) -> Callable[..., T]:
    """Cache the last result, since many products with one Jacobian or Hessian come in a row."""
    last: list[Host] = [None, None]

    def call(*vectors: Host) -> T:
        if last[0] != (key := [vector.tobytes() for vector in vectors]):
            last[:] = key, function(*vectors)
        return last[1]

    return call


class OnHost:
    """A user's function F and its derivatives, evaluated with NumPy.

    The user's code always gets a copy of x. Derivatives that the user did not supply come from
    finite differences. `calls` and `jacobians` count the evaluations of F and of its Jacobian.

    `bridge` calls `value`, `jvp`, `vjp` and `hvp` by name.
    """

    def __init__(self, domain: Domain, given: UserFunction) -> None:
        self.domain, self.given, self.calls, self.jacobians = domain, given, 1, 0
        first = np.asarray(given.fun(domain.start.copy()))
        self.shape = first.size, len(domain.start)
        precision = max(float(np.finfo(first.dtype).eps), EPS) if first.dtype.kind == "f" else EPS
        self.differences = Differences(
            domain, self.call, float(precision), given.steps, given.is_objective
        )
        self.value, self.hessian = _cache_last(self.call), _cache_last(self._hessian)
        self.estimate: Callable[[Host], Estimate] = _cache_last(self._estimate)

    def call(self, x: Host) -> Host:
        self.calls += 1
        try:
            return np.array(self.given.fun(x.copy()), float).ravel()
        except ValueError as error:
            if not str(error).startswith(DOMAIN_ERRORS):
                raise
            return np.full(self.shape[0], np.nan)

    def _estimate(self, x: Host) -> Estimate:
        self.jacobians += 1
        if self.given.jac is None:
            return self.differences.estimate(x, self.value(x))
        return Estimate(_matrix(self.given.jac(x.copy()), self.shape), None)

    def jacobian(self, x: Host) -> Host:
        return self.estimate(x).jacobian

    def jvp(self, x: Host, v: Host) -> Host:
        """The Jacobian times each row of v."""
        return (self.jacobian(x) @ v.T).T

    def vjp(self, x: Host, p: Host) -> Host:
        """Each row of p times the Jacobian."""
        return p @ self.jacobian(x)

    def _hessian(self, x: Host, *weights: Host) -> Host:
        assert self.given.hess is not None
        found = self.given.hess(x.copy(), *(p.copy() for p in weights))
        return found if hasattr(found, "matmat") else _matrix(found, (len(x), len(x)))

    def hvp(self, x: Host, p: Host, v: Host) -> Host:
        """The Hessian of ⟨p, F⟩ times each row of v."""
        if not (p.any() and v.any()):
            return np.zeros(v.shape)
        if self.given.hess is None:
            return np.array([p @ self._jacobian_derivative(x, row) for row in v])
        weights, factor = ((), p[0]) if self.given.is_objective else ((p,), 1)
        hessian = self.hessian(x, *weights)
        if hasattr(hessian, "matmat"):  # A LinearOperator's `matvec` may accept only flat vectors.
            return factor * np.array([hessian.matvec(row.copy()) for row in v])
        return factor * (hessian @ v.T).T

    def _jacobian_derivative(self, x: Host, v: Host) -> Host:
        """The derivative of the Jacobian along v, from `hessp` or by finite differences."""
        if not v.any():
            return scipy.sparse.csr_array(self.shape)
        if self.given.hessp is not None:
            return _matrix(self.given.hessp(x.copy(), v.copy()), self.shape)

        def slope(max_move: Host) -> Host:
            return self.domain.directional_derivative(
                lambda y: self._estimate(y).jacobian, x, v, max_move
            )

        (jacobian, steps), magnitudes_from_1 = self.estimate(x), np.maximum(abs(x), 1)
        if steps is not None:
            # The Jacobian is itself a finite difference, accurate to about ε^(2/3). The step for
            # differencing it is the cube root of that, ε^(2/9) in place of ε^(1/3).
            steps, precision = steps.max(0), self.differences.precision
            longer = np.minimum(
                steps * precision ** (-1 / 9), magnitudes_from_1 * precision ** (2 / 9)
            )
            return slope(np.where(steps > 0, np.maximum(steps, longer), magnitudes_from_1))
        # If x is tiny, a step in proportion to x may change the Jacobian by little more than its
        # rounding error. Then lengthen the step, up to the step for a variable of magnitude 1.
        max_move = EPS ** (1 / 3) * self.domain.magnitudes(x)
        while True:
            found = slope(max_move)
            wider = np.minimum(1000 * max_move, EPS ** (1 / 3) * magnitudes_from_1)
            change = abs(found).max() / np.max(abs(v) / max_move)
            if not change <= 1e6 * EPS * abs(jacobian).max() or (wider == max_move)[v != 0].all():
                return found
            max_move = wider

    def shorten_steps(self, x: Host) -> bool:
        """Shorten the finite-difference steps that are too long at x. Return whether any were."""
        if self.given.jac is not None or not self.differences.shorten(x, self.value(x)):
            return False
        self.estimate = _cache_last(self._estimate)
        return True

    def rounding_error(self, x: Host) -> Host:
        """An estimate of the rounding error of each entry of the Jacobian; 0 if `jac` is given."""
        jacobian, steps = self.estimate(x)
        if steps is None:
            return scipy.sparse.csr_array(self.shape)
        terms = abs(self.value(x)) + abs(jacobian) @ abs(x)
        return 4 * self.differences.precision * terms[:, None] / np.where(steps, steps, np.inf)
