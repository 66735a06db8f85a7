"""Solves on arrays whose type names a device mesh: on explicit axes, or inside `jax.shard_map`.

The solver leaves the layout of arrays to the compiler, which keeps sharded data sharded. So a solve
runs with the explicit mesh axes made automatic, and with the varying axes of `shard_map` removed
from the types. The results get their shardings and varying axes at the end.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec, auto_axes

from jaspal._backend import flow, placement, tree, varying
from jaspal._backend.tree import Tree
from jaspal._backend.varying import NONE, Axes
from jaspal._statement import Built, Statement
from jaspal._tracing.closure import Closure
from jaspal._tracing.retracing import Trace


class _Result(Protocol):
    """A dataclass with these fields among others, such as a `Solution`."""

    __dataclass_fields__: ClassVar[dict[str, Tree]]

    @property
    def x(self) -> Tree: ...

    @property
    def residual(self) -> Tree: ...

    @property
    def aux(self) -> Tree: ...


R = TypeVar("R", bound=_Result)
# A function of x, a problem and the settings.
Solver: TypeAlias = Callable[[Tree, Tree, Tree], R]


class _NeedsCallerContext(Exception):
    """The functions must be traced in the caller's context, and not with automatic axes.

    This happens if a function closes over an array that has explicit axes.
    """


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, Array)


def _is_tracer(leaf: object) -> bool:
    return isinstance(leaf, jax.core.Tracer)


def _partition(values: Tree, picks: Callable[[object], bool]) -> tuple[list[Array], Tree]:
    """The leaves that `picks` selects, and a function that rebuilds the pytree with new ones."""
    leaves, structure = tree.flatten(values)

    def rebuild(arrays: list[Array]) -> Tree:
        rest = iter(arrays)
        return structure.unflatten([next(rest) if picks(v) else v for v in leaves])

    return list(filter(picks, leaves)), rebuild


def _explicit_mesh(values: Tree) -> AbstractMesh | None:
    """The mesh of the first array whose mesh has explicit axes, or None."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(values) if _is_array(leaf))
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _with_automatic_axes(mesh: AbstractMesh, solve: Solver[R], x: Tree, *others: Tree) -> R:
    """Run `solve` with the explicit axes of the mesh made automatic, and shard its results.

    The point and the residual are sharded like x. An array in `aux` is sharded like the first
    sharded input of its shape. Everything else is replicated.
    """
    if flow.is_tracing():  # `vmap` fails on a gradient at a point that has no mesh.
        x = jax.tree.map(jnp.asarray, x)
    arrays, rebuild = _partition((x, *others), _is_array)
    restore_aux: Tree = None

    def like(leaf: Array) -> NamedSharding:
        return NamedSharding(mesh, jax.typeof(leaf).sharding.spec)

    shardings = {v.shape: like(v) for v in reversed(arrays) if any(like(v).spec)}

    def call(*arrays: Array) -> Tree:
        nonlocal restore_aux
        solution = solve(*rebuild(list(arrays)))
        aux, restore_aux = _partition(solution.aux, _is_array)
        by_shape = {s: {k: v for k, v in enumerate(aux) if v.shape == s} for s in shardings}
        other = {k: v for k, v in enumerate(aux) if v.shape not in shardings}
        rest = dataclasses.replace(solution, x=None, residual=None, aux=other)
        return solution.x, solution.residual, by_shape, rest

    like_x = jax.tree.map(like, x)
    layout = like_x, like_x, shardings, NamedSharding(mesh, PartitionSpec())
    with jax.sharding.use_abstract_mesh(mesh):
        automatic = auto_axes(call, axes=mesh.explicit_axes, out_sharding=layout)
        point, residual, by_shape, rest = automatic(*arrays)
    found = {k: v for part in (rest.aux, *by_shape.values()) for k, v in part.items()}
    aux = restore_aux([found[k] for k in sorted(found)])
    return dataclasses.replace(rest, x=point, residual=residual, aux=aux)


def _on_each_device(axes: Axes, solve: Solver[R], x: Tree, traces: Built, settings: Tree) -> R:
    """Run `solve` inside `shard_map`, where each device along `axes` has its own problem."""
    tracers, rebuild = _partition((x, traces, settings), _is_tracer)
    aux_trace: Tree = traces.aux and traces.aux.function
    restore_aux: Tree = None

    # Without this `jit`, a `shard_map` that runs eagerly would hold values that vary between
    # devices although their types say that they do not.
    @jax.jit
    def call(tracers: list[Array]) -> R:
        nonlocal restore_aux
        solution = solve(
            *rebuild([varying.retyped(varying.widened(v, axes), NONE) for v in tracers])
        )
        aux, restore_aux = _partition(solution.aux, _is_array)
        pairs = zip(aux, aux_trace.axes if aux else [], strict=True)
        rest = dataclasses.replace(solution, aux=None)
        rest = jax.tree.map(lambda leaf: varying.retyped(jnp.asarray(leaf), axes), rest)
        return dataclasses.replace(
            rest, aux=[varying.retyped(v, axes | leaf_axes) for v, leaf_axes in pairs]
        )

    solution = call(tracers)
    return dataclasses.replace(solution, aux=restore_aux(solution.aux))


def _solve_built(run: Solver[R], x: Tree, built: Built, settings: Tree) -> R:
    """Call `run` on a problem whose functions were traced in the caller's context.

    If the types name a mesh, the functions are traced again without the mesh.
    """
    mesh = _explicit_mesh((x, built, settings))
    if mesh is None and not jax.sharding.get_abstract_mesh().manual_axes:
        return run(x, built, settings)
    traces = tree.changed(Closure, Trace, built)
    parts = jax.tree.leaves((x, traces.problem, settings), lambda node: isinstance(node, Trace))
    axes = NONE.union(
        *(NONE.union(*v.axes) if isinstance(v, Trace) else varying.of(v) for v in parts)
    )

    def solve(x: Tree, traces: Built, settings: Tree) -> R:
        return run(x, tree.changed(Trace, lambda trace: trace.retraced(axes), traces), settings)

    on_mesh = solve if mesh is None else functools.partial(_with_automatic_axes, mesh, solve)
    if axes or varying.of(built):
        return _on_each_device(axes, on_mesh, x, traces, settings)
    return run(x, built, settings) if mesh is None else on_mesh(x, traces, settings)


def solve(solver: Solver[R], x: Tree, statement: Statement, settings: Tree) -> R:
    """Compute `solver(x, statement.built(x), settings)`, whatever meshes the arrays' types name."""

    def run(x: Tree, built: Built, settings: Tree) -> R:
        with placement.of((x, built, settings)):
            return solver(x, built, settings)

    def build_and_run(x: Tree, statement: Statement, settings: Tree) -> R:
        try:
            built = statement.built(x)
        except Exception as error:  # The second attempt raises any unrelated error again.
            raise _NeedsCallerContext from error
        if _explicit_mesh(built):
            raise _NeedsCallerContext
        return run(x, built, settings)

    mesh = _explicit_mesh((x, statement, settings))
    if mesh is None or mesh.manual_axes:
        return _solve_built(run, x, statement.built(x), settings)
    # Try automatic axes first: with them JAX does not check shardings in the user's functions.
    try:
        return _with_automatic_axes(mesh, build_and_run, x, statement, settings)
    except _NeedsCallerContext:
        with jax.sharding.use_abstract_mesh(mesh):
            built = statement.built(x)
    return _solve_built(run, x, built, settings)
