"""A problem with `abs`, `max` or `min` in its functions, in the smooth form that says the same.

Each such kink becomes a variable t that lies beyond its pieces, by further rows, the links. An
entry whose larger value could ever pay, as in −|x| or in an equality, keeps its kink.
"""

import functools
import math
import weakref
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaspal._base import closure, flow, folding, kinks, tree, xp
from jaspal._base.closure import Closure
from jaspal._base.kinks import Graph, Values
from jaspal._base.program import Program
from jaspal._base.tree import Layout
from jaspal._problem import blocks, modes
from jaspal._problem.matrices import Matrix
from jaspal._problem.objectives import Form, Plain
from jaspal._problem.operators import Mapped
from jaspal._problem.problem import Problem
from jaspal.prox._boxes import Box
from jaspal.prox._compose import Stack

_has_none: weakref.WeakSet[Program] = weakref.WeakSet()


def _graph(function: Closure, x: Layout) -> Graph:
    return Graph(functools.partial(modes.flat, function), jax.ShapeDtypeStruct((x.size,), x.dtype))


@jax.jit
def _costly(function: Closure, x: Layout, above: Array, below: Array) -> list[Array]:
    """For each entry of each kink, whether it can only push the results toward their bounds."""
    graph, zero = _graph(function, x), jnp.zeros(x.size, x.dtype)
    above, below = xp.like(above, zero), xp.like(below, zero)
    counts = graph.paths(zero, above - below, True), graph.paths(zero, above + below, False)
    return [
        (kinks.SENSES[kinks.name(eqn)] * signed == count) & (count > 0)
        for eqn, signed, count in zip(graph.kinks, *counts, strict=True)
    ]


class _Function(NamedTuple):
    """One with kinks, which takes x and an array t for each."""

    graph: Graph
    costly: list[Array]

    def _run(self, x: Array, t: list[Array], wanted: list[object]) -> list[Array]:
        each = list(zip((eqn.outvars[0] for eqn in self.graph.kinks), self.costly, t, strict=True))
        whole: dict[object, Array] = {
            v: t for v, costly, t in each if not xp.in_jax(costly) and costly.all()
        }
        partly = {v: (costly, t) for v, costly, t in each}

        def rule(eqn: core.JaxprEqn, inputs: Values) -> Values | None:
            if not (eqn.outvars and eqn.outvars[0] in partly):
                return None
            own = folding.apply(eqn.primitive, eqn.params, eqn.ctx, inputs)[0]
            return [jnp.where(*partly[eqn.outvars[0]], own)]

        return self.graph.run(x, wanted, whole, rule)

    def shaped(self, t: Array) -> list[Array]:
        pieces = tree.split(t, [costly.size for costly in self.costly])
        shapes = map(kinks.shape, self.graph.kinks)
        return [p.reshape(s).astype(to) for p, (s, to) in zip(pieces, shapes, strict=True)]

    def result(self, x: Array, t: Array) -> Array:
        return self._run(x, self.shaped(t), list(self.graph.jaxpr.outvars))[0]

    def links(self, x: Array, flat: Array) -> Iterator[Array]:
        t, found = self.shaped(flat), self.graph.kinks
        inputs = iter(self._run(x, t, [v for eqn in found for v in eqn.invars]))
        for eqn, height in zip(found, t, strict=True):
            yield from kinks.gaps(eqn, [next(inputs) for _ in eqn.invars], height)

    def binding(self) -> Iterator[Array]:
        """Which entries of the links are."""
        for eqn, costly in zip(self.graph.kinks, self.costly, strict=True):
            axes, count = eqn.params.get("axes", ()), 1 if "axes" in eqn.params else 2
            whole = eqn.invars[0].aval.shape if axes else costly.shape  # type: ignore[attr-defined]
            narrow = [1 if k in axes else size for k, size in enumerate(whole)]
            yield from [xp.broadcast_to(costly.reshape(narrow), whole).ravel()] * count

    def heights(self, x: Array) -> list[Array]:
        return self.graph.run(x, [eqn.outvars[0] for eqn in self.graph.kinks], {})


def _sides(S: Stack) -> list[Array]:
    """Which rows are bounded above, and which below. Any other term counts as both."""

    def of(one: Stack) -> list[Array]:
        if not (one.is_set and one.separable and one.polyhedral):
            return [np.ones(one.layouts[0].size, bool)] * 2  # type: ignore[list-item]
        return [xp.isfinite(side) for side in one.intervals()[1::-1]]

    parts = (of(Stack([term], [layout])) for term, layout in zip(S.terms, S.layouts, strict=True))
    return list(map(xp.concatenate, zip(*parts, strict=True)))


