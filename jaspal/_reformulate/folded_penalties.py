"""Splits each folded concave penalty (MCP or SCAD) into an l1 term and a smooth concave part.

The l1 term stays in h or S, and the concave part is added to f.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaspal._backend import xp
from jaspal._backend.tree import Layout, Tree
from jaspal._problem.objectives import GeneralObjective, Objective
from jaspal._problem.problem import Problem
from jaspal._tracing import closure, modes
from jaspal._tracing.closure import Closure
from jaspal._tracing.modes import Mode
from jaspal.prox._complex import OnComplex, unwrapped
from jaspal.prox._compose import Stack
from jaspal.prox._folded import Folded
from jaspal.prox._penalties import finite_weight
from jaspal.prox._term import Term


class Folds(NamedTuple):
    """The concave parts of the penalties on x, entry by entry.

    Each part is 0 for |x| up to `start`, has the second derivative `curvature` over the next
    `length`, and is linear in |x| beyond that.
    """

    start: Array
    length: Array
    curvature: Array

    def at(self, x: Array) -> tuple[Array, Array, Array]:
        """The value, the gradient and the diagonal of the Hessian."""
        excess = abs(x) - self.start
        clipped, within = xp.clip(excess, 0, self.length), (excess >= 0) & (excess < self.length)
        slope = self.curvature * clipped
        return (
            xp.matmul(slope, excess - clipped / 2),
            slope * xp.sign(x),
            xp.where(within, self.curvature, 0),
        )


class Unfolded(GeneralObjective):
    """The sum of the user's objective `base` and the concave parts `folds`.

    The two summands are kept, since restricting them to a working set is cheaper than restricting
    their sum.
    """

    _data = ("function", "base", "folds")  # type: ignore[assignment]

    def __init__(self, function: Closure, mode: Mode, base: Objective, folds: Folds) -> None:
        super().__init__(function, mode)
        self.base, self.folds = base, folds

    def costs(self) -> tuple[float, float]:
        return GeneralObjective(self.function, self.mode).costs()


def _folds(h: Stack) -> Folds:
    def of(term: Term, layout: Layout) -> list[Array]:
        if not isinstance(term, Folded):
            return [xp.cast(np.zeros(layout.size), layout.dtype)] * 3
        width, weight = term.gamma - term._KNEE, finite_weight(term.weight)
        parts = term._KNEE * weight, width * weight, -1 / width
        return [xp.broadcast_to(xp.cast(v, layout.dtype), layout.shapes[0]).ravel() for v in parts]

    return Folds(*map(xp.concatenate, zip(*map(of, h.terms, h.layouts), strict=True)))


def _has_any(terms: Stack) -> bool:
    return any(isinstance(unwrapped(term), Folded) for term in terms.terms)


def _convex(terms: Stack) -> Stack:
    """The terms, with each folded concave penalty replaced by its l1 part."""

    def of(term: Term) -> Term:
        if isinstance(term, OnComplex):
            return term._replace(term=of(term.term))
        return term._l1_part() if isinstance(term, Folded) else term

    return Stack(list(map(of, terms.terms)), [*terms.layouts])


def _concave(terms: Stack, v: Array) -> Array:
    """The sum of the concave parts of the folded concave penalties among the terms, at v."""
    total = xp.like(0, v)
    for term, part in terms._parts(v):
        if isinstance(inner := unwrapped(term), Folded):
            x = term.to_complex(part) if isinstance(term, OnComplex) else part
            total = total + inner._concave(x).sum()
    return total


def of(problem: Problem) -> Problem:
    """The problem with the concave parts moved into f; unchanged if it has no such penalty."""
    f, h, A, S, layout, *_ = problem
    if not ((in_S := _has_any(S)) or _has_any(h)):
        return problem

    def joined(x: Array) -> Array:
        value = f.function.flat(x)[0] if isinstance(f, GeneralObjective) else f(x)
        return value + _concave(h, x) + (_concave(S, A(x)) if in_S else 0)

    x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    function = closure.convert(joined, (x,))
    mode = modes.of(function, x)
    if in_S or any(isinstance(term, OnComplex) for term in h.terms):
        objective = GeneralObjective(function, mode)
    else:
        objective = Unfolded(function, mode, f, _folds(h))
    return problem._replace(f=objective, h=_convex(h), S=_convex(S), folded=S if in_S else None)


@jax.jit
def _add_concave_slopes(problem: Problem, x: Tree, multipliers: Tree, sign: int) -> Tree:
    Ax = problem.A(problem.variables.flatten(x))
    slopes = xp.like(sign, Ax) * jax.grad(_concave, 1)(problem.folded, Ax)
    return jax.tree.map(jnp.add, multipliers, problem.rows.unflatten(slopes)[2])


def shifted(problem: Problem, x: Tree, multipliers: Tree, sign: int) -> Tree:
    """The multipliers of the penalties, plus `sign` times the slopes of their concave parts.

    This converts between the multipliers of the user's problem and those of the reformulation.
    """
    return (
        multipliers
        if problem.folded is None
        else _add_concave_slopes(problem, x, multipliers, sign)
    )
