"""Arrays whose sharding is part of their type, as those on a default `jax.make_mesh` are.

The method leaves layout to the compiler, which keeps sharded data sharded. So it runs with
the mesh's axes made automatic, and its results get their types back at the end.
"""

import dataclasses
from collections.abc import Callable

import jax
from jax.sharding import NamedSharding, PartitionSpec, auto_axes

from jaspal._base import tree
from jaspal._base.tree import Tree
from jaspal._drivers.solution import Solution


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array)


def automatically(solve: Callable[..., Solution], x: Tree, *others: Tree) -> Solution:
    """`solve(x, *others)`. On an explicit mesh its point is sharded like x, the rest replicated."""
    leaves, structure = tree.flatten((x, *others))
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in filter(_is_array, leaves))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return solve(x, *others)

    def call(*arrays: jax.Array) -> Tree:
        rest = iter(arrays)
        solution = solve(*structure.unflatten([next(rest) if _is_array(v) else v for v in leaves]))
        return (solution.x, solution.residual), dataclasses.replace(solution, x=None, residual=None)

    like_x = jax.tree.map(lambda leaf: NamedSharding(mesh, jax.typeof(leaf).sharding.spec), x)
    layout = (like_x, like_x), NamedSharding(mesh, PartitionSpec())
    with jax.sharding.use_abstract_mesh(mesh):
        (point, residual), rest = auto_axes(call, out_sharding=layout)(*filter(_is_array, leaves))
    return dataclasses.replace(rest, x=point, residual=residual)
