"""One term for a whole pytree of variables."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaspal import _tree
from jaspal._tree import Tree
from jaspal.prox._boxes import Everything
from jaspal.prox._custom import Custom, Projection
from jaspal.prox._term import Rule, Term


class Sum(Term):
    """A sum of terms, each over its own part of x. `structure` is a prefix of that of x."""

    _data = ("terms",)
    _static = ("structure", "_is_set", "_separable", "_polyhedral")

    def __init__(self, terms: list[Term], structure: Any) -> None:
        self.terms, self.structure = terms, structure
        for trait in self._static[1:]:
            setattr(self, trait, all(getattr(term, trait) for term in terms))

    def _each(self, call: Callable[..., Any], *trees: Tree) -> list[Any]:
        parts = map(self.structure.flatten_up_to, trees)
        return [call(*row) for row in zip(self.terms, *parts, strict=True)]

    def _map(self, method: str, *trees: Tree) -> Tree:
        parts = self._each(lambda term, *rest: getattr(term, method)(*rest), *trees)
        return self.structure.unflatten(parts)

    def __call__(self, x: Tree) -> Array:
        return jnp.stack(self._each(lambda term, x: term(x), x)).sum()

    def prox(self, x: Tree, step: Any = 1.0) -> Tree:
        return self._map("prox", x, self._steps(step))

    def _steps(self, step: Any) -> Tree:
        """One step for each part, from one for all or from one for each entry."""
        if isinstance(step, float | jax.Array):
            return self.structure.unflatten([step] * len(self.terms))
        return step

    def _prox_value(self, x: Tree, step: Any) -> tuple[Tree, Array]:
        pairs = self._each(lambda term, *rest: term._prox_value(*rest), x, self._steps(step))
        parts, values = zip(*pairs, strict=True)
        return self.structure.unflatten(parts), jnp.stack(values).sum()

    def _value(self, y: Tree) -> Array:
        return jnp.stack(self._each(lambda term, y: term._value(y), y)).sum()

    def _envelope(self, y: Tree, s: Tree, v: Tree, step: Any) -> Array:
        parts = self._each(lambda term, *rest: term._envelope(*rest), y, s, v, self._steps(step))
        return jnp.stack(parts).sum()

    def _rules(self, x: Tree = None) -> list[Rule]:
        return [rule for rules in self._each(lambda term, x: term._rules(x), x) for rule in rules]

    def _project(self, x: Tree) -> Tree:
        return self._map("_project", x)

    def _along_domain(self, d: Tree) -> Tree:
        return self._map("_along_domain", d)

    def _knows_subgradient(self) -> bool:
        return all(term._knows_subgradient() for term in self.terms)

    def _subgradient(self, y: Tree, target: Tree, known: Tree) -> Tree:
        return self._map("_subgradient", y, target, known)

    def _free(self, y: Tree) -> Tree:
        return self._map("_free", y)

    def _tangent(self, y: Tree, d: Tree) -> Tree:
        return self._map("_tangent", y, d)


class Joint(Term):
    """A term on vectors, applied to all the leaves of x as one vector."""

    _data = ("term",)
    _static = ("_is_set",)

    def __init__(self, term: Term) -> None:
        self.term, self._is_set = term, term._is_set

    def __call__(self, x: Tree) -> Array:
        return self.term(_tree.ravel(x)[0])

    def prox(self, x: Tree, step: Any = 1.0) -> Tree:
        flat, unravel = _tree.ravel(x)
        return unravel(self.term.prox(flat, step))

    def _value(self, y: Tree) -> Array:
        return self.term._value(_tree.ravel(y)[0])

    def _rules(self, x: Tree = None) -> list[Rule]:
        return self.term._rules(_tree.ravel(x)[0])

    def _project(self, x: Tree) -> Tree:
        flat, unravel = _tree.ravel(x)
        return unravel(self.term._project(flat))


def _is_term(h: Any) -> bool:
    return h is None or (callable(h) and hasattr(h, "prox"))


def _bind_one(h: Any, x: Tree) -> Term:
    if isinstance(h, type):
        raise TypeError(f"got the class {h.__name__}; call it, as in {h.__name__}(...)")
    if not _is_term(h):
        raise TypeError(
            f"expected a term from jaspal.prox, not {type(h).__name__}; "
            "wrap functions of your own in prox.Custom or prox.Projection"
        )
    term: Term = Everything() if h is None else h if isinstance(h, Term) else Custom(h, h.prox)
    leaves, structure = _tree.flatten(x)
    if isinstance(term, Custom | Projection) or jax.tree_util.treedef_is_leaf(structure):
        return term._bind(x)
    if term._separable or len(leaves) == 1:
        return Sum([term._bind(leaf) for leaf in leaves], structure)
    return Joint(term._bind(jax.ShapeDtypeStruct((_tree.size(x),), _tree.dtype(x))))


def bind(h: Any, x: Tree, name: str, target: str) -> Term:
    """The argument `name`, a term or a pytree of terms, as one term on `target`, which is x."""
    terms, structure = _tree.flatten(h, is_leaf=_is_term)
    try:
        parts = structure.flatten_up_to(x)
    except ValueError:
        raise ValueError(
            f"`{name}` has the pytree structure {structure}, "
            f"which does not match that of {target}, {jax.tree.structure(x)}"
        ) from None
    try:
        bound = [_bind_one(term, part) for term, part in zip(terms, parts, strict=True)]
    except (ValueError, TypeError) as error:
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(f"`{name}` does not fit {target}: {error}") from error
    return bound[0] if jax.tree_util.treedef_is_leaf(structure) else Sum(bound, structure)
