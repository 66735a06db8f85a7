"""The problem of the current phase at the current iterate, with its Newton system."""

import functools

import numpy as np
from jax import Array

from jaspal._base import flow, xp
from jaspal._drivers.interior.state import LEAST_VIOLATION, ON_BARRIER, OPTIMISE, Point, State, Task
from jaspal._inner import active_set, barrier
from jaspal._inner.newton_system import REACH, Controls, Equations, System
from jaspal._problem import linearisation, metric
from jaspal._problem.metric import Metric
from jaspal._verdict import optimality, tolerances
from jaspal._verdict.optimality import Residuals
from jaspal._verdict.status import RUNNING, Cause

SHIFTS, FACE_SHIFTS = map(xp.count, (14, 2))  # factorisations for one step, at most
MARGIN = 0.1  # the part of the tolerance within which a point counts as feasible


class Evaluation:
    """On the host, each part is computed only if the step or the verdict asks for it."""

    def __init__(self, task: Task, state: State) -> None:
        self.task, self.state, problem, course = task, state, task.problem, state.course
        self.m, self.n = problem.A.shape
        self.on_face, self.optimising = course.steps != ON_BARRIER, state.phase == OPTIMISE
        self.opening = course.fresh & (course.steps == 0)
        self.is_cold = self.opening & ~(task.warm & (state.passes == 0) & (state.findings.mu == 0))
        self.is_curved = task.constant is None  # it is no QP
        self.has_edges = problem.has_edges
        self.weight = xp.like(self.optimising, task.x0)  # of f and the penalties
        self.terms = task.terms.weighted(self.weight)
        self.terms = self.terms.drawn_in(state.walls) if self.has_edges else self.terms
        inside = state.interior.inner[: self.n], state.interior.y
        self.x, self.y = flow.choose(self.on_face, state.face[:2], inside)

        self.values = linearisation.values(problem, self.terms, self.x)
        self.v, self.gradient = self.values.v, xp.where(self.optimising, self.values.gradient, 0)
        self.outside = self.v - self.terms.clip(self.v)
        self.value = self.values.f + task.terms.value(self.v)
        if task.constant is None:
            sparse, y = task.solver.is_sparse, self._bending()
            self.local = linearisation.matrices(problem, self.terms, sparse, self.x, y, self.weight)
        else:
            self.local = task.constant[0]._replace(weight=self.weight)
        self.metric, self.softness = self._metric()
        if self.has_edges and not flow.surely(self.on_face):
            self._follow_cusps()
        # The user's absolute tolerances do not apply to a restoration.
        self.tol = flow.choose(self.optimising, task.tol, tolerances.relative_only(task.tol))

    def _follow_cusps(self) -> None:
        at, size = self.state.interior, len(self.y)
        force = xp.pad(self.gradient + self.local.J.adjoint(at.y[self.n :]), size)
        bend = xp.pad(self.local.weight * self.local.H.diagonal(), size)
        new, course = (
            barrier.following(self.terms, at, force, bend, self.metric.sizes),
            self.state.course,
        )
        course = course._replace(plain=course.plain | (new.z != at.z).any())
        self.state = self.state._replace(interior=new, course=course)
        self.y = xp.where(self.on_face, self.y, new.y)

    def _softness(self, sizes: Array) -> Array:
        """The inverse of the penalty on each row in a restoration."""
        place, rows = (
            np.arange(len(sizes)),
            xp.where(self.state.phase == LEAST_VIOLATION, 1, sizes**2),
        )
        return xp.where((place >= self.n) & (place < self.n + self.m), rows, 0)

    def _pulls(self, softness: Array) -> Array:
        apart = xp.where(self.on_face, self.outside, self.v - self.state.interior.inner)
        return xp.where(softness > 0, apart / softness, 0)

    def _bending(self) -> Array:
        """The multipliers in the Hessian. Those of a penalty follow from x."""
        if self.task.problem.A.is_affine or flow.surely(self.optimising):
            return self.y
        pulls = self._pulls(self._softness(self.state.metric.sizes))
        pulls = xp.where(self.on_face | self.state.course.exact, pulls, 0)
        return xp.where(self.optimising | self.opening, self.y, pulls)

    def _metric(self) -> tuple[Metric, Array]:
        """Also the `_softness`, which is 0 unless this is a restoration."""
        task, old, opening, n = self.task, self.state.metric, self.opening, self.n
        values = self.values._replace(gradient=self.gradient)
        if task.constant is None:
            later = xp.minimum(task.passes, xp.count(self.optimising)), old.scales.scales[:n]
            passes, d = flow.choose(opening, (task.passes, xp.full_like(self.x, 1)), later)
            room = (task.terms.upper - task.terms.lower)[:n]
            way = metric.Way(self.x - task.x0, self.outside, self.value, room)
            scaled, most = metric.scales(task.problem, values, self.local, d, passes, way)
            # A point is judged, and a violation minimised, in the sizes of x itself.
            most = xp.where(self.optimising & (self.is_cold | ~self.on_face), most, np.inf)
        else:
            scaled, most = task.constant[1], xp.like(np.inf, self.x)
            scaled = scaled._replace(curvatures=xp.where(self.optimising, scaled.curvatures, 0))
        new = metric.at(task.problem, self.terms, values, self.y, scaled, old, opening, most)

        def restoring() -> tuple[Metric, Array]:
            # Nonlinear rows say nothing of how far x has to go, so its sizes follow it.
            follows = np.arange(len(self.v)) < (0 if task.problem.A.is_affine else n)
            kept = new._replace(sizes=xp.where(opening | follows, new.sizes, old.sizes))
            softness = self._softness(kept.sizes)
            return metric.of_violation(kept, self.y, abs(self._pulls(softness))[n:]), softness

        return flow.either(self.optimising, lambda: (new, xp.full_like(self.v, 0)), restoring)

    @functools.cached_property
    def unforced(self) -> Array:
        """Where ∇f = 0 a point needs no multipliers, and no multiple of ‖∇f‖ would pass any."""
        return self.metric.slope == 0

    @functools.cached_property
    def residuals(self) -> Residuals:
        """With the multipliers that the face allows, or at the opening those that were given."""
        terms, y, n = self.terms, self.y, self.n
        held, anchor, slope = terms.face(self.state.face.side)
        given = terms.subgradient(terms.nearest(self.v, y), y)
        given = xp.where(abs(terms.nearest(self.v, y)) < np.inf, given, 0)
        y = xp.where(self.opening, given, xp.where(held, terms.subgradient(anchor, y), slope))
        y = xp.where(self.unforced, 0, y)
        if terms.sums is not None:
            rows = xp.pad(y[n : n + self.m], len(y) - n)
            sums = terms.sum_multipliers(self.x, self.gradient + self.local.J.adjoint(rows))
            y = xp.where(self.opening, xp.concatenate([y[: n + self.m], sums]), y)
        return optimality.residuals(
            self.tol, terms, self.local, self.metric, self.v, self.gradient, y, self.softness
        )

    @functools.cached_property
    def widest(self) -> Array:
        """The face of the bounds that hold with more force than rounding."""
        found, v = self.residuals, self.v
        noise = xp.largest(
            (100 * xp.eps(v) * found.forces + xp.where(found.settled, abs(found.w), 0))
            * self.metric.sizes[: self.n]
        )
        own = 100 * xp.eps(v) * xp.pad(found.forces, len(v))
        return self.terms.side(found.p, xp.where(self.opening, own, noise / self.metric.sizes))

    @functools.cached_property
    def opened(self) -> tuple[Array, Array]:
        """v and y at the opening, until the barrier has begun from them."""
        kept, warm = self.state.interior[:2], self.task.warm & (self.state.passes == 0)
        return flow.either(
            self.opening, lambda: (self.v, xp.where(warm, self.residuals.p, 0)), lambda: kept
        )

    @functools.cached_property
    def on(self) -> active_set.Iterate:
        """The iterate with the face that holds it, and the multipliers of that face."""
        terms, found, n = self.terms, self.residuals, self.n
        side = flow.either(self.opening, lambda: self.widest, lambda: self.state.face.side)
        side = terms.either(xp.where(side == 0, xp.sign(self.outside), side), side)
        held, _, slope = terms.face(side)
        y = xp.concatenate([found.p[:n], xp.where(self.opening, found.p[n:], self.y[n:])])
        return active_set.Iterate(self.x, xp.where(held, y, slope), side)

    @functools.cached_property
    def narrow(self) -> Array:
        """The entries whose room is nothing beside their size, as when x runs off."""
        return (self.terms.upper - self.terms.lower < 1e-3 * self.metric.sizes) & ~self.terms.fixed

    @functools.cached_property
    def system(self) -> System:
        terms, state, stiffness = self.terms, self.state, self.metric.stiffness

        def on_face() -> tuple[Array, Array, Array]:
            face = terms.face(self.on.side)
            apart = xp.where(face.held, self.v - face.anchor, 0)
            return active_set.compliance(face, stiffness), self.on.y, apart

        def inside() -> tuple[Array, Array, Array]:
            at = state.interior
            C, held = barrier.compliance(terms, at, stiffness), state.course.holds & self.narrow
            return xp.where(held, xp.minimum(C, 0.1 / stiffness), C), at.y, self.v - at.inner

        C, y, apart = flow.either(self.on_face, on_face, inside)
        dual = self.gradient + self.local.pull(y)
        equations = Equations(C, dual, apart - self.softness * y, self.softness)
        plain = self.on_face & (state.course.probes == 0)
        shift = xp.where(plain | (state.course.probes == 1), 0, state.controls.shift)
        # A short radius would hide how far a point on a face is from the answer.
        controls = Controls(
            xp.where(self.on_face, REACH, state.controls.radius), shift, state.controls.floor
        )
        tries = xp.where(plain, FACE_SHIFTS, SHIFTS)
        solver, tol = self.task.solver, self.tol.relative
        return System(solver, self.local, self.metric, equations, controls, tries, tol)

    @functools.cached_property
    def _sums(self) -> list[Array]:
        metric, tol = self.metric, self.task.tol
        tol = tol._replace(relative=xp.maximum(MARGIN * tol.relative, 4 * xp.eps(self.v)))
        allowed = optimality.room(tol, metric, self.v, metric.sizes)
        return xp.reductions(
            (tolerances.ratio(abs(self.outside), allowed),),
            (
                self.outside * self.outside,
                abs(self.gradient * self.x),
                self.softness * self.y * self.y,
                0 * (self.v + metric.scales.norms),
                0 * self.values.gradient,
            ),
        )

    @functools.cached_property
    def is_feasible(self) -> Array:
        """With a margin, so that rows which barely conflict are still judged by a certificate."""
        relative, square, limit = *self._sums[:2], self.task.tol.feasibility
        return xp.where(limit >= 0, square <= limit * limit, relative <= 1)

    @property
    def is_nearly_feasible(self) -> Array:
        return self.is_feasible | ((self._sums[0] <= 1 / MARGIN) & (self.task.tol.feasibility < 0))

    @property
    def noise(self) -> Array:
        """The rounding error of the multipliers' forces, over the tolerance."""
        least = xp.maximum(self.tol.relative, 1e3 * xp.eps(self.x))
        return xp.eps(self.x) * self.metric.dual_unit / (least * self.metric.unit)

    @functools.cached_property
    def objective(self) -> tuple[Array, Array]:
        """The value of what this phase minimises, and its size without its constant."""
        worth, violation = self._sums[2] + self.terms.value(self.v), self._sums[3] / 2
        return flow.choose(self.optimising, (self.value, worth), (violation, violation))

    @functools.cached_property
    def fault(self) -> Array:
        """What is not finite here, or RUNNING."""
        return flow.first(
            (xp.isnan(self._sums[4]), Cause.BAD_ROWS),
            (~xp.isfinite(self.values.f), Cause.BAD_VALUE),
            (xp.isnan(self._sums[5]), Cause.BAD_GRADIENT),
            otherwise=RUNNING,
        )

    def point(self, acceptable: Array, distance: Array) -> Point:
        """With the residual of the user's problem, whatever the phase."""
        found, n, weight = self.residuals, self.n, self.task.terms.weight

        def whole() -> tuple[Array, Array]:
            w = found.w + self.values.gradient
            w = w if weight is None else w + weight[:n] * xp.sign(self.x)
            return w, xp.norm(w)

        w, size = flow.either(self.optimising, lambda: (found.w, found.stationarity), whole)
        errors = found.stationarity_error, found.feasibility_error
        p = found.p[n : n + self.m]
        return Point(
            self.x, p, w, self.value, size, found.feasibility, *errors, acceptable, distance
        )
