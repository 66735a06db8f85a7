"""A problem whose terms are boxes and l1 norms, as a `barrier.Program`: scaled, and in float64.

An entry v of x or of the rows with the term weight·|v| gets two more variables, u⁺ and u⁻ ≥ 0,
which cost that weight, and the equality v = u⁺ − u⁻.
"""

import numpy as np
from jax import Array

from jaspal._base import blas, xp
from jaspal._base.blas import Host
from jaspal._inner import barrier
from jaspal._linear import normal
from jaspal._linear.sparse import Kkt, Ldl
from jaspal._linear.system import Solver
from jaspal._problem.lagrangian import Model
from jaspal._problem.matrices import Sparse


def applies(model: Model, solver: Solver) -> bool:
    """With dense factors, the variables that l1 terms add would cost too much."""
    _, h, _, S, *_ = model.problem
    return bool(h.as_box() and S.as_box()) and (isinstance(solver, Ldl) or (h.is_set and S.is_set))


class Lifted:
    """It has no `program` if it is a nonconvex QP, whose basin a barrier would choose blindly."""

    def __init__(self, model: Model, solver: Solver, x: Array) -> None:
        self.problem, scaling, (m, n) = model.problem, model.scaling, model.problem.A.shape
        (f, h, A, S, *_), self.dtype = self.problem, x.dtype
        self.constant, self.program = f.is_quadratic and A.is_affine, None
        x, p = 0 * x if self.constant else h.project(x), xp.like(np.zeros(m), x)
        at, J = self.problem.local(x, p), self.problem.jacobian(x)
        self.sparse = isinstance(solver, Ldl)
        H = at.hessian if self.sparse else at.hessian.block(None, xp.count(n))
        if self.constant and not (solver.convex if self.sparse else normal.is_convex(H)):
            return

        d = self.d = np.asarray(scaling.to_user(xp.full_like(x, 1)), float)
        w = self.w = np.sqrt(scaling.weights, dtype=float)
        lower, upper, weight = (np.r_[a, b] for a, b in zip(h.as_box(), S.as_box(), strict=True))
        into = np.r_[1 / d, w]
        kinks = self.kinks = np.flatnonzero(weight)
        self.in_x, k = kinks[kinks < n], len(kinks)
        self.places = np.r_[m + np.arange(len(self.in_x)), kinks[len(self.in_x) :] - n]
        q, costs = d * at.gradient, np.tile(weight[kinks] / into[kinks], 2)
        bend = d * at.hessian.magnitudes().peaks(xp.like(d, x))
        self.unit = float(max(bend.mean(), abs(q).max(), costs.max(initial=0))) or 1.0
        self.bend, self.q = bend / self.unit, np.r_[q * self.constant, costs] / self.unit

        lower[n + self.places[len(self.in_x) :]] = upper[n + self.places[len(self.in_x) :]] = 0
        origin = np.r_[np.zeros(n), A(x) * self.constant]
        lower, upper = (
            np.r_[bound[:n], np.full(2 * k, extra), bound[n:], np.zeros(len(self.in_x))]
            for bound, extra in (((lower - origin) * into, 0), ((upper - origin) * into, np.inf))
        )
        self.scale = np.r_[d, np.ones(2 * k), w, into[self.in_x]]
        self.added = np.r_[np.ones(len(self.in_x)), -1 / into[kinks], 1 / into[kinks]]
        self.equations: barrier.Equations
        if isinstance(solver, Ldl):
            assert isinstance(H, Sparse) and isinstance(J, Sparse)
            self.equations = self._wider(H, J) if k else solver.kkt
            self._load(H.values, J.values)
        else:
            self.equations = normal.Normal()
            self.equations.load(H, J.dense(x), self.scale, 1 / self.unit)
        slope = max(abs(q).max(), costs.max(initial=0)) / self.unit * (1 if self.constant else 1e-3)
        self.program = barrier.Program(self, self.equations, slope, *barrier.sides(lower, upper))

    def _wider(self, H: Sparse, J: Sparse) -> Kkt:
        (m, n), k, more = J.shape, len(self.kinks), len(self.in_x)
        rows = np.r_[J.rows, self.places[:more], self.places, self.places]
        columns = np.r_[J.columns, self.in_x, n + np.arange(2 * k)]
        return Kkt(H, Sparse(None, rows, columns, (m + more, n + 2 * k)))

    def _load(self, H: Host, J: Host) -> None:
        self.equations.load(H, np.concatenate([J, self.added]), self.scale, 1 / self.unit)

    def inward(self, x: Array) -> Host:
        return np.r_[self.problem.h.project(x) / self.d, np.zeros(2 * len(self.kinks))]

    def _user(self, y: Host) -> Host:
        return (y[: len(self.d)] * self.d).astype(self.dtype)

    def __call__(self, y: Host) -> tuple[float, Host, Host]:
        if self.constant:
            Qy, rows = self.equations.push(y)
            return blas.matmul(y, Qy / 2 + self.q), Qy + self.q, rows
        x, n = self._user(y), len(self.d)
        value, gradient = self.problem.f.value_and_gradient(x)
        rows = np.concatenate([self.problem.A(x) * self.w, y[self.in_x]])
        rows[self.places] -= np.subtract(*np.split(y[n:], 2))
        whole = np.concatenate([gradient * self.d / self.unit, self.q[n:]])
        return float(value) / self.unit + blas.matmul(self.q, y), whole, rows

    def linearise(self, y: Host, p: Host) -> None:
        if not self.constant:
            x, one = self._user(y), xp.cast(1, self.dtype)
            H, J = (
                self.problem.hessian(x, self._multipliers(p), one)[0],
                self.problem.jacobian(x),
            )
            if self.sparse:
                assert isinstance(H, Sparse) and isinstance(J, Sparse)
                self._load(H.values, J.values)
            else:
                matrices = H.block(None, xp.count(len(x))), J.dense(x)
                self.equations.load(*matrices, self.scale, 1 / self.unit)

    def _multipliers(self, p: Host) -> Host:
        return (p[: len(self.w)] * self.w * self.unit).astype(self.dtype)

    def outward(self, y: Host, p: Host, side: Host) -> tuple[Host, Host]:
        """x, exactly on the bounds and kinks that hold it, and the multipliers."""
        n, (lower, upper, _) = len(self.d), self.problem.h.as_box()
        x: Host = np.where(side[:n] > 0, lower, np.where(side[:n] < 0, upper, self._user(y)))
        held = np.logical_and(*np.split(side[n:] > 0, 2))
        x[self.in_x[held[: len(self.in_x)]]] = 0
        if not (self.constant or np.isfinite(self.problem.f.value_and_gradient(x)[1]).all()):
            x = self._user(y)  # f is undefined on a bound, as under a logarithm
        return np.clip(x, lower, upper), self._multipliers(p)

    def is_rounding(self, y: Host) -> bool:
        """Whether y lies so far along a ray that f is mere rounding there, in the user's dtype."""
        value, gradient, _ = self(y)
        terms = abs(blas.matmul(y, gradient)) + abs(value)
        squares = blas.matmul(self.bend, y[: len(self.d)] ** 2)
        return bool(self.constant and np.finfo(self.dtype).eps * squares > terms / 100)
