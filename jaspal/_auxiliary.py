"""An f that returns (value, aux): the solver sees the value, and aux comes at the end."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jax.interpreters import partial_eval

from jaspal._base import tree
from jaspal._base.closure import Closure
from jaspal._base.tree import Layout, Tree
from jaspal._problem import args as further
from jaspal._problem.kept import Kept
from jaspal._problem.quadratic import Quadratic

_NUMBERS = Array, np.ndarray, np.generic, int, float, complex


def _pair(f: Callable[..., Tree], x: Tree, args: tuple[Tree, ...]) -> tuple[Array, Tree]:
    if not (isinstance(result := f(x, *args), tuple | list) and len(result) == 2):
        raise TypeError(
            f"with `has_aux` it must return a pair (value, aux), not {type(result).__name__}"
        )
    return result[0], result[1]


def value_only(f: Callable[..., Tree]) -> Callable[..., Array]:
    """Without the operations that only aux needs, whose kinks or edges would change the plan."""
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
def _called(function: Closure, layout: Layout, x: Tree) -> Tree:
    return function(layout.flatten(x))


def aux(f: Callable[..., Tree], x: Tree, args: Tree, kept: Kept) -> Callable[[Tree], Tree]:
    """As a function of variables like x. Its leaves that are not numbers stay as they are."""
    layout = Layout.of(x)
    others: list[Kept] = []

    def numbers(v: Array, *args: Tree) -> Tree:
        leaves, structure = tree.flatten(_pair(f, kept.restore(layout.unflatten(v)), args)[1])
        own = [None if isinstance(leaf, _NUMBERS) else leaf for leaf in leaves]
        others[:] = [Kept(structure, own)]
        return others[0].remove(structure.unflatten(leaves))

    function = further.trace(numbers, jax.ShapeDtypeStruct((layout.size,), layout.dtype), args)
    return lambda x: others[0].restore(_called(function, layout, x))
