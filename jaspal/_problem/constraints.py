"""Constraints and penalties on a function of x, as users state them."""

from collections.abc import Callable

import jax

from jaspal._backend import tree
from jaspal._backend.kinds import MatrixLike
from jaspal._backend.tree import Tree


class _OnFunction(tree.Node):
    """The base of `Constraint` and `Penalty`: a function or a matrix, with its arguments."""

    def _store(self, function: Callable[..., Tree] | MatrixLike, args: Tree) -> None:
        if not (callable(function) or hasattr(function, "shape") or isinstance(function, list)):
            raise TypeError(
                f"{type(self).__name__}: `function` must be a function or a matrix, "
                f"not {type(function).__name__}"
            )
        is_bare_callable = callable(function) and jax.tree_util.all_leaves([function])
        self.function = jax.tree_util.Partial(function) if is_bare_callable else function
        self.args = args

    def __repr__(self) -> str:
        fields = (f"{name}={getattr(self, name)!r}" for name in self._data)
        return f"{type(self).__name__}({', '.join(fields)})"


class Constraint(_OnFunction):
    """The condition that `function(x, *args)` lies in `within`.

    Args:
        function: a smooth JAX function that returns a pytree, or a dense or sparse matrix.
        within: a set from `jaspal.prox`, or a number or array for an equality. For a function that
            returns a pytree it may be a matching pytree of those.
        args: further arguments of the function.
    """

    _data = ("function", "within", "args")

    def __init__(
        self, function: Callable[..., Tree] | MatrixLike, within: Tree = 0, *, args: Tree = ()
    ) -> None:
        self._store(function, args)
        self.within = within


class Penalty(_OnFunction):
    """The addition of `term(function(x, *args))` to the objective.

    Args:
        function: as for `Constraint`.
        term: any term from `jaspal.prox`, or a pytree of them that matches the function's result.
        args: further arguments of the function.
    """

    _data = ("function", "term", "args")

    def __init__(
        self, function: Callable[..., Tree] | MatrixLike, term: Tree, *, args: Tree = ()
    ) -> None:
        self._store(function, args)
        self.term = term
