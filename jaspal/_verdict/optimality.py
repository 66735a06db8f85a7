"""The test for success of a point on a face, from its residuals and the Newton step there.

Small residuals prove little, since the stiffest direction sets their limit for all the others. So
the step must be short too, and must leave the multipliers their signs. A factorisation that needs
no shift shows that there is no saddle.
"""

from typing import NamedTuple

from jax import Array

from jaspal._base import xp
from jaspal._inner.newton_system import Lengths, System
from jaspal._problem.intervals import Intervals
from jaspal._problem.linearisation import Matrices
from jaspal._problem.metric import Metric
from jaspal._verdict import tolerances
from jaspal._verdict.tolerances import CLOSE, Tolerances


class Residuals(NamedTuple):
    p: Array  # a subgradient for each entry of v
    w: Array  # the gradient of the Lagrangian
    forces: Array  # the size of its terms
    stationarity: Array
    feasibility: Array
    stationarity_error: Array  # each error is a residual over its limit
    feasibility_error: Array
    settled: Array  # they pass, if the solver can get no further
    separation: Array  # the distance to a feasible point that p proves, in the sizes of x
    rounding: Array  # of the value


def room(tol: Tolerances, metric: Metric, v: Array, blur: Array) -> Array:
    """The violation that the relative test allows each row, whose terms have the sizes `blur`."""
    eps, scaled = xp.eps(v), metric.scales
    length = xp.clip(metric.extent, eps ** (1 / 3), 1)
    size = xp.minimum(length * scaled.norms, metric.length * scaled.scales)
    return tol.relative * (abs(v) + size) + xp.minimum(4 * eps, tol.relative) * blur


def residuals(
    tol: Tolerances,
    terms: Intervals,
    local: Matrices,
    metric: Metric,
    v: Array,
    gradient: Array,
    y: Array,
    softness: Array,
) -> Residuals:
    """With the multipliers that y has for the rows, and for x those that cancel the most."""
    n, eps, fine = len(gradient), xp.eps(v), tolerances.fine(tol)
    x, sizes, force = v[:n], metric.sizes[:n], gradient + local.J.adjoint(y[n:])
    s = terms.subgradient(v, xp.pad(-force, len(v)))[:n]
    p, w = xp.concatenate([s, y[n:]]), force + s
    r = v - terms.nearest(v, p)

    pulls = local.J_sizes.adjoint(abs(y[n:]))
    forces = abs(gradient) + pulls + abs(s)
    # Where x vanishes nothing has a size, so a fixed tiny distance serves.
    bend = local.weight * local.H_sizes(xp.where(metric.vanishes, sizes, abs(x)))
    # The forces of penalties may cancel among themselves. What a bound absorbs excuses nothing.
    moving = xp.where(softness.any() | (terms.weight is not None), forces, abs(gradient))
    moving = xp.where((x == terms.lower[:n]) | (x == terms.upper[:n]), 0, moving)
    aim = tol.relative * moving + xp.minimum(100 * eps, tol.relative) * forces
    aim += xp.where(metric.vanishes, tol.relative, fine) * bend
    settle = aim + tol.relative * abs(gradient) + xp.minimum(2 * fine, tol.relative - fine) * bend

    scale, allowed = sizes / metric.unit, room(tol, metric, v, local.blur(x))
    vectors = w, aim, settle, w * scale, aim * scale, settle * scale
    infeasible, *squares, rr, pulled, normal, gap, worth = xp.reductions(
        (tolerances.ratio(abs(r - softness * p), allowed),),
        (
            *(u * u for u in vectors),
            r * r,
            (force - gradient) ** 2,
            (abs(w - gradient) + eps * pulls) * sizes,
            p * r,
            bend * abs(x),
        ),
    )
    size, aimed, settling, scaled, scaled_aim, scaled_settling = map(xp.sqrt, squares)
    # A sum that rounds to zero proves nothing below the rounding error of its terms.
    sure = xp.maximum(size, eps / 2 * xp.sqrt(pulled))
    error = xp.maximum(tolerances.ratio(sure, aimed), tolerances.ratio(scaled, scaled_aim))
    settled = (sure <= settling) & (scaled <= scaled_settling)

    absolute, feasibility = tol.stationarity >= 0, xp.sqrt(rr)
    error = xp.where(absolute, tolerances.ratio(sure, tol.stationarity), error)
    infeasible = xp.where(
        tol.feasibility >= 0, tolerances.ratio(feasibility, tol.feasibility), infeasible
    )
    settled = ((error <= 1) | (settled & ~absolute)) & (infeasible <= 1)
    separation = gap / normal
    return Residuals(
        p, w, forces + bend, size, feasibility, error, infeasible, settled, separation, eps * worth
    )


