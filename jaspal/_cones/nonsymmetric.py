"""What the exponential cone and the power cone share: the scaling, the step length and the split.

The scaling and the corrector are those of Dahl and Andersen (2022). Both are computed in `Local`
coordinates, in which the Hessian of the barrier is the identity and all terms are of order 1.
"""

from typing import NamedTuple, Self

import numpy as np
from jax import Array

from jaspal._backend import flow, xp
from jaspal._cones import jacobi
from jaspal._cones.frames import Bases, direction, lengths
from jaspal._cones.protocol import Cone, Pair, Scaling, Split

ROOT_3 = 3**0.5  # the length of s in its own local coordinates
CENTRAL = 30  # a pair within this multiple of its roundoff from the central path counts as on it

# A step length is LONGEST·sigmoid(w), and bisection finds w between these limits. Short steps and
# the distance of long steps from LONGEST thus have the same relative accuracy, about 5%.
LONGEST, LOW_LOGIT, HIGH_LOGIT, BISECTIONS = 1 / 0.99, -18.0, 8.0, 9
# A short step hardly lowers μ, so a pair that it takes near the boundary is far from the central
# path. The shortest steps go this fraction of the way, and the fraction rises to 1 with the length.
SHORT_FRACTION = 0.8

# The Newton iteration of a projection converges quadratically, so it may end with a step of this
# power of ε.
LAST_STEP_POWER = 0.7


class Local(NamedTuple):
    """A basis that is orthonormal in the inner product ∇²φ(s), and whose first vector is s/√3."""

    basis: Array  # `basis[k]` is the k-th vector
    # The entries 111, 112, 122 and 222 of −½∇³φ(s). The others follow from the homogeneity of φ.
    cubic: tuple[Array, Array, Array, Array]
    known: tuple[Array, ...]  # the values at s that `Nonsymmetric.coordinates` needs


class Boundary(NamedTuple):
    """A ray R of the boundary and its outward normal N, each with a length of about 1 or more."""

    ray: Array
    normal: Array
    # log |k/l|, where R′ × R = k·N and N′ × N = l·R for the derivatives along the boundary.
    log_flatness: Array


class Nonsymmetric(Cone):
    """A three-dimensional cone with a barrier of degree 3."""

    def centre(self, x: Array) -> Array:
        """The point e = −∇φ(e) with the dtype of x, of shape (3, count) or (3, 1)."""
        raise NotImplementedError

    def margin(self, s: Array) -> Array:
        """A number that is positive exactly inside the cone. s has shape (3, ..., count)."""
        raise NotImplementedError

    def from_dual(self, z: Array) -> Array:
        """z under a linear map that takes the dual cone onto the cone."""
        raise NotImplementedError

    def dual_shadow(self, s: Array) -> Array:
        """−∇φ(s)."""
        raise NotImplementedError

    def primal_shadow(self, z: Array) -> Array:
        """The s for which −∇φ(s) = z, which is −∇φ*(z) for the conjugate barrier φ*."""
        raise NotImplementedError

    def local(self, s: Array) -> Local:
        raise NotImplementedError

    def coordinates(self, local: Local, ds: Array) -> tuple[Array, Array, Array]:
        """The coordinates of ds in the local basis."""
        raise NotImplementedError

    def take(self, cones: Array) -> Self:
        """The product of the cones with these indices."""
        raise NotImplementedError

    def degree(self, d: int) -> int:
        return 3

    def pushed(self, v: Array, push: Array) -> Array:
        return v + push[None] * self.centre(v)

    def centred(self, s: Array, mu: Array) -> Pair:
        return Pair(s, mu[None] * self.dual_shadow(s))

    def scaling(self, at: Pair) -> Scaling:
        return DahlAndersen(self, at)


def _combined(vectors: Array, weights: Array) -> Array:
    """Σₖ weights[k]·vectors[k] for each cone."""
    return Bases(vectors).outward(weights[None])[0]


def _products(vectors: Array, v: Array) -> Array:
    """⟨vectors[k], v⟩ for each k and each cone."""
    return Bases(vectors).inward(v[None])[0]


