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

    _data = ("arrays", "scalars")
    _static = ("program", "kinds")

    def __init__(self, traced: program.Program, data: list[Array]) -> None:
        self.program = traced
        self.kinds = tuple(None if isinstance(v, Array) or v.ndim else v.dtype.name for v in data)
        groups: dict[str | None, list[Array]] = {None: []}
        for kind, value in zip(self.kinds, data, strict=True):
            groups.setdefault(kind, []).append(value)
        self.arrays = groups.pop(None)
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
        out = self.program.run(data, jax.tree.leaves(inputs))
        return jax.tree.unflatten(jax.tree.structure(self.output), out)


def convert(function: Callable[..., Tree], inputs: tuple[Tree, ...]) -> Closure:
    """Trace `function` on values shaped like `inputs`."""
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), inputs)
    with jax.default_matmul_precision("highest"):
        # A new lambda, since JAX remembers the trace of a function that it has seen.
        closed, output = jax.make_jaxpr(lambda x: function(*x), return_shape=True)(shapes)
        return Closure(*program.separate(closed, output))
