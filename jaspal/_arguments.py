"""Check the user's description of a problem, and turn it into a `Problem`."""

import contextlib
import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaspal._backend import pairs, tree, xp
from jaspal._backend.pairs import Pairs
from jaspal._backend.tree import Layout, Tree
from jaspal._core.status import NOT_LINEAR
from jaspal._problem import args as extra_args
from jaspal._problem import blocks
from jaspal._problem.constraints import Constraint, Penalty
from jaspal._problem.kept import Kept
from jaspal._problem.matrices import as_matrix, is_sparse, number_array
from jaspal._problem.objectives import GeneralObjective, Objective
from jaspal._problem.operators import Mapped, Operator
from jaspal._problem.problem import Problem, RealView
from jaspal._problem.quadratic import Quadratic
from jaspal._reformulate import complex_equalities, complex_unknowns, folded_penalties
from jaspal._reformulate.complex_unknowns import Unknowns
from jaspal._tracing import modes
from jaspal._tracing.closure import Closure
from jaspal.prox._boxes import Point
from jaspal.prox._complex import unwrapped
from jaspal.prox._compose import Stack, bind, is_term
from jaspal.prox._custom import Custom
from jaspal.prox._term import Term

NONCONVEX_ROWS = (
    "a nonconvex term can only be `h`: in `within`, a constraint or a penalty, no multiplier need "
    "exist that makes a minimum stationary. For a term on g(x), add a variable z with that term in "
    "`h`, and the constraint g(x) − z = 0"
)


def _is_number_list(value: object) -> bool:
    return isinstance(value, list) and all(
        isinstance(item, int | float | complex | np.number) or _is_number_list(item)
        for item in value
    )


def variables(x0: Tree, name: str = "x0") -> Tree:
    """`x0` with array leaves of one precision, real or complex. A list of numbers is one array."""
    leaves, structure = tree.flatten(x0, is_leaf=_is_number_list)
    arrays = [number_array(leaf, name) for leaf in leaves]
    if tree.size(arrays) == 0:
        raise ValueError(f"`{name}` must hold at least one number")
    floats = [
        xp.real_dtype(array.dtype)
        for leaf, array in zip(leaves, arrays, strict=True)
        if jnp.issubdtype(array.dtype, jnp.inexact) and type(leaf) not in (float, complex)
    ]
    if any(dtype.itemsize < 4 for dtype in floats):
        raise TypeError(f"`{name}` has half precision, which is too coarse: use float32 or float64")
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(*floats) if floats else float)
    dtypes = {False: dtype, True: pairs.complex_dtype(dtype)}
    return structure.unflatten([xp.cast(v, dtypes[pairs.is_complex(v)]) for v in arrays])


def conform(value: Tree, like: Tree, name: str, target: str) -> Tree:
    """`value` with the structure, shapes and dtype of `like`, which messages call `target`."""
    wanted, structure = tree.flatten(like)
    try:
        parts = structure.flatten_up_to(value)
    except ValueError:
        raise ValueError(f"`{name}` must have the structure of {target}, {structure}") from None
    arrays = []
    for part, leaf in zip(parts, wanted, strict=True):
        array = number_array(part, name)
        if pairs.is_complex(array) and not pairs.is_complex(leaf):
            raise TypeError(
                f"`{name}` is complex where {target} is real: take its `.real`, or make {target} "
                "complex"
            )
        array = xp.cast(array, leaf.dtype)
        if array.size == 1 and leaf.shape in ((), (1,)):
            array = array.reshape(leaf.shape)
        if array.shape != leaf.shape:
            raise ValueError(f"`{name}` has shape {array.shape}, but {target} has {leaf.shape}")
        arrays.append(array)
    return structure.unflatten(arrays)


