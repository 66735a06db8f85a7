"""An inexact Newton direction from Hessian products alone, by conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from jax import Array

from jaspal._aspal.newton.curvature import Curvature
from jaspal._aspal.newton.system import Direction
from jaspal._backend import flow, xp
from jaspal._linalg import conjugate
from jaspal._linalg.conjugate import Conjugate
from jaspal._problem import hessians, ruiz, units
from jaspal._problem.hessians import Product
from jaspal.prox._compose import Stack

Map: TypeAlias = Callable[[Array], Array]

FORCING = 0.03  # the fraction of the residual that a step may leave
NOISE = 3  # the factor by which a random estimate of a diagonal entry may be wrong


class Equations(NamedTuple):
    """H·d = rhs as `product`(v) = `restrict`(rhs), with d = `extend`(v)."""

    product: Map
    restrict: Map
    extend: Map
    precondition: Map


def on_free_variables(
    H: Product, h: Stack, weights: Array, preconditioner: Map | None = None
) -> Equations:
    """The equations for a polyhedral h, restricted to the directions that keep the active set.

    `weights` is an estimate of 1/diag(H), with 0 for variables that are not free. `preconditioner`
    is a better approximation of the inverse, if there is one.
    """
    free, sizes = xp.like(weights > 0, weights), 1 / xp.positive_or_one(weights)

    def restrict(r: Array) -> Array:
        return free * r if h.separable else sizes * h.project_on_active_set(weights, weights * r)

    def precondition(r: Array) -> Array:
        if preconditioner is None:
            return weights * r if h.separable else h.project_on_active_set(weights, weights * r)
        return h.project_on_active_set(weights, preconditioner(r))

    return Equations(lambda v: restrict(H(v)), restrict, lambda v: v, precondition)


def through_prox(
    H: Curvature,
    normal: Map,
    inverse_step: Array,
    diagonal: Array,
    preconditioner: Map | None = None,
) -> Equations:
    """The equations for an h that is not polyhedral.

    With J the derivative of the prox of step size t, the Hessian of h is (J⁻¹ − I)/t. Substituting
    d = Jv avoids the inverse. `normal` is I − J, in the user's variables.
    """

    def J(v: Array) -> Array:
        return v - H.model.scaling.from_user(normal(H.model.scaling.to_user(v)))

    def product(v: Array) -> Array:
        d = J(v)
        image = H(d) / inverse_step + (v - d)
        # Where the prox is not differentiable J is one-sided, so the side has to be chosen.
        side = xp.where(xp.matmul(image, inverse_step * d) < 0, -1, xp.like(1, v))
        return side * inverse_step * J(side * image)

    precondition = preconditioner or (lambda r: r / diagonal)
    return Equations(product, lambda r: inverse_step * J(r / inverse_step), J, precondition)


def diagonal(H: Product, free: Array, x: Array) -> tuple[Array, Array]:
    """Estimate the magnitudes of the rows of H on the free variables, and count the products used.

    Estimates that agree to within their noise get one value. Otherwise the preconditioner would
    spread eigenvalues that are clustered.
    """
    probed = hessians.EstimatedMagnitudes(lambda v: xp.where(free, H(xp.where(free, v, 0)), v))
    end = ruiz.equilibrate(probed, xp.full_like(x, 1), units.even_if_noisy(len(x)))
    sizes, count = xp.positive_or_one(end.curvatures), xp.maximum(xp.like(free, x).sum(), 1)
    typical = xp.exp2(xp.where(free, xp.log2(sizes), 0).sum() / count)
    alike = (sizes < NOISE * typical) & (typical < NOISE * sizes)
    return xp.where(alike, typical, sizes), hessians.PROBES * end.sweeps


def direction(equations: Equations, rhs: Array, sizes: Array, x: Array, budget: Array) -> Direction:
    """Run conjugate gradients. At a direction of negative curvature, step along it and stop."""
    rhs = equations.restrict(rhs)
    first, energy = xp.dots((rhs, rhs), (rhs, equations.precondition(rhs)))

    def going(now: Conjugate) -> Array:
        large = (xp.matmul(now.r, now.r) > FORCING**2 * first) | (now.rz > FORCING * energy)
        return large & (now.curvature > 0) & (now.steps < budget) & (energy > 0)

    end = flow.loop(
        going,
        lambda now: conjugate.step(equations.product, equations.precondition, sizes, now),
        conjugate.begin(rhs),
    )
    concavity = xp.maximum(-end.curvature / xp.positive_or_one(xp.matmul(end.p, end.p)), 0)
    curvature = xp.norm(sizes * x) / xp.norm(x)
    return Direction(equations.extend(end.d), concavity, curvature, end.steps)
