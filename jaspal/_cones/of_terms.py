"""The cones that stand for the conic terms of `jaspal.prox`."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaspal._backend import flow, pairs, tree, xp
from jaspal._backend.blas import Host
from jaspal._backend.tree import Layout
from jaspal._cones.exponential import Exponential
from jaspal._cones.norms import Ball, Norm
from jaspal._cones.power import Power
from jaspal._cones.product import Cones, Group
from jaspal._cones.protocol import Cone
from jaspal._cones.second_order import SecondOrder
from jaspal._cones.semidefinite import Semidefinite, Storage
from jaspal.prox._balls import L2Ball, SecondOrderCone
from jaspal.prox._complex import OnComplex
from jaspal.prox._compose import Stack
from jaspal.prox._cones import ExponentialCone, PowerCone, Shifted
from jaspal.prox._penalties import L1, GroupL1
from jaspal.prox._spectral import PSDCone, Triangles
from jaspal.prox._term import Term

# A radius above this power of the largest float counts as infinite, and a weight below its
# reciprocal as 0. The squares of such numbers are about to overflow or to vanish.
HUGE_POWER = 0.45
_CONES = SecondOrderCone, ExponentialCone, PowerCone, Triangles, Shifted, PSDCone


def is_conic(term: Term) -> bool:
    """Whether the term is a product of cones, a sum of Euclidean norms, or a Euclidean ball."""
    if isinstance(term, OnComplex):
        is_one_array = term.joined is None and all(term.pairs.is_complex)
        return is_one_array and isinstance(term.term, L1 | GroupL1 | L2Ball)
    return isinstance(term, (*_CONES, GroupL1, L2Ball))


class _Found(NamedTuple):
    """The cones of one term. Each array has a column for each cone."""

    cone: Cone
    places: Host  # indices into the term's argument
    offset: Array


def _columns(array: Array) -> Array:
    """The vectors along the last axis, as columns."""
    return array.reshape(-1, array.shape[-1]).T


def _norms(term: Term, places: Host, zeros: Array) -> _Found:
    """The groups of a norm or a ball. A last axis of `places` has the real numbers of an entry."""
    if isinstance(term, L2Ball):
        center = xp.broadcast_to(term.center, places.shape[:-1])
        if places.shape[-1] == 2:
            center = pairs.to_real(xp.cast(center, pairs.complex_dtype(zeros.dtype)))
        return _Found(Ball(term.radius.reshape(1)), places.reshape(-1, 1), -center.reshape(-1, 1))
    assert isinstance(term, GroupL1 | L1)
    if isinstance(term, L1):
        places = places[..., None, :]
    elif term.axis is None:
        places = places.reshape(-1, places.shape[-1])
    else:
        places = np.moveaxis(places, term.axis % (places.ndim - 1), -2)
    weight = xp.broadcast_to(term.weight, places.shape[:-2]).ravel()
    places = places.reshape(len(weight), -1).T
    return _Found(Norm(weight), places, zeros.reshape(places.shape))


def _found(term: Term, layout: Layout) -> _Found:
    places: Host = np.arange(layout.size, dtype=np.int32).reshape(layout.shapes[0])
    offset = xp.cast(np.zeros(places.shape), layout.dtype)
    if isinstance(term, OnComplex):
        return _norms(term.term, places, offset)
    if isinstance(term, GroupL1 | L2Ball):
        return _norms(term, places[..., None], offset)
    if isinstance(term, PSDCone):
        storage = Storage(len(places), is_packed=False)
        return _Found(Semidefinite(storage), places.reshape(-1, 1), offset.reshape(-1, 1))
    if isinstance(term, Shifted):
        offset, places = term.offset, places.reshape(term.offset.shape)
        term = term.cone
    cone: Cone = SecondOrder()
    if isinstance(term, Triangles):
        cone = Semidefinite(Storage(math.isqrt(2 * places.shape[-1]), is_packed=True))
    elif isinstance(term, ExponentialCone):
        cone = Exponential()
    elif isinstance(term, PowerCone):
        cone = Power(xp.broadcast_to(term.alpha, places.shape[:-1]).ravel())
    elif places.shape[-1] == 1:  # t ≥ 0, which is the semidefinite cone of order 1
        cone = Semidefinite(Storage(1, is_packed=True))
    return _Found(cone, _columns(places), _columns(offset))


def _merged(stack: Stack) -> Iterator[_Found]:
    """The cones of a stack, with one result for each kind and dimension."""
    alike: dict[object, list[_Found]] = {}
    start = 0
    for term, layout in zip(stack.terms, stack.layouts, strict=True):
        if is_conic(term) and layout.size:
            found = _found(term, layout)
            key = tree.flatten(found.cone)[1], len(found.places)
            alike.setdefault(key, []).append(found._replace(places=start + found.places))
        start += layout.size
    for parts in alike.values():
        yield jax.tree.map(lambda *arrays: xp.concatenate(arrays), *parts)


def _group(found: _Found, rows: Host, variables: Host) -> tuple[Group, Array | None]:
    """The group, and which of its cones fix their entries: an infinite weight or a radius of 0."""
    cone, rows = found.cone, np.ascontiguousarray(rows, np.intp)
    if isinstance(cone, Norm | Ball):
        size = cone.weight if isinstance(cone, Norm) else cone.radius
        huge = float(np.finfo(size.dtype).max) ** HUGE_POWER
        present = (
            (size > 1 / huge) & (size < np.inf)
            if isinstance(cone, Norm)
            else (size > 0) & (size < huge)
        )
        if not flow.is_known_true(present.all()):
            fixes = size == (np.inf if isinstance(cone, Norm) else 0)
            cone = type(cone)(xp.where(present, size, 1))
            return Group(cone, rows, found.offset, present, variables), fixes
    return Group(cone, rows, found.offset, None, variables), None


def cones(h: Stack, S: Stack, lower: Array, upper: Array) -> tuple[Cones | None, Array, Array]:
    """The cones of a problem, or None, and the bounds on (x, A(x)) with the entries they fix."""
    n = sum(layout.size for layout in h.layouts)
    size = len(lower) - n
    found = [_group(part, part.places, None) for part in _merged(S)]
    for part in _merged(h):
        rows = size + np.arange(part.places.size, dtype=np.int32).reshape(part.places.shape)
        found.append(_group(part, rows, part.places))
        size += rows.size
    for group, fixes in found:
        if fixes is not None:
            places = (n + group.rows if group.variables is None else group.variables).ravel()
            lower, upper = (
                xp.put_at(side, places, xp.where(fixes[None], -group.offset, free).ravel())
                for side, free in ((lower, -np.inf), (upper, np.inf))
            )
    groups = [group for group, _ in found]
    return Cones(groups, size + h.count_of_sums) if groups else None, lower, upper


def given(h: Stack, S: Stack) -> list[Cone]:
    """The cone of each group of `cones`, with its weights or radii even if they are 0 or ∞."""
    return [part.cone for stack in (S, h) for part in _merged(stack)]
