"""The part of a barrier step that concerns the cones; see `jaspal._cones.protocol`."""

from typing import NamedTuple, TypeAlias

from jax import Array

from jaspal._backend import xp
from jaspal._cones.norms import Norm
from jaspal._cones.product import Cones, Frames
from jaspal._cones.protocol import Pair, Scaling

# The least μ of a cone, in ε times the terms of ⟨s, z⟩. Below it, rounding errors would decide
# whether the next iterate lies inside the cone.
LEAST_MU = 10

Pairs: TypeAlias = tuple[Pair, ...]  # a pair for each group of cones, or a step in each


def start(cones: Cones, nearest: Array, y: Array, push: Array, mu: Array) -> Pairs:
    """Pairs on the central path, inside the cones by `push` from the feasible values `nearest`.

    A cone with a large multiplier y stays as near to its boundary as μ allows.
    """
    pairs = []
    entries = cones.parts(nearest), cones.parts(y), cones.per_cone(push), cones.per_cone(mu)
    for group, v, own_y, own_push, own_mu in zip(cones.groups, *entries, strict=True):
        s = group.masked(v + group.offset)
        own_push = own_push / xp.maximum(own_push * abs(own_y).max(0) / own_mu, 1)
        own_push = xp.maximum(own_push, 1e3 * xp.eps(s) * abs(s).max(0))
        pairs.append(group.cone.centred(group.cone.pushed(s, own_push), own_mu))
    return tuple(pairs)


def blank(cones: Cones | None, v: Array) -> Pairs:
    """Valid pairs for the state before the first barrier step."""
    if cones is None:
        return ()
    zeros = xp.cast(xp.full_like(v, 0), v.dtype)
    return start(cones, zeros, zeros, zeros + 1, zeros + 1)


def written(cones: Cones, pairs: Pairs, inner: Array, y: Array) -> tuple[Array, Array]:
    """The inner point and the multipliers, with the values of the pairs in the cones."""
    both = list(zip(cones.groups, pairs, strict=True))
    values = [group.inner(pair) for group, pair in both]
    inner = cones.with_copies(cones.put(inner, values), values)
    return inner, cones.put(y, [group.multipliers(pair) for group, pair in both])


def moved(at: Pairs, along: Pairs, t: Array) -> Pairs:
    return tuple(Pair(a.s + t * d.s, a.z + t * d.z) for a, d in zip(at, along, strict=True))


def products(cones: Cones, pairs: Pairs) -> list[Array]:
    """⟨s, z⟩ of each cone in force."""
    return [g.masked((s * z).sum(0)) for g, (s, z) in zip(cones.groups, pairs, strict=True)]


def sums(cones: Cones, pairs: Pairs, weights: Array) -> list[Array]:
    """The sums over the cones of ⟨s, z⟩, the degree, the degree·weight and ⟨s, z⟩/weight."""
    gaps, own = xp.concatenate(products(cones, pairs)), cones.per_cone(weights)
    each = zip(cones.groups, own, strict=True)
    degrees = xp.concatenate([g.masked(xp.full_like(weight, g.degree)) for g, weight in each])
    weights = xp.concatenate(own)
    return xp.totals(gaps, degrees, degrees * weights, gaps / weights)


def at_least_roundoff(cones: Cones, pairs: Pairs, mu: Array) -> Array:
    """The vector `mu`, with each cone's entries raised to `LEAST_MU`."""
    floors = [LEAST_MU * xp.eps(s) * abs(s * z).sum(0) for s, z in pairs]
    return xp.maximum(mu, cones.put(mu, floors))


def merit(cones: Cones, pairs: Pairs, mu: Array) -> Array:
    """The barriers, each times its entry of `mu`, plus the costs of the norms' epigraphs."""
    costs = []
    for group, (s, _), own_mu in zip(cones.groups, pairs, cones.per_cone(mu), strict=True):
        cone, cost = group.cone, own_mu * group.cone.barrier(s)
        costs.append(group.masked(cost + cone.weight * s[0] if isinstance(cone, Norm) else cost))
    return xp.concatenate(costs).sum()


class Scalings(NamedTuple):
    """The linearised conditions of centrality of all the cones."""

    cones: Cones
    each: list[Scaling]

    @classmethod
    def at(cls, cones: Cones, pairs: Pairs) -> "Scalings":
        return cls(cones, [g.cone.scaling(p) for g, p in zip(cones.groups, pairs, strict=True)])

    @property
    def frames(self) -> Frames:
        return Frames(self.cones, [scaling.frame for scaling in self.each])

    def inverse_sigma(self, C: Array) -> Array:
        """The diagonal C, with the eigenvalues of the cones' blocks."""
        return self.cones.put(C, [scaling.eigenvalues for scaling in self.each])

    def targets(self, mu: Array) -> list[Array]:
        """The right sides of a step toward the central path at `mu`, which is a vector like v."""
        return [s.target(own) for s, own in zip(self.each, self.cones.per_cone(mu), strict=True)]

    def corrected(self, targets: list[Array], predictor: Pairs, weight: Array) -> list[Array]:
        """The targets plus `weight` times Mehrotra's correction."""
        each = zip(self.each, targets, predictor, strict=True)
        return [t + weight * xp.finite_part(scaling.correction(step)) for scaling, t, step in each]

    def right_side(self, b: Array, targets: list[Array]) -> Array:
        """b, with the right sides of the cones' equations in the coordinates of their frames."""
        pairs = zip(self.each, targets, strict=True)
        return self.cones.put(b, [s.frame.inward(s.right_side(t)[None])[0] for s, t in pairs])

    def steps(self, targets: list[Array], inner: Array, dy: Array) -> tuple[Array, Array, Pairs]:
        """The steps of v̂, y and the pairs, from those of v̂ and y in the frames' coordinates."""
        cones, both = self.cones, self.frames.outward(xp.rows(inner, dy))
        steps = tuple(
            Pair(*map(group.masked, scaling.step(target, part[0], part[1])))
            for group, scaling, target, part in zip(
                cones.groups, self.each, targets, cones.parts(both), strict=True
            )
        )
        moves = [g.cone.inner(step.s) for g, step in zip(cones.groups, steps, strict=True)]
        return cones.with_copies(both[0], moves), both[1], steps

    def inverse_length(self, steps: Pairs) -> Array:
        lengths = [s.inverse_length(step) for s, step in zip(self.each, steps, strict=True)]
        return xp.stack(lengths).max() if lengths[1:] else lengths[0]
