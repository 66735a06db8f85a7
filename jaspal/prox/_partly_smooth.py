"""The base class of the library's nonconvex terms.

Each is partly smooth (Lewis, 2002): a point lies on an active manifold, along which the term is
constant. That manifold is a sphere, the matrices of one rank, or the vectors of one support. The
solver reads subgradients and curvature from the manifold. A prox would not serve, since a long step
can take it to another manifold, even from a global minimum.
"""

from jax import Array

from jaspal._backend import xp
from jaspal.prox._term import Carry, Term


class PartlySmooth(Term):
    """A nonconvex term that describes its active manifold. Its prox is a global minimiser."""

    _convex, _knows_manifold = False, True

    def _manifold(self, y: Array, s: Array) -> Carry:
        """What `_tangent` and `_curvature` need, at a point y with the subgradient s."""
        raise NotImplementedError

    def _tangent(self, manifold: Carry, v: Array) -> Array:
        """The projection of v on the tangent space. By default the manifold is a mask."""
        return xp.where(manifold[0], v, 0)

    def _curvature(self, manifold: Carry, v: Array) -> Array:
        """What the bending of the manifold adds to the product of the Hessian with a tangent v.

        This is the Weingarten map (Absil, Mahony and Trumpf, 2013). The caller projects the result.
        """
        return xp.full_like(v, 0)

    def _subgradient(self, y: Array, target: Array, known: Array) -> Array:
        """The proximal subgradient at y that is nearest to `target`."""
        return target - self._tangent(self._manifold(y, target), target)
