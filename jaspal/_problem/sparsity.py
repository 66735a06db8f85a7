"""The sparse Hessian and Jacobian of a problem that is stated in functions, on the host.

asdex finds their patterns from the operations, and colours them, so that each takes a few products.
That takes seconds, and is done once for each program and its integer data.
"""

import functools
import hashlib
import importlib
import warnings
from collections.abc import Callable, Hashable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaspal._base import tree, xp
from jaspal._base.blas import Host
from jaspal._base.tree import Tree
from jaspal._problem.blocks import Rows, Stacked
from jaspal._problem.hessians import Lagrangian, Product, Products
from jaspal._problem.matrices import Matrix, Sparse
from jaspal._problem.objectives import Objective

COLOURS = 200  # products for one matrix, at most
CROWDED = 100  # entries in a column that show that a matrix is not worth the search


class _Pattern(NamedTuple):
    rows: Host
    columns: Host
    values: Callable[[Array, list[Array]], Array]  # of x and the function's real data


def _split(data: Tree) -> tuple[list[Array], Callable[[list[Array]], Tree], Hashable]:
    """The real leaves, a way to put others in their place, and a key to all the rest."""
    leaves, structure = tree.flatten(data)
    is_real = [jnp.issubdtype(jnp.result_type(leaf), jnp.inexact) for leaf in leaves]
    fixed = [None if real else np.array(v) for v, real in zip(leaves, is_real, strict=True)]

    def join(reals: list[Array]) -> Tree:
        rest = iter(reals)
        return structure.unflatten([next(rest) if v is None else v for v in fixed])

    digest = hashlib.sha256(b"".join(v.tobytes() for v in fixed if v is not None)).digest()
    reals = [v for v, real in zip(leaves, is_real, strict=True) if real]
    return reals, join, (structure, digest, tuple(map(np.shape, leaves)))


def _asdex() -> ModuleType:
    """Imported late, since it loads Numba.

    Its release 0.5 asks for a name that JAX 0.12 has merged into `Jaxpr`, so that is lent to it.
    """
    core = vars(importlib.import_module("jax._src.core"))
    missing = "ClosedJaxpr" not in core
    core.setdefault("ClosedJaxpr", core["Jaxpr"])
    try:
        return importlib.import_module("asdex")
    finally:
        if missing:
            del core["ClosedJaxpr"]


def _search(
    kind: str, join: Callable[[list[Array]], Tree], x: Array, reals: list[Array]
) -> _Pattern | None:
    def function(x: Array, reals: list[Array]) -> Array:
        return join(reals)(x)

    try:
        with warnings.catch_warnings(action="ignore"), jax.numpy_dtype_promotion("standard"):
            asdex = _asdex()
            pattern = getattr(asdex, f"{kind}_sparsity")(function, x, reals, argnums=0)
            if not pattern.nnz:
                return _Pattern(np.zeros(0, np.int32), np.zeros(0, np.int32), lambda x, _: x[:0])
            colouring = getattr(asdex, f"{kind}_coloring_from_sparsity")(pattern)
            if colouring.num_colors > COLOURS:
                return None
            matrix = getattr(asdex, f"{kind}_from_coloring")(function, colouring)
            values = jax.jit(lambda x, reals: matrix(x, reals).data).lower(x, reals).compile()
    except Exception:  # it knows only some of JAX's operations; the steps are then matrix-free
        return None
    return _Pattern(np.asarray(pattern.rows), np.asarray(pattern.cols), values)


@functools.lru_cache(maxsize=16)
def _memory(key: Hashable) -> list[_Pattern | None]:
    return []


class _Derivative:
    """The Hessian or the Jacobian of a function that is a pytree."""

    def __init__(self, kind: str, function: Tree, x: Array) -> None:
        reals, join, key = _split(function)
        memory = _memory((kind, key, x.shape, x.dtype))
        if not memory:
            memory.append(_search(kind, join, x, reals))
        self.pattern = memory[0]

    def __call__(self, function: Tree, x: Array) -> Host:
        assert self.pattern is not None
        reals = [
            v for v in jax.tree.leaves(function) if jnp.issubdtype(jnp.result_type(v), jnp.inexact)
        ]
        return np.asarray(self.pattern.values(x, reals))


def _looks_sparse(H: Products, A: Rows, x: Array) -> bool:
    """From three columns of each."""
    places = (np.array([0.13, 0.52, 0.87]) * len(x)).astype(int)
    units, J = [xp.like(np.arange(len(x)) == k, x) for k in places], A.at(x)
    return bool(
        np.median([np.count_nonzero(H(e)) + np.count_nonzero(J(e)) for e in units]) < CROWDED
    )


def _agrees(matrix: Sparse, product: Product, x: Array) -> bool:
    v = xp.scatter(x, 5)
    error, size = xp.finite_part(matrix(v) - product(v)), matrix.magnitudes()(abs(v))
    return bool(
        np.all(abs(error) <= xp.eps(x) ** 0.5 * (size + xp.eps(x) ** 0.5 * size.max(initial=0)))
    )


class Sparsity:
    """Use `find`. A matrix that is constant is formed once."""

    def __init__(self, f: Objective, A: Rows, x: Array, p: Array) -> None:
        self.f, self.A, self.blocks = f, A, A.blocks if isinstance(A, Stacked) else [A]
        self.second = _Derivative("hessian", self.lagrangian(p, xp.like(1, x)), x)
        self.first = [
            None if isinstance(b, Matrix) else _Derivative("jacobian", b, x) for b in self.blocks
        ]
        self.last_hessian: Sparse | None = None
        self.last_jacobian: tuple[Array, Sparse] | None = None

    def lagrangian(self, p: Array, weight: Array) -> Lagrangian:
        return Lagrangian(self.f, None if self.A.is_affine else self.A, weight, p)

    def hessian(self, x: Array, p: Array, weight: Array) -> Sparse:
        """If the rows are affine the weight must be 1."""
        if self.last_hessian is None or not (self.f.is_quadratic and self.A.is_affine):
            assert self.second.pattern is not None
            values = xp.finite_part(self.second(self.lagrangian(p, weight), x))
            self.last_hessian = Sparse(values, *self.second.pattern[:2], (len(x), len(x)))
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
                assert first is not None and first.pattern is not None
                parts.append((first(block, x), first.pattern.rows + start, first.pattern.columns))
            start += block.shape[0]
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        self.last_jacobian = x, Sparse(values, rows, columns, self.A.shape)
        return self.last_jacobian[1]


def find(f: Objective, A: Rows, x: Array) -> Sparsity | None:
    """x should be a point of no special kind, at which the functions are defined."""
    p, one = xp.scatter(xp.like(np.zeros(A.shape[0]), x)), xp.like(1, x)
    products = Products(Lagrangian(f, None if A.is_affine else A, one, p), x)
    if not _looks_sparse(products, A, x):
        return None
    found = Sparsity(f, A, x, p)
    if any(each.pattern is None for each in (found.second, *found.first) if each):
        return None
    right = _agrees(found.hessian(x, p, one), products, x) and _agrees(
        found.jacobian(x), A.at(x), x
    )
    return found if right else None
