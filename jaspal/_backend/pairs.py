"""The real view of complex arrays: each entry as a pair of reals, along a new last axis.

The view keeps inner products: Re Σ conj(a)·b is the ordinary inner product of the views of a and b.
So it keeps norms, projections and proxes too. NumPy arrays stay in NumPy.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaspal._backend import tree, xp
from jaspal._backend.tree import Tree


def is_complex(leaf: object) -> bool:
    """Whether this is a complex number, array or `ShapeDtypeStruct`."""
    return isinstance(leaf, complex) or getattr(getattr(leaf, "dtype", None), "kind", "") == "c"


def has_complex(x: Tree) -> bool:
    return any(map(is_complex, jax.tree.leaves(x)))


def complex_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    """The complex dtype with the precision of this one."""
    return np.promote_types(np.dtype(dtype), np.complex64)


def _leaf_to_real(z: Tree) -> Tree:
    if not is_complex(z):
        return z
    if isinstance(z, jax.ShapeDtypeStruct):
        return jax.ShapeDtypeStruct((*z.shape, 2), xp.real_dtype(z.dtype))
    return (jnp if xp.in_jax(z) else np).stack([z.real, z.imag], -1)


def _leaf_to_complex(v: Tree) -> Tree:
    if isinstance(v, jax.ShapeDtypeStruct):
        return jax.ShapeDtypeStruct(v.shape[:-1], complex_dtype(v.dtype))
    if xp.in_jax(v):
        return lax.complex(*jnp.unstack(v, axis=-1))
    return np.array(v, order="C").view(complex_dtype(v.dtype))[..., 0]


def to_real(x: Tree) -> Tree:
    """The real view of a pytree of arrays or of `ShapeDtypeStruct`s. Real leaves are unchanged."""
    return jax.tree.map(_leaf_to_real, x) if has_complex(x) else x


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Pairs:
    """Which leaves of a real view hold the pairs of a complex leaf."""

    is_complex: tuple[bool, ...]

    @classmethod
    def of(cls, x: Tree) -> Self:
        """The pairs in `to_real(x)`."""
        return cls(tuple(map(is_complex, jax.tree.leaves(x))))

    def to_complex(self, view: Tree) -> Tree:
        """The inverse of `to_real`. The leaves may have leading batch axes."""
        if not any(self.is_complex):
            return view
        leaves, structure = tree.flatten(view)
        marked: zip[tuple[Array, bool]] = zip(leaves, self.is_complex, strict=True)
        return structure.unflatten([_leaf_to_complex(v) if mark else v for v, mark in marked])
