"""Support for `has_aux`, where f returns (value, aux).

The solver sees only the value. The auxiliary output is computed from each solution that the user is
given.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.interpreters import partial_eval

from jaspal._backend import pairs, tree
from jaspal._backend.tree import Layout, Tree
from jaspal._core.solution import Solution
from jaspal._derivatives import failures
from jaspal._problem import args as extra_args
from jaspal._problem.kept import Kept
from jaspal._problem.quadratic import Quadratic
from jaspal._reformulate.complex_unknowns import Unknowns
from jaspal._tracing.closure import Closure

_NUMBERS = Array, np.ndarray, np.generic, int, float, complex


def _pair(f: Callable[..., Tree], x: Tree, args: tuple[Tree, ...]) -> tuple[Array, Tree]:
    """Call f, and check that it returns a pair (value, aux)."""
    if not (isinstance(result := f(x, *args), tuple | list) and len(result) == 2):
        raise TypeError(
            f"with `has_aux` it must return a pair (value, aux), not {type(result).__name__}"
        )
    return result[0], result[1]


def value_only(f: Callable[..., Tree]) -> Callable[..., Array]:
    """The function that returns only the value of f, without the operations that only aux needs.

    Those operations could change the choice of method, if they are nonsmooth (abs, max) or have a
    restricted domain (log, sqrt).
    """
    if isinstance(f, Quadratic) or not callable(f):
        raise TypeError(f"`has_aux` needs a function for `f`, not {type(f).__name__}")

    def value(x: Tree, *args: Tree) -> Array:
        closed, shape = jax.make_jaxpr(lambda: _pair(f, x, args)[0], return_shape=True)()
        whole = jax.make_jaxpr(lambda data: jax.core.eval_jaxpr(closed.jaxpr, data))(
            closed.consts
        ).jaxpr
        needed, used = partial_eval.dce_jaxpr(whole, [True] * len(whole.outvars))
        inputs = [c for c, is_used in zip(closed.consts, used, strict=True) if is_used]
        return jax.tree.unflatten(
            jax.tree.structure(shape), jax.core.eval_jaxpr(needed, [], *inputs)
        )

    return value


@jax.jit
def _called(function: Closure, layout: Layout, x: Tree, solved: Array) -> Tree:
    """Evaluate the numeric leaves of aux at x. Their derivative is undefined unless `solved`."""
    flat = layout.flatten(pairs.to_real(x))
    return failures.call(lambda inputs: inputs[0](inputs[1]), solved, (function, flat))


class Aux(NamedTuple):
    """Computes aux from a `Solution`. The leaves of aux that are not numbers stay as they are."""

    function: Closure  # from the flat x to the numeric leaves of aux
    layout: Layout  # the layout of the real view of x
    others: Kept  # the leaves of aux that are not numbers

    def __call__(self, found: Solution) -> Tree:
        return self.others.restore(_called(self.function, self.layout, found.x, found.success))


def aux(f: Callable[..., Tree], x: Tree, args: Tree, kept: Kept) -> Aux:
    """Trace the auxiliary output of f, for variables shaped like x."""
    unknowns = Unknowns.of(x)
    layout = unknowns.layout
    others: list[Kept] = []

    def numbers(v: Array, *args: Tree) -> Tree:
        leaves, structure = tree.flatten(_pair(f, kept.restore(unknowns.unflatten(v)), args)[1])
        non_numeric = [None if isinstance(leaf, _NUMBERS) else leaf for leaf in leaves]
        others[:] = [Kept(structure, non_numeric)]
        return others[0].remove(structure.unflatten(leaves))

    function = extra_args.trace(numbers, jax.ShapeDtypeStruct((layout.size,), layout.dtype), args)
    return Aux(function, layout, others[0])
