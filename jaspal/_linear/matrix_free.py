"""An inexact Newton direction from products alone: conjugate gradients with a probed diagonal."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from jax import Array

from jaspal._base import flow, xp
from jaspal._linear import conjugate
from jaspal._linear.conjugate import Conjugate
from jaspal._linear.system import Direction
from jaspal._problem import hessians, units
from jaspal._problem.curvature import Curvature
from jaspal._problem.hessians import Product
from jaspal.prox._compose import Stack

Map: TypeAlias = Callable[[Array], Array]

FORCING = 0.03  # the part of the residual that a step may leave
NOISE = 3  # of a probed diagonal, as a factor


class Equations(NamedTuple):
    """H·d = rhs as `product`(v) = `restrict`(rhs), with d = `extend`(v)."""

    product: Map
    restrict: Map
    extend: Map
    precondition: Map


def on_face(H: Product, h: Stack, weights: Array, rough: Map | None = None) -> Equations:
    """`weights` is the inverse of a diagonal like that of H, and 0 for entries that are held.

    `rough` is a better inverse, if there is one.
    """
    free, sizes = xp.like(weights > 0, weights), 1 / xp.positive_or_one(weights)

    def restrict(r: Array) -> Array:
        return free * r if h.separable else sizes * h.confine(weights, weights * r)

    def precondition(r: Array) -> Array:
        if rough is None:
            return weights * r if h.separable else h.confine(weights, weights * r)
        return h.confine(weights, rough(r))

    return Equations(lambda v: restrict(H(v)), restrict, lambda v: v, precondition)


def through_prox(H: Curvature, normal: Map, inverse_step: Array, diagonal: Array) -> Equations:
    """With J the derivative of the prox of step t, the Hessian of h is (J⁻¹ − I)/t. So d = Jv.

    `normal` is I − J, in the user's variables.
    """

    def J(v: Array) -> Array:
        return v - H.model.scaling.from_user(normal(H.model.scaling.to_user(v)))

    def product(v: Array) -> Array:
        d = J(v)
        force = H(d) / inverse_step + (v - d)
        side = xp.where(xp.matmul(force, inverse_step * d) < 0, -1, xp.like(1, v))  # of a kink
        return side * inverse_step * J(side * force)

    return Equations(
        product, lambda r: inverse_step * J(r / inverse_step), J, lambda r: r / diagonal
    )


def diagonal(H: Product, free: Array, x: Array) -> tuple[Array, Array]:
    """The sizes of the rows of H over the free entries, and the products that they took.

    Sizes that agree within the noise get one value, or it would scatter clustered eigenvalues.
    """
    probed = hessians.Probed(lambda v: xp.where(free, H(xp.where(free, v, 0)), v))
    _, sizes, passes = units.equilibrate(probed, xp.full_like(x, 1), units.ROUGHLY_EVEN)
    sizes, count = xp.positive_or_one(sizes), xp.maximum(xp.like(free, x).sum(), 1)
    typical = xp.exp2(xp.where(free, xp.log2(sizes), 0).sum() / count)
    alike = (sizes < NOISE * typical) & (typical < NOISE * sizes)
    return xp.where(alike, typical, sizes), hessians.PROBES * passes


def direction(equations: Equations, rhs: Array, sizes: Array, x: Array, budget: Array) -> Direction:
    """It ends with a step down the first concave direction that it meets."""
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
