"""A problem as the user stated it (`Statement`), and with its functions traced (`Built`)."""

from typing import NamedTuple

import jax

from jaspal import _arguments, _auxiliary
from jaspal._backend import tree, varying
from jaspal._backend.kinds import Objective
from jaspal._backend.tree import Tree
from jaspal._backend.varying import Axes
from jaspal._problem.constraints import Constraint, Penalty
from jaspal._problem.kept import Kept
from jaspal._problem.problem import Problem


class Built(NamedTuple):
    """The traced problem, and the function that computes aux if `has_aux` is set."""

    problem: Problem
    aux: _auxiliary.Aux | None


class Statement(tree.Node):
    """The user's arguments that define a problem, as a pytree, before any function is traced.

    `kept` holds the leaves of `x0` that are not variables.
    """

    _data = ("f", "parts")
    _static = ("kept", "has_aux")

    def __init__(
        self, f: Objective, parts: _arguments.ProblemArguments, kept: Kept, has_aux: bool
    ) -> None:
        self.f, self.parts, self.kept, self.has_aux = f, parts, kept, has_aux

    def built(self, x: Tree) -> Built:
        """Check the arguments and trace the functions, for variables shaped like x."""
        f, parts = self.f, self.parts
        if axes := varying.of(x):
            constraints, penalties = tree.changed(
                Constraint | Penalty,
                lambda block: block._replace(function=_of_varying(block.function, axes)),
                (parts.constraints, parts.penalties),
            )
            f, A = _of_varying(f, axes), _of_varying(parts.A, axes)
            parts = parts._replace(A=A, constraints=constraints, penalties=penalties)
        value = _auxiliary.value_only(f) if self.has_aux else f
        aux = _auxiliary.aux(f, x, parts.args, self.kept) if self.has_aux else None
        return Built(_arguments.build(value, x, parts, self.kept), aux)


def _of_varying(function: Tree, axes: Axes) -> Tree:
    """The function, with its argument marked as varying along these `shard_map` axes.

    Inside `shard_map` a function must see x vary along the same axes as `x0`, or the function's own
    loops may fail to trace. Anything that is not a user's function is returned unchanged.
    """

    def call(x: Tree, *args: Tree) -> Tree:
        return function(tree.changed(jax.core.Tracer, lambda v: varying.widened(v, axes), x), *args)

    return call if callable(function) and not isinstance(function, tree.Node) else function
