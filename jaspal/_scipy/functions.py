"""A function of a SciPy program: compiled while its trace means the same, or else on the host.

That NumPy code traces proves little. A `try` block, a change in place, np.matrix and an index past
the end all trace to another function. So the function itself, called on NumPy arrays, is the judge.
"""

import logging
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaspal._base import closure, xp
from jaspal._base.blas import Host
from jaspal._base.closure import Closure
from jaspal._base.compiled import compiled
from jaspal._problem import modes
from jaspal._scipy.differences import Domain
from jaspal._scipy.effects import Snapshot
from jaspal._scipy.host import Given, OnHost

AGREEMENT = 1e-11
MOVES = 1e-5, -1e-5, 1e-2, -1e-2  # to the points that are compared, in parts of the size of x
STAIRS = frozenset(("round", "floor", "ceil"))  # whose derivative is zero through rounding

_value_and_pull: Callable[..., tuple[Host, Host]] = compiled(modes.value_and_pull)


class Function:
    """To vectors. A derivative that is given is used, and so only a function without is traced."""

    def __init__(self, domain: Domain, given: Given) -> None:
        self.domain, self.host = domain, OnHost(domain, given)
        self.size = self.host.shape[0]
        self.trace: Closure | None = None
        if given.jac is None and self.size:
            self._try_tracing(given)

    def __call__(self, x: Array) -> Array:
        return (self.host if self.trace is None else self.trace)(x)

    def _use_host(self, reason: str) -> None:
        logging.getLogger("jaspal").info("A function is called on the host, since %s", reason)
        self.trace = None

    def _points(self, x: Host) -> list[Host]:
        sizes = self.domain.sizes(x)
        moves = (part * sizes * xp.scatter(x, k // 2) for k, part in enumerate(MOVES))
        return [x, *(self.domain.clip(x + move) for move in moves)]

    def _try_tracing(self, given: Given) -> None:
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
        except Exception as error:  # NumPy code fails on a tracer in many ways
            return self._use_host(f"it cannot be traced: {error!r}")
        if traced.output.size != self.size or traced.program.degree == 0:
            return self._use_host("its trace ignores x or has another size")
        if traced.program.operations & STAIRS:
            return self._use_host("it rounds")
        # With copies of its arrays, which a later call may fill again.
        self.trace = jax.tree.map(lambda v: v.copy() if isinstance(v, np.ndarray) else v, traced)
        self.confirm(start)

    def confirm(self, x: Host, quickly: bool = False) -> bool:
        """Whether it is the user's function around x. If not, it is so from now on."""
        if self.trace is None or not np.isfinite(x).all():
            return True
        try:
            if self._agrees(x, quickly):
                return True
            self._use_host("its trace gives other values or slopes")
        except Exception as error:  # if the solve needs this point, the host raises it again
            self._use_host(f"it raises where its trace does not: {error!r}")
        return False

    def _agrees(self, x: Host, quickly: bool) -> bool:
        p, points = 2 + np.cos(np.arange(self.size)), self._points(x)
        with np.errstate(all="ignore"):
            if quickly:
                mine, theirs = _value_and_pull(self.trace, x, p)[0], self.host.call(x)
                if np.allclose(mine, theirs, AGREEMENT, 0, equal_nan=True):
                    return True
            theirs = np.array([self.host.call(y) for y in points])
            pairs = (_value_and_pull(self.trace, y, p) for y in points)
            mine, pulls = map(np.array, zip(*pairs, strict=True))
            # A value may be small because terms cancel. Their size shows in its changes.
            changes = xp.finite_part(abs(theirs - theirs[0])).max(0)
            slack = AGREEMENT * (abs(theirs) + changes / MOVES[2])
            same = (abs(mine - theirs) <= slack) & np.isfinite(theirs)
            same |= (mine == theirs) | (np.isnan(mine) & np.isnan(theirs))
            # Over a short move, the change lies between those that the two slopes predict.
            moves, change = np.array(points[1:3]) - x, (theirs[1:3] - theirs[0]) @ p
            here, there = moves @ pulls[0], np.vecdot(moves, pulls[1:3])
            room = abs(here - there) + 1e-3 * abs(change) + slack[0] @ p
            between = (abs(change - (here + there) / 2) <= room) | ~np.isfinite(change + there)
        return bool(same.all() and between.all())

    def gradient(self, x: Host) -> Host:
        """Of the only entry."""
        if self.trace is None:
            return self.host.jacobian(x)[0].copy()
        return np.array(_value_and_pull(self.trace, x, np.ones(1))[1])
