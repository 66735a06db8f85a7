"""The optimality conditions as a fixed point, in units where they are well scaled.

This form serves for any prox term. Here p holds the multipliers, A is the constraint map, and S is
the term on Ax: the indicator of the feasible set, or a penalty. With G(x, p) = (∇f(x) + Aᵀp, −Ax),
a solution is a fixed point of the forward-backward step (x, p) ↦ P((x, p) − γG), where P is the
prox of h in x and the prox of the conjugate of S in p. A prime, as in G′, marks a Jacobian.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaspal._backend import xp
from jaspal._problem import ruiz, scaling, units
from jaspal._problem.hessians import EstimatedMagnitudes, Product
from jaspal._problem.objectives import Local
from jaspal._problem.problem import Problem
from jaspal.prox import _geometry
from jaspal.prox._boxes import Box
from jaspal.prox._compose import Stack

Pair: TypeAlias = tuple[Array, Array]

# The step size γ. I − γG′ must be invertible, and ‖G′‖ < 1.7 in the scaled units.
GAMMA = 0.4
POWER_ITERATIONS = 6
# The error of x is taken to be this factor times the residual, but at most the fraction MAX_SLACK.
SLACK_FACTOR, MAX_SLACK = 1e4, 1e-2
NEGLIGIBLE = 1e-4  # A scaled entry of x is negligible below this fraction of the largest entry.
# A constraint row is on its bound if the distance is within ε to this power, relative to the size
# of the row's terms. A smaller power allows for more roundoff, but may move a row that is truly off
# its bound.
ON_BOUND_POWER = 0.8
# A relative curvature below ε to this power cannot be told from the roundoff of a prox. A smaller
# power makes more derivatives NaN, and a larger one accepts derivatives with fewer correct digits.
LEAST_CURVATURE_POWER = 0.65


class Scales(NamedTuple):
    """Scales for x and p in which the Hessian of f and the Jacobian of A have norm about 1.

    A scaled vector holds x and then p.
    """

    x: Array  # the scale of each variable
    rows: Array  # the factor that multiplies each constraint row
    f: Array  # the objective scale

    @property
    def p(self) -> Array:
        """The scale of each multiplier."""
        return self.f * self.rows

    def to_user(self, v: Array) -> Pair:
        """The pair (x, p) in the user's units, from a scaled vector."""
        return self.x * v[: len(self.x)], self.p * v[len(self.x) :]

    def steps(self) -> Pair:
        """The step size γ in the user's units, for each entry of x and of p."""
        return GAMMA * self.x * (self.x / self.f), GAMMA * self.p * (self.p / self.f)


def _norm_of(apply: Callable[[Array], Array], x: Array) -> Array:
    """An estimate of the norm of a symmetric linear map on vectors like x, by power iteration."""

    def multiply(_: Array, state: Pair) -> Pair:
        v = apply(state[0])
        return v / xp.positive_or_one(xp.norm(v)), xp.norm(v)

    start = xp.pseudorandom(jnp.zeros_like(x)), xp.like(0, x)
    return xp.finite_part(lax.fori_loop(0, POWER_ITERATIONS, multiply, start)[1])


def _separable(h: Stack) -> Array:
    """A mask of the entries whose term is separable."""
    pairs = zip(h.terms, h.layouts, strict=True)
    return xp.concatenate([np.full(layout.size, term._separable) for term, layout in pairs])


def _variable_scales(problem: Problem, at: Local) -> Array:
    """The solver's scales for x, raised until they equilibrate the Hessian of the Lagrangian.

    A curvature that happens to vanish says nothing about the typical magnitude of a variable. So no
    scale is raised so far that the scaled entry of x becomes negligible.
    """
    solver_scales = scaling.choose(problem, at, densely=False).to_user(jnp.ones_like(at.x))
    equilibrated = ruiz.equilibrate(
        at.hessian.magnitudes(), solver_scales, units.even_if_noisy(len(at.x))
    ).after
    most = abs(at.x) / xp.positive_or_one(NEGLIGIBLE * xp.largest(at.x / equilibrated))
    return problem.h.equalise_within_terms(jnp.clip(most, solver_scales, equilibrated), jnp.min)


