"""One term for a whole flat vector, from terms on the parts of a pytree."""

import functools
import operator
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax import Array

from jaspal._base import tree, xp
from jaspal._base.compiled import compiled
from jaspal._base.tree import Layout, Tree
from jaspal.prox._boxes import Everything, Point
from jaspal.prox._custom import Custom, Projection
from jaspal.prox._low_rank import Linearised, LowRank, widths
from jaspal.prox._term import Carry, Cone, Rule, Term


class Stack(tree.Node):
    """A sum of terms, each over its own stretch of a vector. `Term` explains the methods.

    Polyhedral terms run in NumPy on host vectors, and the others are compiled.
    """

    _data = ("terms",)
    _static = ("layouts", "is_set", "is_point", "separable", "polyhedral")

    def __init__(self, terms: list[Term], layouts: list[Layout]) -> None:
        self.terms, self.layouts = terms, tuple(layouts)
        self.is_set = all(term._is_set for term in terms)
        self.is_point = all(isinstance(term, Point) for term in terms)
        self.separable = all(term._separable for term in terms)
        self.polyhedral = all(term._polyhedral for term in terms)

    def __add__(self, other: "Stack") -> "Stack":
        return Stack([*self.terms, *other.terms], [*self.layouts, *other.layouts])

    @property
    def is_bounded(self) -> bool:
        return all(term._is_bounded for term in self.terms)

    @property
    def is_everything(self) -> bool:
        return all(isinstance(term, Everything) for term in self.terms)

    @property
    def decomposes(self) -> bool:
        """Whether a term is spectral and so large that its decompositions dwarf all else."""
        return any(map(_decomposes, self.terms, self.layouts))

    @property
    def is_conic(self) -> bool:
        """Whether each term is a product of cones or is separable."""
        return all(isinstance(term, Cone) or term._separable for term in self.terms)

    @property
    def has_cones(self) -> bool:
        """Whether it `is_conic`, with at least one cone."""
        return self.is_conic and not self.separable

    @property
    def count_of_sums(self) -> int:
        return sum(
            t._count_of_sums(v.abstract()) for t, v in zip(self.terms, self.layouts, strict=True)
        )

    def _parts(self, *vectors: Array) -> Iterator[tuple[Tree, ...]]:
        """Each term, with its part of each vector in its own shape."""

        def cut(v: Array) -> list[Tree]:
            return list(map(Layout.unflatten, self.layouts, self._pieces(v)))

        return zip(self.terms, *map(cut, vectors), strict=True)

    def _pieces(self, v: Array) -> list[Array]:
        return tree.split(v, [layout.size for layout in self.layouts])

    def _steps(self, step: Array) -> list[Array]:
        """Each term's part of a step that is a scalar, or has been evened out."""
        if step.ndim == 0:
            return [step] * len(self.terms)
        parts = zip(self.terms, self.layouts, self._pieces(step), strict=True)
        return [shape.unflatten(p) if t._separable else p[:1].sum() for t, shape, p in parts]

    def _join(self, parts: list[Tree]) -> Array:
        return xp.concatenate(list(map(Layout.flatten, self.layouts, parts)))

    def _map(self, method: str, *vectors: Array) -> Array:
        if len(self.terms) == 1 and self.layouts[0].is_vector:
            return getattr(self.terms[0], method)(*vectors)
        return self._join([getattr(term, method)(*rest) for term, *rest in self._parts(*vectors)])

    def _sum(self, method: str, *vectors: Array) -> Array:
        values = (getattr(term, method)(*rest) for term, *rest in self._parts(*vectors))
        return functools.reduce(operator.add, values)

    def value(self, y: Array) -> Array:
        on_host = self.polyhedral or self.is_set
        return self._sum("_value", y) if on_host else _compiled_value(self, y)

    def project(self, x: Array) -> Array:
        return self._map("_project", x) if self.polyhedral else _compiled_projection(self, x)

    def first_carry(self) -> tuple[Carry, ...]:
        pairs = zip(self.terms, self.layouts, strict=True)
        return tuple(term._first_carry(layout.abstract()) for term, layout in pairs)

    def prox(
        self, x: Array, step: Array, carry: tuple[Carry, ...] | None = None
    ) -> tuple[Array, Array, tuple[Carry, ...]]:
        """The prox, the value there, and the carry for the next call."""
        if not (self.polyhedral or xp.in_jax(x)):
            return _compiled_prox(self, carry, step, x)
        rows = zip(self._parts(x), self._steps(step), carry or [()] * len(self.terms), strict=True)
        results = [
            term._prox_from(x, step, part) if part else (*term._prox_value(x, step), ())
            for (term, x), step, part in rows
        ]
        parts, values, carry = zip(*results, strict=True)
        return self._join(list(parts)), functools.reduce(operator.add, values), carry

    def allowing(self, carry: tuple[Carry, ...], rough: Array) -> tuple[Carry, ...]:
        return tuple(t._allowing(part, rough) for t, part in zip(self.terms, carry, strict=True))

    def was_exact(self, carry: tuple[Carry, ...]) -> Array:
        flags = (term._was_exact(part) for term, part in zip(self.terms, carry, strict=True))
        return functools.reduce(operator.and_, flags)

    def envelope(self, y: Array, s: Array, v: Array, step: Array) -> Array:
        rows = zip(self._parts(y, s, v), self._steps(step), strict=True)
        return functools.reduce(operator.add, (t._envelope(*rest, a) for (t, *rest), a in rows))

    def rules(self) -> list[Rule]:
        pairs = zip(self.terms, self.layouts, strict=True)
        return [rule for term, layout in pairs for rule in term._rules(layout.abstract())]

    def along_domain(self, d: Array) -> Array:
        return self._map("_along_domain", d)

    def knows_subgradient(self) -> bool:
        """Whether `subgradient` is right with `known` = 0, so without a prox."""
        return all(term._is_set or term._polyhedral for term in self.terms)

    def subgradient(self, y: Array, target: Array, known: Array) -> Array:
        return self._map("_subgradient", y, target, known)

    def free(self, y: Array) -> Array:
        return self._map("_free", y)

    def confine(self, weights: Array, d: Array) -> Array:
        return self._map("_confine", weights, d)

    def intervals(self) -> tuple[Array, ...]:
        """The lower and upper bounds and the weights of polyhedral terms, as vectors."""

        def spread(bound: Array, layout: Layout) -> Array:
            return xp.broadcast_to(xp.cast(bound, layout.dtype), layout.shapes[0]).ravel()

        sides = zip(*(term._interval() for term in self.terms), strict=True)
        return tuple(xp.concatenate(list(map(spread, side, self.layouts))) for side in sides)

    def sums(self) -> tuple[Array, Array] | None:
        """The matrix and the right side of the sums that the terms fix, if there are any."""
        sizes, found = [layout.size for layout in self.layouts], []
        for k, (term, layout) in enumerate(zip(self.terms, self.layouts, strict=True)):
            if sums := term._sums(layout.abstract()):
                around = (0, 0), (sum(sizes[:k]), sum(sizes[k + 1 :]))
                found.append((np.pad(sums[0], around), sums[1]))
        if not found:
            return None
        matrices, totals = zip(*found, strict=True)
        return xp.concatenate([matrix.T for matrix in matrices]).T, xp.concatenate(totals)

    def even_out(self, v: Array, by: Callable[[Array], Array] = lambda v: v.mean()) -> Array:
        """The vector with one value, its mean by default, over each term that is not separable."""
        if self.separable:
            return v
        pieces = zip(self.terms, self._pieces(v), strict=True)
        return xp.concatenate([p if t._separable else 0 * p + by(p) for t, p in pieces])

    def evened_norms(self, v: Array) -> Array:
        """Rows that one term couples get the largest of theirs. Cones do not couple each other."""

        def even(term: Term, part: Array, layout: Layout) -> Array:
            if isinstance(term, Cone):
                return term._largest(layout.unflatten(part)).ravel()
            return part if term._separable else 0 * part + xp.largest(part)

        return xp.concatenate(list(map(even, self.terms, self._pieces(v), self.layouts)))

    def normal_part(self, at: Array, step: Array) -> Callable[[Array], Array]:
        """v ↦ (I − J)v, with J the derivative of the prox at a point.

        A difference needs only the prox, which every term has, and at a kink it follows v. But it
        would decompose a large matrix for each v, so there J comes from one decomposition.
        Among cones it is exact too, and so linear, which a factorisation needs.
        """
        if self.is_conic:
            return jax.tree_util.Partial(_conic_normal, self, _slopes(self, step, at))
        if self.decomposes:
            pairs = zip(self.terms, self.layouts, strict=True)
            rest = Stack(
                [Everything() if _decomposes(*p) else p[0] for p in pairs], [*self.layouts]
            )
            spectral = functools.partial(_spectral_normal, self, _linearise(self, step, at))
            if rest.is_everything:
                return spectral
            others = rest.normal_part(at, step)
            return lambda v: spectral(v) + others(v)

        def moved(x: Array) -> Array:
            return (self.project(x) if self.is_set else self.prox(x, step)[0]) - x

        base, size = moved(at), xp.positive_or_one(xp.norm(at / xp.sqrt(step)))

        def apply(v: Array) -> Array:
            length = xp.eps(v) ** 0.5 * size / xp.positive_or_one(xp.norm(v / xp.sqrt(step)))
            return (base - moved(at + length * v)) / length

        return apply


