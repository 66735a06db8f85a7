"""A term on complex variables, presented to the solver as a term on their real view.

The real view (see `_backend.pairs`) keeps inner products. So the prox on the view is the view of
the prox, and the same holds for projections and subgradients.
"""

import functools

import jax
from jax import Array
from jax.typing import ArrayLike

from jaspal._backend import pairs, tree, xp
from jaspal._backend.pairs import Pairs
from jaspal._backend.tree import Layout, Tree
from jaspal.prox._custom import Custom, Projection
from jaspal.prox._partly_smooth import PartlySmooth
from jaspal.prox._term import Carry, Moves, Rule, Term


class OnComplex(Term):
    """The bound term `term`, as a function of the real view of its variables.

    It is never separable, since the two parts of an entry must share one step, nor polyhedral.

    `pairs` marks the complex leaves. If `joined` is not None, `term` takes the leaves as one
    complex vector with that layout, in which the entries of a real leaf have no imaginary part.
    This is valid for a term whose prox keeps a real entry real, as the prox of a function of the
    moduli does.
    """

    _data = ("term",)
    _static = ("pairs", "joined")

    def __init__(self, term: Term, marks: Pairs, joined: Layout | None) -> None:
        self.term, self.pairs, self.joined = term, marks, joined

    @property
    def _is_set(self) -> bool:  # type: ignore[override]
        return self.term._is_set

    @property
    def _is_bounded(self) -> bool:  # type: ignore[override]
        return self.term._is_bounded

    @property
    def _convex(self) -> bool:  # type: ignore[override]
        return self.term._convex

    @property
    def _reals_per_entry(self) -> int:  # type: ignore[override]
        return 2 if all(self.pairs.is_complex) else 1

    def to_complex(self, view: Tree) -> Tree:
        """A real view, of arrays or of `ShapeDtypeStruct`s, in the form that `term` takes."""
        x = self.pairs.to_complex(view)
        if self.joined is None:
            return x
        if isinstance(jax.tree.leaves(x)[0], jax.ShapeDtypeStruct):
            return jax.ShapeDtypeStruct((self.joined.size,), self.joined.dtype)
        return self.joined.flatten(
            jax.tree.map(functools.partial(xp.cast, to=self.joined.dtype), x)
        )

    def to_real(self, x: Tree) -> Tree:
        """The real view of arrays that `term` returns: the inverse of `to_complex`."""
        if self.joined is not None:
            leaves, structure = tree.flatten(self.joined.unflatten(x))
            marked = zip(leaves, self.pairs.is_complex, strict=True)
            x = structure.unflatten([z if is_complex else z.real for z, is_complex in marked])
        return pairs.to_real(x)

    def __call__(self, x: Tree) -> Array:
        return self.term(self.to_complex(x))

    def prox(self, x: Tree, step: ArrayLike = 1.0) -> Tree:
        return self._prox_value(x, step)[0]

    def _rules(self, x: Tree = None) -> list[Rule]:
        return self.term._rules(None if x is None else self.to_complex(x))

    def _value(self, y: Tree) -> Array:
        return self.term._value(self.to_complex(y))

    def _prox_value(self, x: Tree, step: ArrayLike) -> tuple[Tree, Array]:
        y, value = self.term._prox_value(self.to_complex(x), step)
        return self.to_real(y), value

    def _is_costly(self, x: Tree) -> bool:
        return self.term._is_costly(self.to_complex(x))

    def _moves(self, x: Tree) -> Moves:
        return self.term._moves(self.to_complex(x))

    def _project(self, x: Tree) -> Tree:
        return self.to_real(self.term._project(self.to_complex(x)))

    def _along_domain(self, d: Tree) -> Tree:
        return self.to_real(self.term._along_domain(self.to_complex(d)))

    def _envelope(self, y: Tree, s: Tree, v: Tree, step: ArrayLike) -> Array:
        y, s, v = map(self.to_complex, (y, s, v))
        return self.term._envelope(y, s, v, step)


class PartlySmoothOnComplex(OnComplex, PartlySmooth):  # type: ignore[override]
    """`OnComplex` for a term that describes its active manifold."""

    term: PartlySmooth

    def _manifold(self, y: Tree, s: Tree) -> Carry:
        return self.term._manifold(self.to_complex(y), self.to_complex(s))

    def _tangent(self, manifold: Carry, v: Tree) -> Tree:
        return self.to_real(self.term._tangent(manifold, self.to_complex(v)))

    def _curvature(self, manifold: Carry, v: Tree) -> Tree:
        return self.to_real(self.term._curvature(manifold, self.to_complex(v)))

    def _subgradient(self, y: Tree, target: Tree, known: Tree) -> Tree:
        return self.to_real(self.term._subgradient(*map(self.to_complex, (y, target, known))))


def unwrapped(term: Term) -> Term:
    """The term inside an `OnComplex`, or else the term itself."""
    return term.term if isinstance(term, OnComplex) else term


def bind_complex(term: Term, x: Tree) -> list[tuple[Term, Layout]]:
    """Bind a term to a pytree x that has a complex leaf, as `_compose._bind_one` does to real x.

    Each layout is that of a real view. A separable term is copied for each leaf of a mixed pytree,
    and the copies for the real leaves need no wrapper.
    """
    leaves = jax.tree.leaves(x)
    dtype = next(leaf.dtype for leaf in leaves if pairs.is_complex(leaf))
    vector = jax.ShapeDtypeStruct((tree.size(x),), dtype)
    term._check_domain(vector)

    def bound(part: Tree, joined: Layout | None = None) -> tuple[Term, Layout]:
        inner = term._bind(part if joined is None else vector)
        wrapper = PartlySmoothOnComplex if isinstance(term, PartlySmooth) else OnComplex
        wrapped = wrapper(inner, Pairs.of(part), joined) if pairs.has_complex(part) else inner
        return wrapped, Layout.of(pairs.to_real(part))

    is_mixed = not all(map(pairs.is_complex, leaves))
    if isinstance(term, Custom | Projection):
        return [bound(x)]
    has_arrays = any(parameter.ndim for parameter in jax.tree.leaves(term))
    if len(leaves) == 1 or (term._is_sum and (is_mixed or has_arrays)):
        return list(map(bound, leaves))
    if not is_mixed:
        return [bound(vector)]
    if pairs.has_complex(term):
        name = type(term).__name__
        raise TypeError(f"{name}: a parameter is complex, so every leaf must be complex too")
    return [bound(leaves, Layout.of(leaves, dtype))]
