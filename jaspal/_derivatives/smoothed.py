"""The point of the central path near a solution, as a function of the problem's data θ.

At this point, the centre, each slack times its multiplier is κ. Barrier steps with μ = κ find it.
There the multiplier of an entry of v is the slope of its barrier, unless the entry is fixed. The
unknowns z are x and the multipliers of the constraints, and the Jacobian of these conditions in z
is the Newton system of a barrier step. `smoothed_cones` has the conditions of the cones.

An inequality that every feasible point meets with equality, such as a row of zeros ≤ 0, can have no
positive slack. It is treated as an equality, so the centre lies in the relative interior. A cone
is never treated so, and there is no centre unless some feasible point lies inside it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaspal._backend import flow, xp
from jaspal._backend.xla import batches, fusion
from jaspal._cones.product import Frames
from jaspal._cones.protocol import Frame
from jaspal._derivatives import polyhedral, saddle, smoothed_cones
from jaspal._interior import barrier, cone_barrier, metric, newton_system
from jaspal._interior.barrier import Iterate
from jaspal._interior.newton_system import Equations, System
from jaspal._interior.state import BOUND_PUSH
from jaspal._linalg import kkt
from jaspal._problem import intervals, linearisation
from jaspal._problem.intervals import Intervals
from jaspal._problem.problem import Problem

STEPS = 80  # the most barrier steps in one round
ROUNDS = 4  # the most rounds, each with more inequalities treated as equalities
GROWTH = 1e3  # a multiplier that grows by this factor in a failed round counts as unbounded
# The fraction-to-the-boundary parameter with cones. From nearer to a curved boundary, the next
# steps would be short.
BOUNDARY_OF_CONES = 0.8


class Centre(NamedTuple):
    """The state of the search for the centre."""

    at: Iterate
    kappa: Array
    C: Array  # the diagonal of the Newton system; see `barrier.inverse_sigma`
    error: Array  # the largest of the last scaled step and its residuals
    steps: Array
    tight: Array  # (2, N): the lower and upper bounds that are treated as equalities

    @property
    def is_found(self) -> Array:
        return self.error <= xp.eps(self.error) ** 0.45


def _with_equalities(terms: Intervals, tight: Array) -> Intervals:
    """The intervals with each `tight` bound turned into an equality."""
    lower = jnp.where(tight[1] & ~tight[0], terms.upper, terms.lower)
    upper, fixed = jnp.where(tight[0], terms.lower, terms.upper), terms.fixed | tight.any(0)
    return terms._replace(
        lower=lower, upper=upper, fixed=fixed, has_slack=terms.has_slack & ~fixed[None]
    )


def find(
    solver: kkt.Solver, problem: Problem, x: Array, p: Array, kappa: Array, solved: Array
) -> Centre:
    """Find the centre, starting from the solution x, p. No argument may be differentiated."""
    terms, n, one = intervals.of(problem), len(x), xp.like(1, x)
    y = polyhedral.active_set_at(problem, x, p)[1]
    constant = metric.constant(problem, terms, solver.is_sparse, xp.count(metric.RUIZ_SWEEPS), x)
    values = linearisation.values(problem, terms, x)
    if constant is None:
        local = linearisation.matrices(problem, terms, solver.is_sparse, x, y, one)
        scales = metric.scales(
            problem, terms, values, local, jnp.ones_like(x), xp.count(metric.RUIZ_SWEEPS)
        )[0]
    else:
        scales = constant[1]
    sizes = metric.at(problem, terms, values, y, scales, metric.blank(y), xp.YES)
    sizes, cones = sizes._replace(sizes=terms.coupled(sizes.sizes)), terms.cones
    # A traced κ may be 0. One large part of the problem must not raise the floor for the others.
    kappa = xp.maximum(kappa, xp.eps(x) ** 1.5 * xp.minimum(sizes.objective_scale, 1))
    if cones is not None:
        kappa = xp.maximum(kappa, smoothed_cones.least_kappa(cones, values.v, y))
    controls = newton_system.first_controls(x, constant is None)

    fraction = barrier.BOUNDARY if cones is None else BOUNDARY_OF_CONES

    def step(terms: Intervals, now: Centre) -> Centre:
        at, x = now.at, now.at.inner[:n]
        here = linearisation.values(problem, terms, x)
        local = (
            constant[0]
            if constant
            else linearisation.matrices(problem, terms, solver.is_sparse, x, at.y, one)
        )
        scalings = barrier.scalings_at(terms, at)
        C = barrier.inverse_sigma(terms, at, scalings, sizes.unit_curvature)
        change = xp.where(terms.has_slack, kappa - at.s * at.z, 0)
        target = barrier.Target(change, None, [])
        equations = Equations(C, here.gradient + local.pullback(at.y), here.v - at.inner, 0 * C)
        if scalings is not None:
            target = barrier.Target(change, scalings, scalings.targets(jnp.full_like(C, kappa)))
            frames = scalings.frames
            equations = equations._replace(primal=frames.inward(equations.primal), frames=frames)
        # The dual regularisation must not limit the growth of the multipliers.
        grown = sizes._replace(
            dual_scale=xp.maximum(sizes.objective_scale, xp.largest(at.y * sizes.sizes))
        )
        system = System(solver, local, grown, equations, controls, saddle.TRIES, one)
        b, part = barrier.right_side(terms, at, equations, target), xp.eps(x) ** 0.4 * one
        along = barrier.move(
            terms, at, system, b, target, system.refined(b, 0.0, part, 0 * part)[0]
        )
        t = xp.minimum(*barrier.longest(at, along, scalings, fraction))
        errors = xp.maxima(abs(along.inner) / sizes.sizes, abs(change) / kappa)
        error = xp.where(system.is_shifted, 1, xp.maximum(xp.maximum(*errors), system.violation))
        if cones is not None:
            error = xp.maximum(error, smoothed_cones.error(cones, at.pairs, along.pairs, kappa))
        at = barrier.advanced(terms, at, along, t, t, t)
        return now._replace(at=at, error=error, steps=now.steps + 1)

    def going(now: Centre) -> Array:
        return (now.error > xp.eps(now.error) ** 0.6) & (now.steps < STEPS)

    def search(state: tuple[Centre, Array, Array]) -> tuple[Centre, Array, Array]:
        """One round. With no interior the steps fail, and diverging multipliers show why."""
        last, _, rounds = state
        tightened = _with_equalities(terms, last.tight)
        v = values.v if cones is None else smoothed_cones.projected(cones, values.v)
        first = barrier.start(tightened, v, y, sizes, BOUND_PUSH * one, kappa)
        start = last._replace(at=first, error=xp.where(solved, one, jnp.nan), steps=xp.ZERO)
        end = flow.loop(going, functools.partial(step, tightened), start)
        is_active = xp.rows(values.v - terms.lower, terms.upper - values.v) < first.s / GROWTH
        tight = ~end.is_found & tightened.has_slack & is_active & (end.at.z > GROWTH * first.z)
        C = barrier.inverse_sigma(tightened, end.at, None, sizes.unit_curvature)
        # The derivative rule is evaluated even where it is not used, so it needs a finite point.
        at, C = flow.choose(end.is_found, (end.at, C), (first, jnp.ones_like(C)))
        return end._replace(at=at, C=C, tight=last.tight | tight), tight.any(), rounds + 1

    def searches(blank: Centre) -> Centre:
        return flow.loop(lambda s: s[1] & (s[2] < ROUNDS), search, (blank, xp.YES, xp.ZERO))[0]

    none, pairs = jnp.zeros_like(terms.has_slack), xp.rows(y, y)
    at = Iterate(y, y, pairs, pairs, cone_barrier.blank(cones, y))
    blank = Centre(at, kappa, y, one, xp.ZERO, none)
    return batches.grouped(searches, blank, batches.width_for(n))


def _terms(problem: Problem, centre: Centre) -> Intervals:
    return _with_equalities(intervals.of(problem), centre.tight)


def _slopes(terms: Intervals, centre: Centre, v: Array) -> Array:
    """The slope of each entry's barrier at v.

    Each slack takes its value from the iterate, which is more accurate, and its derivative from v.
    """

    def with_tangent_of(value: Array, v: Array) -> Array:
        return value + (v - lax.stop_gradient(v))

    kappa, bounded = centre.kappa, abs(xp.rows(terms.lower, terms.upper)) < jnp.inf
    distances = jnp.where(bounded, xp.rows(v - terms.lower, terms.upper - v), 0)
    multipliers = jnp.where(terms.has_slack, kappa / with_tangent_of(centre.at.s, distances), 0)
    if terms.weight is None:
        return multipliers[1] - multipliers[0]
    cost = terms.weight * with_tangent_of(centre.at.inner, v) / kappa
    return terms.by_kind(
        multipliers[1] - multipliers[0], terms.weight * cost / (1 + jnp.hypot(1, cost))
    )


def _point(problem: Problem, centre: Centre, z: Array) -> tuple[Array, Array]:
    """Split z into x, with the fixed variables on their bounds, and the multipliers."""
    terms, n = _terms(problem, centre), problem.variables.size
    return jnp.where(terms.fixed[:n], terms.lower[:n], z[:n]), z[n:]


def _residual(
    problem: Problem, centre: Centre, frames: Frames | None, unknown: Array, z: Array
) -> Array:
    """The conditions that define the centre, which are 0 at its z."""
    terms, (x, y), n = _terms(problem, centre), _point(problem, centre, z), problem.variables.size
    _, gradient, v = linearisation.values(problem, terms, x)
    slopes = _slopes(terms, centre, v)
    stationarity = polyhedral.with_constraint_terms(problem, terms, x, gradient + slopes[:n], y)
    rows = jnp.where(terms.fixed, v - jnp.where(terms.fixed, terms.lower, 0), 0)[n:]
    rows += jnp.where(terms.fixed[n:], 0, centre.C[n:] * (slopes[n:] - y))
    if (cones := terms.cones) is not None and frames is not None:
        at, kappa = centre.at.pairs, centre.kappa
        rows = cones.put(rows, smoothed_cones.residual(cones, frames, centre.C, at, kappa, v, y))
    return jnp.where(unknown, jnp.concatenate([stationarity, rows]), 0)


def of(
    solver: kkt.Solver, problem: Problem, x: Array, p: Array, kappa: Array, solved: Array
) -> Callable[[Problem], Array]:
    """A function from a problem near this one to the x and p of its centre, concatenated.

    The result is NaN if there is no centre.
    """
    problem, x, p, kappa = lax.stop_gradient((problem, x, p, kappa))
    centre, n = find(solver, problem, x, p, kappa, solved), len(x)
    terms = _terms(problem, centre)
    at, is_row = centre.at, xp.positions(centre.C) >= n
    unknown = jnp.where(is_row, terms.fixed | terms.has_slack.any(0), ~terms.fixed)
    diagonal = jnp.where(terms.fixed, 0, jnp.where(is_row, centre.C, 1 / centre.C))
    diagonal = jnp.where(terms.has_slack.any(0), diagonal, 0)
    frames = None
    if (cones := terms.cones) is not None:

        def spectra(pairs: cone_barrier.Pairs) -> tuple[list[Frame], list[Array]]:
            each = smoothed_cones.scalings(cones, pairs, centre.kappa).each
            return [scaling.frame for scaling in each], [scaling.eigenvalues for scaling in each]

        each, eigenvalues = fusion.fused(spectra, at.pairs)
        frames, diagonal = Frames(cones, each), cones.put(diagonal, eigenvalues)
        unknown = cones.put(unknown, [xp.YES] * len(each))
        centre = centre._replace(C=cones.put(centre.C, eigenvalues))
    inverse = polyhedral.inverse(
        solver, problem, diagonal, unknown, at.inner[:n], at.y, centre.is_found, frames
    )

    def linear(jacobian: Callable[[Array], Array], b: Array) -> Array:
        return lax.custom_linear_solve(jacobian, b, *[lambda _, b: inverse(b)] * 2)

    def point(theta: Problem) -> Array:
        known = jnp.where(is_row, at.y, at.inner)
        residual = functools.partial(_residual, theta, centre, frames, unknown)
        x, y = _point(theta, centre, lax.custom_root(residual, known, lambda _, z: z, linear))
        return jnp.concatenate([x, y[: len(p)]])

    return point
