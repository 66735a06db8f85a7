"""The epigraph form of a problem with `abs`, `max`, `min` or norms: an equivalent smooth problem.

In this module a kink is an operation abs, max or min, which is not differentiable where two of its
pieces are equal, or a Euclidean norm. Each kink is replaced by a new variable t. New constraints,
called links, keep t above each piece of a maximum, or below each piece of a minimum. The link of a
norm ‖v‖ keeps (t, v) in the second-order cone.

The replacement is valid only if nothing is gained by moving t away from the pieces. So an entry
such as the |x| in an objective −|x|, or in an equality constraint, is left as it is. The module
`replacement` decides which entries are replaced.
"""

import itertools
import math
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaspal._backend import flow, jaxprs, tree, xp
from jaspal._backend.tree import Layout
from jaspal._problem import blocks
from jaspal._problem.matrices import Matrix
from jaspal._problem.objectives import GeneralObjective, Objective, QuadraticForm
from jaspal._problem.operators import Mapped
from jaspal._problem.problem import Problem
from jaspal._reformulate import norm_links, norm_marks, replacement
from jaspal._reformulate.replacement import Choice, Graph, Values
from jaspal._tracing import closure, kinks, modes, squares
from jaspal._tracing.closure import Closure
from jaspal._tracing.patterns import shape_of
from jaspal._tracing.program import Program
from jaspal.prox._boxes import Box
from jaspal.prox._compose import Stack

# The programs that are already known to have no kink that could be replaced.
_without_replaceable_kinks: weakref.WeakSet[Program] = weakref.WeakSet()


def _graph(function: Closure, x: Layout) -> Graph:
    return Graph(function.flat, jax.ShapeDtypeStruct((x.size,), x.dtype))


@jax.jit
def _choices(function: Closure, x: Layout, above: Array, below: Array) -> list[Choice]:
    return _graph(function, x).choices(above, below)


def _known_choices(given: tuple[Closure, Layout, Array, Array]) -> list[Choice]:
    """`_choices`, with a NumPy array for each decision that depends on no traced value.

    A norm that is known to be replaced leaves the function, which may then be found quadratic.
    """
    leaves, structure = tree.flatten(given)
    is_traced = list(map(tree.is_traced, leaves))
    jaxpr = _choices.trace(*given).jaxpr.jaxpr
    unknown = kinks.dependent_variables(jaxpr, list(itertools.compress(jaxpr.invars, is_traced)))
    is_known = [unknown.isdisjoint(kinks.variables([v])) for v in jaxpr.outvars]
    if not any(is_known):
        return _choices(*given)
    blanks = [np.zeros(v.shape, v.dtype) if tree.is_traced(v) else v for v in leaves]
    with jax.core.eval_context():
        known, results = tree.flatten(jax.device_get(_choices(*structure.unflatten(blanks))))
    traced = known if all(is_known) else jax.tree.leaves(_choices(*given))
    return results.unflatten(
        [a if k else b for k, a, b in zip(is_known, known, traced, strict=True)]
    )


