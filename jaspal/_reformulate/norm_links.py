"""The links of the norms in the epigraph form: each keeps (t, v) in a second-order cone."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaspal._backend import flow
from jaspal._backend.tree import Layout
from jaspal.prox._balls import SecondOrderCone
from jaspal.prox._boxes import Box
from jaspal.prox._compose import Stack

# Each dimension of cone is compiled separately. If there are more dimensions than this, the cones
# whose dimensions round up to one power of two are padded with zeros to the largest among them.
MAX_DIMENSIONS = 4


class Norms(NamedTuple):
    """An array of norms."""

    replaced: Array  # whether each norm is replaced by a variable
    length: int  # the number of entries under each norm


def points(replaced: Array, t: Array, v: Array, w: Array | None = None) -> Array:
    """A row (t, √w·v) for each norm. For one that is not replaced it is (1, 0), inside the cone."""
    if w is not None:
        v = v * jnp.sqrt(jnp.where(replaced[..., None], w, 1))
    if not flow.is_known_true(replaced.all()):
        t, v = jnp.where(replaced, t, 1), jnp.where(replaced[..., None], v, 0)
    return jnp.concatenate([t[..., None], v], -1).reshape(t.size, 1 + v.shape[-1])


class Cones:
    """The cones of several arrays of norms, grouped by dimension. `size` counts their rows."""

    def __init__(self, norms: list[Norms]) -> None:
        self.norms, own = norms, {1 + each.length for each in norms}
        largest = {(k - 1).bit_length(): k for k in sorted(own)}
        self.groups: dict[int, list[int]] = {}  # for each dimension, indices into `norms`
        for index, (_, length) in enumerate(norms):
            dimension = largest[length.bit_length()] if len(own) > MAX_DIMENSIONS else 1 + length
            self.groups.setdefault(dimension, []).append(index)
        self.shapes = [
            (sum(norms[k].replaced.size for k in members), dimension)
            for dimension, members in self.groups.items()
        ]
        self.size = sum(map(math.prod, self.shapes))

    def joined(self, arrays: list[Array]) -> Array:
        """The `points` of the arrays of norms, as the flat vector to which `terms` applies."""
        return jnp.concatenate(
            [
                jnp.pad(arrays[k], ((0, 0), (0, dimension - arrays[k].shape[1]))).ravel()
                for dimension, members in self.groups.items()
                for k in members
            ]
        )

    def terms(self, x: Layout) -> Stack:
        """The sets of the links. If no norm is replaced, a box keeps the problem polyhedral."""
        layouts = [Layout.of(jax.ShapeDtypeStruct(shape, x.dtype)) for shape in self.shapes]
        if all(flow.is_known_true(~each.replaced.any()) for each in self.norms):
            free = Box(x.dtype.type(-math.inf), x.dtype.type(math.inf))
            return Stack([free], [Layout.of(jax.ShapeDtypeStruct((self.size,), x.dtype))])
        return Stack([SecondOrderCone() for _ in layouts], layouts)
