"""The mesh axes along which a value varies, which `jax.shard_map` keeps in the value's type.

JAX demands that the branches of a `cond`, and a loop's carry before and after an iteration, vary
along the same axes. The solver's code does not track axes. So a solve removes them from the types
of its inputs, and restores them to its results. No number changes, and no device sends anything.
"""

from typing import TypeAlias

import jax
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaspal._backend.tree import Tree

Axes: TypeAlias = frozenset[str]

NONE: Axes = frozenset()


def of_type(aval: Tree) -> Axes:
    return aval.manual_axis_type.varying


def of(values: Tree) -> Axes:
    """The axes along which any leaf varies."""
    tracers = (leaf for leaf in jax.tree.leaves(values) if isinstance(leaf, jax.core.Tracer))
    return NONE.union(*(of_type(jax.typeof(leaf)) for leaf in tracers))


def abstract(like: Tree) -> jax.ShapeDtypeStruct:
    """The shape and dtype, replicated on the current mesh if there is one.

    JAX gives a gradient the mesh of its point, and cannot shard a gradient that has no mesh.
    """
    mesh = jax.sharding.get_abstract_mesh()
    sharding = None if mesh.empty else jax.NamedSharding(mesh, jax.P())
    return jax.ShapeDtypeStruct(like.shape, like.dtype, sharding=sharding)


def widened(value: Array, axes: Axes) -> Array:
    """The value as one that varies along these axes too. A gradient is summed over the new axes."""
    new = axes - of(value)
    return lax.pcast(value, tuple(new), to="varying") if new else value


def retyped(value: Array, axes: Axes) -> Array:
    """The value with exactly these axes in its type. Unlike `widened`, this sums no gradient."""
    return value if of(value) == axes else _RETYPE.bind(value, axes=axes)


def _result_type(aval: Tree, axes: Axes) -> Tree:
    sharding = aval.sharding.update(mesh=jax.sharding.get_abstract_mesh())  # a constant has none
    return aval.update(
        sharding=sharding, manual_axis_type=aval.manual_axis_type.update(varying=axes)
    )


_RETYPE = core.Primitive("retype")
_RETYPE.def_impl(lambda value, axes: value)
_RETYPE.def_abstract_eval(_result_type)
ad.deflinear2(_RETYPE, lambda cotangent, value, axes: [retyped(cotangent, of_type(value.aval))])
batching.defvectorized(_RETYPE)
mlir.register_lowering(_RETYPE, lambda _context, value, axes: [value])
