"""A user's function as a pytree: its structure is static and its numbers are the leaves.

The function is traced afresh at every solve, so it sees the current values of the variables that it
reads. The values that it closes over become arguments of the compiled solve, and can be batched,
differentiated and changed.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaspal._backend import tree, varying, xp
from jaspal._backend.tree import Tree
from jaspal._tracing import moduli, program


class Closure(tree.Node):
    """A callable `Program` with its data.

    `scalars` holds the NumPy scalars among the data, stacked in one vector for each dtype, and
    `arrays` holds the other data. `scalar_dtypes` records the original order: for each item, the
    name of its dtype if it is in `scalars`, and None otherwise.
    """

    _data = ("arrays", "scalars")
    _static = ("program", "scalar_dtypes")

    def __init__(self, traced: program.Program, data: list[Array]) -> None:
        self.program = traced
        self.scalar_dtypes = tuple(
            None if isinstance(v, Array) or v.ndim else v.dtype.name for v in data
        )
        groups: dict[str | None, list[Array]] = {None: []}
        for dtype, value in zip(self.scalar_dtypes, data, strict=True):
            groups.setdefault(dtype, []).append(value)
        self.arrays = groups.pop(None)
        self.scalars: dict[str | None, Tree] = {k: np.stack(values) for k, values in groups.items()}

    @property
    def output(self) -> Tree:
        """The shapes and dtypes of the result."""
        return self.program.output

    def _run(self, inputs: Tree, adjust: program.Adjustment | None) -> list[Array]:
        sources = {
            dtype: iter(values) for dtype, values in {None: self.arrays, **self.scalars}.items()
        }
        data = [next(sources[dtype]) for dtype in self.scalar_dtypes]
        return self.program.run(program.Data(data, adjust), jax.tree.leaves(inputs))

    def __call__(self, *inputs: Tree) -> Tree:
        return jax.tree.unflatten(jax.tree.structure(self.output), self._run(inputs, None))

    def flat(self, x: Array, adjust: program.Adjustment | None = None) -> Array:
        """All the results as one vector with the dtype of x."""
        return xp.concatenate([jnp.asarray(v, x.dtype).ravel() for v in self._run(x, adjust)])


def convert(function: Callable[..., Tree], inputs: tuple[Tree, ...]) -> Closure:
    """Trace `function` on values shaped like `inputs`."""
    shapes = jax.tree.map(varying.abstract, inputs)
    with jax.default_matmul_precision("highest"):
        # The lambda is new at each call, which bypasses JAX's cache of traces.
        closed, output = jax.make_jaxpr(lambda x: function(*x), return_shape=True)(shapes)
        return Closure(*program.separate(moduli.as_polynomials(closed), output))
