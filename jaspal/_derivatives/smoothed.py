"""The point near a solution at which each slack times its multiplier is κ, as a function of θ.

Barrier steps that aim at κ find it. There the multiplier of an entry of v is the slope of its
barrier, unless the entry is fixed. The unknowns z are x and the multipliers of the rows, and in
them these conditions have the Newton system of a barrier step for their Jacobian.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaspal._base import batches, flow, xp
from jaspal._derivatives import polyhedral
from jaspal._drivers.interior.state import INSIDE
from jaspal._inner import barrier, newton_system
from jaspal._inner.barrier import Iterate
from jaspal._inner.newton_system import Equations, System
from jaspal._linear import kkt
from jaspal._problem import intervals, linearisation, metric
from jaspal._problem.intervals import Intervals
from jaspal._problem.problem import Problem

STEPS = 80


class Centre(NamedTuple):
    at: Iterate
    kappa: Array
    C: Array
    error: Array  # of the last step, in the sizes of the metric
    steps: Array

    @property
    def is_found(self) -> Array:
        return self.error <= xp.eps(self.error) ** 0.45


def find(
    solver: kkt.Solver, problem: Problem, x: Array, p: Array, kappa: Array, solved: Array
) -> Centre:
    """From a solution. None of the arguments may be differentiated."""
    terms, n, one = intervals.of(problem), len(x), xp.like(1, x)
    y = polyhedral.face(problem, x, p)[1]
    constant = metric.constant(problem, terms, solver.is_sparse, xp.count(metric.PASSES), x)
    values, _, sizes = polyhedral.about(solver, problem, terms, constant, x, y)
    kappa = xp.maximum(kappa, xp.eps(x) ** 1.5 * sizes.unit)
    controls = newton_system.first_controls(x, constant is None)

    def step(now: Centre) -> Centre:
        at, x = now.at, now.at.inner[:n]
        here = linearisation.values(problem, terms, x)
        local = (
            constant[0]
            if constant
            else linearisation.matrices(problem, terms, solver.is_sparse, x, at.y, one)
        )
        C, change = (
            barrier.compliance(terms, at, sizes.stiffness),
            xp.where(terms.paired, kappa - at.s * at.z, 0),
        )
        equations = Equations(C, here.gradient + local.pull(at.y), here.v - at.inner, 0 * C)
        system = System(solver, local, sizes, equations, controls, polyhedral.TRIES, one)
        b, part = barrier.right_side(terms, at, equations, change), xp.eps(x) ** 0.4 * one
        along = barrier.move(
            terms, at, system, b, change, system.refined(b, 0.0, part, 0 * part)[0]
        )
        t = xp.minimum(*barrier.longest(at, along, barrier.BOUNDARY))
        errors = xp.maxima(abs(along.inner) / sizes.sizes, abs(change) / kappa)
        error = xp.where(system.is_shifted, 1, xp.maximum(xp.maximum(*errors), system.violation))
        return Centre(barrier.advanced(terms, at, along, t, t, t), kappa, C, error, now.steps + 1)

    def going(now: Centre) -> Array:
        return (now.error > xp.eps(now.error) ** 0.6) & (now.steps < STEPS)

    first = barrier.start(terms, values.v, y, sizes, INSIDE * one, kappa)
    start = Centre(first, kappa, y, xp.where(solved, one, jnp.nan), xp.ZERO)
    end = batches.grouped(lambda start: flow.loop(going, step, start), start, batches.width_for(n))
    return end._replace(C=barrier.compliance(terms, end.at, sizes.stiffness))


def _slopes(terms: Intervals, centre: Centre, v: Array) -> Array:
    """Of the barriers. A slack keeps the digits that the iterate has for it."""

    def following(value: Array, v: Array) -> Array:
        return value + (v - lax.stop_gradient(v))

    kappa, bounded = centre.kappa, abs(xp.rows(terms.lower, terms.upper)) < jnp.inf
    apart = jnp.where(bounded, xp.rows(v - terms.lower, terms.upper - v), 0)
    pushes = jnp.where(terms.paired, kappa / following(centre.at.s, apart), 0)
    if terms.weight is None:
        return pushes[1] - pushes[0]
    cost = terms.weight * following(centre.at.inner, v) / kappa
    return terms.either(pushes[1] - pushes[0], terms.weight * cost / (1 + jnp.hypot(1, cost)))


def _point(problem: Problem, z: Array) -> tuple[Array, Array]:
    terms, n = intervals.of(problem), problem.variables.size
    return jnp.where(terms.fixed[:n], terms.lower[:n], z[:n]), z[n:]


def _residual(problem: Problem, centre: Centre, unknown: Array, z: Array) -> Array:
    terms, (x, y), (m, n) = intervals.of(problem), _point(problem, z), problem.A.shape
    _, gradient, v = linearisation.values(problem, terms, x)
    slopes = _slopes(terms, centre, v)
    force = gradient + slopes[:n] + problem.A.pull(x, y[:m])
    force = force if terms.sums is None else force + xp.matmul(y[m:], terms.sums)
    rows = jnp.where(terms.fixed, v - jnp.where(terms.fixed, terms.lower, 0), 0)[n:]
    rows += jnp.where(terms.fixed[n:], 0, centre.C[n:] * (slopes[n:] - y))
    return jnp.where(unknown, jnp.concatenate([force, rows]), 0)


def of(
    solver: kkt.Solver, problem: Problem, x: Array, p: Array, kappa: Array, solved: Array
) -> Callable[[Problem], Array]:
    """x and p there, end to end, for problems near this one. NaN if there is no such point."""
    problem, x, p, kappa = lax.stop_gradient((problem, x, p, kappa))
    centre, terms, n = find(solver, problem, x, p, kappa, solved), intervals.of(problem), len(x)
    at, is_row = centre.at, xp.positions(centre.C) >= n
    unknown = jnp.where(is_row, terms.fixed | terms.paired.any(0), ~terms.fixed)
    inverse = polyhedral.inverse(
        solver, problem, lambda _: centre.C, unknown, at.inner[:n], at.y, centre.is_found
    )

    def linear(jacobian: Callable[[Array], Array], b: Array) -> Array:
        return lax.custom_linear_solve(jacobian, b, *[lambda _, b: inverse(b)] * 2)

    def point(theta: Problem) -> Array:
        known, residual = (
            jnp.where(is_row, at.y, at.inner),
            functools.partial(_residual, theta, centre, unknown),
        )
        x, y = _point(theta, lax.custom_root(residual, known, lambda _, z: z, linear))
        return jnp.concatenate([x, y[: len(p)]])

    return point
