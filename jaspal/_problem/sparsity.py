"""The sparse Hessian and Jacobian of a problem that is stated in functions, on the host.

Their patterns are read from the operations and coloured, once for each program and its integer
data. Every matrix that is formed is compared with one more product, so a pattern that lacks an
entry is noticed at the first point where that entry matters.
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
from jaspal._problem.blocks import Rows, Stacked
from jaspal._problem.hessians import Lagrangian
from jaspal._problem.matrices import Matrix, Sparse
from jaspal._problem.objectives import Objective
from jaspal._problem.operators import Mapped

REPAIRS = 3  # of one pattern, before it is given up

_log = logging.getLogger("jaspal")


class WrongPattern(Exception):
    """A matrix has an entry outside its pattern. `find` now knows the entry."""


class _Gradient(NamedTuple):
    """Its Jacobian is the Hessian."""

    of: Lagrangian

    def __call__(self, x: Array) -> Array:
        return self.of._replace(p=jnp.asarray(self.of.p)).value_and_gradient(x)[1]


def _key(function: Mapped | _Gradient) -> Hashable:
    """All but the real numbers."""
    leaves, structure = tree.flatten(function)
    kinds = jnp.integer, jnp.bool_
    discrete = (v for v in leaves if any(jnp.issubdtype(v.dtype, kind) for kind in kinds))
    digest = hashlib.sha256(b"".join(np.asarray(v).tobytes() for v in discrete)).digest()
    return structure, digest, tuple(map(np.shape, leaves))


@compiled
def _products(
    function: Mapped | _Gradient, seeds: Array, long: Host, x: Array
) -> tuple[Array, Array]:
    """J times each seed, and the rows of J that are `long`."""
    if isinstance(function, _Gradient):  # whose rows are its columns
        seeds = jnp.concatenate([seeds, jax.nn.one_hot(long, len(x), dtype=x.dtype)])
    products = jax.vmap(lambda v: jax.jvp(lambda x: function(x), (x,), (v,))[1])(seeds)
    if isinstance(function, _Gradient):
        return products[: len(seeds) - len(long)], products[len(seeds) - len(long) :]
    units = jax.nn.one_hot(long, function.shape[0], dtype=x.dtype)
    return products, jax.vmap(lambda p: function.pull_at(x, p))(units)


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


class _Derivative:
    """The Jacobian of a function that is a pytree."""

    def __init__(self, function: Mapped | _Gradient, x: Array) -> None:
        self.memory = memory = _memory((_key(function), x.shape, x.dtype))
        if memory.found is None:
            try:
                memory.learn(dependence.pattern(lambda x: function(x), x))
            except TooDense as reason:
                memory.found = str(reason)
        if not isinstance(memory.found, Colouring):
            raise TooDense(memory.found)
        self.found, self.probe = memory.found, xp.scatter(x, 5)
        seeds = self.found.colours[None, :] == np.arange(self.found.colour_count)[:, None]
        self.seeds = jax.device_put(np.concatenate([seeds, self.probe[None]], dtype=x.dtype))

    def __call__(self, function: Mapped | _Gradient, x: Array) -> Host:
        """The entries."""
        rows, columns, _, long, places = self.found
        products, apart = _products(function, self.seeds, long, x)
        values = np.concatenate([products[:-1].ravel(), apart.ravel()])[places]
        terms, m = values * self.probe[columns], products.shape[1]
        sums: list[Host] = [np.bincount(rows, v, m) for v in (terms, abs(terms))]
        error, size = xp.finite_part(abs(sums[0] - products[-1])), xp.finite_part(sums[1])
        root = xp.eps(x) ** 0.5
        suspects = np.flatnonzero(error > root * (size + root * size.max(initial=0)))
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


class Sparsity:
    """Use `find`. A matrix that is constant is formed once. Either may raise `WrongPattern`."""

    def __init__(self, f: Objective, A: Rows, x: Array) -> None:
        self.f, self.A, self.blocks = f, A, A.blocks if isinstance(A, Stacked) else [A]
        self.first = [None if isinstance(b, Matrix) else _Derivative(b, x) for b in self.blocks]
        p = xp.like(np.ones(A.shape[0]), x)
        self.second = _Derivative(self.gradient(p, xp.like(1, x)), x)
        self.last_hessian: Sparse | None = None
        self.last_jacobian: tuple[Array, Sparse] | None = None

    def gradient(self, p: Array, weight: Array) -> _Gradient:
        return _Gradient(Lagrangian(self.f, None if self.A.is_affine else self.A, weight, p))

    def hessian(self, x: Array, p: Array, weight: Array) -> Sparse:
        """If the rows are affine the weight must be 1."""
        if self.last_hessian is None or not (self.f.is_quadratic and self.A.is_affine):
            values = xp.finite_part(self.second(self.gradient(p, weight), x))
            self.last_hessian = Sparse(values, *self.second.found[:2], (len(x), len(x)))
        return self.last_hessian

    def jacobian(self, x: Array) -> Sparse:
        if self.last_jacobian and (self.A.is_affine or np.array_equal(x, self.last_jacobian[0])):
            return self.last_jacobian[1]
        parts, start = [], 0
        for block, first in zip(self.blocks, self.first, strict=True):
            if isinstance(block, Matrix):
                matrix = Sparse.of(jax.tree.map(np.asarray, block))
                parts.append((matrix.values, matrix.rows + start, matrix.columns))
            else:
                assert first is not None
                parts.append((first(block, x), first.found.rows + start, first.found.columns))
            start += block.shape[0]
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        self.last_jacobian = x, Sparse(values, rows, columns, self.A.shape)
        return self.last_jacobian[1]


def find(f: Objective, A: Rows, x: Array) -> Sparsity | None:
    try:
        return Sparsity(f, A, x)
    except TooDense as reason:
        _log.info("The derivatives are taken as dense: %s", reason)
        return None