def _decomposes(term: Term, layout: Layout) -> bool:
    return isinstance(term, LowRank) and bool(widths(min(layout.shapes[0])))


@compiled
def _linearise(h: Stack, step: Array, x: Array) -> list[Linearised | None]:
    rows = zip(h._parts(x), h._steps(step), h.layouts, strict=True)
    return [t._linearise(x, a) if _decomposes(t, layout) else None for (t, x), a, layout in rows]


@compiled
def _spectral_normal(h: Stack, found: list[Linearised | None], v: Array) -> Array:
    pairs = zip(h._parts(v), found, strict=True)
    zeros = functools.partial(jax.tree.map, jax.numpy.zeros_like)
    return h._join([zeros(v) if at is None else v - t._derivative(at, v) for (t, v), at in pairs])


@compiled
def _slopes(h: Stack, step: Array, x: Array) -> list[Carry]:
    def of(term: Term, x: Array, step: Array) -> Carry:
        if isinstance(term, Cone):
            return term._slopes(x)
        return (term._free(xp.broadcast_to(term._prox_value(x, step)[0], x.shape)),)

    return [of(t, x, a) for (t, x), a in zip(h._parts(x), h._steps(step), strict=True)]


@compiled
def _conic_normal(h: Stack, slopes: list[Carry], v: Array) -> Array:
    def of(term: Term, v: Array, slopes: Carry) -> Array:
        return v - term._along(slopes, v) if isinstance(term, Cone) else xp.where(slopes[0], 0, v)

    return h._join([of(t, v, found) for (t, v), found in zip(h._parts(v), slopes, strict=True)])


