"""Chooses the norms of a function that are candidates for the epigraph form, and marks them.

The epigraph form adds a variable for each norm, and a constraint row for each entry under it. That
is cheap in a small problem. In a large problem it pays only for norms that are likely to be 0 at
the solution, since the others are smooth there.
"""

import math
import weakref
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaspal._backend import tree
from jaspal._backend.tree import Layout
from jaspal._problem import scaling
from jaspal._reformulate import replacement
from jaspal._reformulate.replacement import Graph
from jaspal._tracing import closure, kinks, repetition, squares
from jaspal._tracing.closure import Closure
from jaspal._tracing.program import Program

# Every norm is a candidate in a small function: one with at most `MAX_SMALL_COUNT` norms, whose
# entries have a Jacobian of at most `MAX_SMALL_JACOBIAN` numbers.
MAX_SMALL_COUNT, MAX_SMALL_JACOBIAN = 2000, 1_000_000
# If the norms of a larger function have more entries than this for each variable, the variables are
# too few to make many of the norms 0.
MAX_ENTRIES_PER_VARIABLE = 4
# If the links are too many for a dense factorisation, only the norms with at most this many entries
# are candidates. The links of such norms, as in total variation, usually have sparse factors.
MAX_SPARSE_LENGTH = 100

# The programs that had no candidate, each with the `_equalities` of the data that it had then.
_without_candidates: weakref.WeakKeyDictionary[Program, bytes] = weakref.WeakKeyDictionary()


class Marked(NamedTuple):
    """A function that has candidates."""

    original: Closure  # the function, vectorised if it repeats a norm in a Python loop
    function: Closure  # the same, with `squares.NORM` for each candidate
    graph: Graph  # the graph of `function`


def has_roots(program: Program) -> bool:
    """Whether the program has an operation that may compute a norm."""
    return bool(program.kinks & kinks.NORM) or ("pow" in program.operations and program.degree > 2)


def _equalities(function: Closure) -> bytes:
    """Which scalars of the data equal 0, ½ or each other. What counts as a norm depends on that."""
    known = [v for v in function.scalars.values() if not tree.is_traced(v) and v.dtype.kind == "f"]
    _, first, places = np.unique(np.concatenate([[0, 0.5], *known]), True, True)
    return first[places].tobytes()


def _candidates(norms: squares.Norms, n: int) -> set[object]:
    """The arrays of norms to mark, in a function of n variables."""
    sizes, nonlinear = norms.sizes(), norms.nonlinear()
    # A nonlinear fit with more residuals than variables is seldom exact. It is also solved more
    # reliably as it stands, since the iterates of the epigraph form may raise the norm far above t.
    is_fit = sum(math.prod(sizes[v]) for v in nonlinear) > n
    sizes = {v: size for v, size in sizes.items() if size[0] and not (is_fit and v in nonlinear)}
    count = sum(count for count, _ in sizes.values())
    entries = sum(map(math.prod, sizes.values()))
    is_small = count <= MAX_SMALL_COUNT and entries * n <= MAX_SMALL_JACOBIAN
    fits_densely = (count + entries) * (count + n) <= scaling.DENSE_ENTRIES
    if is_small or (fits_densely and entries <= MAX_ENTRIES_PER_VARIABLE * n):
        return set(sizes)
    short = {v: math.prod(size) for v, size in sizes.items() if size[1] <= MAX_SPARSE_LENGTH}
    return set(short if sum(short.values()) <= MAX_ENTRIES_PER_VARIABLE * n else ())


def _marked(function: Closure, x: jax.ShapeDtypeStruct) -> Marked | None:
    closed = jax.make_jaxpr(lambda x: function.flat(x))(x)
    if closed.jaxpr.effects:
        return None
    norms, original = squares.Norms(closed), function
    if len(norms.found) >= repetition.MANY:
        original = closure.convert(lambda x: repetition.vectorised(closed, [x])[0], (x,))
        norms = squares.Norms(jax.make_jaxpr(lambda x: original.flat(x))(x))
    if not (chosen := _candidates(norms, x.size)):
        return None

    def with_marks(x: Array) -> Array:
        return norms.marked(chosen, [x])[0]

    marked = closure.convert(with_marks, (x,))
    graph = Graph(marked.flat, x)
    return Marked(original, marked, graph) if any(map(replacement.is_norm, graph.kinks)) else None


def of(function: Closure, x: Layout) -> Marked | None:
    """The function with its candidates marked, or None if it has none."""
    program = function.program
    if not has_roots(program) or _without_candidates.get(program) == _equalities(function):
        return None
    if (marked := _marked(function, jax.ShapeDtypeStruct((x.size,), x.dtype))) is None:
        _without_candidates[program] = _equalities(function)
    return marked
