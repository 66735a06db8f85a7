"""Call a compiled function from rules that run in NumPy."""

import functools
import math
from collections.abc import Callable
from typing import ParamSpec, TypeAlias, TypeVar

import jax
import numpy as np
from jax import Array

from jaspal._base import tree, xp
from jaspal._base.tree import Tree

P = ParamSpec("P")
T = TypeVar("T")

# For each leaf: None if it travels alone, or else its dtype and shape.
_Places: TypeAlias = tuple[tuple[np.dtype[np.generic], tuple[int, ...]] | None, ...]


class _Parcel(tree.Node):
    """A pytree whose small leaves are joined, one vector for each dtype.

    Each array that passes between NumPy and JAX costs as much as several steps of a small
    problem, and the state of a loop has dozens.
    """

    _data = ("joined", "alone")
    _static = ("structure", "places")

    def __init__(self, x: Tree, joins: type | tuple[type, ...]) -> None:
        leaves, self.structure = tree.flatten(x)
        groups: dict[str, list[Array]] = {}
        places = []
        self.alone = []
        for leaf in leaves:
            if isinstance(leaf, joins) and leaf.size <= xp.SMALL:
                places.append((leaf.dtype, leaf.shape))
                groups.setdefault(leaf.dtype.char, []).append(leaf.ravel())
            else:
                places.append(None)
                self.alone.append(leaf)
        self.places: _Places = tuple(places)
        self.joined = {kind: xp.concatenate(parts) for kind, parts in groups.items()}

    def open(self, convert: Callable[[Array], Tree] = lambda array: array) -> Tree:
        joined = {kind: convert(vector) for kind, vector in self.joined.items()}
        alone, used, leaves = map(convert, self.alone), dict.fromkeys(joined, 0), []
        for place in self.places:
            if place is None:
                leaves.append(next(alone))
                continue
            kind, shape = place[0].char, place[1]
            start, used[kind] = used[kind], used[kind] + math.prod(shape)
            vector = joined[kind]
            leaves.append(vector[start : used[kind]].reshape(shape) if shape else vector[start])
        return self.structure.unflatten(leaves)


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """A JAX function for both drivers: traced in place, or compiled with NumPy results."""

    @jax.jit
    @functools.wraps(function)
    def program(parcel: _Parcel) -> _Parcel:
        return _Parcel(function(*parcel.open()), Array)  # type: ignore[call-arg]

    nested = jax.jit(function)

    @functools.wraps(function)
    def call(*args: P.args, **_: P.kwargs) -> T:
        if not _on_host(args):
            return nested(*args)
        return program(_Parcel(args, (np.ndarray, np.generic))).open(np.asarray)

    return call


def _on_host(args: Tree) -> bool:
    """The last argument tells: the earlier ones may hold data that stay on the device."""
    return not any(isinstance(leaf, Array) for leaf in jax.tree.leaves(args[-1]))


@jax.jit
def to_device(x: T) -> T:
    """`jax.device_put` in one transfer, which is several times faster for many small leaves."""
    return x
