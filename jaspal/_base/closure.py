"""A user's function as a pytree: its arithmetic is static and its numbers are leaves.

It is traced afresh at every call, so it reads whatever it reads as that is now. What it closes
over becomes data of the compiled solve, which can be batched, differentiated and changed.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaspal._base import program, tree
from jaspal._base.tree import Tree


class Closure(tree.Node):
    """A traced function. Its host scalars are kept in one vector for each dtype."""

    _data = ("arrays", "scalars", "bound")
    _static = ("program", "kinds")

    def __init__(self, traced: program.Program, data: list[Array], bound: list[Array]) -> None:
        self.program = traced
        self.kinds = tuple(None if isinstance(v, Array) or v.ndim else v.dtype.name for v in data)
        groups: dict[str | None, list[Array]] = {None: []}
        for kind, value in zip(self.kinds, data, strict=True):
            groups.setdefault(kind, []).append(value)
        self.arrays, self.bound = groups.pop(None), bound
        self.scalars: dict[str | None, Tree] = {k: np.stack(values) for k, values in groups.items()}

    @property
    def output(self) -> Tree:
        """The shapes and dtypes of the result."""
        return self.program.output

    def __call__(self, *inputs: Tree) -> Tree:
        sources = {
            kind: iter(values) for kind, values in {None: self.arrays, **self.scalars}.items()
        }
        data = [next(sources[kind]) for kind in self.kinds]
        out = self.program.run(data, jax.tree.leaves(inputs) + self.bound)
        return jax.tree.unflatten(jax.tree.structure(self.output), out)


_NUMBERS = (Array, np.ndarray, np.number, float, complex)


def convert(function: Callable[..., Tree], inputs: tuple[Tree, ...], args: Tree = ()) -> Closure:
    """Trace `function(*inputs, *args)`; the result takes `inputs` alone.

    Python integers in `args` are data, unless the function needs their values to trace.
    """
    leaves, structure = tree.flatten(args)
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), inputs)

    def trace(is_data: list[bool]) -> Closure:
        def call(inputs: tuple[Tree, ...], data: list[Array]) -> Tree:
            rest = iter(data)
            filled = [next(rest) if fill else v for v, fill in zip(leaves, is_data, strict=True)]
            with jax.default_matmul_precision("highest"):
                return function(*inputs, *structure.unflatten(filled))

        bound = [leaf for leaf, fill in zip(leaves, is_data, strict=True) if fill]
        closed, output = jax.make_jaxpr(call, return_shape=True)(shapes, bound)
        return Closure(*program.separate(closed, output, bound), bound)

    if any(type(leaf) is int for leaf in leaves):
        try:
            return trace([isinstance(leaf, _NUMBERS) or type(leaf) is int for leaf in leaves])
        except (TypeError, IndexError):
            pass
    return trace([isinstance(leaf, _NUMBERS) for leaf in leaves])