def _analysed(part: object, x: Layout, sides: Callable[[], list[Array]]) -> _Function | None:
    if not isinstance(part, Plain | Mapped):
        return None
    function = part.function
    if not function.program.kinks & (kinks.ABS | kinks.MAX) or function.program in _has_none:
        return None
    if part.mode is modes.Mode.FORWARD or not (graph := _graph(function, x)).kinks:
        _has_none.add(function.program)
        return None
    given = function, x, *sides()
    with flow.eagerly(given):
        costly = _costly(*given)
    return _Function(graph, costly if tree.is_traced(costly) else jax.device_get(costly))


def _box(lower: Array, upper: Array | float, dtype: np.dtype[np.floating]) -> Stack:
    layout = Layout.of(jax.ShapeDtypeStruct(lower.shape, dtype))
    return Stack([Box(xp.cast(lower, dtype), xp.cast(upper, dtype))], [layout])


class Epigraph(NamedTuple):
    """Its variables are (x, t), and the results of its penalties are (the user's, the links)."""

    problem: Problem | None  # or None, if no entry can be replaced
    heights: Closure | None  # t at x
    links: int


def of(problem: Problem) -> Epigraph | None:
    (f, h, A, S, x, rows, *_), parts = problem, blocks.parts(problem.A)
    ends = np.cumsum([0, *(part.shape[0] for part in parts)])
    found = (
        [_analysed(f, x, lambda: list(np.array([[True], [False]])))]
        + [
            _analysed(part, x, lambda i=i, j=j: [side[i:j] for side in _sides(S)])  # type: ignore[misc]
            for part, i, j in zip(parts, ends, ends[1:], strict=False)
        ]
    )
    if not (kinked := list(filter(None, found))):
        return None
    costly = xp.concatenate([entries.ravel() for each in kinked for entries in each.costly])
    binding = xp.concatenate([entries for each in kinked for entries in each.binding()])
    if flow.surely(~costly.any()):
        return Epigraph(None, None, len(binding))

    n, counts = x.size, [sum(v.size for v in each.costly) if each else 0 for each in found]
    z = Layout.of((x.abstract(), jax.ShapeDtypeStruct(costly.shape, x.dtype)))
    flat = jax.ShapeDtypeStruct((z.size,), x.dtype)

    def traced(function: Callable[[Array, list[Array]], Array]) -> tuple[Closure, modes.Mode]:
        converted = closure.convert(lambda z: function(z[:n], tree.split(z[n:], counts)), (flat,))
        return converted, modes.of(converted, flat)

    def smooth(k: int, part: Plain | Mapped) -> tuple[Closure, modes.Mode]:
        if (each := found[k]) is None:
            return traced(lambda x, _: modes.flat(part.function, x))
        return traced(lambda x, t: each.result(x, t[k]))

    def mapped(function: Closure, mode: modes.Mode) -> Mapped:
        return Mapped(function, z, mode)

    def joined(arrays: Iterator[Array]) -> Array:
        return jnp.concatenate([array.ravel().astype(x.dtype) for array in arrays])

    def links(x: Array, t: list[Array]) -> Array:
        pairs = zip(found, t, strict=True)
        return joined(gap for each, t in pairs if each for gap in each.links(x, t))

    def heights(x: Array) -> Array:
        return jnp.where(costly, joined(t for each in kinked for t in each.heights(x)), 0)

    wider = [
        part.padded_to((part.shape[0], z.size))
        if isinstance(part, Matrix)
        else mapped(*smooth(k, part))
        for k, part in enumerate(parts, 1)
    ]
    has_A = not isinstance(A, blocks.Stacked) or A.has_A
    first = wider.pop(0) if has_A else blocks.none(z)
    if isinstance(f, Form):
        f = Form(f.Q.padded_to((z.size, z.size)), xp.pad(f.c, z.size))
    else:
        f = Plain(*smooth(0, f))
    (Ax, held, added), gaps = rows.abstract(), jax.ShapeDtypeStruct(binding.shape, x.dtype)
    room = xp.where(costly, math.inf, 0)
    lifted = Problem(
        f,
        h + _box(-room, room, x.dtype),
        blocks.stack(first, [*wider, mapped(*traced(links))]),
        S + _box(xp.where(binding, 0, -math.inf), math.inf, x.dtype),
        z,
        Layout.of((Ax, held, (added, gaps)), x.dtype),
    )
    start = closure.convert(heights, (jax.ShapeDtypeStruct((n,), x.dtype),))
    return Epigraph(lifted, start, len(binding))
