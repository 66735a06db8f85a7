"""Check the user's description of a problem, and turn it into a `Problem`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental import sparse

from jaspal import _closure, _tree
from jaspal._closure import Closure
from jaspal._problem.matrices import Matrix, as_matrix, is_sparse, real_array
from jaspal._problem.problem import NoRows, Problem
from jaspal._problem.quadratic import Quadratic
from jaspal._tree import Tree
from jaspal.prox._boxes import Point
from jaspal.prox._compose import bind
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
    leaves, structure = _tree.flatten(x0, is_leaf=_is_number_list)
    arrays = [real_array(leaf, name) for leaf in leaves]
    if _tree.size(arrays) == 0:
        raise ValueError(f"`{name}` must hold at least one number")
    floats = [
        array.dtype
        for leaf, array in zip(leaves, arrays, strict=True)
        if jnp.issubdtype(array.dtype, jnp.floating) and type(leaf) is not float
    ]
    if any(dtype.itemsize < 4 for dtype in floats):
        raise TypeError(f"`{name}` has half precision, which is too coarse: use float32 or float64")
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(*floats) if floats else float)
    return structure.unflatten([_tree.cast(array, dtype) for array in arrays])


def conform(value: Any, like: Tree, name: str, target: str) -> Tree:
    """`value` with the structure, shapes and dtype of `like`, which messages call `target`."""
    wanted, structure = _tree.flatten(like)
    try:
        parts = structure.flatten_up_to(value)
    except ValueError:
        raise ValueError(f"`{name}` must have the structure of {target}, {structure}") from None
    arrays = []
    for part, leaf in zip(parts, wanted, strict=True):
        array = _tree.cast(real_array(part, name), leaf.dtype)
        if array.size == 1 and leaf.shape in ((), (1,)):
            array = array.reshape(leaf.shape)
        if array.shape != leaf.shape:
            raise ValueError(f"`{name}` has shape {array.shape}, but {target} has {leaf.shape}")
        arrays.append(array)
    return structure.unflatten(arrays)


def _trace(function: Any, x: Tree, args: tuple[Any, ...], name: str) -> Closure:
    try:
        return _closure.convert(function, (x,), args)
    except (TypeError, ValueError, IndexError, KeyError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(
            f"`{name}` must be a pure JAX function of a value shaped like `x0`, "
            f"but calling it failed: {error}"
        ) from error


def _objective(f: Any, x: Tree, args: Any) -> Closure | Quadratic:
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
    return traced


def _operator(A: Any, x: Tree) -> Matrix | Closure:
    if not callable(A):
        matrix = as_matrix(A, "A")
        if matrix.shape[1] != _tree.size(x):
            raise ValueError(f"`A` has shape {matrix.shape}, but `x0` has {_tree.size(x)} entries")
        return matrix.map(lambda values: _tree.cast(values, _tree.dtype(x)))
    traced = _trace(A, x, (), "A")
    outputs = jax.tree.leaves(traced.output)
    if not outputs or any(jnp.issubdtype(out.dtype, jnp.complexfloating) for out in outputs):
        raise TypeError("`A` must return real arrays")
    # With traced data the answer is not known yet, and the solve reports it as a status.
    if not _tree.is_traced(traced):
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), x)
        leaves, structure = _tree.flatten(shapes)
        with jax.core.eval_context():
            if _is_nonlinear_on(traced, tuple(leaves), structure):
                raise ValueError(NOT_LINEAR)
    return traced


def is_nonlinear(A: Closure, x: Tree) -> Array:
    """Whether A(0) ≠ 0 or A(u − 3v) ≠ A(u) − 3A(v) for two probes shaped like x.

    NaN in the data of A is left for the solve to report.
    """
    u, v = _tree.scatter(x, 1), _tree.scatter(x, 2)
    Au, Av, mixed = A(u), A(v), A(jax.tree.map(lambda u, v: u - 3 * v, u, v))
    at_zero = A(jax.tree.map(jnp.zeros_like, u))
    defect = _tree.largest(jax.tree.map(lambda m, u, v: m - (u - 3 * v), mixed, Au, Av))
    tolerance = 10 * _tree.eps(x) ** 0.5 * (_tree.largest(Au) + _tree.largest(Av))
    undefined = jnp.isfinite(_tree.largest(at_zero)) != jnp.isfinite(tolerance)
    return (_tree.largest(at_zero) > 0) | (defect > tolerance) | undefined


@functools.partial(jax.jit, static_argnums=(1, 2))
def _is_nonlinear_on(A: Closure, leaves: tuple[Any, ...], structure: Any) -> Array:
    return is_nonlinear(A, structure.unflatten([jnp.zeros(v.shape, v.dtype) for v in leaves]))


def row_shapes(A: Matrix | Closure | NoRows, x: Tree) -> Tree:
    """The shapes of Ax, in the dtype of x."""
    if isinstance(A, Closure):
        return jax.tree.map(lambda out: jax.ShapeDtypeStruct(out.shape, _tree.dtype(x)), A.output)
    return jax.ShapeDtypeStruct(A.shape[:1] if isinstance(A, Matrix) else (0,), _tree.dtype(x))


def _target_set(b: Any, within: Any, Ax: Tree) -> Term:
    if within is None:
        if isinstance(b, Term) or is_sparse(b):
            raise TypeError("`b` must be a dense array; pass a set as `within`")
        if isinstance(b, int | float):
            b = jax.tree.map(lambda leaf: np.full(leaf.shape, b), Ax)
        elif getattr(b, "shape", None) == () and isinstance(Ax, jax.ShapeDtypeStruct):
            b = jnp.broadcast_to(b, Ax.shape)
        return bind(jax.tree.map(Point, conform(b, Ax, "b", "A(x0)")), Ax, "b", "A(x0)")
    S = bind(within, Ax, "within", "A(x0)")
    for term in getattr(S, "terms", [S]):
        if not term._is_set:
            advice = "use prox.Projection" if isinstance(term, Custom) else "a penalty goes in `h`"
            raise TypeError(f"`within` must be a set, but got a penalty: {advice}")
    return S


def build(f: Any, x: Tree, h: Any, A: Any, b: Any, within: Any, args: Any) -> Problem:
    """The problem over variables shaped like x. Each error names the argument at fault."""
    if b is not None and within is not None:
        raise ValueError("give one of `b` and `within`, not both")
    if A is None and (b is not None or within is not None):
        raise ValueError(f"`{'within' if b is None else 'b'}` needs `A`; a set for x goes in `h`")
    if A is not None and b is None and within is None:
        raise ValueError("`A` needs `b`, for Ax = b, or `within`, for Ax in a set")
    operator = NoRows() if A is None else _operator(A, x)
    S = _target_set(0 if A is None else b, within, row_shapes(operator, x))
    return Problem(_objective(f, x, args), bind(h, x, "h", "`x0`"), operator, S)
