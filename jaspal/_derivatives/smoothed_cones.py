"""The part of `smoothed` that concerns the cones. At the centre their multipliers are κ·∇φ(s)."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaspal._backend import xp
from jaspal._cones.frames import lengths
from jaspal._cones.norms import Ball, Norm
from jaspal._cones.product import Cones, Frames
from jaspal._cones.protocol import Cone
from jaspal._cones.second_order import joined
from jaspal._cones.semidefinite import Semidefinite
from jaspal._interior.cone_barrier import Pairs, Scalings

ROUNDOFF_MULTIPLE = 30  # the rounding error of ⟨s, z⟩, in multiples of ε times its terms
# The least κ is ε to this power, times the terms of ⟨s, z⟩. The distance of s from the boundary is
# a difference, so the derivative has a relative error of ε times those terms over κ.
LEAST_KAPPA_POWER = 0.7


def least_kappa(cones: Cones, v: Array, y: Array) -> Array:
    """The least κ whose centre the precision resolves, near the solution v, y."""
    triples = zip(cones.groups, cones.parts(v), cones.parts(y), strict=True)
    terms = [g.masked(abs((s + g.offset) * z).sum(0)) for g, s, z in triples]
    return xp.eps(v) ** LEAST_KAPPA_POWER * xp.concatenate(terms).max()


def projected(cones: Cones, v: Array) -> Array:
    """v with its entries in the cones, which a solution may violate within its tolerance."""
    parts = [
        g.cone.split(part + g.offset, jnp.ones_like(part[0])).nearest - g.offset
        if g.cone.is_set
        else part
        for g, part in zip(cones.groups, cones.parts(v), strict=True)
    ]
    return cones.put(v, parts)


def error(cones: Cones, at: Pairs, along: Pairs, kappa: Array) -> Array:
    """The largest relative error of any ⟨s, z⟩, or relative step of any cone's multipliers."""
    errors = []
    for group, (s, z), step in zip(cones.groups, at, along, strict=True):
        roundoff = ROUNDOFF_MULTIPLE * xp.eps(s) * abs(s * z).sum(0)
        in_product = (abs((s * z).sum(0) - group.degree * kappa) - roundoff) / kappa
        errors.append(group.masked(jnp.maximum(in_product, lengths(step.z) / lengths(z))))
    return xp.concatenate(errors).max()


def scalings(cones: Cones, at: Pairs, kappa: Array) -> Scalings:
    """The scalings on the central path at these slacks, where C is the inverse of κ·∇²φ(s)."""
    pairs = zip(cones.groups, at, strict=True)
    centred = (g.cone.centred(s, jnp.full_like(s[0], kappa)) for g, (s, _) in pairs)
    return Scalings.at(cones, tuple(centred))


def _slope(cone: Cone, s: Array, kappa: Array) -> Array:
    """The multipliers y on the central path at the values s."""
    if isinstance(cone, Norm):
        return -cone.centred(joined(s[0], s), kappa).z[1:]

    def barrier(s: Array) -> Array:
        return cone.barrier(joined(cone.radius, s) if isinstance(cone, Ball) else s).sum()

    slope: Array = kappa * jax.grad(barrier)(s)
    return slope


def residual(
    cones: Cones, frames: Frames, C: Array, at: Pairs, kappa: Array, v: Array, y: Array
) -> list[Array]:
    """C·(κ·∇φ(s) − y) for each group, with the eigenvalues C in the `frames`.

    Each s takes its value from the iterate, which is more accurate, and its derivative from v.
    """
    found = []
    for group, frame, pair, (eigenvalues, values, multipliers) in zip(
        cones.groups,
        frames.each,
        at,
        zip(*map(cones.parts, (C, v, y)), strict=True),
        strict=True,
    ):
        cone, moving = group.cone, values + group.offset
        s = cone.inner(pair.s) + (moving - lax.stop_gradient(moving))
        gap = frame.inward((_slope(cone, s, kappa) - multipliers)[None])
        rows = frame.outward(eigenvalues[None] * gap)[0]
        if isinstance(cone, Semidefinite) and not cone.storage.is_packed:
            rows += s - cone.storage.vector(cone.storage.symmetric(s))  # the skew part must be 0
        found.append(rows)
    return found
