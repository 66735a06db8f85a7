"""Primitives that make an unknown derivative NaN or an error, never a wrong finite number."""

from collections.abc import Sequence
from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaspal._backend.tree import Tree

T = TypeVar("T")


def _not_a_number(tangent: Array) -> Array:
    return tangent * jnp.nan


def _transpose(cotangent: Array, _: object) -> list[Array]:
    """NaN where the cotangent is nonzero, and zero elsewhere.

    Both factors are masked, so that the next derivative of an unused result is zero too.
    """
    used, zeros = cotangent != 0, jnp.zeros_like(cotangent)
    return [jnp.where(used, jnp.nan, zeros) * jnp.where(used, cotangent, zeros)]


_undefined = Primitive("undefined_derivative")
_undefined.def_impl(_not_a_number)
_undefined.def_abstract_eval(lambda tangent: tangent)
mlir.register_lowering(_undefined, mlir.lower_fun(_not_a_number, multiple_results=False))
ad.deflinear2(_undefined, _transpose)
batching.defvectorized(_undefined)


def unless(is_defined: Array, change: Array, moves: Sequence[Array]) -> Array:
    """The output tangent `change` if `is_defined`, and otherwise NaN.

    The NaN depends on each of the input tangents `moves`, so in reverse mode all of them get a NaN
    cotangent. A cotangent of zero still pulls back to zero.
    """
    totals = (move.sum() for move in moves)
    first, *rest = (
        (v.real + v.imag if jnp.iscomplexobj(v) else v).astype(change.dtype) for v in totals
    )
    every = jnp.where(is_defined, jnp.zeros_like(change), sum(rest, first))
    return jnp.where(is_defined, change, _undefined.bind(every))


def _leading(*operands: T, count: int) -> Sequence[T]:
    return operands[:count]


def _batching_rule(operands: Sequence[Array], axes: Sequence[int | None], count: int) -> Tree:
    return _needs_rule.bind(*operands, count=count), axes[:count]


def _refuse(*_: object, count: int) -> NoReturn:
    raise NotImplementedError(
        f"JAX {jax.__version__} has dropped the derivative rule of a solve, as old versions do "
        "after one reverse pass through `lax.scan`, `lax.map` or `lax.fori_loop`. For a second "
        "derivative through such a loop use JAX 0.12 or later, `jax.jacfwd` twice, or a Python loop"
    )


_needs_rule = Primitive("needs_derivative_rule")
_needs_rule.multiple_results = True
_needs_rule.def_impl(_leading)
_needs_rule.def_abstract_eval(_leading)
mlir.register_lowering(_needs_rule, lambda _, *operands, count: operands[:count])
batching.primitive_batchers[_needs_rule] = _batching_rule
ad.primitive_jvps[_needs_rule] = _refuse


def without_rule(results: T, inputs: Tree) -> T:
    """The results, unchanged, but raising an error if they are differentiated in `inputs`.

    This is the body for a `custom_jvp` that only attaches a derivative to results already computed.
    JAX 0.10 replaces a `custom_jvp` by its body when it linearises a scan. The next derivative in
    the inputs would then silently be zero, and this body raises an error instead.
    """
    leaves, structure = jax.tree.flatten(results)
    traced = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.core.Tracer)]
    if not traced:
        return results
    same: T = jax.tree.unflatten(structure, _needs_rule.bind(*leaves, *traced, count=len(leaves)))
    return same