class DahlAndersen(Scaling):
    """C = B·Bᵀ with C·z = s and C·z̃ = s̃, for the shadow points z̃ = −∇φ(s) and s̃ = −∇φ*(z).

    With μ = ⟨s, z⟩/3, the columns of B lie along s, along s − μs̃, and orthogonal to z and z̃.
    """

    _data = ("frame", "eigenvalues", "cone", "at", "shadow", "local", "factor")

    def __init__(self, cone: Nonsymmetric, at: Pair) -> None:
        self.cone, self.at = cone, at
        self.shadow, self.local = cone.primal_shadow(at.z), cone.local(at.s)
        z = _products(self.local.basis, at.z)
        mu = z[0] / ROOT_3
        # The last two coordinates of z/μ − z̃ are distance·n, and those of s − μs̃ are distance·m.
        offset = z[1:] / mu[None]
        distance = lengths(offset)
        n = direction(offset, distance)
        m = (
            xp.rows(*cone.coordinates(self.local, self.shadow)[1:])
            * (-mu / xp.positive_or_one(distance))[None]
        )
        # On the central path both differences are roundoff. With m = n, C is (μ∇²φ)⁻¹ there.
        roundoff = xp.eps(mu) * abs(at.s * at.z).sum(0) / mu
        m = xp.where(((distance > CENTRAL * roundoff) & ((m * n).sum(0) > 0))[None], m, n)
        overlap, scale = (m * n).sum(0), 1 / xp.sqrt(mu)
        second, zero = scale / xp.sqrt(overlap), xp.full_like(mu, 0)
        self.factor = xp.rows(  # the columns of B in local coordinates
            xp.rows(scale, zero, zero),
            xp.rows(distance * overlap * second / -ROOT_3, second * m[0], second * m[1]),
            xp.rows(zero, -scale * n[1], scale * n[0]),
        )
        self.frame, self.eigenvalues = jacobi.spectrum(Bases(self.local.basis).outward(self.factor))

    def target(self, mu: Array) -> Array:
        return mu[None] * self.shadow - self.at.s

    def correction(self, predictor: Pair) -> Array:
        """½C·∇³φ(s)[ds, ∇²φ(s)⁻¹dz]."""
        basis, (t111, t112, t122, t222), _ = self.local
        u, v = self.cone.coordinates(self.local, predictor.s), _products(basis, predictor.z)
        first, mixed, last = u[1] * v[1], u[1] * v[2] + u[2] * v[1], u[2] * v[2]
        term = xp.rows(
            (u[0] * v[0] + first + last) / ROOT_3,
            (u[0] * v[1] + u[1] * v[0]) / ROOT_3 + t111 * first + t112 * mixed + t122 * last,
            (u[0] * v[2] + u[2] * v[0]) / ROOT_3 + t112 * first + t122 * mixed + t222 * last,
        )
        return -_combined(basis, _combined(self.factor, _products(self.factor, term)))

    def inverse_length(self, step: Pair) -> Array:
        def both(pair: Pair) -> Array:
            return xp.join([pair.s[:, None], self.cone.from_dual(pair.z)[:, None]], 1)

        r = _inverse_length(self.cone, both(self.at), both(step))
        return r / (SHORT_FRACTION + (1 - SHORT_FRACTION) / xp.maximum(r, 1))


# The cones, their points and steps, the next logit, the width of the bracket around it, and
# the least inverse length that is known to fit.
_Search = tuple[Nonsymmetric, Array, Array, Array, Array, Array]


def _inverse_length(cone: Nonsymmetric, points: Array, steps: Array) -> Array:
    """The reciprocal of a length that keeps all `points`, of shape (3, 2, count), inside."""

    def bisect(state: _Search) -> _Search:
        cone, points, steps, logit, width, found = state
        trial = xp.where(width > HIGH_LOGIT - LOW_LOGIT, 1, 1 + xp.exp(-logit)) / LONGEST
        inside = cone.margin(trial * points + steps) > 0
        fits = inside.all()
        if not xp.in_jax(fits) and not fits:  # only the cones that block can block a shorter step
            blocking = xp.count(np.flatnonzero(~inside.all(0)))
            cone, points, steps = (
                cone.take(blocking),
                points.take(blocking, -1),
                steps.take(blocking, -1),
            )
        logit = logit + xp.where(fits, width, -width) / 4
        return (
            cone,
            points,
            steps,
            logit,
            width / 2,
            xp.where(fits, xp.minimum(trial, found), found),
        )

    # A bracket twice as wide as the limits marks the first trial, which is LONGEST itself.
    logit, width, inf = (
        xp.like(v, points) for v in (HIGH_LOGIT, 2 * (HIGH_LOGIT - LOW_LOGIT), np.inf)
    )
    state = cone, points, steps, logit, width, inf
    if xp.in_jax(points) or xp.in_jax(steps):
        return flow.repeat(BISECTIONS + 1, bisect, state)[-1]
    state = bisect(state)
    return state[-1] if state[-1] < inf else flow.repeat(BISECTIONS, bisect, state)[-1]


def normalised(point: Array) -> Array:
    """Each column over its largest magnitude."""
    return point / xp.positive_or_one(abs(point).max(0))[None]


def split_at(point: Array, boundary: Boundary, inside: Array, polar: Array) -> Split:
    """The split of points that lie in the cone, in its polar, or in the plane of `boundary`."""
    ray_length, normal_length = lengths(boundary.ray), lengths(boundary.normal)
    r, n = boundary.ray / ray_length[None], boundary.normal / normal_length[None]
    tangent = xp.rows(*(r[i] * n[j] - r[j] * n[i] for i, j in ((1, 2), (2, 0), (0, 1))))
    along, beyond = (r * point).sum(0), (n * point).sum(0)
    kept = xp.where(polar, 0, xp.maximum(along, 0))
    removed = xp.where(inside, 0, xp.maximum(beyond, 0))
    nearest = xp.where(inside[None], point, kept[None] * r)
    normal = xp.where(polar[None], point, removed[None] * n)

    inf, is_free = xp.full_like(along, np.inf), inside | (~polar & (removed == 0))
    log_ratio = (
        xp.log(xp.positive_or_one(kept) / xp.positive_or_one(removed))
        + 3 * xp.log(normal_length / ray_length)
        + boundary.log_flatness
    )
    curved = xp.where(kept > 0, xp.exp(log_ratio), 0)
    ratios = xp.rows(
        xp.where(polar, 0, inf), xp.where(is_free, inf, 0), xp.where(is_free, inf, curved)
    )
    depth = xp.rows(abs(along), abs(beyond), abs(along))
    return Split(nearest, normal, Bases(xp.rows(r, n, tangent)), ratios, depth)
