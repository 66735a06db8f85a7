"""What the interior method asks of a cone.

One object stands for `count` cones of one kind and dimension d. An array has shape (d, count), with
a column for each cone, or shape (count,) for one number per cone. All code is written with `xp`.

A barrier iterate is a slack s inside the cone K and a multiplier z inside the dual cone. With φ the
barrier of K, the central path is z = −μ∇φ(s), where ⟨s, z⟩ = degree·μ. The constraint values v are
to equal the inner point v̂ = s, and their multipliers are y = −z.

Both a barrier step and an active-set step give each cone the linear equation dv − C·dy = b, with a
symmetric positive semidefinite C. Near a solution the eigenvalues of C tend to 0 and to ∞, so C is
never formed. It is kept as its eigenvalues and a `Frame` of its eigenvectors. In the coordinates of
that frame the equation is diagonal, like the equation of a bound.
"""

from typing import ClassVar, NamedTuple, Self

from jax import Array

from jaspal._backend import tree, xp


class Pair(NamedTuple):
    """The slacks and the multipliers of a barrier iterate, or a step in them."""

    s: Array
    z: Array


class Frame(tree.Node):
    """An orthogonal matrix Q for each cone. Its methods take arrays of shape (batch, d, count)."""

    def inward(self, vectors: Array) -> Array:
        """Qᵀ·v, the coordinates of each vector in the frame."""
        raise NotImplementedError

    def outward(self, coordinates: Array) -> Array:
        """Q·c, the vectors that have these coordinates."""
        raise NotImplementedError

    def take(self, cones: Array) -> Self:
        """The frames of the cones with these indices, which may repeat."""
        raise NotImplementedError


class Scaling(tree.Node):
    """The linearised condition of centrality at a `Pair`: ds + C·dz = target, with C·z = s."""

    frame: Frame
    eigenvalues: Array  # of C, in the order of the frame's coordinates

    def target(self, mu: Array) -> Array:
        """The right side of a Newton step toward the central path at μ. It is −s if μ is 0."""
        raise NotImplementedError

    def correction(self, predictor: Pair) -> Array:
        """Mehrotra's second-order term, which the corrector adds to its `target`."""
        raise NotImplementedError

    def inverse_length(self, step: Pair) -> Array:
        """A scalar r ≥ 0 for which all the pairs stay inside their cones up to the length 1/r.

        An r below 0.99 need not be accurate, since no step is longer than 1. A step that is not
        finite may give any r.
        """
        raise NotImplementedError

    def right_side(self, target: Array) -> Array:
        """The b of dv̂ − C·dy = b, not in the frame's coordinates."""
        return target

    def step(self, target: Array, dv: Array, dy: Array) -> Pair:
        """The step of the pair, from the steps of v̂ and y that solve the equation."""
        return Pair(dv, -dy)


class Split(NamedTuple):
    """Moreau's decomposition of the point v + y/ρ, and the Jacobian P of the projection there.

    v and y are complementary exactly if `nearest` is v. A Newton step on that condition has
    C = P(I − P)⁻¹/ρ.
    """

    nearest: Array  # the projection on the cone; exactly 0 at the apex
    normal: Array  # the point minus `nearest`; exactly 0 inside the cone
    frame: Frame  # the eigenvectors of P, of the same type as the frame of a `Scaling`
    ratios: Array  # the eigenvalues of P(I − P)⁻¹: 0 in an active direction and ∞ in a free one
    # For an active direction, about how far the point may move before the direction becomes free,
    # which is ∞ for an equality. Any value for the other directions.
    depth: Array


class Cone(tree.Node):
    """A product of cones of one kind and dimension."""

    is_set: ClassVar[bool] = True  # False for a norm, which is a cost

    def degree(self, d: int) -> int:
        """The parameter of the barrier, for constraint values of dimension d."""
        raise NotImplementedError

    def pushed(self, v: Array, push: Array) -> Array:
        """A slack near v that lies inside the cone by about `push`, if v is in the closed cone."""
        raise NotImplementedError

    def centred(self, s: Array, mu: Array) -> Pair:
        """The pair of the central path at μ that has the inner point of s."""
        raise NotImplementedError

    def barrier(self, s: Array) -> Array:
        """φ(s) for each cone, which is NaN or ∞ outside. JAX can differentiate it inside."""
        raise NotImplementedError

    def scaling(self, at: Pair) -> Scaling:
        raise NotImplementedError

    def split(self, point: Array, rho: Array) -> Split:
        """The decomposition of `point` = v + y/ρ. On a boundary, a direction counts as free."""
        raise NotImplementedError

    def inner(self, s: Array) -> Array:
        """The inner point v̂ of a slack, as a linear function."""
        return s

    def recedes(self, dv: Array) -> Array:
        """For each cone, whether v may move along dv without limit.

        There is no margin for error, since the axis of a parabola is close to its distant points.
        """
        push = xp.eps(dv) ** 3 * xp.positive_or_one(abs(dv).max(0))
        return xp.isfinite(self.barrier(self.pushed(dv, push)))
