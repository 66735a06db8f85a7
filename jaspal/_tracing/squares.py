"""Finds the Euclidean norms in a jaxpr, and rewrites each as one equation of the primitive `NORM`.

A norm is a `hypot`, the modulus of a complex number, or the square root of a weighted sum of
squares, √Σwᵢvᵢ². Each vᵢ depends on x and no wᵢ does. The signs of the weights may be unknown while
tracing, so they are not examined here. A sum with a constant term, or with a product of two
different arrays, is not a sum of squares.
"""

import functools
import itertools
import math
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaspal._backend import jaxprs, tree
from jaspal._backend.jaxprs import Read
from jaspal._backend.tree import Tree
from jaspal._tracing import degree, kinks
from jaspal._tracing.patterns import shape_of

# The norms along the last axis of v, with the operands (v) or (v, w). The primitive only marks a
# norm for analysis. It has no derivative and cannot be compiled: `sum_of_squares` evaluates it.
NORM = core.Primitive("norm")
NORM.def_abstract_eval(lambda v, *_: v.update(shape=v.shape[:-1]))

# The primitives that only move entries, each with the slice of its operands that are not indices.
_MOVES = dict.fromkeys(
    """broadcast_in_dim concatenate copy pad reshape rev slice squeeze stack
    transpose""".split(),  # noqa: SIM905
    slice(None),
) | {"select_n": slice(1, None), "gather": slice(1), "dynamic_slice": slice(1)}


def sum_of_squares(v: Array, w: Array | None = None) -> Array:
    """The square of `NORM`."""
    return (v * v if w is None else w * (v * v)).sum(-1)


class _Terms(NamedTuple):
    """The v and w of an array of sums of squares. Both have a further, last axis for the terms."""

    v: Array
    w: Array | None = None  # None if every weight is 1

    def changed(self, change: Callable[[Array], Array]) -> "_Terms":
        return jax.tree.map(change, self)

    def scaled(self, factor: Array) -> "_Terms":
        """The terms times a factor that broadcasts to them."""
        w = jnp.broadcast_to(jnp.asarray(factor, self.v.dtype), self.v.shape)
        return _Terms(self.v, w if self.w is None else w * self.w)


def _combined(combine: Callable[[list[Array]], Array], parts: Sequence[_Terms]) -> _Terms:
    """`combine` applied to the v of the parts, and to their w."""
    v = combine([part.v for part in parts])
    if all(part.w is None for part in parts):
        return _Terms(v)
    return _Terms(v, combine([jnp.ones(p.v.shape, v.dtype) if p.w is None else p.w for p in parts]))


class _Sum(NamedTuple):
    """An array of sums of squares."""

    length: int  # the number of terms in each sum
    terms: Callable[[Read], _Terms]  # computes the terms from the values of the variables
    squared: frozenset[object]  # the variables whose entries are squared


def _merged(parts: Iterable[_Sum], length: int, terms: Callable[[Read], _Terms]) -> _Sum:
    return _Sum(length, terms, frozenset[object]().union(*(part.squared for part in parts)))


def _has_literal(v: Tree, value: float) -> bool:
    return isinstance(v, core.Literal) and bool(np.all(v.val == value))


def _is_real(v: Tree) -> bool:
    return str(v.aval.dtype) in ("float32", "float64")


def _added(parts: list[_Sum], shape: tuple[int, ...]) -> _Sum:
    def join(arrays: list[Array]) -> Array:
        return jnp.concatenate([jnp.broadcast_to(v, (*shape, v.shape[-1])) for v in arrays], -1)

    length = sum(part.length for part in parts)
    return _merged(parts, length, lambda read: _combined(join, [p.terms(read) for p in parts]))


def _summed(part: _Sum, shape: tuple[int, ...], axes: Sequence[int]) -> _Sum:
    """The sum along some axes of an array of this shape."""
    kept = [k for k in range(len(shape)) if k not in axes]
    length = part.length * math.prod(shape[k] for k in axes)

    def merge(v: Array) -> Array:
        return v.transpose(*kept, *axes, len(shape)).reshape(*(shape[k] for k in kept), length)

    return _Sum(length, lambda read: part.terms(read).changed(merge), part.squared)


