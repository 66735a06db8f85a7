"""Combine the terms on the parts of a pytree into one term on a flat vector.

The solver works on flat vectors. `bind` matches the user's terms with the variables, or with the
values of the constraint functions, and returns a `Stack`.
"""

import functools
import operator
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax import Array

from jaspal._backend import pairs, tree, xp
from jaspal._backend.compiled import compiled
from jaspal._backend.tree import Layout, Tree
from jaspal.prox._boxes import Everything, Point
from jaspal.prox._complex import bind_complex
from jaspal.prox._custom import Custom, Projection
from jaspal.prox._low_rank import LowRank, SpectralJacobian, block_widths
from jaspal.prox._term import Carry, Cone, Moves, Rule, Term


class Stack(tree.Node):
    """A sum of terms, each of which acts on its own contiguous slice of a flat vector.

    `layouts[k]` converts between slice k and the shape that `terms[k]` takes. A method without a
    docstring applies the method of `Term` with the matching name to each slice.

    On NumPy vectors, a stack of polyhedral terms runs in NumPy, and any other stack runs as a
    compiled program.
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
        """The stack for the concatenation of the two vectors."""
        return Stack([*self.terms, *other.terms], [*self.layouts, *other.layouts])

    @property
    def is_bounded(self) -> bool:
        return all(term._is_bounded for term in self.terms)

    @property
    def is_convex(self) -> bool:
        return all(term._convex for term in self.terms)

    @property
    def has_convex_domain(self) -> bool:
        return all(t._convex or t._counts_nonzeros for t in self.terms)

    @property
    def is_flat(self) -> bool:
        """Whether 0 is a subgradient throughout the domain, as for sets and `L0`."""
        return all(term._is_set or term._knows_manifold for term in self.terms)

    @property
    def has_exact_subgradients(self) -> bool:
        """Whether `subgradient` finds the nearest subgradient, with no help from a prox."""
        return all(term._polyhedral or term._knows_manifold for term in self.terms)

    @property
    def moves(self) -> list[Moves]:
        return [t._moves(v.abstract()) for t, v in zip(self.terms, self.layouts, strict=True)]

    @property
    def has_moves(self) -> bool:
        return any(moves is not Moves.NONE for moves in self.moves)

    @property
    def may_hold_entries(self) -> bool:
        """Whether a term may hold an entry in place, as at a bound. A smooth manifold does not."""
        is_smooth = (isinstance(t, Everything) or t._knows_manifold for t in self.terms)
        return self.has_moves or not all(is_smooth)

    @property
    def has_sets(self) -> bool:
        return any(term._is_set for term in self.terms)

    @property
    def is_zero(self) -> bool:
        """Whether the sum is identically 0, the indicator function of the whole space."""
        return all(isinstance(term, Everything) for term in self.terms)

    @property
    def has_large_spectral_term(self) -> bool:
        """Whether a spectral term is so large that its matrix decompositions dominate the cost."""
        return any(map(_decomposes, self.terms, self.layouts))

    @property
    def has_costly_prox(self) -> bool:
        """Whether a prox sorts, or decomposes a matrix that is not thin."""
        return any(
            t._is_costly(v.abstract()) for t, v in zip(self.terms, self.layouts, strict=True)
        )

    @property
    def is_conic(self) -> bool:
        """Whether each term is a product of cones or is separable."""
        return all(isinstance(term, Cone) or term._separable for term in self.terms)

    @property
    def has_cones(self) -> bool:
        """Whether the stack `is_conic` and contains at least one cone."""
        return self.is_conic and not self.separable

    @property
    def count_of_sums(self) -> int:
        return sum(
            t._count_of_sums(v.abstract()) for t, v in zip(self.terms, self.layouts, strict=True)
        )

    def _parts(self, *vectors: Array) -> Iterator[tuple[Tree, ...]]:
        """For each term, a tuple of the term and its slice of each vector, unflattened."""

        def unflattened(v: Array) -> list[Tree]:
            return list(map(Layout.unflatten, self.layouts, self._pieces(v)))

        return zip(self.terms, *map(unflattened, vectors), strict=True)

    def _pieces(self, v: Array) -> list[Array]:
        """The flat slice of v for each term."""
        return tree.split(v, [layout.size for layout in self.layouts])

    def _steps(self, step: Array) -> list[Array]:
        """The prox step of each term.

        `step` is a scalar, or a vector that is constant over each non-separable term (see
        `equalise_within_terms`). A non-separable term always receives a scalar.
        """
        if step.ndim == 0:
            return [step] * len(self.terms)
        parts = zip(self.terms, self.layouts, self._pieces(step), strict=True)
        return [shape.unflatten(p) if t._separable else p[:1].sum() for t, shape, p in parts]

    def _join(self, parts: list[Tree]) -> Array:
        return xp.concatenate(list(map(Layout.flatten, self.layouts, parts)))

    def _map(self, method: str, *vectors: Array) -> Array:
        """Call the named method of each term on its slices, and concatenate the results."""
        if len(self.terms) == 1 and self.layouts[0].is_vector:
            return getattr(self.terms[0], method)(*vectors)
        return self._join([getattr(term, method)(*rest) for term, *rest in self._parts(*vectors)])

    def _sum(self, method: str, *vectors: Array) -> Array:
        """Call the named method of each term on its slices, and add the results."""
        values = (getattr(term, method)(*rest) for term, *rest in self._parts(*vectors))
        return functools.reduce(operator.add, values)

    def value(self, y: Array) -> Array:
        """The sum of the terms at a point y that is known to lie in their domains."""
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
        """The prox y of x, the value at y, and the carry for the next call.

        Without a carry the prox is exact.
        """
        if not (self.polyhedral or xp.in_jax(x)):
            return _compiled_prox(self, carry, step, x)
        inputs = zip(
            self._parts(x), self._steps(step), carry or [()] * len(self.terms), strict=True
        )
        results = [
            term._prox_from(x, step, previous) if previous else (*term._prox_value(x, step), ())
            for (term, x), step, previous in inputs
        ]
        parts, values, carry = zip(*results, strict=True)
        return self._join(list(parts)), functools.reduce(operator.add, values), carry

    def allow_inexact(self, carry: tuple[Carry, ...], inexact: Array) -> tuple[Carry, ...]:
        return tuple(
            t._allow_inexact(part, inexact) for t, part in zip(self.terms, carry, strict=True)
        )

    def envelope(self, y: Array, s: Array, v: Array, step: Array) -> Array:
        inputs = zip(self._parts(y, s, v), self._steps(step), strict=True)
        return functools.reduce(
            operator.add, (t._envelope(*rest, term_step) for (t, *rest), term_step in inputs)
        )

    def rules(self) -> list[Rule]:
        pairs = zip(self.terms, self.layouts, strict=True)
        return [rule for term, layout in pairs for rule in term._rules(layout.abstract())]

    def along_domain(self, d: Array) -> Array:
        return self._map("_along_domain", d)

    def knows_subgradient(self) -> bool:
        """Whether `subgradient` is valid with `known` = 0, so that no prox is needed."""
        return all(t._is_set or t._polyhedral or t._knows_manifold for t in self.terms)

    def subgradient(self, y: Array, target: Array, known: Array) -> Array:
        if any(term._knows_manifold for term in self.terms):
            return _compiled_subgradient(self, y, target, known)
        return self._map("_subgradient", y, target, known)

    def free(self, y: Array) -> Array:
        return self._map("_free", y)

    def project_on_active_set(self, weights: Array, d: Array) -> Array:
        return self._map("_project_on_active_set", weights, d)

    def intervals(self) -> tuple[Array, ...]:
        """The lower bounds, upper bounds and l1 weights of polyhedral terms, as vectors."""

        def as_vector(bound: Array, layout: Layout) -> Array:
            return xp.broadcast_to(xp.cast(bound, layout.dtype), layout.shapes[0]).ravel()

        fields = zip(*(term._interval() for term in self.terms), strict=True)
        return tuple(xp.concatenate(list(map(as_vector, field, self.layouts))) for field in fields)

    def sums(self) -> tuple[Array, Array] | None:
        """(M, b) for the equality constraints M·x = b of all the terms, or None if none."""
        sizes, blocks = [layout.size for layout in self.layouts], []
        for k, (term, layout) in enumerate(zip(self.terms, self.layouts, strict=True)):
            if sums := term._sums(layout.abstract()):
                padding = (0, 0), (sum(sizes[:k]), sum(sizes[k + 1 :]))
                blocks.append((np.pad(sums[0], padding), sums[1]))
        if not blocks:
            return None
        matrices, totals = zip(*blocks, strict=True)
        return xp.concatenate([matrix.T for matrix in matrices]).T, xp.concatenate(totals)

    def equalise_within_terms(
        self, v: Array, by: Callable[[Array], Array] = lambda v: v.mean()
    ) -> Array:
        """v, with the slice of each non-separable term replaced by the single value `by(slice)`.

        The prox of such a term takes only a scalar step, so its entries must share one scale.
        """
        if self.separable:
            return v
        pieces = zip(self.terms, self._pieces(v), strict=True)
        return xp.concatenate([p if t._separable else 0 * p + by(p) for t, p in pieces])

    def max_over_coupled_rows(self, v: Array) -> Array:
        """The norms v of the constraint rows, made equal among rows that must share one scale.

        Rows that a non-separable term couples all get the largest of their norms. In a product of
        cones, each cone is treated separately.
        """

        def equalise(term: Term, part: Array, layout: Layout) -> Array:
            if isinstance(term, Cone):
                return term._max_per_cone(layout.unflatten(part)).ravel()
            return part if term._separable else 0 * part + xp.largest(part)

        return xp.concatenate(list(map(equalise, self.terms, self._pieces(v), self.layouts)))

    def normal_part(self, at: Array, step: Array) -> Callable[[Array], Array]:
        """The map v ↦ (I − J)v, where J is the Jacobian of the prox at the point `at`.

        For a polyhedral set, this is the component of v normal to the active constraints. J is
        obtained in one of three ways.

        If every term is a cone or separable, J is exact, and a product needs no projection.

        For a costly spectral term, J comes from one matrix decomposition, since a finite difference
        would need a new decomposition for each v.

        Otherwise Jv is a forward difference. This needs only the prox, which every term has, and
        where the prox is not differentiable it gives the one-sided derivative along v.
        """
        if self.is_conic:
            return jax.tree_util.Partial(_conic_normal, self, _slopes(self, step, at))
        if any(map(_has_jacobian, self.terms, self.layouts)):
            pairs = zip(self.terms, self.layouts, strict=True)
            rest = Stack(
                [Everything() if _has_jacobian(*p) else p[0] for p in pairs], [*self.layouts]
            )
            spectral = functools.partial(_spectral_normal, self, _linearise(self, step, at))
            if rest.is_zero:
                return spectral
            others = rest.normal_part(at, step)
            return lambda v: spectral(v) + others(v)

        def displacement(x: Array) -> Array:
            return (self.project(x) if self.is_set else self.prox(x, step)[0]) - x

        base, size = displacement(at), xp.positive_or_one(xp.norm(at / xp.sqrt(step)))

        def apply(v: Array) -> Array:
            # The difference step is √ε relative to `at`, in the norm weighted by 1/step.
            length = xp.eps(v) ** 0.5 * size / xp.positive_or_one(xp.norm(v / xp.sqrt(step)))
            return (base - displacement(at + length * v)) / length

        return apply


def _decomposes(term: Term, layout: Layout) -> bool:
    """Whether the term is spectral, and its matrix is large enough for a subspace prox."""
    return isinstance(term, LowRank) and bool(block_widths(min(layout.shapes[0])))


def _has_jacobian(term: Term, layout: Layout) -> bool:
    """Whether the term is spectral, and too costly to differentiate by finite differences."""
    return isinstance(term, LowRank) and term._is_costly(layout.abstract())


@compiled
def _linearise(h: Stack, step: Array, x: Array) -> list[SpectralJacobian | None]:
    """The Jacobian of the prox at x for each costly spectral term, and None for the other terms."""
    inputs = zip(h._parts(x), h._steps(step), h.layouts, strict=True)
    return [
        t._linearise(x, a) if _has_jacobian(t, layout) else None for (t, x), a, layout in inputs
    ]


@compiled
def _spectral_normal(h: Stack, jacobians: list[SpectralJacobian | None], v: Array) -> Array:
    """(I − J)v on the slices of the costly spectral terms, and 0 elsewhere."""
    pairs = zip(h._parts(v), jacobians, strict=True)
    zeros = functools.partial(jax.tree.map, jax.numpy.zeros_like)
    return h._join([zeros(v) if J is None else v - t._derivative(J, v) for (t, v), J in pairs])


@compiled
def _slopes(h: Stack, step: Array, x: Array) -> list[Carry]:
    """The Jacobian of the prox at x for each term of a stack that `is_conic`.

    For a separable term the Jacobian is diagonal, and is stored as the mask of free variables.
    """

    def jacobian_of(term: Term, x: Array, step: Array) -> Carry:
        if isinstance(term, Cone):
            return term._jacobian(x)
        return (term._free(xp.broadcast_to(term._prox_value(x, step)[0], x.shape)),)

    return [jacobian_of(t, x, a) for (t, x), a in zip(h._parts(x), h._steps(step), strict=True)]


@compiled
def _conic_normal(h: Stack, jacobians: list[Carry], v: Array) -> Array:
    """(I − J)v, from the Jacobians that `_slopes` returned."""

    def normal_of(term: Term, v: Array, J: Carry) -> Array:
        return v - term._apply_jacobian(J, v) if isinstance(term, Cone) else xp.where(J[0], 0, v)

    return h._join([normal_of(t, v, J) for (t, v), J in zip(h._parts(v), jacobians, strict=True)])


@compiled
def _compiled_value(h: Stack, y: Array) -> Array:
    return h._sum("_value", y)


@compiled
def _compiled_projection(h: Stack, x: Array) -> Array:
    return h._map("_project", x)


@compiled
def _compiled_subgradient(h: Stack, y: Array, target: Array, known: Array) -> Array:
    return h._map("_subgradient", y, target, known)


@compiled
def _compiled_prox(
    h: Stack, carry: tuple[Carry, ...] | None, step: Array, x: Array
) -> tuple[Array, Array, tuple[Carry, ...]]:
    return h.prox(x, step, carry)


def is_term(h: object) -> bool:
    """Whether h can serve as a term: None, for no term, or a callable with a `prox` method."""
    return h is None or (callable(h) and hasattr(h, "prox"))


def _bind_one(h: Callable[..., Array] | None, x: Tree) -> list[tuple[Term, Layout]]:
    """Bind one term to the pytree x, and return each bound copy with its layout.

    A separable term with array parameters is copied for each leaf. A `Custom` or `Projection` takes
    the pytree as it is. Any other term takes a single leaf in its own shape, or several leaves as
    one vector. On complex leaves, the result acts on their real view, which a `Point` must hold.
    """
    if not jax.tree.leaves(x):
        return []
    if isinstance(h, type):
        raise TypeError(f"got the class {h.__name__}; call it, as in {h.__name__}(...)")
    if not is_term(h):
        raise TypeError(
            f"expected a term from jaspal.prox, not {type(h).__name__}; "
            "wrap functions of your own in prox.Custom or prox.Projection"
        )
    user_term: Tree = h
    term = Everything() if h is None else h if isinstance(h, Term) else Custom(h, user_term.prox)
    if pairs.has_complex(x) and not isinstance(term, Everything | Point):
        return bind_complex(term, x)
    parts = jax.tree.leaves(pairs.to_real(x))
    if isinstance(term, Custom | Projection):
        parts = [x]
    elif len(parts) > 1 and not (term._is_sum and any(map(np.ndim, jax.tree.leaves(term)))):
        parts = [jax.ShapeDtypeStruct((tree.size(parts),), tree.dtype(parts))]
    return [(term._bind(part), Layout.of(part)) for part in parts]


def bind(h: Tree, x: Tree, name: str, target: str) -> Stack:
    """Combine h, a term or a pytree of terms, into one `Stack` on the flattened pytree x.

    Error messages refer to h as `name` and to x as `target`.
    """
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
