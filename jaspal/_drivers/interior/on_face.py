"""A pass on a face: judge the point, and take the step unless the steps have stopped shrinking.

A bound that holds with no force may hide a saddle. So a point that passes is probed on the wider
face without such bounds. Those that a concave direction crosses are held again, until none is left.

A derivative may be undefined on a face, as that of a root, a logarithm or a norm is at 0. The point
is then tried again a hair away, and its bounds, the walls, are drawn in as far. One that f pushes
away from is shunned: the answer lies near it, and Newton steps can only come from the other side.
"""

import numpy as np
from jax import Array

from jaspal._base import flow, xp
from jaspal._drivers.interior import on_barrier
from jaspal._drivers.interior.direction import Direction
from jaspal._drivers.interior.evaluation import Evaluation
from jaspal._drivers.interior.phases import RESTARTS, Events
from jaspal._drivers.interior.state import RESTORE, WARM_INSIDE, State
from jaspal._inner import active_set
from jaspal._inner.concavity import KICK
from jaspal._problem import intervals
from jaspal._problem.objectives import Form
from jaspal._verdict import optimality
from jaspal._verdict.status import RUNNING

FAILURES = 8  # of active-set steps in a phase
STEPS = 50  # of them in a row, for as long as they shrink
GRACE = xp.count(8)  # idle barrier steps
PROBES = 10
RETRIES = 5  # in a phase
NEAR = 30  # times the limit on a step


def step(here: Evaluation, state: State, direction: Direction) -> tuple[State, Events]:
    return flow.either(
        state.course.probes > 0,
        lambda: _probe(here, state, direction),
        lambda: _judge(here, state, direction),
    )


def _judge(here: Evaluation, state: State, direction: Direction) -> tuple[State, Events]:
    (newton, lengths, doubt, *_), course, eps = direction, state.course, xp.eps(here.x)
    terms, found, system, on = here.terms, here.residuals, here.system, here.on
    let_go = active_set.released(terms, terms.face(on.side), on.y + newton.dy, here.metric)
    let_go &= ~here.unforced
    dx = newton.dv[: here.n]
    verdict = optimality.verdict(
        here.tol,
        found,
        system,
        here.x,
        dx,
        lengths,
        doubt,
        let_go,
        *here.objective,
        course.length,
        here.is_curved,
    )
    finite = here.fault == RUNNING
    judged = finite & (here.optimising | ~here.opening)
    # The entries of a `Quadratic` are rounded, so to it such a direction is flat.
    if not isinstance(here.task.problem.f, Form):
        imprecise = verdict.imprecise & found.settled & here.optimising
        course = course._replace(imprecise=course.imprecise | imprecise)
    solved, acceptable = (passes & judged & ~course.imprecise for passes in verdict[:2])
    # Huge multipliers that cancel would excuse any gradient. Those of a fresh start may be smaller.
    noisy = (solved | acceptable) & here.optimising & (here.noise > 1) & ~state.findings.noisy
    state = state._replace(findings=state.findings._replace(noisy=state.findings.noisy | noisy))
    # Rows that barely hold may conflict. A restoration decides, since a certificate outranks that.
    unproven = acceptable | solved
    unproven &= here.optimising & ~(state.findings.feasible | here.is_feasible)
    unproven &= (state.findings.restarts < RESTARTS) & here.task.problem.A.is_affine
    solved, acceptable = solved & ~noisy & ~unproven, acceptable & ~noisy & ~unproven
    weak = (here.widest != on.side) & ~terms.fixed
    probes = solved & here.optimising & weak.any() & (not here.task.problem.is_linear)

    length = xp.maximum(lengths.primal, system.violation)
    patience = xp.where(found.settled, xp.count(8), xp.count(3))
    goes_on = (length < 0.8 * course.length) | (course.steps < patience)
    if here.has_edges:
        goes_on |= active_set.nears_a_wall(terms, here.v, newton, state.shunned)
    goes_on &= course.steps < STEPS
    goes_on &= (
        system.inverse.definite & finite & xp.where(course.fresh, length < np.inf, length < 1)
    )
    goes_on &= (found.settled & judged) | ~here.is_cold
    failures = course.failures + xp.count(~goes_on & ~course.fresh)
    # Near rounding a barrier still sharpens its guess of the face, though its error hardly falls.
    hopeful = state.findings.feasible & ~(acceptable | state.best.acceptable)
    grace = xp.where(hopeful & (course.idle <= on_barrier.IDLE), GRACE, xp.ZERO)
    spent = on_barrier.is_spent(course.idle - grace, course.error) | (failures >= FAILURES)
    distance = xp.where(verdict.telling, verdict.distance, xp.maximum(verdict.distance, NEAR))
    enough = xp.where(xp.minimum(state.best.distance, distance) < NEAR, 2, xp.count(4))
    enough = xp.where(found.settled & (course.steps >= patience), 1, enough)  # rounding is left
    spent |= (acceptable | state.best.acceptable) & (failures >= enough)

    retries = xp.NO
    if here.has_edges:
        state, repelled = _with_walls(here, state, let_go)
        retries = ~finite & ~repelled & (course.retries < RETRIES) & ~here.opening
        goes_on &= ~repelled

    def onward() -> State:
        new = active_set.advanced(
            terms, on, here.v, newton, let_go, state.shunned if here.has_edges else None
        )
        new = new._replace(y=xp.where(here.unforced, 0, new.y))
        return state._replace(
            face=flow.choose(probes, on._replace(side=here.widest), new),
            interior=state.interior._replace(inner=here.opened[0], y=here.opened[1]),
            course=course._replace(
                steps=course.steps + 1,
                length=length,
                probes=xp.count(probes),
            ),
        )

    def back() -> State:
        return on_barrier.enter(here, state._replace(course=course._replace(failures=failures)))

    def again() -> State:
        x = here.x + intervals.hair(here.x) * xp.sign(xp.scatter(here.x, 9))
        inside = here.task.terms.weighted(here.weight).drawn_in(state.walls)
        return state._replace(
            face=active_set.onto(inside, x, state.face.y, state.face.side),
            course=course._replace(retries=course.retries + 1),
        )

    proof = (found.separation > eps**-0.75) | (found.settled & (found.separation > 10))
    proof |= (found.stationarity_error <= 1) & (found.separation > 300)
    near = judged & (found.feasibility_error <= 1) & (length < 1e-3)
    events = Events.none(here.x)._replace(
        solved=solved & ~probes,
        acceptable=acceptable | solved,
        distance=xp.where(solved, -1, xp.where(near | acceptable, distance, np.inf)),
        doubtful=~verdict.telling & ~solved,
        spent=~goes_on & spent & ~probes & ~retries,
        moves=noisy,
        suspect=unproven & (course.steps >= 2),
        inside=xp.like(WARM_INSIDE, dx),
        infeasible=(state.phase == RESTORE) & judged & system.inverse.definite & proof,
    )
    return flow.either(retries, again, lambda: flow.either(goes_on | probes, onward, back)), events