def _product_axes(eqn: core.JaxprEqn) -> tuple[tuple[int, ...], list[list[int]]]:
    """For a product, the shape of its terms before any sum, and each operand's axes within it.

    That shape is the shape of the result, followed by the contracted axes.
    """
    shape = shape_of(eqn.outvars[0])
    if eqn.primitive is not lax.dot_general_p:
        return shape, [list(range(len(shape_of(v)))) for v in eqn.invars]
    contracted, batch = eqn.params["dimension_numbers"]
    free, places = itertools.count(len(batch[0])), []
    for v, summed, shared in zip(eqn.invars, contracted, batch, strict=True):
        known = {axis: k for k, axis in (*enumerate(shared), *enumerate(summed, len(shape)))}
        places.append([known[k] if k in known else next(free) for k in range(len(shape_of(v)))])
    return (*shape, *(shape_of(eqn.invars[0])[k] for k in contracted[0])), places


def _spread(shape: tuple[int, ...], axes: list[int], v: Array) -> Array:
    """v broadcast to `shape`, in which its axes become `axes`. Its last axis stays last."""
    v = jnp.transpose(v, (*map(int, np.argsort(axes)), len(axes)))
    return lax.broadcast_in_dim(v, (*shape, v.shape[-1]), (*sorted(axes), len(shape)))


