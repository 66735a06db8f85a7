"""Check the user's description of a problem, and turn it into a `Problem`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental import sparse

from jaspal._base import closure, tree, xp
from jaspal._base.closure import Closure
from jaspal._base.tree import Layout, Tree
from jaspal._problem.matrices import as_matrix, is_sparse, real_array
from jaspal._problem.objectives import Objective, Plain
from jaspal._problem.operators import Mapped, Operator
from jaspal._problem.problem import Problem
from jaspal._problem.quadratic import Quadratic
from jaspal.prox._boxes import Point
from jaspal.prox._compose import Stack, bind
from jaspal.prox._custom import Custom
from jaspal.prox._term import Term

NOT_LINEAR = (
    "`A` must be linear, but this function is affine or nonlinear. Pass a constant apart: "
    "for M @ x - b = 0, write `A=lambda x: M @ x, b=b`. Nonlinear constraints are not supported."
)


def _is_number_list(value: Any) -> bool:
    return isinstance(value, list) and all(
        isinstance(item, int | float | complex | np.number) or _is_number_list(item)
        for item in value
    )


def variables(x0: Tree, name: str = "x0") -> Tree:
    """`x0` with array leaves of one floating dtype. A list of numbers is one array."""
    leaves, structure = tree.flatten(x0, is_leaf=_is_number_list)
    arrays = [real_array(leaf, name) for leaf in leaves]
    if tree.size(arrays) == 0:
        raise ValueError(f"`{name}` must hold at least one number")
    floats = [
        array.dtype
        for leaf, array in zip(leaves, arrays, strict=True)
        if jnp.issubdtype(array.dtype, jnp.floating) and type(leaf) is not float
    ]
    if any(dtype.itemsize < 4 for dtype in floats):
        raise TypeError(f"`{name}` has half precision, which is too coarse: use float32 or float64")
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(*floats) if floats else float)
    return structure.unflatten([xp.cast(array, dtype) for array in arrays])


def conform(value: Any, like: Tree, name: str, target: str) -> Tree:
    """`value` with the structure, shapes and dtype of `like`, which messages call `target`."""
    wanted, structure = tree.flatten(like)
    try:
        parts = structure.flatten_up_to(value)
    except ValueError:
        raise ValueError(f"`{name}` must have the structure of {target}, {structure}") from None
    arrays = []
    for part, leaf in zip(parts, wanted, strict=True):
        array = xp.cast(real_array(part, name), leaf.dtype)
        if array.size == 1 and leaf.shape in ((), (1,)):
            array = array.reshape(leaf.shape)
        if array.shape != leaf.shape:
            raise ValueError(f"`{name}` has shape {array.shape}, but {target} has {leaf.shape}")
        arrays.append(array)
    return structure.unflatten(arrays)


def _trace(function: Callable[..., Tree], x: Layout, args: tuple[Tree, ...], name: str) -> Closure:
    """The function of the flat x."""
    flat = jax.ShapeDtypeStruct((x.size,), x.dtype)
    try:
        return closure.convert(lambda v, *args: function(x.unflatten(v), *args), (flat,), args)
    except (TypeError, ValueError, IndexError, KeyError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(
            f"`{name}` must be a pure JAX function of a value shaped like `x0`, "
            f"but calling it failed: {error}"
        ) from error


def _objective(f: Callable[..., Array], x: Layout, args: Tree) -> Objective:
    if not callable(f):
        raise TypeError(f"`f` must be a function or a jaspal.Quadratic, not {type(f).__name__}")
    args = args if isinstance(args, tuple) and not hasattr(args, "_fields") else (args,)
    if isinstance(f, Quadratic):
        if args:
            raise TypeError("`args` cannot be used with a jaspal.Quadratic")
        return f._bind(x)
    args = jax.tree.map(
        lambda leaf: sparse.BCOO.from_scipy_sparse(leaf) if scipy.sparse.issparse(leaf) else leaf,
        args,
    )
    traced = _trace(f, x, args, "f")
    if getattr(traced.output, "shape", None) != ():
        shapes = jax.tree.map(lambda leaf: leaf.shape, traced.output)
        raise ValueError(f"`f` must return a scalar, but returns shape {shapes}")
    if jnp.issubdtype(traced.output.dtype, jnp.complexfloating):
        raise TypeError("`f` must return a real scalar, but returns a complex one")
    return Plain(traced)


def _operator(A: Any, x: Layout) -> tuple[Operator, Layout]:
    """The map, and the layout of its result."""
    if not callable(A):
        matrix = as_matrix(np.zeros((0, x.size)) if A is None else A, "A")
        if matrix.shape[1] != x.size:
            raise ValueError(f"`A` has shape {matrix.shape}, but `x0` has {x.size} entries")
        rows = Layout.of(jax.ShapeDtypeStruct(matrix.shape[:1], x.dtype))
        return matrix.map(lambda values: xp.cast(values, x.dtype)), rows
    traced = _trace(A, x, (), "A")
    outputs = jax.tree.leaves(traced.output)
    if not outputs or any(jnp.issubdtype(out.dtype, jnp.complexfloating) for out in outputs):
        raise TypeError("`A` must return real arrays")
    mapped = Mapped(traced, x)
    # With traced data the answer is not known yet, and the solve reports it as a status.
    if not tree.is_traced(traced):
        with jax.core.eval_context(), np.errstate(all="ignore"):
            if mapped.is_nonlinear(xp.cast(np.zeros(x.size), x.dtype)):
                raise ValueError(NOT_LINEAR)
    return mapped, mapped.rows


def _target_set(b: Any, within: Tree, Ax: Tree) -> Stack:
    if within is None:
        if isinstance(b, Term) or is_sparse(b):
            raise TypeError("`b` must be a dense array; pass a set as `within`")
        if isinstance(b, int | float):
            b = jax.tree.map(lambda leaf: np.full(leaf.shape, b), Ax)
        elif getattr(b, "shape", None) == () and isinstance(Ax, jax.ShapeDtypeStruct):
            b = xp.broadcast_to(b, Ax.shape)
        return bind(jax.tree.map(Point, conform(b, Ax, "b", "A(x0)")), Ax, "b", "A(x0)")
    S = bind(within, Ax, "within", "A(x0)")
    for term in S.terms:
        if not term._is_set:
            advice = "use prox.Projection" if isinstance(term, Custom) else "a penalty goes in `h`"
            raise TypeError(f"`within` must be a set, but got a penalty: {advice}")
    return S


def build(
    f: Callable[..., Array], x: Tree, h: Tree, A: Any, b: Tree, within: Tree, args: Tree
) -> Problem:
    """The problem over variables shaped like x. Each error names the argument at fault."""
    if b is not None and within is not None:
        raise ValueError("give one of `b` and `within`, not both")
    if A is None and (b is not None or within is not None):
        raise ValueError(f"`{'within' if b is None else 'b'}` needs `A`; a set for x goes in `h`")
    if A is not None and b is None and within is None:
        raise ValueError("`A` needs `b`, for Ax = b, or `within`, for Ax in a set")
    layout = Layout.of(x)
    operator, rows = _operator(A, layout)
    S = _target_set(0 if A is None else b, within, rows.abstract())
    h = bind(h, layout.abstract(), "h", "`x0`")
    return Problem(_objective(f, layout, args), h, operator, S, layout, rows)
