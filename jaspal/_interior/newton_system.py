"""One Newton step in x and y on the proximal augmented Lagrangian.

Barrier and active-set steps share this system. Each entry of v has an equation dv − C·dy = b. In an
active-set step, C is 0 for an active entry and infinite for a free one. In a barrier step, C lies
between. For the entries of a cone, the equations and the step are in the coordinates of a frame.

The step is centred at the iterate, with the primal regularisation ρ = 1/λ of a prox term and the
dual regularisation δ = 1/c of a penalty. Both are proportional to the residuals, as in stabilised
SQP (Wright, 1998). So they vanish near a solution, and where there is no solution x or y grows by a
steady factor.
"""

from typing import NamedTuple

from jax import Array

from jaspal._backend import xp
from jaspal._cones.product import Frames
from jaspal._interior.metric import Metric
from jaspal._linalg import kkt, refinement, rotated
from jaspal._problem.linearisation import Matrices

MAX_RADIUS = 1e3  # the most that x and y move in a step, in multiples of their sizes
FIRST_RADIUS = 10  # the first radius of x unless the problem is a QP, as the model may be poor


class Equations(NamedTuple):
    C: Array  # the diagonal in dv − C·dy = b
    dual: Array  # the gradient of the Lagrangian
    primal: Array  # the residual of each entry of v
    inverse_penalty: Array  # in a restoration, 1 over the penalty on a constraint; else 0
    frames: Frames | None = None


class Controls(NamedTuple):
    """The settings of the regularisation that one iteration passes to the next."""

    radius: Array  # the scaled move of x to which ρ limits a step, like a trust region
    shift: Array  # the first inertia correction to try
    floor: Array  # the least δ in the factors, whose roundoff hides a curvature of ε/δ


def first_controls(x: Array, is_non_qp: bool) -> Controls:
    return Controls(
        xp.like(FIRST_RADIUS if is_non_qp else MAX_RADIUS, x),
        xp.like(0, x),
        xp.like(xp.eps(x) ** 0.5, x),
    )


class Step(NamedTuple):
    dv: Array
    dy: Array


