"""The reasons to stop, ranked, and the signs that a problem has no solution."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaspal import _tree
from jaspal._method.inner.subproblem import SOLVED, UNSTARTED
from jaspal._method.state import Candidate, Report, State
from jaspal._method.status import Cause
from jaspal._problem.lagrangian import Model
from jaspal._tree import Tree

PATIENCE = 50  # outer iterations without progress
FAR = 1e3  # growth of x or of −f that looks like a ray
ARRIVED = 30  # fall of the residual that shows x ran toward a solution, and not along a ray
STUBBORN = 300  # growth of c that should have halved the violation


class Watch(NamedTuple):
    suspicious: Array  # the driver is to call the diagnosis
    fallback: Array  # the cause to end with if that finds nothing
    feasible: Array  # a feasible point has been seen
    ray: Array  # a ray of descent has been, so that only a feasible point is still wanted
    idle: Array
    undefined: Array  # a trial met NaN or infinity since then
    record: Array  # the error when `idle` was last reset
    violation: Array  # the violation when it last halved
    penalty: Array  # c at that time, or at the last diagnosis
    far: Array  # the ‖x‖ that prompts a search for a ray
    low: Array  # the objective that does
    escaping: Array  # one of the two was reached
    ceiling: Array  # on the stationarity of a solution, once x has run off
    move: Tree  # the last step of x


def begin(x: Tree, value: Array, gradient: Tree, c: Array) -> Watch:
    no, inf = jnp.array(False), jnp.full_like(value, jnp.inf)
    xx, gg = _tree.dots((x, x), (gradient, gradient))
    length = 1 + jnp.sqrt(xx)
    low = -(FAR**2) * (jnp.abs(value) + jnp.sqrt(gg) * length)
    return Watch(
        suspicious=no,
        fallback=jnp.int32(Cause.RUNNING),
        feasible=no,
        ray=no,
        idle=jnp.int32(0),
        undefined=no,
        record=inf,
        violation=inf,
        penalty=c,
        far=FAR * length,
        low=low,
        escaping=no,
        ceiling=inf,
        move=x,
    )


def first(*ranked: tuple[Array | bool, Cause | Array]) -> Array:
    cause = jnp.int32(Cause.RUNNING)
    for holds, reason in reversed(ranked):
        cause = jnp.where(holds, jnp.asarray(reason, jnp.int32), cause)
    return cause


def input_fault(model: Model, x0: Tree, x: Tree, p: Tree, value: Array, gradient: Tree) -> Array:
    """What is wrong with the numbers before any step; x is `x0` moved into the domain."""

    def broken(tree: Tree) -> Array:
        return _tree.sums(jax.tree.map(lambda leaf: leaf - leaf, tree))[0] != 0

    invalid, empty = model.problem.faults(x)
    return first(
        (broken((x0, p)), Cause.BAD_START),
        (invalid, Cause.BAD_TERM),
        (empty, Cause.EMPTY_SET),
        (broken(x), Cause.BAD_TERM),
        (broken(model.scaling.row_norms), Cause.BAD_ROWS),
        (broken(value), Cause.BAD_VALUE),
        (broken(gradient), Cause.BAD_GRADIENT),
    )


def _error(candidate: Candidate) -> Array:
    return jnp.maximum(candidate.stationarity_error, candidate.feasibility_error)


def _better(old: State, last: Candidate) -> Candidate:
    """The start is the best point only until there is another, so that resuming moves on."""
    better = (old.counts.outer == 0) | ~(_error(last) > _error(old.best))
    better = jnp.where(last.acceptable == old.best.acceptable, better, last.acceptable)
    return _tree.where(better, last, old.best)


def _runs_off(old: State, last: Candidate, length: Array) -> Array:
    """Whether x has grown a lot, downhill, while the residual has stayed as it was.

    The limit on the residual grows with x, so far enough along a ray any point would pass.
    """
    grown = (length > old.watch.far / 100) & (length > 1.5 * _tree.norm(old.last.x))
    return grown & (last.stationarity > old.last.stationarity / 2) & (last.value < old.last.value)


def review(
    old: State, new: State, report: Report, halt: Array, patient: bool, relative: Array
) -> State:
    """Keep the best point, and decide whether to stop or to ask for a diagnosis.

    With `patient`, a subproblem that was solved properly never counts toward a stall: the
    paper's method may go on slowly for thousands of iterations. `relative` says that the
    stationarity has no absolute tolerance.
    """
    watch, last, eps = old.watch, new.last, _tree.eps(new.z)
    error, length = _error(last), _tree.norm(last.x)
    adrift = relative & _runs_off(old, last, length)
    best = _tree.where(watch.ray, last, _better(old, last))
    best = best._replace(acceptable=best.acceptable & ~adrift)

    gained = (error < 0.7 * watch.record) & (old.inner.outcome != UNSTARTED)
    excused = last.value < old.last.value - eps**0.5 * jnp.abs(last.value)
    excused |= patient & (report.inner.outcome == SOLVED) & (report.inner.trials > 1)
    idle = jnp.where(gained, 0, watch.idle + (~excused).astype(jnp.int32))
    overflows = ~(length + new.steps.lam * new.steps.c < float(jnp.finfo(length.dtype).max) ** 0.4)
    lost = adrift & (last.stationarity_error <= 1)
    stuck = (idle > jnp.where(best.acceptable, PATIENCE // 5, PATIENCE)) | overflows | lost

    undefined = report.inner.undefined | (watch.undefined & ~gained)
    ran_off = lost | watch.ray | (last.stationarity > watch.ceiling) | (length > 1 / eps)
    stall = first(
        (ran_off, Cause.DIVERGED),
        (undefined, Cause.NO_FINITE_STEP),
        (True, Cause.STALLED),
    )

    # Far out, the allowance for rounding could hide a real violation.
    feasible = watch.feasible | ((last.feasibility_error <= 1) & (length < eps**-0.5))
    halved = report.accepted & (report.primal < watch.violation / 2)
    stubborn = ~feasible & ~halved & (old.steps.c > STUBBORN * watch.penalty)
    escaping = lost | (report.accepted & ((length > watch.far) | (last.value < watch.low)))
    escaping &= ~watch.ray
    # A stall is final only after a last diagnosis, which may find a better reason.
    doubtful = stuck & (~feasible | escaping)

    cause = first(
        (watch.ray & feasible, Cause.UNBOUNDED),
        ((error <= 1) & ~adrift, Cause.SOLVED),
        (stuck & best.acceptable, Cause.SOLVED),
        (halt != Cause.RUNNING, halt),
        (stuck & ~doubtful, stall),
    )
    watch = Watch(
        suspicious=(cause == Cause.RUNNING) & (stubborn | escaping | doubtful),
        fallback=jnp.where(stuck, stall, jnp.int32(Cause.RUNNING)),
        feasible=feasible,
        ray=watch.ray,
        idle=idle,
        undefined=undefined,
        record=jnp.where(gained, error, watch.record),
        violation=jnp.where(halved, report.primal, watch.violation),
        penalty=jnp.where(halved | stubborn, old.steps.c, watch.penalty),
        far=jnp.where(escaping, jnp.maximum(2 * length, watch.far), watch.far),
        low=jnp.where(escaping, jnp.minimum(4 * last.value, watch.low), watch.low),
        escaping=escaping,
        ceiling=jnp.where(adrift, last.stationarity / ARRIVED, watch.ceiling),
        move=jax.tree.map(jnp.subtract, last.x, old.last.x),
    )
    return new._replace(best=best, watch=watch, cause=cause)
