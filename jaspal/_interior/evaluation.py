"""The problem of the current phase at the current iterate, with its Newton system."""

import functools

import numpy as np
from jax import Array

from jaspal._backend import flow, xp
from jaspal._cones.product import Frames
from jaspal._core import faults, tolerances
from jaspal._interior import active_set, barrier, metric, optimality, parts
from jaspal._interior.cone_barrier import Scalings
from jaspal._interior.cone_projection import Decomposition, Projector
from jaspal._interior.metric import Metric
from jaspal._interior.newton_system import MAX_RADIUS, Controls, Equations, System
from jaspal._interior.optimality import Residuals
from jaspal._interior.parts import Parts
from jaspal._interior.state import LEAST_VIOLATION, ON_BARRIER, OPTIMISE, Point, State, Task
from jaspal._problem import linearisation
from jaspal._problem.intervals import Intervals

# The most factorisations for a barrier step or second-order check, and for an active-set step.
SHIFTS, ACTIVE_SET_SHIFTS = map(xp.count, (14, 2))
MARGIN = 0.1  # the part of the tolerance within which a point counts as feasible


class Evaluation:
    """Everything that one iteration knows about its iterate.

    On the host, each property is computed only if the step or the termination test asks for it.
    """

    def __init__(self, task: Task, state: State) -> None:
        self.task, self.state, problem, progress = task, state, task.problem, state.progress
        self.m, self.n = problem.A.shape
        self.on_active_set, self.optimising = progress.steps != ON_BARRIER, state.phase == OPTIMISE
        self.at_phase_start = progress.before_barrier & (progress.steps == 0)
        self.follows_barrier = ~progress.before_barrier & (progress.steps == 0)
        # A cold start is the start of a phase with no active set to try from a warm start.
        self.is_cold = self.at_phase_start & ~(
            task.warm & (state.iterations == 0) & (state.memory.mu == 0)
        )
        self.is_non_qp = task.constant is None
        self.has_singular_points = problem.has_singular_points
        self.weight = xp.like(self.optimising, task.x0)  # f and the l1 terms have weight 1, or 0
        self.terms = task.terms.weighted(self.weight)
        self.terms = (
            self.terms.with_bounds_offset(state.singular_bounds)
            if self.has_singular_points
            else self.terms
        )
        on_barrier = state.interior.inner[: self.n], state.interior.y
        self.x, self.y = flow.choose(self.on_active_set, state.active_iterate[:2], on_barrier)
        if self.terms.copied is not None and not flow.is_known_true(~self.on_active_set):
            self.x = xp.where(self.on_active_set, self._projector.variables(), self.x)

        self.values = linearisation.values(problem, self.terms, self.x)
        self.v, self.gradient = self.values.v, xp.where(self.optimising, self.values.gradient, 0)
        located = self.terms if self.terms.cones is None else self._pinned_near_v()
        self.outside = self.v - located.clip(self.v)
        self.value = self.values.f + task.terms.value(self.v)
        if task.constant is None:
            sparse, y = task.solver.is_sparse, self._hessian_multipliers()
            self.local = linearisation.matrices(problem, self.terms, sparse, self.x, y, self.weight)
        else:
            self.local = task.constant[0]._replace(weight=self.weight)
        self.metric, self.inverse_penalty, measured = self._metric(located)
        self.state = state._replace(parts=measured)
        if self.has_singular_points and not flow.is_known_true(self.on_active_set):
            self._raise_bound_multipliers()
        # The user's absolute tolerances do not apply to a restoration.
        self.tol = flow.choose(self.optimising, task.tol, tolerances.relative_only(task.tol))

    @functools.cached_property
    def _projector(self) -> Projector:
        assert self.terms.cones is not None
        return Projector(
            self.terms.cones,
            self.x,
            self.y,
            self.state.metric,
            self.at_phase_start,
            ~self.on_active_set,
        )

    @functools.cached_property
    def decomposition(self) -> Decomposition:
        """The projection of the iterate on the cones, which the problem must have."""
        if flow.is_known_true(self.optimising):
            return self._projector.decomposition(self.v)
        # In a restoration, the penalty accounts for a part of v.
        penalised = self._inverse_penalty(self.state.metric.sizes) * self.y
        return self._projector.decomposition(self.v - xp.where(self.optimising, 0, penalised))

    @functools.cached_property
    def pinned(self) -> Intervals:
        """The terms of an active-set step, in which each cone is fixed at its projection."""
        return (
            self.terms
            if self.terms.cones is None
            else self.terms.pinned(self.decomposition.nearest)
        )

    def _pinned_near_v(self) -> Intervals:
        """The terms with each cone fixed at a point of it, whose distance bounds the violation."""
        assert self.terms.cones is not None
        cones, inner = self.terms.cones, self.state.interior.inner
        near = flow.cheap_cond(
            self.on_active_set & ~self.follows_barrier,
            lambda: self.decomposition.nearest,
            lambda: cones.parts(inner),
        )
        return self.terms.pinned(self._in_domains(near))

    def _in_domains(self, in_sets: list[Array]) -> list[Array]:
        """These points for the groups that are sets, and v itself for the norms."""
        assert self.terms.cones is not None
        parts = zip(self.terms.cones.groups, in_sets, self.terms.cones.parts(self.v), strict=True)
        return [point if group.cone.is_set else v for group, point, v in parts]

    @functools.cached_property
    def scalings(self) -> Scalings | None:
        return barrier.scalings_at(self.terms, self.state.interior)

    def _raise_bound_multipliers(self) -> None:
        """Apply `barrier.with_raised_multipliers`, and skip the corrector if it changes any."""
        at, size = self.state.interior, len(self.y)
        gradient = xp.pad(self.gradient + self.local.J.adjoint(at.y[self.n :]), size)
        curvature = xp.pad(self.local.weight * self.local.H.diagonal(), size)
        new = barrier.with_raised_multipliers(
            self.terms, at, gradient, curvature, self.metric.sizes
        )
        progress = self.state.progress
        progress = progress._replace(
            skips_corrector=progress.skips_corrector | (new.z != at.z).any()
        )
        self.state = self.state._replace(interior=new, progress=progress)
        self.y = xp.where(self.on_active_set, self.y, new.y)

    def _inverse_penalty(self, sizes: Array) -> Array:
        """The inverse of the penalty weight on each constraint in a restoration."""
        place = np.arange(len(sizes))
        rows = xp.where(self.state.phase == LEAST_VIOLATION, 1, sizes**2)
        return xp.where((place >= self.n) & (place < self.n + self.m), rows, 0)

    def _penalty_multipliers(self, inverse_penalty: Array) -> Array:
        """The multipliers that a restoration's penalty implies: weight times violation."""
        residual = xp.where(self.on_active_set, self.outside, self.v - self.state.interior.inner)
        return xp.where(inverse_penalty > 0, residual / inverse_penalty, 0)

    def _hessian_multipliers(self) -> Array:
        """The multipliers in the Hessian of the Lagrangian.

        In an active-set step they are those that the residuals are tested with, since a multiplier
        of the wrong sign could make a long step look short. Where the gradient of f is 0 they are
        0, and in a restoration they follow from x.
        """
        if self.task.problem.A.is_affine:
            return self.y
        active, bound, slope = self.terms.active_set(self.state.active_iterate.side)
        allowed = xp.where(active, self.terms.subgradient(bound, self.y), slope)
        if self.terms.cones is not None and not flow.is_known_true(~self.on_active_set):
            allowed = self.decomposition.multipliers(allowed)
        y = xp.where(self.on_active_set & ~self.at_phase_start, allowed, self.y)
        if not self.terms.has_costs:
            y = xp.where(self.gradient.any() | self.at_phase_start, y, 0)
        if flow.is_known_true(self.optimising):
            return y
        estimates = self._penalty_multipliers(self._inverse_penalty(self.state.metric.sizes))
        estimates = xp.where(self.on_active_set | self.state.progress.exact, estimates, 0)
        return xp.where(self.optimising | self.at_phase_start, y, estimates)

    @functools.cached_property
    def first_scales(self) -> Array:
        """The scales from which Ruiz's iteration begins in each phase.

        They come from the start of the solve. The curvature at a later point may be far less even,
        by chance.
        """
        known = self.state.memory.first_scales
        if self.task.problem.A.is_affine:  # J then scales no variable that has curvature
            return known
        is_first = (self.state.iterations == 0) & (self.task.ruiz_sweeps > 0)
        return flow.cheap_cond(is_first, lambda: metric.from_diagonal(self.local), lambda: known)

    def _metric(self, terms: Intervals) -> tuple[Metric, Array, Parts]:
        """The metric, the inverse penalties (0 outside a restoration), and the parts."""
        task, old, at_phase_start, n = self.task, self.state.metric, self.at_phase_start, self.n
        values = self.values._replace(gradient=self.gradient)
        known = self.state.parts
        if task.constant is None:
            known = known._replace(labels=parts.linked(self.local, known.labels))
            later = xp.minimum(task.ruiz_sweeps, xp.count(self.optimising)), old.scales.scales[:n]
            sweeps, d = flow.choose(at_phase_start, (task.ruiz_sweeps, self.first_scales), later)
            width = (task.terms.upper - task.terms.lower)[:n]
            hints = metric.DistanceHints(
                self.x - task.x0, self.outside, self.value, width, known.labels
            )
            scaled, max_length = metric.scales(
                task.problem, terms, values, self.local, d, sweeps, hints
            )
            if terms.cones is not None:  # a stationary start gives no length for the bound push
                max_length = xp.where(max_length > 0, max_length, np.inf)
            # The termination test and a restoration use the magnitude of x itself, without the cap.
            max_length = xp.where(
                self.optimising & (self.is_cold | ~self.on_active_set), max_length, np.inf
            )
        else:
            scaled, max_length = task.constant[1], xp.like(np.inf, self.x)
            scaled = scaled._replace(curvatures=xp.where(self.optimising, scaled.curvatures, 0))
        new = metric.at(
            task.problem, terms, values, self.y, scaled, old, at_phase_start, max_length
        )
        new, known = parts.measured(task.problem, terms, values, self.y, new, known, at_phase_start)
        if not task.problem.A.is_affine:
            new = metric.with_nonlinear_sizes(task.problem, terms, values, self.local, new)
        new = new._replace(sizes=terms.coupled(new.sizes))

        def restoring() -> tuple[Metric, Array]:
            # Curved constraints do not show how far x must move, so the sizes follow x.
            is_curved = not task.problem.A.is_affine or terms.cones is not None
            follows = np.arange(len(self.v)) < (n if is_curved else 0)
            kept = new._replace(sizes=xp.where(at_phase_start | follows, new.sizes, old.sizes))
            inverse_penalty = self._inverse_penalty(kept.sizes)
            return metric.of_violation(
                kept, self.y, abs(self._penalty_multipliers(inverse_penalty))[n:]
            ), inverse_penalty

        hard = xp.full_like(self.v, 0)
        return *flow.cheap_cond(self.optimising, lambda: (new, hard), restoring), known

    @property
    def first_gradient(self) -> Array:
        """The gradient of f at the start of the solve."""
        known = self.state.memory.first_gradient
        return (
            xp.where(self.state.iterations == 0, self.gradient, known) if self.is_non_qp else known
        )

    @functools.cached_property
    def has_zero_gradient(self) -> Array:
        """Whether ∇f = 0. Multipliers are then set to 0, as no relative test would pass others."""
        return self.metric.slope == 0

    @functools.cached_property
    def has_closed_gap(self) -> Array:
        """Whether this is a feasible barrier iterate with cones, whose duality gap is negligible.

        Without strict complementarity, Newton steps on the projection may not converge, and the
        distance from complementarity falls only as the root of the gap. The gap then stands in for
        the Newton step in the test for an acceptable point, with the barrier's own multipliers.
        """
        if (known := self.state.progress.with_cones) is None:
            return xp.NO
        is_closed = self.follows_barrier & self.optimising & known.has_closed_gap
        return is_closed & self.is_nearly_feasible

    @functools.cached_property
    def _allowed_in_cones(self) -> Array:
        """y, with multipliers for the cones that are normal at their projections."""
        return self.y if self.terms.cones is None else self.decomposition.multipliers(self.y)

    @functools.cached_property
    def residuals(self) -> Residuals:
        """The residuals, with the active set's multipliers, or those given at a phase's start."""
        terms, n = self.pinned, self.n
        y = flow.choose(self.has_closed_gap, self.y, self._allowed_in_cones)
        active, bound, slope = terms.active_set(self.state.active_iterate.side)
        given = terms.subgradient(terms.nearest(self.v, y), y)
        given = xp.where(abs(terms.nearest(self.v, y)) < np.inf, given, 0)
        y = xp.where(
            self.at_phase_start, given, xp.where(active, terms.subgradient(bound, y), slope)
        )
        y = xp.where(self.has_zero_gradient, 0, y)
        if terms.sums is not None:
            end = len(y) - len(terms.sums)
            rows = xp.pad(y[n:end], len(y) - n)
            sums = terms.sum_multipliers(self.x, self.gradient + self.local.J.adjoint(rows))
            y = xp.where(self.at_phase_start, xp.concatenate([y[:end], sums]), y)
        y_terms = abs(y) if terms.cones is None else self.decomposition.multiplier_terms(y)
        return optimality.residuals(
            self.tol,
            terms,
            self.local,
            self.metric,
            self.v,
            self.gradient,
            y,
            y_terms,
            self.inverse_penalty,
            self.has_closed_gap,
        )

    @functools.cached_property
    def strongly_active(self) -> Array:
        """The active set (as sides) of the bounds whose multipliers exceed their roundoff."""
        found, v = self.residuals, self.v
        sizes = self.metric.sizes / self.metric.weights
        roundoff = 100 * xp.eps(v) * found.w_terms + xp.where(found.acceptable, abs(found.w), 0)
        roundoff = xp.largest(roundoff * sizes[: self.n])
        own = 100 * xp.eps(v) * xp.pad(found.w_terms, len(v))
        return self.terms.side(found.p, xp.where(self.at_phase_start, own, roundoff / sizes))

    @functools.cached_property
    def barrier_origin(self) -> tuple[Array, Array]:
        """v, projected on the cones, and y at the start of the phase, for the barrier's start."""
        kept, warm = self.state.interior[:2], self.task.warm & (self.state.iterations == 0)

        def here() -> tuple[Array, Array]:
            cones = self.terms.cones
            v = (
                self.v
                if cones is None
                else cones.put(self.v, self._in_domains(self.decomposition.nearest))
            )
            return v, xp.where(warm, self.residuals.p, 0)

        return flow.cheap_cond(self.at_phase_start, here, lambda: kept)

    @functools.cached_property
    def active_iterate(self) -> active_set.Iterate:
        """The iterate with its active set, and the multipliers that this set allows."""
        terms, found, n = self.pinned, self.residuals, self.n
        side = flow.cheap_cond(
            self.at_phase_start,
            lambda: self.strongly_active,
            lambda: self.state.active_iterate.side,
        )
        side = terms.by_kind(xp.where(side == 0, xp.sign(self.outside), side), side)
        active, _, slope = terms.active_set(side)
        y = xp.concatenate(
            [found.p[:n], xp.where(self.at_phase_start, found.p[n:], self._allowed_in_cones[n:])]
        )
        return active_set.Iterate(self.x, xp.where(active, y, slope), side)

    @functools.cached_property
    def narrow(self) -> Array:
        """The entries whose bounds are very close beside their size, as when x diverges."""
        return (self.terms.upper - self.terms.lower < 1e-3 * self.metric.sizes) & ~self.terms.fixed

    @functools.cached_property
    def system(self) -> System:
        terms, state, unit_curvature = self.terms, self.state, self.metric.unit_curvature

        def for_active_set() -> tuple[Array, Array, Array, Frames | None]:
            current = self.pinned.active_set(self.active_iterate.side)
            residual = xp.where(current.active, self.v - current.bound, 0)
            C, y = active_set.inverse_sigma(current, unit_curvature), self.active_iterate.y
            if terms.cones is None:
                return C, y, residual, None
            C, tiny = self.decomposition.inverse_sigma(C), xp.eps(C) ** 2
            C = xp.clip(C, tiny / unit_curvature, 1 / (tiny * unit_curvature))
            return C, y, residual, self.decomposition.frames

        def for_barrier() -> tuple[Array, Array, Array, Frames | None]:
            at, scalings = state.interior, self.scalings
            C = barrier.inverse_sigma(terms, at, scalings, unit_curvature)
            damped = state.progress.damps_narrow & self.narrow
            C = xp.where(damped, xp.minimum(C, 0.1 / unit_curvature), C)
            return C, at.y, self.v - at.inner, scalings and scalings.frames

        C, y, residual, frames = flow.cheap_cond(self.on_active_set, for_active_set, for_barrier)
        dual, primal = self.gradient + self.local.pullback(y), residual - self.inverse_penalty * y
        primal = primal if frames is None else frames.inward(primal)
        equations = Equations(C, dual, primal, self.inverse_penalty, frames)
        is_ordinary_step = self.on_active_set & (state.progress.saddle_checks == 0)
        shift = xp.where(
            is_ordinary_step | (state.progress.saddle_checks == 1), 0, state.controls.shift
        )
        # A short radius would hide how far an active-set iterate is from the solution.
        controls = Controls(
            xp.where(self.on_active_set, MAX_RADIUS, state.controls.radius),
            shift,
            state.controls.floor,
        )
        tries = xp.where(is_ordinary_step, ACTIVE_SET_SHIFTS, SHIFTS)
        solver, tol = self.task.solver, self.tol.relative
        return System(
            solver, self.local, self.metric, equations, controls, tries, tol, self.on_active_set
        )

    @functools.cached_property
    def _sums(self) -> list[Array]:
        """Reductions that several properties share, computed together.

        In order: the largest violation over its limit, the squared violation, Σ|∇f∘x|, twice the
        restoration's objective, and two sums that are NaN if the constraints or the gradient of f
        are not finite.
        """
        metric, tol = self.metric, self.task.tol
        tol = tol._replace(relative=xp.maximum(MARGIN * tol.relative, 4 * xp.eps(self.v)))
        allowed = optimality.feasibility_tolerance(tol, metric, self.v, metric.sizes)
        return xp.reductions(
            (tolerances.ratio(abs(self.outside), allowed),),
            (
                self.outside * self.outside,
                abs(self.gradient * self.x),
                self.inverse_penalty * self.y * self.y,
                0 * (self.v + metric.scales.norms),
                0 * self.values.gradient,
            ),
        )

    @functools.cached_property
    def is_feasible(self) -> Array:
        """Whether x is feasible with a margin, so that a narrow conflict needs a certificate."""
        relative, square, limit = *self._sums[:2], self.task.tol.feasibility
        return xp.where(limit >= 0, square <= limit * limit, relative <= 1)

    @property
    def is_nearly_feasible(self) -> Array:
        """Whether x is feasible without that margin."""
        return self.is_feasible | ((self._sums[0] <= 1 / MARGIN) & (self.task.tol.feasibility < 0))

    @property
    def multiplier_roundoff(self) -> Array:
        """The rounding error of Jᵀy, over the tolerance."""
        least = xp.maximum(self.tol.relative, 1e3 * xp.eps(self.x))
        return xp.eps(self.x) * self.metric.dual_scale / (least * self.metric.objective_scale)

    @functools.cached_property
    def objective(self) -> tuple[Array, Array]:
        """The value of what this phase minimises, and its size without its constant."""
        value_terms, violation = self._sums[2] + self.terms.value(self.v), self._sums[3] / 2
        return flow.choose(self.optimising, (self.value, value_terms), (violation, violation))

    @functools.cached_property
    def fault(self) -> Array:
        """What is not finite here, or RUNNING."""
        bad_constraints, bad_gradient = map(xp.isnan, self._sums[4:])
        return faults.in_evaluation(bad_constraints, self.values.f, bad_gradient)

    def point(self, acceptable: Array, distance: Array) -> Point:
        """The iterate with the residuals of the user's problem, whatever the phase."""
        found, n, weight = self.residuals, self.n, self.task.terms.weight

        def whole() -> tuple[Array, Array]:
            w = found.w + self.values.gradient
            w = w if weight is None else w + weight[:n] * xp.sign(self.x)
            return w, xp.norm(w)

        w, size = flow.cheap_cond(self.optimising, lambda: (found.w, found.stationarity), whole)
        errors = found.stationarity_error, found.feasibility_error
        p = found.p[n : n + self.m]
        return Point(
            self.x, p, w, self.value, size, found.feasibility, *errors, acceptable, distance
        )