class _KinkedFunction(NamedTuple):
    """A function with kinks, rewritten as a function of x and of one array t for each kink."""

    graph: Graph
    choices: list[Choice]
    original: Closure  # the function as it is given, or an equal one that compiles faster

    @property
    def replaced(self) -> list[Array]:
        """For each kink, which of its entries are replaced by t."""
        return [choice.replaced for choice in self.choices]

    def _run(self, x: Array, t: list[Array], wanted: list[object]) -> list[Array]:
        """Evaluate the `wanted` jaxpr variables, with t in place of the replaced entries."""
        each = list(
            zip((eqn.outvars[0] for eqn in self.graph.kinks), self.replaced, t, strict=True)
        )
        fully_replaced: dict[object, Array] = {
            v: t for v, replaced, t in each if not xp.in_jax(replaced) and replaced.all()
        }
        replacements = {v: (replaced, t) for v, replaced, t in each}

        def rule(eqn: core.JaxprEqn, inputs: Values) -> Values | None:
            if not (eqn.outvars and eqn.outvars[0] in replacements):
                return None
            replaced, t = replacements[eqn.outvars[0]]
            if replacement.is_norm(eqn):
                # A replaced entry takes the root of 1, since that of 0 would make derivatives NaN.
                square = jnp.where(replaced, 0, squares.sum_of_squares(*inputs))
                original = jnp.sqrt(square + replaced.astype(t.dtype))
            else:
                original = jaxprs.apply(eqn.primitive, eqn.params, eqn.ctx, inputs)[0]
            return [jnp.where(replaced, t, original)]

        return self.graph.run(x, wanted, fully_replaced, rule)

    def shaped(self, t: Array) -> list[Array]:
        """Split the flat t into one array for each kink, with that kink's shape and dtype."""
        pieces = tree.split(t, [replaced.size for replaced in self.replaced])
        shapes = map(replacement.shape, self.graph.kinks)
        return [p.reshape(s).astype(to) for p, (s, to) in zip(pieces, shapes, strict=True)]

    def result(self, x: Array, t: Array) -> Array:
        return self._run(x, self.shaped(t), list(self.graph.jaxpr.outvars))[0]

    def _evaluated(
        self, x: Array, flat: Array, norms: bool
    ) -> Iterator[tuple[core.JaxprEqn, Array, Choice, Values]]:
        """The norms, or else the other kinks, each with its t, its choice and its inputs."""
        t = self.shaped(flat)
        each = zip(self.graph.kinks, t, self.choices, strict=True)
        chosen = [kink for kink in each if replacement.is_norm(kink[0]) == norms]
        inputs = iter(self._run(x, t, [v for eqn, *_ in chosen for v in eqn.invars]))
        return ((*kink, [next(inputs) for _ in kink[0].invars]) for kink in chosen)

    def norms(self) -> Iterator[norm_links.Norms]:
        for eqn, replaced in zip(self.graph.kinks, self.replaced, strict=True):
            if replacement.is_norm(eqn):
                yield norm_links.Norms(replaced, shape_of(eqn.invars[0])[-1])

    def cone_links(self, x: Array, flat: Array) -> Iterator[Array]:
        """The values of the links of each of the `norms`, at x and the `flat` t."""
        for _, t, choice, inputs in self._evaluated(x, flat, norms=True):
            yield norm_links.points(choice.replaced, t, *inputs)

    def links(self, x: Array, flat: Array) -> Iterator[Array]:
        """The values of the other links at x and the `flat` t: one array for each piece."""
        for eqn, t, choice, inputs in self._evaluated(x, flat, norms=False):
            gaps = replacement.gaps(eqn, inputs, t)
            for gap, is_enforced in zip(gaps, choice.binding, strict=True):
                # A link that is not enforced may be infinite or NaN, but constraint values must be
                # finite.
                gap = (
                    gap if flow.is_known_true(is_enforced.all()) else jnp.where(is_enforced, gap, 1)
                )
                yield (
                    jnp.where(gap == math.inf, 1, gap)
                    if self.graph.has_nonlinear_input(eqn)
                    else gap
                )

    def binding(self) -> Iterator[Array]:
        """Which entries of the links are enforced as constraints."""
        return (binds.ravel() for choice in self.choices for binds in choice.binding)

    def kink_values(self, x: Array) -> list[Array]:
        """The value of each kink of the original function at x."""
        return self.graph.run(x, [eqn.outvars[0] for eqn in self.graph.kinks], {})


def _bounded_sides(S: Stack) -> list[Array]:
    """Which constraints S bounds above, and which below.

    A term that is not a box counts as bounding its entries on both sides.
    """

    def of(one: Stack) -> list[Array]:
        if not (one.is_set and one.separable and one.polyhedral):
            return [np.ones(one.layouts[0].size, bool)] * 2  # type: ignore[list-item]
        return [xp.isfinite(side) for side in one.intervals()[1::-1]]

    parts = (of(Stack([term], [layout])) for term, layout in zip(S.terms, S.layouts, strict=True))
    return list(map(xp.concatenate, zip(*parts, strict=True)))


def _analysed(
    part: object, x: Layout, sides: Callable[[], list[Array]], norms: bool
) -> _KinkedFunction | None:
    """Decide which kinks of f, or of a block of A, to replace. None if there is no candidate.

    `sides()` says which entries of the function's result are bounded above, and which below.
    `norms` says whether norms are candidates.
    """
    if not isinstance(part, GeneralObjective | Mapped):
        return None
    original = function = part.function
    if part.mode is modes.Mode.FORWARD:
        return None
    if marked := norms and norm_marks.of(function, x):
        original, function, graph = marked
    elif (
        not function.program.kinks & (kinks.ABS | kinks.MAX)
        or function.program in _without_replaceable_kinks
    ):
        return None
    elif not (graph := _graph(function, x)).kinks:
        _without_replaceable_kinks.add(function.program)
        return None
    above, below = sides()
    given = function, x, above, below
    with flow.eagerly(given):
        choices = _known_choices(given) if marked and tree.is_traced(given) else _choices(*given)
    known = jax.tree.map(lambda v: v if tree.is_traced(v) else np.asarray(v), choices)
    return _KinkedFunction(graph, known, original)


def _box(lower: Array, upper: Array | float, dtype: np.dtype[np.floating[Any]]) -> Stack:
    layout = Layout.of(jax.ShapeDtypeStruct(lower.shape, dtype))
    return Stack([Box(xp.cast(lower, dtype), xp.cast(upper, dtype))], [layout])