class System:
    """The regularised Newton system, factorised with at most `tries` inertia corrections."""

    def __init__(
        self,
        solver: kkt.Solver,
        local: Matrices,
        metric: Metric,
        equations: Equations,
        controls: Controls,
        tries: Array,
        tol: Array,
        on_active_set: Array = xp.NO,
    ) -> None:
        self.local, self.metric, self.equations, self.controls = local, metric, equations, controls
        C, dual, primal, inverse_penalty, frames = equations
        self.in_frames, sizes, n = rotated.matrices(local, frames), metric.sizes, len(dual)
        self.n, unit_curvature = n, metric.unit_curvature
        self.violation, slope = xp.maxima(
            abs(primal) / sizes, abs(dual) * (sizes / metric.weights)[:n]
        )
        self.slope = slope / metric.objective_scale
        self.rho = slope / metric.dual_scale / controls.radius + xp.eps(C) ** 1.7
        # If constraints conflict, y must not grow so fast that its roundoff hides the gradient.
        least = xp.fmin(self.violation / tol, 3) * xp.minimum(30 * xp.eps(C), tol / 10)
        self.delta = xp.maximum(
            self.violation / MAX_RADIUS * (metric.objective_scale / metric.dual_scale), least
        )
        if frames is not None:
            # Where the solutions are not isolated, a long step would leave a curved boundary. With
            # the regularisation of Levenberg and Marquardt, a step is as short as its residual.
            ratio = metric.dual_scale / metric.objective_scale
            residual = xp.where(on_active_set, xp.maximum(self.violation, self.slope / ratio), 0)
            self.rho = xp.maximum(self.rho, residual * ratio)
            self.delta = xp.maximum(self.delta, residual / ratio)
        self.dual_regularisation = (self.delta / unit_curvature + inverse_penalty)[n:]

        self.unit_curvature, self.C = unit_curvature[:n], C[n:] + self.dual_regularisation
        D = 1 / C[:n] + self.rho * self.unit_curvature
        factors = solver(self.in_frames, xp.maximum(self.C, controls.floor / unit_curvature[n:]))
        self.inverse = kkt.factorise(factors, D, self.unit_curvature, controls.shift, tries)
        self.D = D + self.inverse.shift * self.unit_curvature

    def _right_side(self, b: Array, extra_rhs: Array | float) -> Array:
        C, dual, n = self.equations.C, self.equations.dual, self.n
        return xp.concatenate([b[:n] / C[:n] + (extra_rhs - dual), b[n:]])

    def _step(self, b: Array, d: Array) -> Step:
        dx, n = d[: self.n], self.n
        dy = xp.concatenate([(dx - b[:n]) / self.equations.C[:n], d[n:]])
        return Step(self.in_frames.pushforward(dx), dy)

    def unrefined(self, b: Array) -> Step:
        """The step from one solve with the factors."""
        return self._step(b, self.inverse.solve(self._right_side(b, 0.0)))

    def refined(
        self, b: Array, extra_rhs: Array | float, relative_error: Array, least: Array
    ) -> tuple[Step, Array]:
        """The step after iterative refinement, and an estimate of its scaled error.

        `extra_rhs` is added to the equations of x. Refinement stops once the error is below
        `relative_error` times the step, or below `least`.
        """
        sizes = self.metric.sizes
        units = xp.concatenate(
            [sizes[: self.n], self.metric.dual_scale * (self.metric.weights / sizes)[self.n :]]
        )

        def apply(d: Array) -> Array:
            return kkt.product(self.in_frames, self.D, self.C, d)

        rhs = self._right_side(b, extra_rhs)
        d, error = refinement.solve(apply, self.inverse.solve, rhs, units, relative_error, least)
        return self._step(b, d), error

    def without_frames(self, step: Step) -> Step:
        """The step in the coordinates of v."""
        frames = self.equations.frames
        return step if frames is None else Step(*frames.outward(xp.rows(*step)))

    def response(self, extra_rhs: Array) -> Array:
        """The scaled step in x for this right side in the equations of x, and 0 in the others."""
        sizes = self.metric.sizes
        return self.inverse.solve(xp.pad(extra_rhs, len(sizes)))[: self.n] / sizes[: self.n]

    def next_floor(self, hidden: Array, dual_move: Array) -> Array:
        """The next `Controls.floor`, which balances the two errors that it causes.

        A lower floor hides more curvature in roundoff, and a higher floor perturbs the constraints
        more. `hidden` is the largest scaled error of the first kind, and `dual_move` the largest
        scaled step of a constraint's multiplier.
        """
        floor, tiny = self.controls.floor, xp.eps(hidden) ** 2
        cost = floor * dual_move * self.metric.dual_scale / self.metric.objective_scale
        trade = xp.clip(xp.sqrt(xp.sqrt((hidden + tiny) / (cost + tiny))), 0.1, 10)
        trade = xp.where(self.inverse.definite & ~self.is_shifted & (trade > 0), trade, 1)
        return xp.clip(floor * trade, xp.eps(hidden) ** 1.1, 0.1)

    @property
    def is_shifted(self) -> Array:
        """Whether the inertia correction is large enough to show real negative curvature."""
        return self.inverse.shift > 1e-6


class Lengths(NamedTuple):
    """The measures of a step that the termination test and the line search read."""

    primal: Array  # the largest scaled move of a variable
    square: Array  # the squared 2-norm of the scaled move
    descent: Array  # ⟨∇f, dx⟩
    curvature: Array  # dxᵀH·dx
    # dxᵀH·dx and the curvature of any cones, with each independent part in its own objective scale.
    weighted_curvature: Array
    gain: Array  # the change of the Lagrangian, weighted alike, for a move no longer than x
    floor: Array  # the next `Controls.floor`


def measured(system: System, gradient: Array, step: Step) -> Lengths:
    (_, dual, primal, *_), metric, n = system.equations, system.metric, system.n
    dx, sizes = step.dv[:n], metric.sizes
    move = abs(dx) / sizes[:n]
    dual_move = abs(step.dy * metric.scales.scales * metric.lengths / metric.weights)[n:]
    curvature_terms, weights = dx * system.local.hessian_product(dx), metric.weights
    longest, hidden, dual_move, square, descent, curvature, relative, slope, in_rows = (
        xp.reductions(
            (move, system.inverse.roundoff / system.unit_curvature * move, dual_move),
            (
                move * move,
                gradient * dx,
                curvature_terms,
                curvature_terms / weights[:n],
                dx * dual / weights[:n],
                step.dy * primal / weights,
            ),
        )
    )
    if system.equations.frames is not None:
        C = system.equations.C[n:]
        is_curved = C * metric.unit_curvature[n:] > xp.eps(C)  # as opposed to active
        relative += xp.where(is_curved, step.dv[n:] ** 2 / C / weights[n:], 0).sum()
    floor = system.next_floor(hidden, dual_move / metric.objective_scale)
    gain = (abs(slope) + abs(in_rows)) / xp.maximum(longest, 1)
    return Lengths(longest, square, descent, curvature, relative, gain, floor)
