"""The barrier's start and step for functions that are not a convex QP.

The start lies inside the bounds, and so does every iterate. The Hessian is shifted until the
equations have the inertia of a minimum, and a step is halved until it lowers either the violation
or the barrier function (Wächter and Biegler, 2006, without their filter or restoration).
"""

import numpy as np

from jaspal._base import blas
from jaspal._base.blas import Host
from jaspal._inner import barrier
from jaspal._inner.barrier import Iterate, Program, Residuals

INSIDE = 0.05  # the part of the size of x, or of the room between its bounds, by which it starts so
SHIFT, LARGEST = 1e-4, 1e8  # the first that is tried, and the last
HALVINGS = 12
LAG = 0.05  # μ falls by no more than this while the residuals are as large


def start(qp: Program, x: Host) -> Iterate:
    k, n = qp.inequalities, len(x)
    lower, upper = np.full((2, qp.size), [[-np.inf], [np.inf]])
    for bound, sign in ((lower, 1), (upper, -1)):
        which = np.flatnonzero(qp.sign[:k] == sign)
        bound[qp.entry[which]] = sign * qp.b[which]
    room = INSIDE * np.minimum(max(abs(x).max(), 1), upper - lower)
    x = np.clip(x, (lower + room)[:n], (upper - room)[:n])
    s = np.maximum((qp.gather(qp.at(x)[2]) - qp.b)[:k], room[qp.entry[:k]])
    z = np.zeros(len(qp.b))
    z[:k] = 0.1 * room.mean() / s
    return Iterate(x, s, z, barrier.FIRST, barrier.FIRST)


def step(qp: Program, at: Iterate, now: Residuals) -> Iterate | None:
    k, rho = qp.inequalities, at.rho
    mu = blas.matmul(at.s, at.z[:k]) / max(k, 1)
    least = min(LAG * mu, now.infeasibility * now.terms / max(k, 1))
    while (found := barrier.direction(qp, at._replace(rho=rho), now, least)) is None:
        if rho > LARGEST:
            return None
        rho, at = max(10 * rho, SHIFT), at._replace(delta=max(at.delta, barrier.FIRST))
    (dx, ds, dz), mu = found.move, found.mu

    def merits(x: Host, s: Host) -> tuple[float, float]:
        value, _, v = qp.at(x)
        violation = qp.gather(v) - qp.b
        violation[:k] -= s
        return abs(violation).sum(), value - mu * np.log(s).sum()

    (violated, old), t = merits(at.x, at.s), found.primal
    small = 1e-4 * max(abs(at.x).max(), 1) * len(at.z)
    for _ in range(HALVINGS):
        violation, new = merits(at.x + t * dx, at.s + t * ds)
        lower = new <= old + 1e-13 * abs(old) and violation <= max(2 * violated, small)
        if np.isfinite(new) and (lower or violation <= (1 - t / 100) * violated):
            break
        t /= 2
    else:
        return None
    z = at.z + np.r_[np.full(k, found.dual), np.full(len(dz) - k, t)] * dz
    shifts = found.shifts if rho < SHIFT / 100 else (rho / 5, at.delta)
    return Iterate(at.x + t * dx, at.s + t * ds, z, *shifts)
