"""A problem with folded concave penalties, as one with l1 terms and their concave parts in f."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaspal._base import closure, xp
from jaspal._base.closure import Closure
from jaspal._base.tree import Layout, Tree
from jaspal._problem import modes
from jaspal._problem.modes import Mode
from jaspal._problem.objectives import Objective, Plain
from jaspal._problem.problem import Problem
from jaspal.prox._compose import Stack
from jaspal.prox._folded import Folded
from jaspal.prox._term import Term


class Folds(NamedTuple):
    """The concave part of each entry has this curvature for |x| in `start` + [0, `length`]."""

    start: Array
    length: Array
    curvature: Array

    def at(self, x: Array) -> tuple[Array, Array, Array]:
        """The value, the gradient and the diagonal of the Hessian."""
        past = abs(x) - self.start
        slope, within = xp.clip(past, 0, self.length), (past >= 0) & (past < self.length)
        force = self.curvature * slope
        return (
            xp.matmul(force, past - slope / 2),
            force * xp.sign(x),
            xp.where(within, self.curvature, 0),
        )


class Unfolded(Plain):
    """With its two parts too, from which a working set is cheaper to make."""

    _data = ("function", "base", "folds")  # type: ignore[assignment]

    def __init__(self, function: Closure, mode: Mode, base: Objective, folds: Folds) -> None:
        super().__init__(function, mode)
        self.base, self.folds = base, folds

    def costs(self) -> tuple[float, float]:
        return Plain(self.function, self.mode).costs()


def _folds(h: Stack) -> Folds:
    def of(term: Term, layout: Layout) -> list[Array]:
        if not isinstance(term, Folded):
            return [xp.cast(np.zeros(layout.size), layout.dtype)] * 3
        width = term.gamma - term._KNEE
        parts = term._KNEE * term.weight, width * term.weight, -1 / width
        return [xp.broadcast_to(xp.cast(v, layout.dtype), layout.shapes[0]).ravel() for v in parts]

    return Folds(*map(xp.concatenate, zip(*map(of, h.terms, h.layouts), strict=True)))


def _has_any(terms: Stack) -> bool:
    return any(isinstance(term, Folded) for term in terms.terms)


def _convex(terms: Stack) -> Stack:
    return Stack(
        [t._convex() if isinstance(t, Folded) else t for t in terms.terms], [*terms.layouts]
    )


def _concave(terms: Stack, v: Array) -> Array:
    parts = (t._concave(part).sum() for t, part in terms._parts(v) if isinstance(t, Folded))
    return sum(parts, xp.like(0, v))


def of(problem: Problem) -> Problem:
    f, h, A, S, layout, *_ = problem
    if not ((on_rows := _has_any(S)) or _has_any(h)):
        return problem

    def joined(x: Array) -> Array:
        value = modes.flat(f.function, x)[0] if isinstance(f, Plain) else f(x)
        return value + _concave(h, x) + (_concave(S, A(x)) if on_rows else 0)

    x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    function = closure.convert(joined, (x,))
    mode = modes.of(function, x)
    whole = Plain(function, mode) if on_rows else Unfolded(function, mode, f, _folds(h))
    return problem._replace(f=whole, h=_convex(h), S=_convex(S), folded=S if on_rows else None)


@jax.jit
def _added(problem: Problem, x: Tree, added: Tree, sign: int) -> Tree:
    Ax = problem.A(problem.variables.flatten(x))
    slopes = xp.like(sign, Ax) * jax.grad(_concave, 1)(problem.folded, Ax)
    return jax.tree.map(jnp.add, added, problem.rows.unflatten(slopes)[2])


def shifted(problem: Problem, x: Tree, added: Tree, sign: int) -> Tree:
    """The multipliers of the penalties, plus or minus the slopes of their concave parts."""
    return added if problem.folded is None else _added(problem, x, added, sign)
