"""The sparse Hessian and Jacobian of a problem that is stated with functions.

The sparsity patterns are derived from the traced operations and coloured, once for each program and
its integer data. Each matrix that is formed is checked against one extra product with a test
vector, so an entry that the pattern lacks is detected at the first point where that entry matters.
On the host the pattern is then repaired. A compiled program cannot repair a pattern, so there the
Jacobian becomes NaN, and no point with that Jacobian passes the termination test.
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

from jaspal._backend import tree, xp
from jaspal._backend.blas import Host
from jaspal._backend.compiled import compiled
from jaspal._problem import blocks
from jaspal._problem.blocks import Rows
from jaspal._problem.hessians import Lagrangian
from jaspal._problem.matrices import Matrix, Sparse
from jaspal._problem.objectives import Objective
from jaspal._problem.operators import Mapped
from jaspal._tracing import colouring, dependence
from jaspal._tracing.colouring import Colouring
from jaspal._tracing.patterns import TooDense

MAX_REPAIRS = 3  # after this many repairs, a pattern is abandoned and the derivative is dense
# In a compiled program, a relative error above this in the test product makes the Jacobian NaN.
# A smaller value would detect smaller missing entries, but could mistake rounding error for one.
MISMATCH_TOLERANCE = 1e-3

_log = logging.getLogger("jaspal")


class WrongPattern(Exception):
    """A matrix has an entry outside its pattern. The next analysis uses the repaired pattern."""


class _Gradient(NamedTuple):
    """The gradient of the Lagrangian, as a function whose Jacobian is the Hessian."""

    of: Lagrangian

    def __call__(self, x: Array) -> Array:
        return self.of._replace(p=jnp.asarray(self.of.p)).value_and_gradient(x)[1]


def _key(function: Mapped | _Gradient) -> Hashable:
    """A cache key from all that can determine a pattern: everything but floating-point values."""
    leaves, structure = tree.flatten(function)
    kinds = jnp.integer, jnp.bool_
    discrete = [v for v in leaves if any(jnp.issubdtype(v.dtype, kind) for kind in kinds)]
    known = (np.asarray(v).tobytes() for v in discrete if not tree.is_traced(v))
    digest = hashlib.sha256(b"".join(known)).digest()
    return structure, digest, tuple(map(np.shape, leaves)), tuple(map(tree.is_traced, discrete))


@compiled
def _products(
    function: Mapped | _Gradient, seeds: Array, long_rows: Host, x: Array
) -> tuple[Array, Array]:
    """The products of the Jacobian at x with each seed vector, and its `long_rows` in full."""
    if isinstance(function, _Gradient):  # a Hessian is symmetric, so columns give its rows
        seeds = jnp.concatenate([seeds, jax.nn.one_hot(long_rows, len(x), dtype=x.dtype)])
    jvps = jax.vmap(lambda v: jax.jvp(lambda x: function(x), (x,), (v,))[1])
    if isinstance(function, _Gradient):
        products = jvps(seeds)
        return products[: len(seeds) - len(long_rows)], products[len(seeds) - len(long_rows) :]
    # A product with a BCOO matrix fails on an empty batch.
    unit_vectors = jax.nn.one_hot(long_rows, function.shape[0], dtype=x.dtype)
    rows = jax.vmap(lambda p: function.vjp(x, p))(unit_vectors) if len(long_rows) else seeds[:0]
    return jvps(seeds) if len(seeds) else unit_vectors[:0], rows


class _CachedPattern:
    """The cached analysis of one function: a pattern and its colouring, or why there is none."""

    found: Colouring | str | None = None
    pattern: Host = None
    repairs = 0

    def set_pattern(self, pattern: Host) -> None:
        try:
            self.pattern, self.found = pattern, colouring.colour(pattern)
        except TooDense as reason:
            self.found = str(reason)


@functools.lru_cache(maxsize=16)
def _memory(key: Hashable) -> _CachedPattern:
    """The cache entry for a key, which is shared between solves and updated in place."""
    return _CachedPattern()


class _Derivative(tree.Node):
    """Computes the nonzero entries of a function's Jacobian, from one product for each colour.

    `found` is the coloured sparsity pattern, and `count` is the number of colours.
    """

    _data = ("found",)
    _static = ("count",)

    def __init__(self, function: Mapped | _Gradient, x: Array) -> None:
        self.cached = cached = _memory((_key(function), x.shape, x.dtype))
        if cached.found is None:
            try:
                cached.set_pattern(dependence.pattern(lambda x: function(x), x))
            except TooDense as reason:
                cached.found = str(reason)
        if not isinstance(cached.found, Colouring):
            _log.info("The derivatives are taken as dense: %s", cached.found)
            raise TooDense(cached.found)
        self.found, self.count = cached.found, cached.found.colour_count

    def _seeds(self, x: Array) -> Array:
        """One seed vector for each colour, followed by a pseudorandom test vector."""
        colours = self.found.colours[None, :] == np.arange(self.count, dtype=np.int32)[:, None]
        return xp.concatenate([xp.like(colours, x).T, xp.pseudorandom(x, 5)[:, None]]).T

    def _entries(
        self, function: Mapped | _Gradient, seeds: Array, test_vector: Array, x: Array
    ) -> tuple[Array, Array, Array]:
        """The entries of the Jacobian, and their check against the test vector.

        The second result is the error of each row's product with the test vector. The third is the
        magnitude of the terms of that product, with which the error is compared.
        """
        rows, columns, _, long_rows, places = self.found
        products, whole_rows = _products(function, seeds, long_rows, x)
        values = xp.concatenate([products[:-1].ravel(), whole_rows.ravel()])[places]
        terms, m = values * test_vector[columns], products.shape[1]
        error = xp.finite_part(abs(xp.sums(rows, terms, m) - products[-1]))
        size = xp.finite_part(xp.sums(rows, abs(terms), m))
        return values, error, size + xp.eps(x) ** 0.5 * size.max(initial=0)

    def __call__(self, function: Mapped | _Gradient, x: Array) -> Array:
        seeds = self._seeds(x)
        values, error, size = self._entries(function, seeds, seeds[-1], x)
        # A Hessian is not checked, since all its entries may be rounding error.
        if isinstance(function, _Gradient):
            return values
        limit = MISMATCH_TOLERANCE * size + xp.eps(x) ** 0.5 * size.max(initial=0)
        return xp.where((error > limit).any(), np.nan, values)


class _RepairingDerivative(_Derivative):
    """A `_Derivative` for the host, which repairs a pattern that lacks an entry."""

    def __init__(self, function: Mapped | _Gradient, x: Array) -> None:
        super().__init__(function, x)
        seeds = self._seeds(x)
        self.seeds, self.test_vector = jax.device_put(seeds), seeds[-1].copy()

    def __call__(self, function: Mapped | _Gradient, x: Array) -> Array:
        values, error, size = self._entries(function, self.seeds, self.test_vector, x)
        mismatched = np.flatnonzero(error > xp.eps(x) ** 0.5 * size)
        if len(mismatched):
            self._repair(function, x, mismatched[np.argsort(-error[mismatched])])
        return values

    def _repair(self, function: Mapped | _Gradient, x: Array, mismatched: Host) -> None:
        """Add any missing entries of the `mismatched` rows to the pattern; raise `WrongPattern`.

        Rounding error may have caused the mismatch, so the rows are computed in full, the worst
        first. If the first batch lacks no entry, the pattern is kept and nothing is raised.
        """
        cached, batch = self.cached, 8
        pattern = cached.pattern.tolil()
        for start in range(0, len(mismatched), batch):
            chosen = np.resize(mismatched[start : start + batch], batch)
            whole = xp.finite_part(_products(function, self.seeds[:0], chosen, x)[1])
            i, j = np.nonzero((whole != 0) & ~cached.pattern[chosen].toarray())
            if not (start or len(i)):
                return
            pattern[chosen[i], j] = True
            if isinstance(function, _Gradient):
                pattern[j, chosen[i]] = True
        cached.repairs += 1
        if cached.repairs > MAX_REPAIRS:
            cached.found = "the sparsity pattern lacked entries even after repeated repairs"
        else:
            cached.set_pattern(pattern.tocsr())
        _log.info("A sparsity pattern lacked %d entries", pattern.nnz - len(self.found.rows))
        raise WrongPattern


def _gradient(f: Objective, A: Rows, p: Array, weight: Array) -> _Gradient:
    return _Gradient(Lagrangian(f, None if A.is_affine else A, weight, p))


class Sparsity(tree.Node):
    """Forms the sparse Hessian and Jacobian, for an f and an A whose matrices are all `Sparse`.

    `jacobians` has a `_Derivative` for each block of A, or None if the block is a matrix. `second`
    is the `_Derivative` that gives the Hessian. The constructor may raise `TooDense`.
    """

    _data = ("jacobians", "second", "places")
    _kind = _Derivative

    def __init__(self, f: Objective, A: Rows, x: Array) -> None:
        self.jacobians = [
            None if isinstance(b, Matrix) else self._kind(b, x) for b in blocks.parts(A)
        ]
        self.second = self._kind(_gradient(f, A, xp.like(np.ones(A.shape[0]), x), xp.like(1, x)), x)
        parts, start = [], 0
        for block, derivative in zip(blocks.parts(A), self.jacobians, strict=True):
            own: Host = block if derivative is None else derivative.found
            parts.append((own.rows + start, own.columns))
            start += block.shape[0]
        rows, columns = map(np.concatenate, zip(*parts, strict=True))
        self.places: tuple[Host, Host] = rows, columns  # the positions of the Jacobian's entries

    def hessian(self, f: Objective, A: Rows, x: Array, p: Array, weight: Array) -> Sparse:
        """The Hessian of weight·f + ⟨p, A⟩. If A is affine, the weight must be 1."""
        values = xp.finite_part(self.second(_gradient(f, A, p, weight), x))
        return Sparse(values, *self.second.found[:2], (len(x), len(x)))

    def jacobian(self, A: Rows, x: Array) -> Sparse:
        pairs: Host = zip(blocks.parts(A), self.jacobians, strict=True)
        values = [block.values if J is None else J(block, x) for block, J in pairs]
        return Sparse(xp.concatenate(values), *self.places, A.shape)


class Checked(Sparsity):
    """`Sparsity` for the host, where `hessian` and `jacobian` may raise `WrongPattern`.

    A constant matrix is formed only once.
    """

    _kind = _RepairingDerivative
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
