"""The sparse Hessian and Jacobian of a problem that is stated in functions.

Their patterns are read from the operations and coloured, once for each program and its integer
data. A matrix that is formed is compared with one more product, so a pattern that lacks an entry
is noticed at the first point where that entry matters. The host then mends it. A compiled program
cannot, so there a Jacobian becomes NaN, and with it no point passes.
"""

import functools
import hashlib
import logging
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaspal._base import colouring, dependence, tree, xp
from jaspal._base.blas import Host
from jaspal._base.colouring import Colouring
from jaspal._base.compiled import compiled
from jaspal._base.patterns import TooDense
from jaspal._problem import blocks
from jaspal._problem.blocks import Rows
from jaspal._problem.hessians import Lagrangian
from jaspal._problem.matrices import Matrix, Sparse
from jaspal._problem.objectives import Objective
from jaspal._problem.operators import Mapped

REPAIRS = 3  # of one pattern, before it is given up

_log = logging.getLogger("jaspal")


class WrongPattern(Exception):
    """A matrix has an entry outside its pattern. The next search knows the entry."""


class _Gradient(NamedTuple):
    """Its Jacobian is the Hessian."""

    of: Lagrangian

    def __call__(self, x: Array) -> Array:
        return self.of._replace(p=jnp.asarray(self.of.p)).value_and_gradient(x)[1]


def _key(function: Mapped | _Gradient) -> Hashable:
    """All but the real numbers."""
    leaves, structure = tree.flatten(function)
    kinds = jnp.integer, jnp.bool_
    discrete = [v for v in leaves if any(jnp.issubdtype(v.dtype, kind) for kind in kinds)]
    known = (np.asarray(v).tobytes() for v in discrete if not tree.is_traced(v))
    digest = hashlib.sha256(b"".join(known)).digest()
    return structure, digest, tuple(map(np.shape, leaves)), tuple(map(tree.is_traced, discrete))


@compiled
def _products(
    function: Mapped | _Gradient, seeds: Array, long: Host, x: Array
) -> tuple[Array, Array]:
    """J times each seed, and the rows of J that are `long`."""
    if isinstance(function, _Gradient):  # whose rows are its columns
        seeds = jnp.concatenate([seeds, jax.nn.one_hot(long, len(x), dtype=x.dtype)])
    push = jax.vmap(lambda v: jax.jvp(lambda x: function(x), (x,), (v,))[1])
    if isinstance(function, _Gradient):
        products = push(seeds)
        return products[: len(seeds) - len(long)], products[len(seeds) - len(long) :]
    # A product with a BCOO matrix fails on an empty batch.
    units = jax.nn.one_hot(long, function.shape[0], dtype=x.dtype)
    rows = jax.vmap(lambda p: function.pull_at(x, p))(units) if len(long) else seeds[:0]
    return push(seeds) if len(seeds) else units[:0], rows


class _Memory:
    """What is known of one function: a pattern with its colouring, or why there is none."""

    found: Colouring | str | None = None
    pattern: Host = None
    repairs = 0

    def learn(self, pattern: Host) -> None:
        try:
            self.pattern, self.found = pattern, colouring.colour(pattern)
        except TooDense as reason:
            self.found = str(reason)


@functools.lru_cache(maxsize=16)
def _memory(key: Hashable) -> _Memory:
    return _Memory()


class _Derivative(tree.Node):
    """The Jacobian of a function that is a pytree."""

    _data = ("found",)
    _static = ("count",)

    def __init__(self, function: Mapped | _Gradient, x: Array) -> None:
        self.memory = memory = _memory((_key(function), x.shape, x.dtype))
        if memory.found is None:
            try:
                memory.learn(dependence.pattern(lambda x: function(x), x))
            except TooDense as reason:
                memory.found = str(reason)
        if not isinstance(memory.found, Colouring):
            _log.info("The derivatives are taken as dense: %s", memory.found)
            raise TooDense(memory.found)
        self.found, self.count = memory.found, memory.found.colour_count

    def _seeds(self, x: Array) -> Array:
        """One for each colour, and then the probe."""
        colours = self.found.colours[None, :] == np.arange(self.count, dtype=np.int32)[:, None]
        return xp.concatenate([xp.like(colours, x).T, xp.scatter(x, 5)[:, None]]).T

    def _entries(
        self, function: Mapped | _Gradient, seeds: Array, probe: Array, x: Array
    ) -> tuple[Array, Array, Array]:
        """Also the error of each row's product with the probe, and the size of its terms."""
        rows, columns, _, long, places = self.found
        products, apart = _products(function, seeds, long, x)
        values = xp.concatenate([products[:-1].ravel(), apart.ravel()])[places]
        terms, m = values * probe[columns], products.shape[1]
        error = xp.finite_part(abs(xp.sums(rows, terms, m) - products[-1]))
        size = xp.finite_part(xp.sums(rows, abs(terms), m))
        return values, error, size + xp.eps(x) ** 0.5 * size.max(initial=0)

    def __call__(self, function: Mapped | _Gradient, x: Array) -> Array:
        seeds = self._seeds(x)
        values, error, size = self._entries(function, seeds, seeds[-1], x)
        if isinstance(function, _Gradient):  # whose entries may all be rounding
            return values
        limit = 1e-3 * size + xp.eps(x) ** 0.5 * size.max(initial=0)
        return xp.where((error > limit).any(), np.nan, values)


