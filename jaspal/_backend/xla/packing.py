"""The state of a compiled loop, packed into few arrays.

XLA compiles and launches a kernel for each array that a loop carries, however small. So the scalars
are stored as the bits of one integer vector, and short vectors as the rows of a matrix.
"""

import functools
from typing import Generic, TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaspal._backend import tree, xp
from jaspal._backend.tree import Tree
from jaspal._backend.xla import switches

T = TypeVar("T")
ArrayType: TypeAlias = tuple[tuple[int, ...], np.dtype[np.generic]]

MAX_STACKED_LENGTH = 256  # copying a longer unchanged vector costs more than a kernel
MAX_STACKED_ROWS = 8  # XLA fuses a stack of at most this many vectors


class Packing(Generic[T]):
    """The map between a pytree of arrays with one float dtype and a short list of arrays.

    The last packed array holds the scalars. `floats` and `integers` index the scalar leaves, with
    booleans among the integers. Each of `groups` indexes the leaves that form one other array.
    """

    def __init__(self, structure: Tree, array_types: tuple[ArrayType, ...]) -> None:
        self.structure, self.types = structure, [dtype for _, dtype in array_types]
        by_type: dict[object, list[int]] = {"floats": [], "integers": []}
        for k, (shape, dtype) in enumerate(array_types):
            key: object = (
                (shape, dtype) if len(shape) == 1 and shape[0] <= MAX_STACKED_LENGTH else k
            )
            if not shape:
                key = "floats" if dtype.kind == "f" else "integers"
            by_type.setdefault(key, []).append(k)
        self.floats, self.integers = by_type.pop("floats"), by_type.pop("integers")
        self.groups = [
            g[k : k + MAX_STACKED_ROWS]
            for g in by_type.values()
            for k in range(0, len(g), MAX_STACKED_ROWS)
        ]
        self.real = self.types[self.floats[0]] if self.floats else np.dtype(np.float32)
        self.word = np.dtype(f"i{self.real.itemsize}")

    def pack(self, state: T) -> list[Array]:
        leaves = self.structure.flatten_up_to(state)
        floats, integers = [leaves[k] for k in self.floats], [leaves[k] for k in self.integers]
        module: Tree = jnp if any(map(xp.in_jax, leaves)) else np
        if module is np:
            bits = np.array(floats, self.real).view(self.word).tolist()
            words = module.array(bits + integers, self.word)
        else:
            bits = [lax.bitcast_convert_type(xp.cast(v, self.real), self.word) for v in floats]
            words = xp.stack([*bits, *map(jnp.asarray, integers)], self.word)
        rows = ([leaves[k] for k in group] for group in self.groups)
        return [*(module.array(group) if group[1:] else group[0] for group in rows), words]

    def unpack(self, packed: list[Array]) -> T:
        leaves: list[Tree] = [None] * len(self.types)
        for group, rows in zip(self.groups, packed, strict=False):
            for k, row in zip(group, rows if group[1:] else [rows], strict=True):
                leaves[k] = row
        words, count = packed[-1], len(self.floats)
        if xp.in_jax(words):
            words = list(words)  # type: ignore[assignment]
            floats = [lax.bitcast_convert_type(word, self.real) for word in words[:count]]
        else:
            floats = list(words[:count].view(self.real))
        for k, value in zip(self.floats, floats, strict=True):
            leaves[k] = value
        for k, word in zip(self.integers, words[count:], strict=True):
            leaves[k] = word != 0 if self.types[k].kind == "b" else xp.count(word)
        return self.structure.unflatten(leaves)


class _Unpacked(Packing[T]):
    """The `Packing` when packing is switched off: one array for each leaf."""

    def pack(self, state: T) -> list[Array]:
        return self.structure.flatten_up_to(state)

    def unpack(self, packed: list[Array]) -> T:
        return self.structure.unflatten(packed)


@functools.lru_cache(maxsize=4096)
def _packing(structure: Tree, array_types: tuple[ArrayType, ...], is_on: bool) -> Packing[Tree]:
    return (Packing if is_on else _Unpacked)(structure, array_types)


def of(state: T) -> Packing[T]:
    """The packing for states like this one. Like states share it, so it can be a static value."""
    leaves, structure = tree.flatten(state)
    array_types = tuple([(leaf.shape, leaf.dtype) for leaf in leaves])
    return _packing(structure, array_types, "packing" not in switches.DISABLED)