def scales(problem: Problem, x: Array, p: Array) -> Scales:
    """The scales at (x, p). They are constants, since any choice gives the same derivatives."""
    problem, x, p = lax.stop_gradient((problem, x, p))
    _, _, gradient, hessian = at = problem.local(x, p)
    d, A = _variable_scales(problem, at), problem.jacobian(x)
    weights = 1 / xp.positive_or_one(problem.S.max_over_coupled_rows(scaling.row_norms(A, d))) ** 2
    curvature = _norm_of(lambda v: d * hessian(d * v), x)
    # The gradient in a variable at an active bound does not limit the step size.
    is_active = _separable(problem.h) & (problem.h.project(x - gradient) == x)
    slope = xp.norm(jnp.where(is_active, 0, d * gradient)) / jnp.maximum(xp.norm(x / d), 1)
    objective_scale = xp.positive_or_one(jnp.maximum(curvature, slope / 10))
    gram = xp.positive_or_one(_norm_of(lambda v: d * A.adjoint(weights * A(d * v)), x))
    found = Scales(d, jnp.sqrt(weights / gram), objective_scale)
    if problem.h.is_convex:
        return found
    # With a nonconvex h a solution is a fixed point only of short steps.
    gradient = gradient + A.adjoint(p)
    fraction = _geometry.regular_fraction(problem.h, found.steps()[0], gradient, x)
    return found._replace(x=d * jnp.sqrt(fraction))


def gradient_and_constraints(problem: Problem, x: Array, p: Array) -> Pair:
    """The pair (∇f(x) + Aᵀp, Ax), which is G with the sign of its second part reversed."""
    return problem.f.value_and_gradient(x)[1] + problem.A.pullback(x, p), problem.A(x)


class Step(NamedTuple):
    """The intermediate values of one forward-backward step from (x, p)."""

    gradient: Array  # ∇f(x) + Aᵀp
    Ax: Array
    forward: Array  # the input of the prox of h
    step_size: Array  # the step size of the prox of h
    shifted: Array  # the input of the prox of S
    row_step_size: Array  # the step size of the prox of S
    prox_of_S: Array  # the result of the prox of S


def _snapped_to_bounds(problem: Problem, scales: Scales, x: Array, p: Array, Ax: Array) -> Array:
    """Ax, with each active constraint row that is within roundoff of its bound put on the bound.

    The roundoff in Ax can exceed the step that a small multiplier causes, and the constraint would
    then seem inactive. The derivative of Ax is unchanged.
    """
    S, x, p, value = lax.stop_gradient((problem.S, x, p, Ax))
    bounds = [
        jnp.where(p == 0, v, term._project(p * np.inf)) if isinstance(term, Box) else v
        for term, p, v in S._parts(p, value)
    ]
    bound = S._join(bounds)
    roundoff = xp.eps(x) ** ON_BOUND_POWER * xp.norm(x / scales.x) / scales.rows
    return jnp.where(abs(bound - value) <= roundoff, bound + (Ax - value), Ax)


def step(problem: Problem, scales: Scales, x: Array, p: Array) -> Step:
    """The forward step from (x, p), and the prox of S. The caller applies the prox of h."""
    (gradient, Ax), (primal, dual) = gradient_and_constraints(problem, x, p), scales.steps()
    shifted, row_step_size = _snapped_to_bounds(problem, scales, x, p, Ax) + p / dual, 1 / dual
    prox_of_S = problem.S.prox(shifted, row_step_size)[0]
    return Step(gradient, Ax, x - primal * gradient, primal, shifted, row_step_size, prox_of_S)


def residual(problem: Problem, scales: Scales, x: Array, p: Array) -> Array:
    """(x, p) minus its image under the step, scaled. The part for p uses Moreau's identity."""
    at = step(problem, scales, x, p)
    in_x = x - problem.h.prox(at.forward, at.step_size)[0]
    in_p = at.prox_of_S - at.Ax
    return jnp.concatenate([in_x / scales.x, GAMMA * (scales.p / scales.f) * in_p])