class _Mending(_Derivative):
    def __init__(self, function: Mapped | _Gradient, x: Array) -> None:
        super().__init__(function, x)
        seeds = self._seeds(x)
        self.seeds, self.probe = jax.device_put(seeds), seeds[-1].copy()

    def __call__(self, function: Mapped | _Gradient, x: Array) -> Array:
        values, error, size = self._entries(function, self.seeds, self.probe, x)
        suspects = np.flatnonzero(error > xp.eps(x) ** 0.5 * size)
        if len(suspects):
            self._examine(function, x, suspects[np.argsort(-error[suspects])])
        return values

    def _examine(self, function: Mapped | _Gradient, x: Array, suspects: Host) -> None:
        """Rounding may be the cause, so the rows are read in full, the worst first."""
        memory, batch = self.memory, 8
        pattern = memory.pattern.tolil()
        for start in range(0, len(suspects), batch):
            chosen = np.resize(suspects[start : start + batch], batch)
            whole = xp.finite_part(_products(function, self.seeds[:0], chosen, x)[1])
            i, j = np.nonzero((whole != 0) & ~memory.pattern[chosen].toarray())
            if not (start or len(i)):
                return
            pattern[chosen[i], j] = True
            if isinstance(function, _Gradient):
                pattern[j, chosen[i]] = True
        memory.repairs += 1
        if memory.repairs > REPAIRS:
            memory.found = "its pattern has proved wrong again and again"
        else:
            memory.learn(pattern.tocsr())
        _log.info("A sparsity pattern lacked %d entries", pattern.nnz - len(self.found.rows))
        raise WrongPattern


def _gradient(f: Objective, A: Rows, p: Array, weight: Array) -> _Gradient:
    return _Gradient(Lagrangian(f, None if A.is_affine else A, weight, p))


class Sparsity(tree.Node):
    """For an f and rows whose matrices are all `Sparse`. It may raise `TooDense`."""

    _data = ("first", "second", "places")
    _kind = _Derivative

    def __init__(self, f: Objective, A: Rows, x: Array) -> None:
        self.first = [None if isinstance(b, Matrix) else self._kind(b, x) for b in blocks.parts(A)]
        self.second = self._kind(_gradient(f, A, xp.like(np.ones(A.shape[0]), x), xp.like(1, x)), x)
        parts, start = [], 0
        for block, first in zip(blocks.parts(A), self.first, strict=True):
            own: Host = block if first is None else first.found
            parts.append((own.rows + start, own.columns))
            start += block.shape[0]
        rows, columns = map(np.concatenate, zip(*parts, strict=True))
        self.places: tuple[Host, Host] = rows, columns  # of the Jacobian

    def hessian(self, f: Objective, A: Rows, x: Array, p: Array, weight: Array) -> Sparse:
        """If the rows are affine the weight must be 1."""
        values = xp.finite_part(self.second(_gradient(f, A, p, weight), x))
        return Sparse(values, *self.second.found[:2], (len(x), len(x)))

    def jacobian(self, A: Rows, x: Array) -> Sparse:
        pairs: Host = zip(blocks.parts(A), self.first, strict=True)
        values = [block.values if first is None else first(block, x) for block, first in pairs]
        return Sparse(xp.concatenate(values), *self.places, A.shape)


class Checked(Sparsity):
    """On the host. A constant matrix is formed once, and either may raise `WrongPattern`."""

    _kind = _Mending
    last_hessian: Sparse | None = None
    last_jacobian: tuple[Array, Sparse] | None = None

    def hessian(self, f: Objective, A: Rows, x: Array, p: Array, weight: Array) -> Sparse:
        if self.last_hessian is None or not (f.is_quadratic and A.is_affine):
            self.last_hessian = super().hessian(f, A, x, p, weight)
        return self.last_hessian

    def jacobian(self, A: Rows, x: Array) -> Sparse:
        if not (self.last_jacobian and (A.is_affine or np.array_equal(x, self.last_jacobian[0]))):
            self.last_jacobian = x, super().jacobian(A, x)
        return self.last_jacobian[1]