@compiled
def _compiled_value(h: Stack, y: Array) -> Array:
    return h._sum("_value", y)


@compiled
def _compiled_projection(h: Stack, x: Array) -> Array:
    return h._map("_project", x)


@compiled
def _compiled_prox(
    h: Stack, carry: tuple[Carry, ...] | None, step: Array, x: Array
) -> tuple[Array, Array, tuple[Carry, ...]]:
    return h.prox(x, step, carry)


def is_term(h: object) -> bool:
    return h is None or (callable(h) and hasattr(h, "prox"))


def _bind_one(h: Callable[..., Array] | None, x: Tree) -> list[tuple[Term, Layout]]:
    if not jax.tree.leaves(x):
        return []
    if isinstance(h, type):
        raise TypeError(f"got the class {h.__name__}; call it, as in {h.__name__}(...)")
    if not is_term(h):
        raise TypeError(
            f"expected a term from jaspal.prox, not {type(h).__name__}; "
            "wrap functions of your own in prox.Custom or prox.Projection"
        )
    foreign: Tree = h
    term = Everything() if h is None else h if isinstance(h, Term) else Custom(h, foreign.prox)
    parts = jax.tree.leaves(x)
    if isinstance(term, Custom | Projection):
        parts = [x]
    elif len(parts) > 1 and not term._separable:  # it takes all the leaves as one vector
        parts = [jax.ShapeDtypeStruct((tree.size(x),), tree.dtype(x))]
    return [(term._bind(part), Layout.of(part)) for part in parts]


def bind(h: Tree, x: Tree, name: str, target: str) -> Stack:
    """The argument `name`, a term or a pytree of terms, as one term on `target`, which is x."""
    terms, structure = tree.flatten(h, is_leaf=is_term)
    try:
        parts = structure.flatten_up_to(x)
    except ValueError:
        raise ValueError(
            f"`{name}` has the pytree structure {structure}, "
            f"which does not match that of {target}, {jax.tree.structure(x)}"
        ) from None
    try:
        bound = [pair for pairs in map(_bind_one, terms, parts) for pair in pairs]
    except (ValueError, TypeError) as error:
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(f"`{name}` does not fit {target}: {error}") from error
    return Stack([term for term, _ in bound], [layout for _, layout in bound])
