"""Neighbours that differ from a point in one or two entries.

An exchange removes an entry, and then admits one of those with the steepest slopes at the point
that is left (Beck and Eldar, 2013). The exchanges are numbered so that the most promising come
first: the steepest entry in place of each entry in turn, from the smallest, then the second
steepest, and so on. The terms of a stack take turns.

The slice of a term is handled as a matrix, with a row for each entry. The row of a complex entry or
of a complementary pair has two columns.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaspal._aspal.neighbours.surroundings import Surroundings, Values
from jaspal._backend import xp
from jaspal.prox._compose import Stack
from jaspal.prox._term import Moves

NONE = xp.count(-1)  # the place of no entry
LEAST_ENTRY = 1e-3  # the least size of an admitted entry, relative to the largest entry


class _Part(NamedTuple):
    """A term with its slice of the point."""

    moves: Moves
    y: Array
    is_user_term: bool  # the term is the user's, and may have nothing to do with supports

    @property
    def is_nonzero(self) -> Array:
        return (self.y != 0).any(1)

    def exchanges(self) -> Array:
        """The number of exchanges, capped so that it fits a counter."""
        used = xp.like(self.is_nonzero.sum(), self.y)
        unused = len(self.y) - used
        count = {Moves.SWAPS: used * unused, Moves.SUPPORTS: (used + 1) * (unused + 1)}.get(
            self.moves, used
        )
        return xp.count(xp.minimum(xp.where(self.is_user_term & (unused == 0), 0, count), 2**20))

    def places(self, number: Array) -> tuple[Array, Array]:
        """Which nonzero entry an exchange removes, and which zero entry it admits, by rank."""
        used = self.is_nonzero.sum(dtype=np.int32)
        if self.moves is Moves.SWAPS:
            return number % xp.maximum(used, 1), number // xp.maximum(used, 1)
        if self.moves is Moves.SUPPORTS:
            # Each round begins with an entry admitted alone, and the first round only removes.
            removed, turn = number % (used + 1) - 1, number // (used + 1)
            return removed, xp.where(removed == NONE, turn, turn - 1)
        return number, NONE


def _at_place(keys: Array, eligible: Array, place: Array) -> Array:
    """A column that marks the eligible row whose key has this place in increasing order, if any."""
    row = xp.where(eligible, keys, np.inf).argsort(stable=True)[xp.clip(place, 0, len(keys) - 1)]
    return ((xp.positions(keys) == xp.count(row)) & eligible & (place != NONE))[:, None]


def _squares(rows: Array) -> Array:
    return (rows * rows).sum(1)


def _removed_row(part: _Part, gradient: Array, place: Array) -> Array:
    """Entries are removed from the smallest up, or else in the order of the slope of the change."""
    y, keys = part.y, _squares(part.y)
    if part.moves in (Moves.PAIRS, Moves.SIGNS):
        change = (y[:, ::-1] if part.moves is Moves.PAIRS else -y) - y
        keys = (gradient * change).sum(1) / xp.positive_or_one(keys)
    return _at_place(keys, part.is_nonzero, place)


def _admitted_and_held(
    part: _Part, removed: Array, gradient: Array, place: Array
) -> tuple[Array, Array]:
    """Masks of the entries that the exchange admits, and of those that a trial run holds at 0."""
    y, is_zero = part.y, xp.broadcast_to(~part.is_nonzero[:, None], part.y.shape)
    if part.moves is Moves.PAIRS:
        return removed & (y == 0), ~is_zero & ((y == 0) != removed)
    if part.moves is Moves.SIGNS:
        return is_zero & False, is_zero & False
    admitted = is_zero & _at_place(-_squares(gradient), ~part.is_nonzero, place)
    return admitted, (is_zero | removed) & ~admitted


def _rows(h: Stack, v: Array) -> dict[int, Array]:
    """The slices of v as matrices, by the position of their term, for the terms that have moves."""
    inputs = enumerate(zip(h.terms, h.moves, h._pieces(v), strict=True))
    return {
        k: piece.reshape(-1, 2 if moves is Moves.PAIRS else term._reals_per_entry)
        for k, (term, moves, piece) in inputs
        if moves is not Moves.NONE and len(piece)
    }


def _parts(h: Stack, z: Array) -> dict[int, _Part]:
    return {k: _Part(h.moves[k], y, not h.terms[k]._knows_manifold) for k, y in _rows(h, z).items()}


def _joined(h: Stack, slices: dict[int, Array], otherwise: Array) -> Array:
    """The vector with these slices, and with those of `otherwise` for the other terms."""
    pieces = enumerate(h._pieces(otherwise))
    return xp.concatenate([slices[k].ravel() if k in slices else piece for k, piece in pieces])


def count(h: Stack, z: Array) -> Array:
    """The number of exchanges at z. Some may change nothing, if the terms differ in size."""
    counts = [part.exchanges() for part in _parts(h, z).values()]
    return len(counts) * xp.stack(counts).max() if counts else xp.ZERO


def zeros_to_hold(h: Stack, z: Array) -> Array:
    """The entries that a trial run from z holds at 0, if no exchange has led to z."""
    held = {}
    for k, part in _parts(h, z).items():
        rows = part.is_nonzero[:, None]
        # A pair of zeros may take either branch, and a sign is never held.
        held[k] = (part.y == 0) & (rows if part.moves in (Moves.PAIRS, Moves.SIGNS) else ~rows)
    return _joined(h, held, xp.full_like(z, False, bool))


def distant(h: Stack, x: Array, seed: Array) -> tuple[Array, Array]:
    """A start far from the support of x, and the entries that a trial run from there holds at 0.

    These are the nonzero entries and, so that the starts differ, a pseudorandom quarter of the
    rest. A pair takes its other branch, and half the signs change.
    """
    start, held, draws = {}, {}, _rows(h, xp.pseudorandom(x, seed))
    for k, part in _parts(h, x).items():
        y, draw = part.y, draws[k][:, :1]
        if part.moves is Moves.SIGNS:
            start[k], held[k] = xp.where(draw > 0, y, -y), y == 0
        elif part.moves is Moves.PAIRS:
            start[k], held[k] = y[:, ::-1], y != 0
        else:  # the start is not quite 0, which may be a saddle point of f
            held[k] = xp.broadcast_to(part.is_nonzero[:, None] | (draw > 0.5), y.shape)
            start[k] = xp.where(held[k], 0, LEAST_ENTRY * xp.largest(y) * draws[k])
    return _joined(h, start, x), _joined(h, held, xp.full_like(x, False, bool))


class Exchange(NamedTuple):
    z: Array
    held: Array  # a mask of the entries that a trial run from z holds at 0
    exists: Array
    cost: Array  # the rise of the smooth part from the removal, plus any rise of h
    gain: Array  # the fall of the smooth part from the admission, plus any fall of h


def exchange(around: Surroundings, base: Values, number: Array) -> Exchange:
    """The exchange with this number, at a point with the values `base`."""
    h, z = around.model.problem.h, around.z
    parts, slopes = _parts(h, z), _rows(h, base.gradient)
    places, removed, rest = {}, {}, {}
    for turn, (k, part) in enumerate(parts.items()):
        own = number // len(parts)
        is_chosen = (number % len(parts) == turn) & (own < part.exchanges())
        out, places[k] = (xp.where(is_chosen, place, NONE) for place in part.places(own))
        removed[k] = _removed_row(part, slopes[k], out)
        rest[k] = xp.where(removed[k], -part.y if part.moves is Moves.SIGNS else 0, part.y)
    left = _joined(h, rest, z)
    # f is evaluated only in the domain of h, which a removal may have left if h is the user's.
    before = around.evaluate(left if h.has_exact_subgradients else around.model.project(left))

    slopes, nowhere = _rows(h, before.gradient), xp.full_like(z, False, bool)
    masks = {k: _admitted_and_held(parts[k], removed[k], slopes[k], places[k]) for k in parts}
    admitted, held = (_joined(h, {k: masks[k][j] for k in parts}, nowhere) for j in (0, 1))
    # An entry without a slope still moves, since f may have a saddle point there.
    entries = -around.step * before.gradient
    least = LEAST_ENTRY * xp.positive_or_one(xp.maximum(xp.largest(z), xp.largest(entries)))
    entries = xp.where(abs(entries) >= least, entries, xp.where(entries < 0, -least, least))
    new = around.model.project(xp.where(admitted, entries, left))
    after, move = around.evaluate(new), xp.where(admitted, new, 0)

    # A secant gives the least value along the admitted entry.
    slope, curvature = xp.dots((before.gradient, move), (after.gradient - before.gradient, move))
    on_line = slope * (slope / xp.positive_or_one(2 * curvature))
    gain = xp.where((curvature < 0) | ((curvature == 0) & (slope < 0)), np.inf, on_line)
    rise = after.h - base.h
    cost = before.smooth - base.smooth + xp.maximum(rise, 0)
    exists = (admitted | (left != z)).any() & xp.isfinite(after.smooth + after.h)
    return Exchange(new, held, exists, cost, gain + xp.maximum(-rise, 0))