def _trace(function: Callable[..., Tree], x: Unknowns, args: Tree, name: str) -> Closure:
    """Trace the user's function as a function of the flattened x. Errors name the argument."""
    flat = jax.ShapeDtypeStruct((x.layout.size,), x.layout.dtype)
    try:
        return extra_args.trace(lambda v, *args: function(x.unflatten(v), *args), flat, args)
    except (TypeError, ValueError, IndexError, KeyError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(
            f"`{name}` must be a pure JAX function of a value shaped like `x0`, "
            f"but calling it failed: {error}"
        ) from error


def _mode(function: Closure, x: Layout, name: str) -> modes.Mode:
    """The mode in which JAX can differentiate the function. Raises ValueError if there is none."""
    try:
        return modes.of(function, jax.ShapeDtypeStruct((x.size,), x.dtype))
    except ValueError as error:
        raise ValueError(f"`{name}` cannot be differentiated: {error}") from error


def _objective(f: Callable[..., Array], x: Unknowns, args: Tree) -> Objective:
    """The checked objective, from a function or a `Quadratic`."""
    if not callable(f):
        raise TypeError(f"`f` must be a function or a jaspal.Quadratic, not {type(f).__name__}")
    if isinstance(f, Quadratic):
        if extra_args.as_tuple(args):
            raise TypeError("`args` cannot be used with a jaspal.Quadratic")
        return complex_unknowns.quadratic(f, x)
    traced = _trace(f, x, args, "f")
    if getattr(traced.output, "shape", None) != ():
        shapes = jax.tree.map(lambda leaf: leaf.shape, traced.output)
        raise ValueError(f"`f` must return a scalar, but returns shape {shapes}")
    if jnp.issubdtype(traced.output.dtype, jnp.complexfloating):
        raise TypeError(
            "`f` must return a real scalar, but returns a complex one: take its `.real`"
        )
    return GeneralObjective(traced, _mode(traced, x.layout, "f"))


def _block(A: Tree, x: Unknowns, name: str, args: Tree = ()) -> tuple[Operator, Tree]:
    """The real operator for a matrix or a function of x, and the shapes of the user's result."""
    if not callable(A):
        matrix = as_matrix(A, name)
        if matrix.shape[1] != x.size:
            raise ValueError(f"`{name}` has shape {matrix.shape}, but `x0` has {x.size} entries")
        if extra_args.as_tuple(args):
            raise TypeError(f"`{name}` is a matrix, which takes no `args`")
        return complex_unknowns.matrix(matrix, x)
    marks: list[Pairs] = []

    def real_view(*inputs: Tree) -> Tree:
        marks.append(Pairs.of(result := A(*inputs)))
        return pairs.to_real(result)

    traced = _trace(real_view, x, args, name)
    if not jax.tree.leaves(traced.output):
        raise TypeError(f"`{name}` must return arrays")
    mapped = Mapped(traced, x.layout, _mode(traced, x.layout, name))
    return mapped, marks[-1].to_complex(mapped.rows.abstract())


def _linear(A: Tree, x: Unknowns) -> tuple[Operator, Tree]:
    """The operator for the argument `A`, checked to be linear, and the shapes of Ax."""
    if A is None:
        return blocks.none(x.layout), jax.ShapeDtypeStruct((0,), x.layout.dtype)
    block, rows = _block(A, x, "A")
    # With traced data, linearity cannot be tested yet; the solve reports a failure as a status.
    if isinstance(block, Mapped) and not tree.is_traced(block):
        with jax.core.eval_context(), np.errstate(all="ignore"):
            if block.is_nonlinear(xp.cast(np.zeros(x.layout.size), x.layout.dtype)):
                raise ValueError(NOT_LINEAR)
    return block, rows


def _point(b: Tree, Ax: Tree, name: str, target: str) -> Tree:
    """The set {b} for an equality, as `Point` terms shaped like Ax. A scalar b is broadcast."""
    if isinstance(b, Term) or is_sparse(b):
        raise TypeError(f"`{name}` must be a dense array; pass a set as `within`")
    if isinstance(b, int | float | complex) or getattr(b, "shape", None) == ():
        b = jax.tree.map(lambda leaf: xp.broadcast_to(b, leaf.shape), Ax)
    return jax.tree.map(Point, pairs.to_real(conform(b, Ax, name, target)))


def _set(within: Tree, Ax: Tree, name: str, target: str) -> Stack:
    """The terms of `within`, bound to the shapes of Ax and checked to be sets."""
    S = bind(within, Ax, name, target)
    for term in S.terms:
        if not term._is_set:
            advice = "a penalty goes in `h` or `penalties`"
            advice = "use prox.Projection" if isinstance(unwrapped(term), Custom) else advice
            raise TypeError(f"`{name}` must be a set, but got a penalty: {advice}")
    return S


def _within(within: Tree, result: Tree, name: str) -> Stack:
    """The sets of a `Constraint`, whose `within` holds sets, numbers, or a pytree of both."""
    target = "the function's result"
    if within is None:
        raise TypeError(f"`{name}` must be a set from jaspal.prox, a number or an array")
    if not any(map(is_term, jax.tree.leaves(within, is_term))):
        return bind(_point(within, result, name, target), result, name, target)

    def as_term(part: Tree, rows: Tree) -> Tree:
        return part if is_term(part) else _point(part, rows, name, target)

    with contextlib.suppress(ValueError):  # On a mismatch, `bind` raises a clearer error.
        within = jax.tree.map(as_term, within, result, is_leaf=is_term)
    return _set(within, result, name, target)


def _blocks(
    given: Tree,
    kind: type[Constraint] | type[Penalty],
    name: str,
    x: Unknowns,
    restoring: Callable[[Tree], Tree],
) -> tuple[list[Operator], list[Stack], Tree, tuple[bool, ...]]:
    """The operators of `constraints` or `penalties`, their terms, and their results' shapes.

    The last result marks the leaves that `complex_equalities` has rotated.
    `restoring` wraps a function so that it also receives the leaves of `x0` that are not variables.
    """
    structure: Tree
    items, structure = jax.tree_util.tree_flatten_with_path(
        given, lambda node: isinstance(node, tree.Node)
    )
    maps, terms, results, rotated = [], [], [], []
    for path, each in items:
        place = name + jax.tree_util.keystr(path)
        if not isinstance(each, kind):
            raise TypeError(
                f"`{place}` must be a jaspal.{kind.__name__}, not {type(each).__name__}"
            )
        block, result = _block(restoring(each.function), x, place, each.args)
        if isinstance(each, Constraint):
            S = _within(each.within, result, f"{place}.within")
        else:
            S = bind(each.term, result, f"{place}.term", "the function's result")
        block, S, marks = complex_equalities.of(block, S, result, x.layout, x.is_all_complex)
        terms.append(S)
        rotated.append(marks)
        maps.append(block)
        results.append(result)
    return maps, terms, structure.unflatten(results), sum(rotated, ())


class ProblemArguments(NamedTuple):
    """The arguments that state a problem, besides f and x."""

    h: Tree = None
    A: Tree = None
    b: Tree = None
    within: Tree = None
    args: Tree = ()
    constraints: Tree = None
    penalties: Tree = None


def build(
    f: Callable[..., Array], x: Tree, stated: ProblemArguments, kept: Kept | None = None
) -> Problem:
    """The problem over the real view of x. Each error names the argument at fault."""
    h, A, b, within, args, constraints, penalties = stated
    if b is not None and within is not None:
        raise ValueError("give one of `b` and `within`, not both")
    if A is None and (b is not None or within is not None):
        raise ValueError(f"`{'within' if b is None else 'b'}` needs `A`; a set for x goes in `h`")
    if A is not None and b is None and within is None:
        raise ValueError("`A` needs `b`, for Ax = b, or `within`, for Ax in a set")
    unknowns, kept = Unknowns.of(x), kept or Kept.of(x)
    linear, Ax = _linear(kept.restoring(A), unknowns)
    if within is None:
        S = bind(_point(0 if A is None else b, Ax, "b", "A(x0)"), Ax, "b", "A(x0)")
    else:
        S = _set(within, Ax, "within", "A(x0)")
    layout = unknowns.layout
    linear, S, rotated = complex_equalities.of(linear, S, Ax, layout, unknowns.is_all_complex)
    constraint_maps, constraint_terms, constraint_shapes, in_constraints = _blocks(
        constraints, Constraint, "constraints", unknowns, kept.restoring
    )
    penalty_maps, penalty_terms, penalty_shapes, in_penalties = _blocks(
        penalties, Penalty, "penalties", unknowns, kept.restoring
    )
    terms = constraint_terms + penalty_terms
    S = functools.reduce(operator.add, terms if terms and A is None else [S, *terms])
    if not S.is_convex:
        raise TypeError(NONCONVEX_ROWS)
    results = Ax, constraint_shapes, penalty_shapes
    rows = Layout.of(pairs.to_real(results), layout.dtype)
    h, f = bind(h, unknowns.abstract(), "h", "`x0`"), kept.restoring(f)
    A = blocks.stack(linear, constraint_maps + penalty_maps)
    problem = Problem(_objective(f, unknowns, args), h, A, S, layout, rows)
    if pairs.has_complex((x, results)):
        view = RealView(unknowns.pairs, Pairs.of(results), rotated + in_constraints + in_penalties)
        problem = problem._replace(view=view)
    return folded_penalties.of(problem)


def zero_multipliers(problem: Problem) -> Tree:
    """Zeros in the user's form of the multipliers of `A`, the constraints and the penalties."""
    zeros = problem.rows.zeros()
    return problem.view.rows.to_complex(zeros) if problem.view else zeros


def multipliers(given: tuple[Tree, Tree, Tree], problem: Problem, owner: str = "") -> Tree:
    """The given multipliers of `A`, the constraints and the penalties, with their shapes checked.

    None stands for zeros. `owner` is a prefix for the argument's name in an error message.
    """
    names = "multipliers", "constraint_multipliers", "penalty_multipliers"
    targets = "A(x0)", "the results of `constraints`", "the results of `penalties`"
    parts = zip(given, zero_multipliers(problem), names, targets, strict=True)
    return tuple(
        zeros if p is None else conform(p, zeros, owner + name, target)
        for p, zeros, name, target in parts
    )