def residual_in_parts(problem: Problem, scales: Scales, x: Array, p: Array) -> tuple[Array, Array]:
    """The `residual` as two summands: the gradient step, and the displacement by the prox of h.

    In this form the Jacobian keeps a small curvature of f, which I − (I − γ∇²f) would lose to
    roundoff.
    """
    at = step(problem, scales, x, p)
    displacement = at.forward - problem.h.prox(at.forward, at.step_size)[0]
    in_p = GAMMA * (scales.p / scales.f) * (at.prox_of_S - at.Ax)
    smooth = jnp.concatenate([at.step_size * at.gradient / scales.x, in_p])
    return smooth, xp.pad(displacement / scales.x, len(smooth))


def loses_curvature(problem: Problem, scales: Scales, x: Array, p: Array, smooth: Product) -> Array:
    """Whether roundoff in the prox of h hides a curvature on which the derivative depends.

    A term that is not separable adds a curvature of about the relative displacement by its prox,
    with an error of ε. If that displacement is near ε, it is not even known whether the term is
    active. This matters for a variable whose row in `smooth`, the Jacobian of the gradient step, is
    just as small. The derivative is then NaN.
    """
    if problem.h.separable:
        return xp.NO
    h, least = problem.h, xp.eps(x) ** LEAST_CURVATURE_POWER
    at = step(problem, scales, x, p)
    radius = least * h.equalise_within_terms(abs(at.forward), xp.largest)
    # Nearby inputs show whether the prox is active anywhere within roundoff of its input.
    u, v = (radius * xp.pseudorandom(x, seed) for seed in (0, 1))
    points = jnp.stack([at.forward + offset for offset in (0, u, -u, v, -v)])
    displacements = abs(points - jax.vmap(lambda z: h.prox(z, at.step_size)[0])(points))
    is_tiny = h.equalise_within_terms(displacements[0], xp.largest) <= radius
    is_uncertain = is_tiny & (displacements > 0).any(0) & ~_separable(h)
    rows = EstimatedMagnitudes(smooth)(jnp.ones(len(x) + len(p), x.dtype))[: len(x)]
    return (is_uncertain & (rows <= least) & ((rows > 0) | (at.gradient != 0))).any()


def slack(problem: Problem, scales: Scales, x: Array, p: Array) -> Array | None:
    """A bound on the relative error of x, for a problem that is likely to have a symmetry.

    If a rotation or a phase leaves the problem unchanged, the Jacobian is singular, and the system
    for an invariant output is consistent only up to the error of x.
    """
    if problem.view is None and problem.h.is_convex:
        return None
    problem, x, p = lax.stop_gradient((problem, x, p))
    relative = xp.norm(residual(problem, scales, x, p)) / xp.positive_or_one(xp.norm(x / scales.x))
    return jnp.minimum(SLACK_FACTOR * (relative + xp.eps(x)), MAX_SLACK)


def lagrangian(problem: Problem, at: Step, x: Array, p: Array) -> Array:
    """The Lagrangian up to a constant, with h and S each replaced by its `envelope`."""
    in_h = problem.h.envelope(x, -at.gradient, at.forward, at.step_size)
    in_S = problem.S.envelope(at.Ax, p, at.shifted, at.row_step_size)
    return problem.f(x) + xp.matmul(p, problem.A(x)) + in_h + in_S


def symmetriser(problem: Problem, scales: Scales, x: Array, p: Array) -> Callable[[Array], Array]:
    """The symmetric map ΣM, with M = I − γG′ and Σ = diag(I, −I).

    The Jacobian of the residual is I − P′M. Its product with ΣM is ΣM − MᵀΣP′M, which is symmetric,
    so MINRES applies to that product.
    """
    linear = jax.linearize(lambda pair: gradient_and_constraints(problem, *pair), (x, p))[1]

    def apply(v: Array) -> Array:
        change = scales.to_user(-GAMMA / scales.f * jnp.concatenate(linear(scales.to_user(v))))
        return jnp.concatenate([change[0] + v[: len(x)], change[1] - v[len(x) :]])

    return apply
