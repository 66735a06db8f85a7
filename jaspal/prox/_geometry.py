"""Residuals, tangent spaces and curvature for a `Stack` that has nonconvex terms.

With a convex term, a stationary point is a fixed point of the prox-gradient step for every step
size. With a nonconvex term that holds only for short steps. So a `PartlySmooth` term supplies its
subgradient without a prox, and the prox of a user's nonconvex term gets a short step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaspal._backend import flow, xp
from jaspal._backend.compiled import compiled
from jaspal.prox._boxes import Everything
from jaspal.prox._compose import Stack
from jaspal.prox._partly_smooth import PartlySmooth
from jaspal.prox._term import Carry, Term

SHORTENING = 4  # the factor between the steps that `regular_fraction` tries
MAX_SHORTENINGS = 24


def on_terms(h: Stack, flags: list[bool], chosen: Array, otherwise: Array) -> Array:
    """The step `chosen` for the entries of the flagged terms, and `otherwise` for the rest."""
    if all(flags) or not any(flags):
        return chosen if all(flags) else otherwise
    return xp.where(np.repeat(flags, [layout.size for layout in h.layouts]), chosen, otherwise)


def on_nonconvex(h: Stack, chosen: Array, otherwise: Array) -> Array:
    return on_terms(h, [not term._convex for term in h.terms], chosen, otherwise)


def without(h: Stack, kept: list[bool]) -> Stack:
    """The stack with no term on the slices that are not `kept`."""
    terms = [t if is_kept else Everything() for t, is_kept in zip(h.terms, kept, strict=True)]
    return Stack(terms, [*h.layouts])


@compiled
def gradient_mapping(h: Stack, step: Array, gradient: Array, x: Array) -> tuple[Array, Array]:
    """A point y near x, and the residual: `gradient` plus a subgradient of h at y.

    For a `PartlySmooth` term y is x, which must lie in its domain. For any other term y is the
    result of a prox-gradient step.
    """
    is_exact = [isinstance(term, PartlySmooth) for term in h.terms]
    forward = x - step * gradient
    y = without(h, [not exact for exact in is_exact]).prox(forward, step)[0]
    by_prox = xp.where(y == forward, gradient, (x - y) * (1 / step))
    by_normal = gradient + without(h, is_exact).subgradient(x, -gradient, gradient)

    def chosen(exact: Array, other: Array) -> Array:
        pieces = zip(is_exact, h._pieces(exact), h._pieces(other), strict=True)
        return xp.concatenate([a if flag else b for flag, a, b in pieces])

    return chosen(x, y), chosen(by_normal, by_prox)


def regular_fraction(h: Stack, step: Array, gradient: Array, x: Array) -> Array:
    """A fraction of `step` with which the prox-gradient step stays on the active manifold of x.

    A step stays if it moves x about as far as the residual predicts. The result is a quarter of
    such a step, so that the prox is also differentiable there, with a derivative near 1.
    """
    eps, root = xp.eps(x), xp.sqrt(step)
    residual = gradient_mapping(h, on_nonconvex(h, eps**0.5 * step, step), gradient, x)[1]
    predicted, slope, length = xp.norms(root * residual, root * gradient, x / root)

    def attempt(last: tuple[Array, Array]) -> tuple[Array, Array]:
        t = last[0]
        y = h.prox(x - t * step * gradient, t * step)[0]
        allowed = SHORTENING * t * predicted + eps**0.75 * (length + t * slope)
        return t / SHORTENING, xp.norm((y - x) / root) > allowed

    least = float(SHORTENING) ** -MAX_SHORTENINGS
    return flow.loop(
        lambda last: last[1] & (last[0] > least), attempt, (xp.full_like(length, 1), xp.YES)
    )[0]


def _has_manifold(term: Term) -> bool:
    return isinstance(term, PartlySmooth) or (term._polyhedral and term._separable)


class Manifolds(NamedTuple):
    """The active manifolds at a point. `parts` has None for each term that describes none."""

    h: Stack
    parts: list[Carry | None]

    @property
    def others(self) -> Stack:
        """The terms that describe no manifold."""
        return without(self.h, [part is None for part in self.parts])

    def tangent(self, v: Array) -> Array:
        """The projection of v on the tangent spaces. The slices of `others` are unchanged."""
        return _tangent(self, v)

    def curvature(self, v: Array) -> Array:
        """What the manifolds add to the product of the Hessian with a tangent v."""
        return _curvature(self, v)


@compiled
def _describe(h: Stack, s: Array, y: Array) -> list[Carry | None]:
    def of(term: Term, y: Array, s: Array) -> Carry | None:
        if isinstance(term, PartlySmooth):
            return term._manifold(y, s)
        # A bound whose multiplier is 0 counts as inactive.
        return (term._free(y) | (s == 0),) if _has_manifold(term) else None

    return [of(*part) for part in h._parts(y, s)]


def manifolds(h: Stack, y: Array, s: Array) -> Manifolds:
    """The active manifolds at y, where h has the subgradient s."""
    return Manifolds(h, _describe(h, s, y))


@compiled
def _tangent(at: Manifolds, v: Array) -> Array:
    def of(term: Term, v: Array, manifold: Carry | None) -> Array:
        if manifold is None:
            return v
        if isinstance(term, PartlySmooth):
            return term._tangent(manifold, v)
        return jnp.where(manifold[0], v, 0)

    return at.h._join([of(t, d, m) for (t, d), m in zip(at.h._parts(v), at.parts, strict=True)])


@compiled
def _curvature(at: Manifolds, v: Array) -> Array:
    def of(term: Term, v: Array, manifold: Carry | None) -> Array:
        if manifold is not None and isinstance(term, PartlySmooth):
            return term._curvature(manifold, v)
        zeros: Array = jax.tree.map(jnp.zeros_like, v)
        return zeros

    return at.h._join([of(t, d, m) for (t, d), m in zip(at.h._parts(v), at.parts, strict=True)])