class Verdict(NamedTuple):
    solved: Array
    acceptable: Array  # it is solved, if the solver can get no further
    distance: Array  # the step over its limit
    telling: Array  # that is how far the answer is
    imprecise: Array  # a short step could be mere luck


def verdict(
    tol: Tolerances,
    found: Residuals,
    system: System,
    x: Array,
    dx: Array,
    lengths: Lengths,
    doubt: Array,
    let_go: Array,
    value: Array,
    worth: Array,
    previous: Array,
    curved: bool,
) -> Verdict:
    """`worth` is the size of the value without its constant, and `doubt` the error of the step.

    The last step on a face had the length `previous`.
    """
    metric, eps, n = system.metric, xp.eps(x), len(x)
    nothing = xp.where(metric.vanishes, tol.relative, tolerances.fine(tol)) * metric.sizes[:n]
    # That is for an entry that may be 0. One that is merely small has a size of its own.
    is_small = (abs(x) > 10 * abs(dx)) & curved & ~metric.vanishes
    nothing = xp.where(is_small, xp.minimum(nothing, 100 * eps * metric.sizes[:n]), nothing)
    limit = CLOSE * tol.relative * abs(x) + nothing
    square, releases = xp.totals((dx / limit) ** 2, xp.like(let_go, x))
    # The prox term follows the largest residual, and cuts short a step that is softer than itself.
    stiff = abs(lengths.curvature) / xp.positive_or_one(lengths.square)
    damping = 1 + system.rho / xp.maximum(stiff / metric.unit, eps**1.4)
    distance = xp.sqrt(square / n) * damping
    gain = lengths.gain * xp.clip(1 / lengths.primal, 1, damping)
    near = distance * CLOSE * xp.sqrt(tol.relative) <= 1

    # Where the solutions fill a face, the least slope gives an endless step, which gains nothing.
    tolerable = tol.relative * (xp.minimum(abs(value), worth) + 100 * tol.relative * abs(value))
    cancels = (abs(value) <= 4 * found.rounding) & (metric.extent < 1e6) & (eps < 1e-10)
    idle = gain <= xp.where(cancels, found.rounding, tolerable)
    softest = xp.where(lengths.primal > 1, system.rho, eps**1.4)
    flat = lengths.curvature <= softest * metric.unit * lengths.square

    close = ((distance <= 1) & (doubt <= CLOSE * tol.relative)) | (flat & idle)
    absolute, definite = tol.stationarity >= 0, system.inverse.definite
    passes = (found.stationarity_error <= 1) & (found.feasibility_error <= 1)
    solved = (
        passes & definite & (system.inverse.shift == 0) & ((close & (releases == 0)) | absolute)
    )
    acceptable = found.settled & definite & (near | idle | absolute)
    # A step that frees entries tells the distance only if the last one, which did too, was short.
    telling = (releases == 0) | (previous <= tol.relative / 100)
    # Along so soft a direction the rounding of a fit moves its minimum by more than the limit.
    soft = lengths.curvature < (eps / (CLOSE * tol.relative)) ** 2 * metric.unit * lengths.square
    imprecise = soft & (lengths.curvature > lengths.gain / 2) & ~idle & ~near & ~absolute
    return Verdict(solved, acceptable, distance, telling, imprecise & definite)