class Epigraph(NamedTuple):
    """The epigraph form. Its variables are (x, t), and its penalty values (user's, links)."""

    problem: Problem | None  # the smooth problem, or None if no entry can be replaced
    heights: Closure | None  # maps x to the values of the kinks, which are the start for t
    links: int  # the number of link constraints
    f: Objective  # the given objective, or an equal one that compiles faster


def of(problem: Problem, norms: bool = True) -> Epigraph | None:
    """The epigraph form of the problem, or None if no kink is a candidate for replacement.

    Norms are candidates only if `norms` is true.
    """
    (f, h, A, S, x, rows, *_), parts = problem, blocks.parts(problem.A)
    ends = np.cumsum([0, *(part.shape[0] for part in parts)])
    analyses = (
        [_analysed(f, x, lambda: list(np.array([[True], [False]])), norms)]
        + [
            _analysed(part, x, lambda i=i, j=j: [side[i:j] for side in _bounded_sides(S)], norms)  # type: ignore[misc]
            for part, i, j in zip(parts, ends, ends[1:], strict=False)
        ]
    )
    if not (kinked := list(filter(None, analyses))):
        return None
    replaced = xp.concatenate([entries.ravel() for each in kinked for entries in each.replaced])
    binding = [entries for each in kinked for entries in each.binding()]
    cones = norm_links.Cones([norms for each in kinked for norms in each.norms()])
    count = tree.size(binding) + cones.size
    if flow.is_known_true(~replaced.any()):
        return Epigraph(None, None, count, f)

    n, counts = x.size, [sum(v.size for v in each.replaced) if each else 0 for each in analyses]
    z = Layout.of((x.abstract(), jax.ShapeDtypeStruct(replaced.shape, x.dtype)))
    flat = jax.ShapeDtypeStruct((z.size,), x.dtype)

    def traced(function: Callable[[Array, list[Array]], Array]) -> tuple[Closure, modes.Mode]:
        converted = closure.convert(lambda z: function(z[:n], tree.split(z[n:], counts)), (flat,))
        return converted, modes.of(converted, flat)

    def smooth(k: int, part: GeneralObjective | Mapped) -> tuple[Closure, modes.Mode]:
        each = analyses[k]
        if each is None or all(flow.is_known_true(~v.any()) for v in each.replaced):
            return traced(lambda x, _: part.function.flat(x))
        return traced(lambda x, t: each.result(x, t[k]))

    def mapped(function: Closure, mode: modes.Mode) -> Mapped:
        return Mapped(function, z, mode)

    def joined(arrays: Iterator[Array]) -> Array:
        return jnp.concatenate([array.ravel().astype(x.dtype) for array in arrays])

    def links(x: Array, t: list[Array]) -> Array:
        pairs = zip(analyses, t, strict=True)
        return joined(gap for each, t in pairs if each for gap in each.links(x, t))

    def cone_links(x: Array, t: list[Array]) -> Array:
        pairs = zip(analyses, t, strict=True)
        points = [v for each, t in pairs if each for v in each.cone_links(x, t)]
        return cones.joined([v.astype(x.dtype) for v in points])

    def heights(x: Array) -> Array:
        return jnp.where(replaced, joined(t for each in kinked for t in each.kink_values(x)), 0)

    extended = [
        part.padded_to((part.shape[0], z.size))
        if isinstance(part, Matrix)
        else mapped(*smooth(k, part))
        for k, part in enumerate(parts, 1)
    ]
    has_A = not isinstance(A, blocks.Stacked) or A.has_A
    first = extended.pop(0) if has_A else blocks.none(z)
    if binding:
        extended.append(mapped(*traced(links)))
        S += _box(xp.where(xp.concatenate(binding), 0, -math.inf), math.inf, x.dtype)
    if cones.size:
        extended.append(mapped(*traced(cone_links)))
        S += cones.terms(x)
    objective: Objective
    if isinstance(f, QuadraticForm):
        objective = QuadraticForm(f.Q.padded_to((z.size, z.size)), xp.pad(f.c, z.size))
    else:
        objective = GeneralObjective(*smooth(0, f))
        f = GeneralObjective(analyses[0].original, f.mode) if analyses[0] else f
    (Ax, constraint_values, penalty_values) = rows.abstract()
    gaps = jax.ShapeDtypeStruct((count,), x.dtype)
    # An entry of t that replaces nothing is fixed at 0.
    t_bound = xp.where(replaced, math.inf, 0)
    lifted = Problem(
        objective,
        h + _box(-t_bound, t_bound, x.dtype),
        blocks.stack(first, extended),
        S,
        z,
        Layout.of((Ax, constraint_values, (penalty_values, gaps)), x.dtype),
    )
    start = closure.convert(heights, (jax.ShapeDtypeStruct((n,), x.dtype),))
    return Epigraph(lifted, start, count, f)
