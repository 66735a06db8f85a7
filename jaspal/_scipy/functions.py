"""An objective or constraint function of a SciPy problem, compiled if possible.

NumPy code that JAX can trace may still mean something else to JAX: a `try` block, an update in
place, `np.matrix` and an index past the end all trace to a different function. So the trace is
compared with the user's function, called on NumPy arrays. Once they disagree, the trace is
discarded and the function is called on the host (that is, in Python).
"""

import logging
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaspal._backend import xp
from jaspal._backend.blas import Host
from jaspal._backend.compiled import compiled
from jaspal._scipy import bridge
from jaspal._scipy.differences import Domain
from jaspal._scipy.effects import Snapshot
from jaspal._scipy.host import OnHost, UserFunction
from jaspal._tracing import closure, modes
from jaspal._tracing.closure import Closure

# The relative tolerance on the values of a trace. A smaller one would discard more traces that
# differ only in rounding, and a larger one would keep more that are different functions.
VALUE_TOL = 1e-11
# The relative tolerance on the change in value that the derivatives of a trace predict.
DERIVATIVE_TOL = 1e-3
# The offsets of the comparison points from x, relative to the magnitude of each variable.
OFFSETS = 1e-5, -1e-5, 1e-2, -1e-2
# JAX gives these operations a zero derivative, so a function that uses one is not compiled.
ROUNDING_OPERATIONS = frozenset(("round", "floor", "ceil"))

_value_and_vjp: Callable[..., tuple[Host, Host]] = compiled(modes.value_and_pullback)


class Function:
    """A vector-valued function that JAX can call, through its trace or through host calls.

    A derivative that the user gives is always used, so only a function without `jac` is traced.
    `trace` is None while the function is called on the host.
    """

    def __init__(self, domain: Domain, given: UserFunction) -> None:
        self.domain, self.host = domain, OnHost(domain, given)
        self.size, self.key = self.host.shape[0], bridge.register(self.host)
        self.trace: Closure | None = None
        if given.jac is None and self.size:
            self._try_tracing(given)

    def __call__(self, x: Array) -> Array:
        return bridge.value(self.key, x, self.size) if self.trace is None else self.trace(x)

    def _use_host(self, reason: str) -> None:
        logging.getLogger("jaspal").info("A function is called on the host, since %s", reason)
        self.trace = None

    def _points(self, x: Host) -> list[Host]:
        """x, followed by the nearby points at which the trace and the function are compared."""
        magnitudes = self.domain.magnitudes(x)
        moves = (
            offset * magnitudes * xp.pseudorandom(x, k // 2) for k, offset in enumerate(OFFSETS)
        )
        return [x, *(self.domain.clip(x + move) for move in moves)]

    def _try_tracing(self, given: UserFunction) -> None:
        """Set `trace`, unless tracing is unsafe, fails or gives a different function."""
        before, start = Snapshot(given.fun), self.domain.start
        if before.prints():
            return self._use_host("it prints or writes")
        try:
            for point in self._points(start)[1:3]:
                self.host.call(point)
            if before.has_changed():
                return self._use_host("it keeps a record")
            traced = closure.convert(lambda x: jnp.asarray(given.fun(x), x.dtype).ravel(), (start,))
            modes.of(traced, start)
        except Exception as error:  # NumPy code fails on a tracer in many ways.
            return self._use_host(f"it cannot be traced: {error!r}")
        if traced.output.size != self.size or traced.program.degree == 0:
            return self._use_host("its trace ignores x or has another size")
        if traced.program.operations & ROUNDING_OPERATIONS:
            return self._use_host("it rounds")
        # Copy the arrays that the trace captured, since a later call may overwrite them.
        self.trace = jax.tree.map(lambda v: v.copy() if isinstance(v, np.ndarray) else v, traced)
        self.confirm(start)

    def confirm(self, x: Host, quickly: bool = False) -> bool:
        """Check the trace against the user's function near x. If they differ, discard the trace.

        Returns false only if the trace was discarded. With `quickly`, equal values at x alone are
        enough.
        """
        if self.trace is None or not np.isfinite(x).all():
            return True
        try:
            if self._agrees(x, quickly):
                return True
            self._use_host("its trace gives other values or slopes")
        except Exception as error:
            # If the solve needs this point, the host call raises the error again.
            self._use_host(f"it raises where its trace does not: {error!r}")
        return False

    def _agrees(self, x: Host, quickly: bool) -> bool:
        """Whether the trace has the values and the derivatives of the user's function near x.

        The derivatives are checked for one fixed combination ⟨p, F⟩ of the function's entries.
        """
        p, points = 2 + np.cos(np.arange(self.size)), self._points(x)
        with np.errstate(all="ignore"):
            if quickly:
                traced, expected = _value_and_vjp(self.trace, x, p)[0], self.host.call(x)
                if np.allclose(traced, expected, VALUE_TOL, 0, equal_nan=True):
                    return True
            expected = np.array([self.host.call(y) for y in points])
            pairs = (_value_and_vjp(self.trace, y, p) for y in points)
            traced, gradients = map(np.array, zip(*pairs, strict=True))
            # A value may be small because terms cancel. The changes in the value between
            # the points show how large those terms are.
            changes = xp.finite_part(abs(expected - expected[0])).max(0)
            tolerance = VALUE_TOL * (abs(expected) + changes / OFFSETS[2])
            same = (abs(traced - expected) <= tolerance) & np.isfinite(expected)
            same |= (traced == expected) | (np.isnan(traced) & np.isnan(expected))
            # Over a short move, the function's change must lie between the changes that the
            # derivatives of the trace predict at the two ends of the move.
            moves, change = np.array(points[1:3]) - x, (expected[1:3] - expected[0]) @ p
            at_start, at_end = moves @ gradients[0], np.vecdot(moves, gradients[1:3])
            allowed = abs(at_start - at_end) + DERIVATIVE_TOL * abs(change) + tolerance[0] @ p
            between = (abs(change - (at_start + at_end) / 2) <= allowed) | ~np.isfinite(
                change + at_end
            )
        return bool(same.all() and between.all())

    def gradient(self, x: Host) -> Host:
        """The gradient at x of a function that has only one entry."""
        if self.trace is None:
            return self.host.vjp(x, np.ones(1))
        return np.array(_value_and_vjp(self.trace, x, np.ones(1))[1])
