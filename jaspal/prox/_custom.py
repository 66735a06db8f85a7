"""Terms made from the user's own functions."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaspal._base import closure, tree
from jaspal._base.tree import Tree
from jaspal.prox._term import Set, Term


def _as_pytree(function: Callable[..., Tree], name: str) -> Callable[..., Tree]:
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {type(function).__name__}")
    is_leaf = jax.tree_util.all_leaves([function])
    return _Static(function) if is_leaf else function


class _Static(tree.Node):
    _static = ("function",)

    def __init__(self, function: Callable[..., Tree]) -> None:
        self.function = function

    def __call__(self, *args: Tree) -> Tree:
        return self.function(*args)

    def __repr__(self) -> str:
        return repr(self.function)


def _trace(
    function: Callable[..., Tree], inputs: tuple[Tree, ...], result: Tree, name: str
) -> closure.Closure:
    traced = closure.convert(
        function.function if isinstance(function, _Static) else function, inputs
    )
    got, wanted = (jax.tree.map(lambda leaf: leaf.shape, t) for t in (traced.output, result))
    if got != wanted:
        raise ValueError(f"{name} must return shape {wanted}, not {got}")
    return traced


def _as_dtype_of(x: Tree, y: Tree) -> Tree:
    to = jnp.result_type(float, *jax.tree.leaves(x))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, to), y)


class Custom(Term):
    """A convex function given by `value(x)` and `prox(x, step)`, both pure JAX functions.

    `prox(x, step)` returns the minimiser over y of step·value(y) + ½‖y − x‖².
    """

    _data = ("_value_function", "_prox_function")

    def __init__(
        self, value: Callable[[Tree], ArrayLike], prox: Callable[[Tree, Array], Tree]
    ) -> None:
        self._value_function = _as_pytree(value, "Custom: `value`")
        self._prox_function = _as_pytree(prox, "Custom: `prox`")

    def __call__(self, x: Tree) -> Array:
        return _as_dtype_of(x, self._value_function(x))

    def prox(self, x: Tree, step: ArrayLike = 1.0) -> Tree:
        return _as_dtype_of(x, self._prox_function(x, _as_dtype_of(x, step)))

    def _bind(self, x: Tree) -> Self:
        scalar = jax.ShapeDtypeStruct((), tree.dtype(x))
        return self._replace(
            _value_function=_trace(self._value_function, (x,), scalar, "Custom: `value`"),
            _prox_function=_trace(self._prox_function, (x, scalar), x, "Custom: `prox`"),
        )

    def _value(self, y: Tree) -> Array:
        # An indicator may call its own projection infeasible by one rounding error.
        value = self(y)
        return jnp.where(value == jnp.inf, 0, value)

    def _project(self, x: Tree) -> Tree:
        # The prox tends to the projection on the domain as the step vanishes.
        return self.prox(x, float(jnp.finfo(tree.dtype(x)).eps) ** 2)


class Projection(Set):
    """The closed convex set on which the pure JAX function `project(x)` projects."""

    _data = ("_function",)

    def __init__(self, project: Callable[[Tree], Tree]) -> None:
        self._function = _as_pytree(project, "Projection: `project`")

    def __call__(self, x: Tree) -> Array:
        x = _as_dtype_of(x, x)
        layout = tree.Layout.of(x)
        flat = Projection(lambda v: layout.flatten(self._project(layout.unflatten(v))))
        return Set.__call__(flat, layout.flatten(x))

    def prox(self, x: Tree, step: ArrayLike = 1.0) -> Tree:
        return self._project(_as_dtype_of(x, x))

    def _bind(self, x: Tree) -> Self:
        return self._replace(_function=_trace(self._function, (x,), x, "Projection: `project`"))

    def _project(self, x: Tree) -> Tree:
        return _as_dtype_of(x, self._function(x))
