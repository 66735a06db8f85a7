"""One Newton step in x and y on the proximal augmented Lagrangian, for barrier and face alike.

Each entry of v has an equation dv − C·dy = b. On a face C is 0 for an entry that is held and
infinite for the rest; under a barrier it lies between. The step is centred at the iterate, with the
prox term ρ = 1/λ and the penalty c = 1/δ. Both follow the residuals, as in stabilised SQP (Wright,
1998). So they vanish as a solution nears, and where there is none x or y grows by a steady factor.
"""

from typing import NamedTuple

from jax import Array

from jaspal._base import xp
from jaspal._linear import kkt, refinement
from jaspal._problem.linearisation import Matrices
from jaspal._problem.metric import Metric

REACH = 1e3  # times their sizes, the most that x and y move in a step
FIRST_RADIUS = 10  # the same for x at first, where the model may be poor


class Equations(NamedTuple):
    C: Array
    dual: Array  # the gradient of the Lagrangian
    primal: Array  # the residual of each entry of v
    softness: Array  # the inverse of a penalty that takes the place of a row, or 0


class Controls(NamedTuple):
    radius: Array  # in place of REACH, for x
    shift: Array  # the first to try
    floor: Array  # on δ in the factors, whose rounding hides a curvature of ε/δ


def first_controls(x: Array, curved: bool) -> Controls:
    return Controls(
        xp.like(FIRST_RADIUS if curved else REACH, x), xp.like(0, x), xp.like(xp.eps(x) ** 0.5, x)
    )


class Step(NamedTuple):
    dv: Array
    dy: Array


class System:
    def __init__(
        self,
        solver: kkt.Solver,
        local: Matrices,
        metric: Metric,
        equations: Equations,
        controls: Controls,
        tries: Array,
        tol: Array,
    ) -> None:
        self.local, self.metric, self.equations, self.controls = local, metric, equations, controls
        (C, dual, primal, softness), sizes, n = equations, metric.sizes, len(equations.dual)
        self.n, stiffness = n, metric.stiffness
        self.violation, slope = xp.maxima(abs(primal) / sizes, abs(dual) * sizes[:n])
        self.slope = slope / metric.unit
        self.rho = slope / metric.dual_unit / controls.radius + xp.eps(C) ** 1.7
        # If rows conflict, y must not grow so fast that its rounding drowns the gradient.
        least = xp.fmin(self.violation / tol, 3) * xp.minimum(30 * xp.eps(C), tol / 10)
        self.delta = xp.maximum(self.violation / REACH * (metric.unit / metric.dual_unit), least)
        self.giving = (self.delta / stiffness + softness)[n:]

        self.stiffness, self.C = stiffness[:n], C[n:] + self.giving
        D = 1 / C[:n] + self.rho * self.stiffness
        factors = solver(local, xp.maximum(self.C, controls.floor / stiffness[n:]))
        self.inverse = kkt.factorise(factors, D, self.stiffness, controls.shift, tries)
        self.D = D + self.inverse.shift * self.stiffness

    def _right_side(self, b: Array, force: Array | float) -> Array:
        C, dual, n = self.equations.C, self.equations.dual, self.n
        return xp.concatenate([b[:n] / C[:n] + (force - dual), b[n:]])

    def _step(self, b: Array, d: Array) -> Step:
        dx, n = d[: self.n], self.n
        dy = xp.concatenate([(dx - b[:n]) / self.equations.C[:n], d[n:]])
        return Step(self.local.push(dx), dy)

    def rough(self, b: Array) -> Step:
        return self._step(b, self.inverse.solve(self._right_side(b, 0.0)))

    def refined(
        self, b: Array, force: Array | float, part: Array, least: Array
    ) -> tuple[Step, Array]:
        """With a further force on x. Also an estimate of the error, in the sizes of the metric."""
        sizes = self.metric.sizes
        units = xp.concatenate([sizes[: self.n], self.metric.dual_unit / sizes[self.n :]])

        def apply(d: Array) -> Array:
            return kkt.product(self.local, self.D, self.C, d)

        rhs = self._right_side(b, force)
        d, error = refinement.solve(apply, self.inverse.solve, rhs, units, part, least)
        return self._step(b, d), error

    def response(self, force: Array) -> Array:
        """The move of x under a force, in its sizes."""
        sizes = self.metric.sizes
        return self.inverse.solve(xp.pad(force, len(sizes)))[: self.n] / sizes[: self.n]

    def next_floor(self, hidden: Array, dual_move: Array) -> Array:
        """A lower floor hides more curvature, so the two are traded until they cost alike.

        The arguments are the largest hidden force on x and change of a row's y, in the metric.
        """
        floor, tiny = self.controls.floor, xp.eps(hidden) ** 2
        cost = floor * dual_move * self.metric.dual_unit / self.metric.unit
        trade = xp.clip(xp.sqrt(xp.sqrt((hidden + tiny) / (cost + tiny))), 0.1, 10)
        trade = xp.where(self.inverse.definite & ~self.is_shifted & (trade > 0), trade, 1)
        return xp.clip(floor * trade, xp.eps(hidden) ** 1.1, 0.1)

    @property
    def is_shifted(self) -> Array:
        return self.inverse.shift > 1e-6


class Lengths(NamedTuple):
    """What the verdict and the line search read from a step."""

    primal: Array  # the largest move of x, in its size
    square: Array  # of that move
    descent: Array  # the slope of f along it
    curvature: Array  # dxᵀH·dx
    gain: Array  # the change of the Lagrangian, for a move no longer than x
    floor: Array  # the next


def measured(system: System, gradient: Array, step: Step) -> Lengths:
    (_, dual, primal, _), metric, n = system.equations, system.metric, system.n
    dx, sizes = step.dv[:n], metric.sizes
    move = abs(dx) / sizes[:n]
    dual_move = abs(step.dy[n:]) * metric.scales.scales[n:]
    longest, hidden, dual_move, square, descent, curvature, slope, in_rows = xp.reductions(
        (move, system.inverse.hidden / system.stiffness * move, dual_move),
        (move * move, gradient * dx, dx * system.local.bend(dx), dx * dual, step.dy * primal),
    )
    floor = system.next_floor(hidden, dual_move * metric.length / metric.unit)
    gain = (abs(slope) + abs(in_rows)) / xp.maximum(longest, 1)
    return Lengths(longest, square, descent, curvature, gain, floor)