def _with_walls(here: Evaluation, state: State, let_go: Array) -> tuple[State, Array]:
    """Also whether f pushes away from a wall that holds x."""
    if flow.surely((here.fault == RUNNING) & ~state.walls.any()):
        return state, xp.NO
    terms, force = here.terms, here.gradient + here.local.J.adjoint(0 * here.y[here.n :])
    side = xp.where(terms.fixed, 0, terms.either(state.face.side, 0 * state.walls))
    met = xp.pad(xp.like(~xp.isfinite(force), force), len(side)) * side
    pushed = xp.where(let_go & (side == state.walls), side, 0)
    steep = (here.values.f == np.inf) & (xp.pad(here.gradient, len(side)) * side == np.inf)
    pushed = xp.where(here.fault == RUNNING, pushed, xp.where(steep, side, 0))
    return state._replace(
        walls=xp.where(met == 0, state.walls, met),
        shunned=xp.where(pushed == 0, state.shunned, pushed),
    ), pushed.any()


def _probe(here: Evaluation, state: State, direction: Direction) -> tuple[State, Events]:
    """Each face has two passes, since the first only begins the search for its direction."""
    terms, found, course, side = here.terms, direction.concavity, state.course, state.face.side
    sizes, decides = here.metric.sizes, course.probes % 2 == 0
    dv = here.local.push(found.u * sizes[: here.n])
    inward = active_set.openings(terms, here.v, sizes, side) * dv / sizes
    sign = xp.where((inward * abs(inward)).sum() < 0, -1, xp.like(1, dv))
    crossed, concave = sign * inward < -(xp.eps(dv) ** 0.5), found.curvature < 0
    narrow = xp.where(crossed & decides, terms.either(xp.sign(sign * dv), 0 * side), side)
    saddle = decides & concave & ~crossed.any()
    over = (here.system.inverse.shift == 0) | (decides & ~concave) | (course.probes >= PROBES)
    events = Events.none(here.x)._replace(
        spent=over | saddle,
        moves=saddle,
        further=terms.with_sums(terms.clip(here.x + KICK * sign * dv[: here.n])),
        inside=xp.clip(-KICK * found.curvature / 100, xp.eps(dv) ** 0.75, 0.01),
    )
    return state._replace(
        face=state.face._replace(side=narrow),
        controls=state.controls._replace(shift=xp.where(decides, 0, found.shift)),
        course=course._replace(probes=course.probes + 1),
    ), events
