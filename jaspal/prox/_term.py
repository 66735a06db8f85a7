"""What every term offers to users, and what the solver asks of it besides."""

from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaspal._base import tree, xp
from jaspal._base.kinds import Numbers
from jaspal._base.tree import Tree

Carry: TypeAlias = tuple[Array, ...]  # what a prox keeps from one call to the next


class Rule(NamedTuple):
    """A condition on a term's numbers: an error if they are concrete, else a status."""

    broken: Array
    text: str
    empties: bool = True  # breaking it leaves an empty set, not a meaningless term


def floating(x: ArrayLike) -> Array:
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.inexact) else x.astype(float)


class Term(tree.Node):
    """A closed convex function h."""

    _is_set = False  # h is an indicator function
    _is_bounded = False  # its domain is, whatever its numbers
    _separable = False  # h is a sum over entries, so each entry may have its own step
    _polyhedral = False  # its faces are known, and its private methods are written against `xp`

    def __call__(self, x: Tree) -> Array:
        raise NotImplementedError

    def prox(self, x: Tree, step: ArrayLike = 1.0) -> Tree:
        """The minimiser over y of step·h(y) + ½‖y − x‖²."""
        raise NotImplementedError

    def __repr__(self) -> str:
        fields = (f"{name}={getattr(self, name)!r}" for name in self._data + self._static)
        return f"{type(self).__name__}({', '.join(fields)})"

    def _store(self, **numbers: Numbers) -> None:
        """Keep a constructor's numbers and check those that are concrete."""
        for name, value in numbers.items():
            if not isinstance(value, jax.Array):
                value = np.asarray(value)
            if not jnp.isdtype(value.dtype, ("integral", "real floating")):
                raise TypeError(f"{type(self).__name__}: `{name}` must be real numbers")
            setattr(self, name, value)
        self._enforce()

    def _enforce(self, *x: Array) -> None:
        if not tree.is_traced(self):
            with jax.ensure_compile_time_eval():
                for rule in self._rules(*x):
                    if rule.broken.any():
                        raise ValueError(f"{type(self).__name__}: {rule.text}")

    def _rules(self, x: Tree = None) -> list[Rule]:
        return []

    def _bind(self, x: Tree) -> Self:
        """This term for variables shaped like x; a ValueError if it cannot take them."""
        for name, shape in self._shapes(x).items():
            actual = getattr(self, name).shape
            fits = all(a in (1, b) for a, b in zip(actual[::-1], shape[::-1], strict=False))
            if len(actual) > len(shape) or not fits:
                raise ValueError(
                    f"{type(self).__name__}: `{name}` has shape {actual}, "
                    f"which does not broadcast to {shape}"
                )
        bound: Self = jax.tree.map(lambda leaf: xp.cast(leaf, x.dtype), self)
        return bound

    def _shapes(self, x: Array) -> dict[str, tuple[int, ...]]:
        """The shape to which each number must broadcast."""
        return dict.fromkeys(self._data, x.shape if self._separable else ())

    def _value(self, y: Tree) -> Array:
        """h at a point known to lie in its domain."""
        return self(y)

    def _prox_value(self, x: Tree, step: ArrayLike) -> tuple[Tree, Array]:
        y = self.prox(x, step)
        return y, self._value(y)

    def _first_carry(self, x: Tree) -> Carry:
        return ()

    def _prox_from(self, x: Tree, step: Array, carry: Carry) -> tuple[Tree, Array, Carry]:
        """`_prox_value` in a run of calls at nearby points, where a term may reuse its work."""
        return *self._prox_value(x, step), carry

    def _allowing(self, carry: Carry, rough: Array) -> Carry:
        """The carry for a call that may be `rough`: in the domain, but only near the prox."""
        return carry

    def _was_exact(self, carry: Carry) -> Array:
        return xp.YES

    def _project(self, x: Tree) -> Tree:
        """The nearest point of the domain of h."""
        return x

    def _along_domain(self, d: Tree) -> Tree:
        """The part of a direction in the affine hull of the domain, if known; d may be a batch."""
        return d

    def _subgradient(self, y: Tree, target: Tree, known: Tree) -> Tree:
        """A subgradient at y, near `target` if h is polyhedral and otherwise `known`."""
        return known

    def _free(self, y: Tree) -> Tree:
        """A mask of the entries that can move on the face of h that holds y."""
        raise NotImplementedError

    def _interval(self) -> tuple[Numbers, Numbers, Numbers]:
        """A polyhedral h is an l1 norm on a box, with `_sums` fixed: its bounds and its weight."""
        raise NotImplementedError

    def _count_of_sums(self, x: Array) -> int:
        return 0

    def _sums(self, x: Array) -> tuple[Array, Array] | None:
        """As a matrix for the flat x, and a right side."""
        return None

    def _confine(self, weights: Tree, d: Tree) -> Tree:
        """A direction, or a batch, projected on the face where the entries of weight 0 are fixed.

        The others take up a correction in proportion to their weights.
        """
        return xp.where(weights > 0, d, 0)

    def _envelope(self, y: Tree, s: Tree, v: Tree, step: ArrayLike) -> Array:
        """A function of the term's numbers with the derivative of min h(x) − ⟨s, x⟩.

        The minimiser y is the prox of v = y + step·s, and moves with the numbers as that does.
        """
        x, value = self._prox_value(v, step)
        products = sum(jax.tree.leaves(jax.tree.map(lambda s, x: jnp.sum(s * x), s, x)))
        return value - products


class Set(Term):
    """The indicator of a closed convex set: 0 on it, to rounding, and infinite off it."""

    _is_set = True

    def __call__(self, x: Tree) -> Array:
        x, term = jax.lax.stop_gradient((floating(x), self))
        gap = xp.largest(x - term._project(x))
        size = sum((xp.largest(xp.like(v, x)) for v in jax.tree.leaves(term)), xp.norm(x.ravel()))
        inside = gap <= 4 * xp.eps(x) ** (2 / 3) * size
        return jnp.where(inside, 0, jnp.inf).astype(x.dtype)

    def prox(self, x: Tree, step: ArrayLike = 1.0) -> Tree:
        """The projection of x on the set, whatever the step."""
        return self._project(floating(x))

    def _value(self, y: Tree) -> Array:
        return xp.cast(0, tree.dtype(y))

    def _prox_value(self, x: Tree, step: ArrayLike) -> tuple[Tree, Array]:
        return self._project(x), self._value(x)


class Penalty(Term):
    """weight·(a norm), finite everywhere."""

    weight: Array

    def _rules(self, x: Tree = None) -> list[Rule]:
        return [Rule(self.weight < 0, "`weight` must not be negative", empties=False)]

    def _envelope(self, y: Tree, s: Tree, v: Tree, step: ArrayLike) -> Array:
        return self(y)


class Cone(Set):
    """A product of cones, each along the last axis. Its projection has a cheap exact derivative."""

    def _slopes(self, x: Array) -> Carry:
        """What that derivative at x is made from. By default it is a matrix for each cone."""
        units = jnp.eye(x.shape[-1], dtype=x.dtype)
        derivative = jax.linearize(self._project, x)[1]
        return (jax.vmap(lambda e: derivative(jnp.broadcast_to(e, x.shape)))(units),)

    def _along(self, slopes: Carry, v: Array) -> Array:
        return (slopes[0] * v[None]).sum(-1).transpose(*range(1, v.ndim), 0)

    def _largest(self, v: Array) -> Array:
        """The largest entry of its cone, for each entry."""
        return 0 * v + v.max(-1, keepdims=True)