class Norms:
    """The norms of a closed jaxpr whose calls of `jit` are inlined, as a function of its inputs.

    Attributes:
        found: for each variable that is an array of norms, the sums under the roots.
    """

    def __init__(self, closed: Tree) -> None:
        self.closed, jaxpr = closed, closed.jaxpr
        self.found: dict[object, _Sum] = {}
        self._sums: dict[object, _Sum] = {}
        self._dependent = set[object](jaxpr.invars)
        self._producers = {v: eqn for eqn in jaxpr.eqns for v in eqn.outvars}
        self._constants = dict(zip(jaxpr.constvars, closed.consts, strict=True))
        for eqn in jaxpr.eqns:
            if not (eqn.outvars and any(map(self._depends, eqn.invars))):
                continue
            self._dependent.update(eqn.outvars)
            if (norm := self._norm(eqn)) and norm.length and _is_real(eqn.outvars[0]):
                self.found[eqn.outvars[0]] = norm
            elif total := self._sum(eqn):
                self._sums[eqn.outvars[0]] = total

    def _depends(self, v: object) -> bool:
        return not isinstance(v, core.Literal) and v in self._dependent

    def _producer(self, v: object, *names: str) -> core.JaxprEqn | None:
        """The equation that computes v, if its primitive has one of these names."""
        eqn = None if isinstance(v, core.Literal) else self._producers.get(v)
        return eqn if eqn and eqn.primitive.name in names else None

    def _sum_in(self, v: object) -> _Sum | None:
        return self._sums.get(v) if self._depends(v) else None

    def _is_own_square(self, v: Tree) -> bool:
        """Whether v is a constant 0 or NaN. `jnp.std` selects NaN if it has too few entries."""
        while eqn := self._producer(v, "broadcast_in_dim", "convert_element_type"):
            v = eqn.invars[0]
        return isinstance(v, core.Literal) and bool(np.all((v.val == 0) | np.isnan(v.val)))

    def _are_equal(self, a: Tree, b: Tree) -> bool:
        """Whether two variables are computed by the same operations from the same values."""
        pending, seen = [(a, b)], set[tuple[int, int]]()
        while pending:
            a, b = pending.pop()
            if a is b or (id(a), id(b)) in seen:
                continue
            seen.add((id(a), id(b)))
            values = [
                v.val if isinstance(v, core.Literal) else self._constants.get(v) for v in (a, b)
            ]
            if (shape_of(a), a.aval.dtype) != (shape_of(b), b.aval.dtype):
                return False
            if values[0] is not None or values[1] is not None:
                if tree.is_traced(values) or not np.array_equal(*values):  # type: ignore[arg-type]
                    return False
                continue
            first, second = self._producers.get(a), self._producers.get(b)
            if not (first and second and _operation(first, a) == _operation(second, b)):
                return False
            pending += zip(first.invars, second.invars, strict=True)
        return True

    def _square(self, v: Tree) -> _Sum | None:
        """|v|², for a variable that depends on x."""
        if v in self.found:
            return self.found[v]
        if eqn := self._producer(v, "abs"):
            return self._square(eqn.invars[0])
        own = frozenset([v])
        if str(v.aval.dtype) in ("complex64", "complex128"):
            return _Sum(2, lambda read: _Terms(jnp.stack([read(v).real, read(v).imag], -1)), own)
        return _Sum(1, lambda read: _Terms(read(v)[..., None]), own) if _is_real(v) else None

    def _norm(self, eqn: core.JaxprEqn) -> _Sum | None:
        """The sums under the root, if the equation computes norms."""
        name = kinks.name(eqn)
        if name == "sqrt" or (name == "pow" and _has_literal(eqn.invars[1], 0.5)):
            return self._sum_in(eqn.invars[0])
        if not ((name == "hypot" or kinks.is_modulus(eqn)) and all(map(self._depends, eqn.invars))):
            return None
        parts = list(filter(None, map(self._square, eqn.invars)))
        return _added(parts, shape_of(eqn.outvars[0])) if len(parts) == len(eqn.invars) else None

    def _sum(self, eqn: core.JaxprEqn) -> _Sum | None:
        """The result of an equation as sums of squares, or None if it is not known to be such."""
        name, first, out = eqn.primitive.name, eqn.invars[0], eqn.outvars[0]
        power = eqn.params["y"] if name == "integer_pow" else None
        if name == "square" or power == 2 or (name == "pow" and _has_literal(eqn.invars[1], 2)):
            return self._square(first) if _is_real(out) else None
        if name in ("mul", "div", "dot_general"):
            return self._product(eqn)
        if name in _MOVES:
            return self._moved(eqn)
        if name == "add":
            terms = [v for v in eqn.invars if not _has_literal(v, 0)]
            parts = list(filter(None, map(self._sum_in, terms)))
            return _added(parts, shape_of(out)) if len(parts) == len(terms) else None
        if (part := self._sum_in(first)) is None:
            return None
        if name == "reduce_sum":
            return _summed(part, shape_of(first), eqn.params["axes"])
        if name == "convert_element_type" and _is_real(out):
            cast = functools.partial(jnp.asarray, dtype=out.aval.dtype)  # type: ignore[attr-defined]
            return part._replace(terms=lambda read: part.terms(read).changed(cast))
        return part if name == "real" or power == 1 else None

    def _moved(self, eqn: core.JaxprEqn) -> _Sum | None:
        """The result of an equation in `_MOVES`, which is applied to each term."""
        places = range(len(eqn.invars))[_MOVES[eqn.primitive.name]]
        parts = {k: self._sum_in(eqn.invars[k]) for k in places}
        fill = eqn.params.get("fill_value")
        if not (fill is None or fill == 0 or fill != fill) or not all(
            parts[k] or self._is_own_square(v) if k in parts else not self._depends(v)
            for k, v in enumerate(eqn.invars)
        ):
            return None
        length = max(part.length for part in parts.values() if part)

        def terms(read: Read) -> _Terms:
            def move(*moved: Array) -> Array:
                given = dict(zip(places, moved, strict=True))
                inputs = [given[k] if k in given else read(v) for k, v in enumerate(eqn.invars)]
                return jaxprs.apply(eqn.primitive, eqn.params, eqn.ctx, inputs)[0]

            def combine(arrays: list[Array]) -> Array:
                padded = (
                    jnp.pad(v, [(0, 0)] * (v.ndim - 1) + [(0, length - v.shape[-1])])
                    for v in arrays
                )
                return jax.vmap(move, -1, -1)(*padded)

            own = [
                part.terms(read) if part else _Terms(jnp.real(read(eqn.invars[k]))[..., None])
                for k, part in parts.items()
            ]
            return _combined(combine, own)

        return _merged(filter(None, parts.values()), length, terms)

    def _product(self, eqn: core.JaxprEqn) -> _Sum | None:
        """The result of a product of sums of squares with data, or of an array with itself."""
        (shape, axes), out = _product_axes(eqn), eqn.outvars[0]
        side, is_quotient = int(not self._depends(eqn.invars[0])), eqn.primitive is lax.div_p
        own, other = eqn.invars[side], eqn.invars[1 - side]
        if is_quotient and self._depends(eqn.invars[1]):
            return None
        if self._depends(other):
            part = self._self_product(own, other) if axes[0] == axes[1] else None
        else:
            part = self._sum_in(own) if _is_real(out) else None
        if part is None or out.aval.dtype != own.aval.dtype:  # type: ignore[attr-defined]
            return None

        def terms(read: Read) -> _Terms:
            found = part.terms(read).changed(functools.partial(_spread, shape, axes[side]))
            if self._depends(other):
                return found
            factor = _spread(shape, axes[1 - side], jnp.asarray(read(other))[..., None])
            return found.scaled(1 / factor if is_quotient else factor)

        return _summed(part._replace(terms=terms), shape, range(len(shape_of(out)), len(shape)))

    def _self_product(self, a: Tree, b: Tree) -> _Sum | None:
        """a·b entry by entry, if it is v·v, z·conj(z), or (w·v)·v with data w."""
        for own, other in ((a, b), (b, a)):
            conjugate = self._producer(other, "conj")
            if _is_real(own) and self._are_equal(own, other):
                return self._square(own)
            if conjugate and self._are_equal(own, conjugate.invars[0]):
                return self._square(own)
            eqn = self._producer(other, "mul", "dot_general")
            if not (eqn and _is_real(own) and shape_of(own) == shape_of(other)):
                continue
            shape, axes = _product_axes(eqn)
            side = int(not self._depends(eqn.invars[0]))
            factor, part = eqn.invars[1 - side], self._square(own)
            is_entrywise = shape == shape_of(own) and axes[side] == list(range(len(shape)))
            is_scaled = is_entrywise and not self._depends(factor)
            if part and is_scaled and self._are_equal(own, eqn.invars[side]):
                return _weighted(part, factor, shape, axes[1 - side])
        return None

    def sizes(self) -> dict[object, tuple[int, int]]:
        """For each variable in `found`, the number of its norms and the length of each."""
        return {v: (math.prod(shape_of(v)), part.length) for v, part in self.found.items()}

    def nonlinear(self) -> set[object]:
        """The variables in `found` whose entries are not known to be affine in the inputs."""
        jaxpr = self.closed.jaxpr
        squared = [v for part in self.found.values() for v in part.squared]
        degrees = degree.of(jaxpr.replace(outvars=squared), [1.0] * len(jaxpr.invars))
        curved = {v for v, own in zip(squared, degrees, strict=True) if own > 1}
        return {v for v, part in self.found.items() if curved & part.squared}

    def marked(self, chosen: Collection[object], inputs: Sequence[Array]) -> list[Array]:
        """Evaluate the jaxpr, with `NORM` for the `chosen` variables of `found`."""

        def step(eqn: core.JaxprEqn, read: Read) -> Sequence[Array | None]:
            if eqn.outvars and eqn.outvars[0] in chosen:
                norms = NORM.bind(*jax.tree.leaves(self.found[eqn.outvars[0]].terms(read)))
                return [
                    norms,
                    *[None] * len(eqn.outvars[1:]),
                ]  # only the rule of `hypot` reads those
            return jaxprs.apply(eqn.primitive, eqn.params, eqn.ctx, list(map(read, eqn.invars)))

        return jaxprs.evaluate(self.closed, inputs, step)


def _weighted(part: _Sum, factor: object, shape: tuple[int, ...], axes: list[int]) -> _Sum:
    """The sums of this shape, times the variable `factor`, whose axes within it are `axes`."""

    def terms(read: Read) -> _Terms:
        return part.terms(read).scaled(_spread(shape, axes, jnp.asarray(read(factor))[..., None]))

    return part._replace(terms=terms)


def _operation(eqn: core.JaxprEqn, result: Tree) -> Hashable:
    """A key for the way in which an equation computes one of its results."""
    return eqn.primitive, len(eqn.invars), eqn.outvars.index(result), kinks.parameters(eqn)
